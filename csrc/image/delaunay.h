// The Delaunay triangulation of whole-numbered points, in exact arithmetic, so that it is the same on every machine.
#pragma once

#include <cstdint>

namespace nht::image {

constexpr int32_t kMaxCoordinate = 1 << 24;

struct Triangulation {
  int32_t* corners;  // out [2 * count, 3]
  int32_t* across;   // out [2 * count, 3] the triangle opposite each corner, or -1
  int32_t* starts;   // out [count + 1], as in Rings
  int32_t* members;  // out [6 * count]
};

// Returns the number of triangles. `points` is [count, 2], and must hold the four corners of its bounding rectangle,
// which starts at 0. Of points that coincide, all but one are left out. Where more than three points lie on an empty
// circle, they are joined to the first of them. It is fastest when the points follow a space-filling curve.
int64_t triangulate(const int32_t* points, int32_t count, const Triangulation& out);

}  // namespace nht::image
