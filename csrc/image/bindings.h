// The mesh's kernels as Python sees them, the same for both back ends. nht_nerfstudio/_mesh.pyi describes them.
// Shapes are checked here. Indices are not: they come from triangulate() and locate().
#pragma once

#include <nanobind/stl/tuple.h>

#include "bindings/arrays.h"
#include "image/args.h"

namespace nht::bindings {

void bind_mesh_cuda(nb::module_& module);

using RingArrays = std::tuple<Array, Array>;  // starts, members

inline image::Rings rings_from(Device device, const RingArrays& arrays, int64_t vertices) {
  const auto& [starts, members] = arrays;
  return {device.data<int32_t>(starts, "starts", {vertices + 1}),
          device.data<int32_t>(members, "members", {extent(members, 0, "members")})};
}

// `Tag` keeps the back ends' classes apart.
template <class Tag>
class MeshKernels {
 public:
  MeshKernels(image::Engine engine, image::Place place, Device device)
      : engine_(engine), place_(place), device_(device) {}

  static nb::class_<MeshKernels> bind(nb::module_& module, const char* name) {
    return nb::class_<MeshKernels>(module, name)
        .def("make_knots", &MeshKernels::make_knots)
        .def("make_knots_backward", &MeshKernels::make_knots_backward)
        .def("locate", &MeshKernels::locate)
        .def("interpolate", &MeshKernels::interpolate)
        .def("interpolate_backward", &MeshKernels::interpolate_backward);
  }

 private:
  using Vertices = std::tuple<Array, Array, RingArrays>;   // positions, features, rings
  using Samples = std::tuple<Array, Array, Array, Array>;  // knots, corners, points, patches

  void make_knots(const Vertices& vertices, const Array& knots) const {
    const image::KnotArgs args = knot_args(vertices);
    run(engine_.make_knots, args, table(knots, "knots", args.size));
  }

  void make_knots_backward(const Vertices& vertices, const Array& knots, const Array& v_knots,
                           const Array& v_vertices) const {
    const image::KnotArgs args = knot_args(vertices);
    run(engine_.make_knots_backward, args, table(knots, "knots", args.size), table(v_knots, "v_knots", args.size),
        device_.data<float>(v_vertices, "v_vertices", {args.size.count, image::kPlaceFloats + args.size.latents}));
  }

  void locate(const Array& positions, const Array& corners, const Array& across, const Array& hints,
              float cells_per_unit, const Array& points, const Array& patches) const {
    const int64_t count = extent(points, 1, "points"), triangles = extent(corners, 0, "corners");
    const int64_t rows = extent(hints, 0, "hints"), columns = extent(hints, 1, "hints");
    require(triangles > 0 && rows > 0 && columns > 0, "corners and hints must not be empty");
    run(engine_.locate,
        image::LocateArgs{
            count, triangles, device_.data<float>(positions, "positions", {extent(positions, 0, "positions"), 2}),
            device_.data<int32_t>(corners, "corners", {triangles, 3}),
            device_.data<int32_t>(across, "across", {triangles, 3}),
            device_.data<int32_t>(hints, "hints", {rows, columns}), int(rows), int(columns), cells_per_unit,
            device_.data<float>(points, "points", {2, count}), device_.data<int32_t>(patches, "patches", {count})});
  }

  void interpolate(const Samples& samples, const Array& field) const {
    const image::FieldArgs args = field_args(samples);
    run(engine_.interpolate, args, device_.data<float>(field, "field", {args.size.latents, args.count}));
  }

  void interpolate_backward(const Samples& samples, const Array& v_field, const Array& v_knots) const {
    const image::FieldArgs args = field_args(samples);
    run(engine_.interpolate_backward, args, device_.data<float>(v_field, "v_field", {args.size.latents, args.count}),
        table(v_knots, "v_knots", args.size));
  }

  template <class Kernel, class... Arguments>
  void run(Kernel kernel, const Arguments&... arguments) const {
    const nb::gil_scoped_release unlocked;
    kernel(place_, arguments...);
  }

  static image::Knots size_of(int64_t vertices, int64_t latents) {
    require(latents >= 1 && latents <= image::kMaxLatents, "there must be 1 to 8 latents");
    return {vertices, int(latents), image::kPlaceFloats + image::kLatentFloats * int(latents)};
  }

  float* table(const Array& array, const char* name, image::Knots size) const {
    return device_.data<float>(array, name, {size.count, size.floats});
  }

  image::KnotArgs knot_args(const Vertices& vertices) const {
    const auto& [positions, features, rings] = vertices;
    const image::Knots size = size_of(extent(features, 0, "features"), extent(features, 1, "features"));
    return {size, device_.data<float>(positions, "positions", {size.count, 2}),
            device_.data<float>(features, "features", {size.count, size.latents}),
            rings_from(device_, rings, size.count)};
  }

  image::FieldArgs field_args(const Samples& samples) const {
    const auto& [knots, corners, points, patches] = samples;
    const int64_t count = extent(points, 1, "points");
    const image::Knots size = size_of(extent(knots, 0, "knots"), extent(knots, 1, "knots") / image::kLatentFloats);
    return {count,
            size,
            table(knots, "knots", size),
            device_.data<int32_t>(corners, "corners", {extent(corners, 0, "corners"), 3}),
            device_.data<float>(points, "points", {2, count}),
            device_.data<int32_t>(patches, "patches", {count})};
  }

  image::Engine engine_;
  image::Place place_;
  Device device_;
};

}  // namespace nht::bindings
