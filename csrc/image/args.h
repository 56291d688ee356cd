// What the kernels of a 2D mesh take. The mesh fills a rectangle, and its triangles have positive area.
#pragma once

#include <cstdint>

namespace nht::image {

constexpr int kMaxLatents = 8;

// A knot is all that the interpolation knows of a vertex: x and y, then each latent's value and slopes by x and y.
constexpr int kPlaceFloats = 2, kLatentFloats = 3;

struct Knots {
  int64_t count;
  int latents;
  int floats;  // Of one knot.
};

// The neighbours of vertex v are members[starts[v], starts[v + 1]).
struct Rings {
  const int32_t* starts;
  const int32_t* members;
};

struct KnotArgs {
  Knots size;
  const float* positions;  // [vertices, 2]
  const float* features;   // [vertices, latents]
  Rings rings;
};

// Patch 3 t + k is the third of triangle t that lies between its centroid and the edge opposite its corner k.
struct LocateArgs {
  int64_t count;
  int64_t triangles;
  const float* positions;  // [vertices, 2]
  const int32_t* corners;  // [triangles, 3]
  const int32_t* across;   // [triangles, 3] the triangle opposite each corner, or -1
  const int32_t* hints;    // [rows, columns] a patch near each cell of a grid over the mesh
  int rows, columns;
  float cells_per_unit;
  const float* points;  // [2, count]
  int32_t* patches;     // out [count]
};

struct FieldArgs {
  int64_t count;
  Knots size;
  const float* knots;      // [vertices, size.floats]
  const int32_t* corners;  // [triangles, 3]
  const float* points;     // [2, count]
  const int32_t* patches;  // [count]
};

// Where the work runs. The CPU's engine reads `threads`, and CUDA's the other two.
struct Place {
  int threads;
  int device;
  void* stream;
};

struct Engine {
  void (*make_knots)(Place, const KnotArgs&, float* knots);
  // `v_vertices` is [vertices, 2 + latents]: the gradient by the position, then by the features.
  void (*make_knots_backward)(Place, const KnotArgs&, const float* knots, const float* v_knots, float* v_vertices);
  void (*locate)(Place, const LocateArgs&);
  void (*interpolate)(Place, const FieldArgs&, float* field);  // [latents, count]
  void (*interpolate_backward)(Place, const FieldArgs&, const float* v_field, float* v_knots);
};

Engine cpu_engine();
Engine cuda_engine();

}  // namespace nht::image
