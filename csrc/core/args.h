// What the rasteriser's kernels take: plain structs of pointers and sizes, the same on every back end.
// All arrays are contiguous. Images are planar, [channels, height, width]. `v_x` is the gradient of the loss by x.
#pragma once

#include <cstdint>

namespace nht {

constexpr int kTileSide = 16;
constexpr int kTilePixels = kTileSide * kTileSide;
constexpr int kBlockSide = 4;  // A tile is 4x4 blocks of 4x4 pixels.
constexpr int kBlockPixels = kBlockSide * kBlockSide;
constexpr int kFanOut = 16;     // Children of a node of the cone tree.
constexpr int kConeFloats = 8;  // Size of a Cone.
constexpr int kMaxImageSide = 16384;
constexpr int kMaxTreeDepth = 5;   // Levels above the tiles of the largest image.
constexpr int kMaxFeatures = 256;  // Per primitive.
constexpr int kSurfacePlanes = 4;  // Distance along the ray, then the normal.

enum class Encoding { kSinCos, kCos, kRelu, kIdentity };

// The trained geometry, before activation, or its gradient.
template <class Float>
struct Parameters {
  Float* means;      // [count, 3]
  Float* quats;      // [count, 4] (w, x, y, z), of any length
  Float* scales;     // [count, 3] logarithms
  Float* opacities;  // [count] logits
};

struct SetupArgs {
  int64_t count;
  Parameters<const float> parameters;
  const float* features;         // [count, feature_count], only checked here
  int feature_count;             //
  const float* camera_to_world;  // [3, 4], rigid; the camera looks along -z
  bool order_by_distance;        // Otherwise by depth along the optical axis.
  float min_weight;              // As in Frame.
  float* shapes;                 // out [count] Shape, in the camera's frame
  float* keys;                   // out [count] blending order; infinite if the primitive cannot be drawn
};

struct SetupBackwardArgs {
  int64_t count;
  Parameters<const float> parameters;
  const float* camera_to_world;    // [3, 4]
  const float* keys;               // [count]
  const float* v_shapes;           // [count] Gradient
  Parameters<float> v_parameters;  // out
};

// Bounds on a camera's rays. Nodes [0, tiles) are the tiles in row-major order, whose children are their blocks.
// The last node is the root, and is never a tile.
struct ConeTree {
  const float* cones;       // [nodes, kConeFloats, kFanOut], one Cone per child
  const int32_t* children;  // [nodes, kFanOut] node of each child; unused for tiles
  int32_t nodes;
  int32_t tiles;
};

struct BinArgs {
  int64_t count;
  const float* shapes;  // [count] Shape
  const float* keys;    // [count]
  ConeTree tree;
};

// One ray per pixel, in the camera's frame.
struct Rays {
  int width;
  int height;
  const float* directions;  // [3, height, width] unit vectors; zero where a pixel has no ray
  const float* origins;     // [3, height, width], or null if all rays start at the camera's centre
};

// The alpha-blended sums, or their gradient.
template <class Float>
struct Blended {
  Float* harmonics;     // [channels, height, width]
  Float* accumulation;  // [height, width]
  Float* surface;       // [kSurfacePlanes, height, width], or null to leave depth and normals out
};

// What blending reads, forward and backward. A pair is one primitive in one tile's list.
struct Frame {
  Rays rays;
  ConeTree tree;
  const float* shapes;    // [count] Shape
  const float* features;  // [count, vertices, latents]
  int latents;            // Features per vertex.
  int channels;           // Blended harmonics per pixel.
  Encoding encoding;
  float min_weight;                     // Hits with less alpha * transmittance are skipped.
  const int64_t* first_pair_from_tile;  // [tiles + 1]
  const int32_t* primitive_from_pair;   // [pairs], front to back within a tile
};

}  // namespace nht
