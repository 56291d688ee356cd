// Interpolates a camera's rays from a coarse grid, and builds the tree of cones over them.
// It is the tree of nht_nerfstudio/render/cone_tree.py. A capture in which each photo has its own intrinsics needs a
// new one at every step, and torch would take 500 operations for that.
#pragma once

#include "core/ray.h"

namespace nht {

// Python fills this by name, from nht_nerfstudio/render/kernel_args.py.
struct RayGridArgs {
  // These are the rays of every `step`th pixel of the photo, and NaN where there is none.
  // If their directions are null, the new grid has its rays already, and only its tree is built.
  Rays coarse;
  int step;
  int stride, top, left;  // The new grid has the photo's pixels [top::stride, left::stride].
  int width, height;
  float* directions;  // out [3, height, width]
  float* origins;     // out [3, height, width], or null if the coarse grid has none
  float* cones;       // out: see ConeTree
  int32_t* children;  // out: see ConeTree
};

// The nodes of one level of the tree, which lie in a row-major grid.
struct TreeLevel {
  int first_node, across, down;

  NHT_FN int nodes() const { return across * down; }
};

// Calls visit(level, the level below) from the tiles up to the root. The tiles have an empty level below them.
template <class Visit>
void each_tree_level(int width, int height, Visit visit) {
  TreeLevel below = {};
  TreeLevel level = {0, (width + kTileSide - 1) / kTileSide, (height + kTileSide - 1) / kTileSide};
  for (;;) {
    visit(level, below);
    if (level.first_node > 0 && level.nodes() == 1) return;
    below = level;
    level = {below.first_node + below.nodes(), (below.across + kBlockSide - 1) / kBlockSide,
             (below.down + kBlockSide - 1) / kBlockSide};
  }
}

}  // namespace nht

namespace nht::NHT_TARGET {

constexpr float kConeRounding = 2e-6f;  // This is added to each spread, to cover rounding here and in the tests of it.

NHT_FN Cone<float> empty_cone() { return {{0.0f, 0.0f, 1.0f}, -1.0f, {0.0f, 0.0f, 0.0f}, 0.0f}; }

// Returns one cone around the kCount that `read(i)` gives.
template <int kCount = kFanOut, class Read>
NHT_FN Cone<float> bounding_cone(Read read) {
  Cone<float> bound = {};
  int filled = 0;
  for (int i = 0; i < kCount; ++i) {
    const Cone<float> cone = read(i);
    if (cone.spread < 0.0f) continue;
    bound.axis = bound.axis + cone.axis;
    bound.apex = bound.apex + cone.apex;
    ++filled;
  }
  if (filled == 0) return empty_cone();
  if (length(bound.axis) < 1e-3f) bound.axis.z += 1.0f;  // Directions that cancel have no mean, and any axis will do.
  bound.axis = bound.axis * (1.0f / length(bound.axis));
  bound.apex = bound.apex * (1.0f / float(filled));
  for (int i = 0; i < kCount; ++i) {
    const Cone<float> cone = read(i);
    if (cone.spread < 0.0f) continue;
    bound.spread = max(bound.spread, length(cone.axis - bound.axis) + cone.spread + kConeRounding);
    bound.radius = max(bound.radius, length(cone.apex - bound.apex) + cone.radius);
  }
  bound.radius += kConeRounding * length(bound.apex);
  return bound;
}

NHT_FN Vec3<float> read_planar(const float* image, int64_t plane, int at) {
  return {image[at], image[plane + at], image[2 * plane + at]};
}

NHT_FN void write_planar(float* image, int64_t plane, int at, Vec3<float> vector) {
  image[at] = vector.x;
  image[plane + at] = vector.y;
  image[2 * plane + at] = vector.z;
}

// Writes one pixel's ray. NaN spreads through the interpolation, so a pixel next to a missing ray has none either.
NHT_FN void interpolate_ray(const RayGridArgs& args, int pixel) {
  const int x = args.left + pixel % args.width * args.stride, y = args.top + pixel / args.width * args.stride;
  const int corner = y / args.step * args.coarse.width + x / args.step;
  const float right = float(x % args.step) / float(args.step), down = float(y % args.step) / float(args.step);
  const auto bilinear = [&](const float* coarse) {
    const int64_t coarse_plane = int64_t(args.coarse.width) * args.coarse.height;
    const auto along_row = [&](int at) {
      const Vec3<float> first = read_planar(coarse, coarse_plane, at);
      return first + (read_planar(coarse, coarse_plane, at + 1) - first) * right;
    };
    const Vec3<float> upper = along_row(corner);
    return upper + (along_row(corner + args.coarse.width) - upper) * down;
  };
  const Vec3<float> direction = bilinear(args.coarse.directions);
  const float norm = length(direction);
  const bool has_ray = norm > 0.0f;
  const int64_t plane = int64_t(args.width) * args.height;
  write_planar(args.directions, plane, pixel, keep<float>(has_ray, direction * (1.0f / norm)));
  if (args.origins) write_planar(args.origins, plane, pixel, keep<float>(has_ray, bilinear(args.coarse.origins)));
}

// Writes one child's entry in a node of the level. `entry` counts the children of all the level's nodes.
// The rays and the levels below must be finished.
NHT_FN void bound_child(const RayGridArgs& args, TreeLevel level, TreeLevel below, int entry) {
  const int node = entry / kFanOut, child = entry % kFanOut;
  const int x = node % level.across * kBlockSide + child % kBlockSide;
  const int y = node / level.across * kBlockSide + child / kBlockSide;
  int child_node = 0;
  Cone<float> cone = empty_cone();
  if (below.nodes() == 0) {
    cone = bounding_cone([&](int i) {
      const int column = x * kBlockSide + i % kBlockSide, row = y * kBlockSide + i / kBlockSide;
      if (column >= args.width || row >= args.height) return empty_cone();
      const int64_t plane = int64_t(args.width) * args.height;
      const int at = row * args.width + column;
      const Vec3<float> direction = read_planar(args.directions, plane, at);
      const Vec3<float> origin = args.origins ? read_planar(args.origins, plane, at) : Vec3<float>{};
      return Cone<float>{direction, dot(direction, direction) > 0.0f ? 0.0f : -1.0f, origin, 0.0f};
    });
  } else if (x < below.across && y < below.down) {
    child_node = below.first_node + y * below.across + x;
    const float* const cones = args.cones + int64_t(child_node) * kConeFloats * kFanOut;
    cone =
        bounding_cone([&](int i) { return Cone<float>::from([&](int field) { return cones[field * kFanOut + i]; }); });
  }

  const int64_t own = level.first_node + node;
  const float fields[] = {cone.axis.x, cone.axis.y, cone.axis.z, cone.spread,
                          cone.apex.x, cone.apex.y, cone.apex.z, cone.radius};
  NHT_UNROLL
  for (int field = 0; field < kConeFloats; ++field)
    args.cones[(own * kConeFloats + field) * kFanOut + child] = fields[field];
  args.children[own * kFanOut + child] = child_node;
}

}  // namespace nht::NHT_TARGET
