// Points of the image plane, and finding the patch that holds one.
#pragma once

#include "core/lane.h"
#include "image/args.h"

namespace nht::NHT_TARGET {

template <class L>
struct Vec2 {
  L x, y;

  friend NHT_FN Vec2 operator+(Vec2 a, Vec2 b) { return {a.x + b.x, a.y + b.y}; }
  friend NHT_FN Vec2 operator-(Vec2 a, Vec2 b) { return {a.x - b.x, a.y - b.y}; }
  friend NHT_FN Vec2 operator*(Vec2 a, L factor) { return {a.x * factor, a.y * factor}; }
  friend NHT_FN L dot(Vec2 a, Vec2 b) { return a.x * b.x + a.y * b.y; }
  friend NHT_FN L cross(Vec2 a, Vec2 b) { return a.x * b.y - a.y * b.x; }
};

NHT_FN constexpr int next_corner(int k) { return k == 2 ? 0 : k + 1; }
NHT_FN constexpr int previous_corner(int k) { return k == 0 ? 2 : k - 1; }

NHT_FN Vec2<double> position_of(const float* positions, int64_t vertex) {
  return {positions[2 * vertex], positions[2 * vertex + 1]};
}

// The cross product, with both terms rounded. A fused one may have a point beyond an edge from both of its sides.
NHT_FN double turn(Vec2<double> a, Vec2<double> b) {
#ifdef __CUDA_ARCH__
  return __dmul_rn(a.x, b.y) - __dmul_rn(a.y, b.x);
#else
  return cross(a, b);
#endif
}

NHT_FN int cell_at(float coordinate, int cells) { return int(min(max(coordinate, 0.0f), float(cells - 1))); }

// Walks from the hint, always over the edge that the point lies farthest beyond. In a Delaunay mesh no such walk
// returns to a triangle. A point outside the mesh gets a patch on the border.
NHT_FN void locate_point(const image::LocateArgs& args, int64_t i) {
  const float x = args.points[i], y = args.points[args.count + i];
  const int64_t row = cell_at(y * args.cells_per_unit, args.rows);
  int triangle = args.hints[row * args.columns + cell_at(x * args.cells_per_unit, args.columns)] / 3;
  for (int64_t steps = args.triangles;; --steps) {
    Vec2<double> to[3];
    NHT_UNROLL
    for (int k = 0; k < 3; ++k)
      to[k] = position_of(args.positions, args.corners[3 * triangle + k]) - Vec2<double>{x, y};
    const double first = turn(to[1], to[2]), second = turn(to[2], to[0]), third = turn(to[0], to[1]);
    const double lesser = second < first ? second : first;
    const int patch = 3 * triangle + (third < lesser ? 2 : int(second < first));
    if ((lesser >= 0 && third >= 0) || args.across[patch] < 0 || steps == 0) {
      args.patches[i] = patch;
      return;
    }
    triangle = args.across[patch];
  }
}

}  // namespace nht::NHT_TARGET
