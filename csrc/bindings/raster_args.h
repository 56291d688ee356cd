// Fills the rasteriser's argument structs from Python's tuples of arrays (see _native.pyi).
#pragma once

#include <nanobind/stl/tuple.h>

#include <tuple>

#include "bindings/arrays.h"
#include "core/args.h"

namespace nht::bindings {

using ParameterArrays = std::tuple<Array, Array, Array, Array>;     // means, quats, scales, opacities
using LensArrays = std::tuple<Array, OptionalArray, Array, Array>;  // directions, origins, cones, children
using BlendedArrays = std::tuple<Array, Array, OptionalArray>;      // harmonics, accumulation, surface
using FrameArrays = std::tuple<LensArrays, Array, Array, int, float, Array, Array>;  // see frame()

// The sizes that belong to a kind of primitive.
struct Layout {
  int vertices;
  int shape_floats;
  int gradient_floats;
};

struct RasterArgs {
  Device device;
  Layout layout;

  template <class Float>
  Parameters<Float> parameters(const ParameterArrays& arrays, int64_t count) const {
    const auto& [means, quats, scales, opacities] = arrays;
    return {device.data<float>(means, "means", {count, 3}), device.data<float>(quats, "quats", {count, 4}),
            device.data<float>(scales, "scales", {count, 3}), device.data<float>(opacities, "opacities", {count})};
  }

  int feature_count(const Array& features) const {
    const int64_t count = extent(features, 1, "features");
    require(count > 0 && count <= kMaxFeatures && count % layout.vertices == 0,
            "features must have a multiple of " + std::to_string(layout.vertices) + " columns, up to " +
                std::to_string(kMaxFeatures) + ", not " + std::to_string(count));
    return int(count);
  }

  SetupArgs setup(const ParameterArrays& arrays, const Array& features, const Array& camera_to_world,
                  bool order_by_distance, float min_weight, const Array& shapes, const Array& keys) const {
    const int64_t count = extent(std::get<0>(arrays), 0, "means");
    require(count <= INT32_MAX, "means has more than 2^31 rows");
    const int columns = feature_count(features);
    return {count,
            parameters<const float>(arrays, count),
            device.data<float>(features, "features", {count, columns}),
            columns,
            device.data<float>(camera_to_world, "camera_to_world", {3, 4}),
            order_by_distance,
            min_weight,
            device.data<float>(shapes, "shapes", {count, layout.shape_floats}),
            device.data<float>(keys, "keys", {count})};
  }

  SetupBackwardArgs setup_backward(const ParameterArrays& arrays, const Array& camera_to_world, const Array& keys,
                                   const Array& v_shapes, const ParameterArrays& v_arrays) const {
    const int64_t count = extent(std::get<0>(arrays), 0, "means");
    return {count,
            parameters<const float>(arrays, count),
            device.data<float>(camera_to_world, "camera_to_world", {3, 4}),
            device.data<float>(keys, "keys", {count}),
            device.data<float>(v_shapes, "v_shapes", {count, layout.gradient_floats}),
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

  BinArgs bin(const LensArrays& lens, const Array& shapes, const Array& keys) const {
    const int64_t count = extent(shapes, 0, "shapes");
    return {count, device.data<float>(shapes, "shapes", {count, layout.shape_floats}),
            device.data<float>(keys, "keys", {count}), tree(lens)};
  }

  Frame frame(const FrameArrays& arrays) const {
    const auto& [lens, shapes, features, encoding, min_weight, first_pair_from_tile, primitive_from_pair] = arrays;
    require(encoding >= 0 && encoding <= int(Encoding::kIdentity), "encoding is out of range");
    const int64_t count = primitive_count(arrays);
    const int columns = feature_count(features), latents = columns / layout.vertices;
    const ConeTree cones = tree(lens);
    return {rays(lens),
            cones,
            device.data<float>(shapes, "shapes", {count, layout.shape_floats}),
            device.data<float>(features, "features", {count, columns}),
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
};

}  // namespace nht::bindings
