// Fills the rasteriser's argument structs from Python's tuples of arrays (see _native.pyi).
#pragma once

#include <nanobind/stl/array.h>
#include <nanobind/stl/tuple.h>

#include <array>
#include <tuple>

#include "bindings/arrays.h"
#include "core/args.h"

namespace nht::bindings {

using ParameterArrays = std::tuple<Array, Array, Array, Array>;     // means, quats, scales, opacities
using CameraArrays = std::tuple<Array, bool, float, float>;         // see Camera
using LensArrays = std::tuple<Array, OptionalArray, Array, Array>;  // directions, origins, cones, children
using BlendedArrays = std::tuple<Array, Array, OptionalArray>;      // harmonics, accumulation, surface
using FrameArrays = std::tuple<LensArrays, Array, Array, int, float, Array, Array>;  // see frame()

using BinArrays = std::tuple<LensArrays, Array, Array, Array>;                       // lens, shapes, keys, features
using LossArrays = std::tuple<Array, Array, OptionalArray, Array, Array, Array>;     // see loss()
using SphericalGradients = std::tuple<OptionalArray, OptionalArray, OptionalArray>;  // see spherical()
using TrainedArrays = std::tuple<Array, OptionalArray, Array, Array, float>;         // see trained()
using UpdateSettings = std::tuple<int, float, std::array<float, 5>, float, float, float, uint32_t>;  // see update()

inline Kind kind_from(int number) {
  require(number >= 0 && number < kKinds, "kind is out of range");
  return Kind(number);
}

struct RasterArgs {
  Device device;
  Layout layout;
  bool half_features;  // Whether a frame has those.

  template <class Float>
  Parameters<Float> parameters(const ParameterArrays& arrays, int64_t count) const {
    const auto& [means, quats, scales, opacities] = arrays;
    const Widths widths = layout.widths;
    return {device.data<float>(means, "means", {count, widths.means}),
            device.data<float>(quats, "quats", {count, widths.quats}),
            device.data<float>(scales, "scales", {count, widths.scales}),
            device.data<float>(opacities, "opacities", {count})};
  }

  static int feature_count(const Array& features, int vertices = 1) {
    const int64_t count = extent(features, 1, "features");
    require(count > 0 && count <= kMaxFeatures && count % vertices == 0,
            "features must have a multiple of " + std::to_string(vertices) + " columns, up to " +
                std::to_string(kMaxFeatures) + ", not " + std::to_string(count));
    return int(count);
  }

  Camera camera(const CameraArrays& arrays) const {
    const auto& [camera_to_world, order_by_distance, pixel_angle, pixel_size] = arrays;
    return {device.data<float>(camera_to_world, "camera_to_world", {3, 4}), order_by_distance, pixel_angle, pixel_size};
  }

  SetupArgs setup(const ParameterArrays& arrays, const CameraArrays& view, float min_weight, const Array& shapes,
                  const Array& keys) const {
    const int64_t count = extent(std::get<0>(arrays), 0, "means");
    require(count <= INT32_MAX, "means has more than 2^31 rows");
    return {count,
            parameters<const float>(arrays, count),
            camera(view),
            min_weight,
            device.data<float>(shapes, "shapes", {count, layout.shape_floats}),
            device.data<float>(keys, "keys", {count})};
  }

  SetupBackwardArgs setup_backward(const ParameterArrays& arrays, const CameraArrays& view, const Array& feedback,
                                   const ParameterArrays& v_arrays) const {
    const int64_t count = extent(std::get<0>(arrays), 0, "means");
    return {count, parameters<const float>(arrays, count), camera(view),
            device.data<float>(feedback, "feedback", {count, layout.feedback_floats}),
            parameters<float>(v_arrays, count)};
  }

  Rays rays(const LensArrays& lens) const {
    const auto& [directions, origins, cones, children] = lens;
    const int64_t height = extent(directions, 1, "directions"), width = extent(directions, 2, "directions");
    require(width > 0 && height > 0 && width <= kMaxImageSide && height <= kMaxImageSide,
            "directions must have from 1 to " + std::to_string(kMaxImageSide) + " pixels a side");
    return {int(width), int(height), device.data<float>(directions, "directions", {3, height, width}),
            device.data<float>(origins, "origins", {3, height, width})};
  }

  ConeTree tree(const LensArrays& lens) const {
    const auto& [directions, origins, cones, children] = lens;
    const Rays image = rays(lens);
    const int tiles = ((image.width + kTileSide - 1) / kTileSide) * ((image.height + kTileSide - 1) / kTileSide);
    const int64_t nodes = extent(cones, 0, "cones");
    require(nodes > tiles, "cones must have a node for each tile, and a root");
    return {device.data<float>(cones, "cones", {nodes, kConeFloats, kFanOut}),
            device.data<int32_t>(children, "children", {nodes, kFanOut}), int32_t(nodes), tiles};
  }

  BinArgs bin(const BinArrays& arrays) const {
    const auto& [lens, shapes, keys, features] = arrays;
    const int64_t count = extent(shapes, 0, "shapes");
    const int columns = feature_count(features);
    return {count,
            device.data<float>(shapes, "shapes", {count, layout.shape_floats}),
            device.data<float>(keys, "keys", {count}),
            device.data<float>(features, "features", {count, columns}),
            columns,
            tree(lens)};
  }

  Frame frame(const FrameArrays& arrays) const {
    const auto& [lens, shapes, features, encoding, min_weight, first_pair_from_tile, primitive_from_pair] = arrays;
    require(encoding >= 0 && encoding <= int(Encoding::kFlat), "encoding is out of range");
    const int64_t count = primitive_count(arrays);
    const int vertices = Encoding(encoding) == Encoding::kFlat ? 1 : layout.vertices;
    const int latents =
        half_features ? int(extent(features, 1, "features")) : feature_count(features, vertices) / vertices;
    const ConeTree cones = tree(lens);
    return {rays(lens),
            cones,
            device.data<float>(shapes, "shapes", {count, layout.shape_floats}),
            half_features ? nullptr : device.data<float>(features, "features", {count, vertices * latents}),
            half_features ? device.data<Half>(features, "features", {count, latents, kPackedVertices}) : nullptr,
            vertices,
            latents,
            Encoding(encoding) == Encoding::kSinCos ? 2 * latents : latents,
            Encoding(encoding),
            min_weight,
            device.data<int64_t>(first_pair_from_tile, "first_pair_from_tile", {cones.tiles + 1}),
            device.data<int32_t>(primitive_from_pair, "primitive_from_pair", {pair_count(arrays)})};
  }

  static int64_t primitive_count(const FrameArrays& arrays) { return extent(std::get<1>(arrays), 0, "shapes"); }
  static int64_t pair_count(const FrameArrays& arrays) { return extent(std::get<6>(arrays), 0, "primitive_from_pair"); }

  template <class Float>
  Blended<Float> blended(const BlendedArrays& arrays, const Frame& frame) const {
    const auto& [harmonics, accumulation, surface] = arrays;
    const int64_t height = frame.rays.height, width = frame.rays.width;
    return {device.data<float>(harmonics, "harmonics", {frame.channels, height, width}),
            device.data<float>(accumulation, "accumulation", {height, width}),
            device.data<float>(surface, "surface", {kSurfacePlanes, height, width})};
  }

  BlendBackwardArgs blend_backward(const FrameArrays& arrays, const Frame& frame, const BlendedArrays& out,
                                   const BlendedArrays& v_out, const OptionalArray& errors, const Array& feedback,
                                   const Array& v_features) const {
    require(std::get<2>(out) || !std::get<2>(v_out), "surface has a gradient but no value");
    const int64_t count = primitive_count(arrays);
    return {count,
            blended<const float>(out, frame),
            blended<const float>(v_out, frame),
            device.data<float>(errors, "errors", {frame.rays.height, frame.rays.width}),
            device.data<float>(feedback, "feedback", {count, layout.feedback_floats}),
            device.data<float>(v_features, "v_features", {count, frame.vertices * frame.latents})};
  }

  SphericalArgs spherical(const Array& coefficients, const Array& offsets, const Array& colours,
                          const SphericalGradients& gradients) const {
    const auto& [v_colours, v_coefficients, v_offsets] = gradients;
    require(!v_colours == !v_coefficients && !v_colours == !v_offsets, "gradients must be all given or all None");
    const int64_t count = extent(offsets, 0, "offsets");
    return {count,
            device.data<float>(coefficients, "features", {count, kSphericalFeatures}),
            device.data<float>(offsets, "offsets", {count, 3}),
            device.data<float>(colours, "colours", {count, 3}),
            device.data<float>(v_colours, "v_colours", {count, 3}),
            device.data<float>(v_coefficients, "v_coefficients", {count, kSphericalFeatures}),
            device.data<float>(v_offsets, "v_offsets", {count, 3})};
  }

  LossArgs loss(const LossArrays& arrays) const {
    const auto& [image, target, weights, factors, sums, v_image] = arrays;
    const int64_t height = extent(image, 1, "image"), width = extent(image, 2, "image");
    require(width > 0 && height > 0 && width <= kMaxImageSide && height <= kMaxImageSide, "image has a bad size");
    return {int(width),
            int(height),
            device.data<float>(image, "image", {kColours, height, width}),
            device.data<float>(target, "target", {kColours, height, width}),
            device.data<float>(weights, "weights", {height, width}),
            device.data<float>(factors, "factors", {2}),
            device.data<double>(sums, "sums", {kLossSums}),
            device.data<float>(v_image, "v_image", {kColours, height, width})};
  }

  Trained trained(const TrainedArrays& arrays, const char* name, int64_t count, int width) const {
    const auto& [values, gradients, first, second, rate] = arrays;
    return {device.data<float>(values, name, {count, width}),
            device.data<float>(gradients, name, {count, width}),
            device.data<float>(first, name, {count, width}),
            device.data<float>(second, name, {count, width}),
            width,
            rate};
  }

  UpdateArgs update(const std::array<TrainedArrays, kGroups>& groups, const OptionalArray& seen,
                    const UpdateSettings& settings, const Array& faults) const {
    const Array& features = std::get<0>(groups[kFeatures]);
    const int64_t count = extent(features, 0, "features");
    for (const Group group : {kQuats, kScales, kOpacities}) {
      require(!std::get<1>(groups[group]) == !std::get<1>(groups[kMeans]), "geometry must be frozen as a whole");
    }
    require(std::get<1>(groups[kFeatures]).has_value(), "features must have a gradient");
    const auto& [leading_features, leading_rate, adam, opacity_weight, scale_weight, noise, seed] = settings;
    return {count,
            {trained(groups[kMeans], "means", count, layout.widths.means),
             trained(groups[kQuats], "quats", count, layout.widths.quats),
             trained(groups[kScales], "scales", count, layout.widths.scales),
             trained(groups[kOpacities], "opacities", count, 1),
             trained(groups[kFeatures], "features", count, feature_count(features))},
            leading_features,
            leading_rate,
            device.data<float>(seen, "seen", {count}),
            {adam[0], adam[1], adam[2], adam[3], adam[4]},
            opacity_weight,
            scale_weight,
            noise,
            seed,
            device.data<float>(faults, "faults", {kFaults})};
  }
};

}  // namespace nht::bindings
