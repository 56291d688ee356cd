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
constexpr int kMaxTreeDepth = 5;       // Levels above the tiles of the largest image.
constexpr int kPackedVertices = 4;     // See Frame::half_features.
constexpr int kMaxFeatures = 256;      // Per primitive.
constexpr float kMaxLogScale = 18.0f;  // Log scales are clamped to +-18, so that no product overflows.
constexpr int kSurfacePlanes = 5;      // Distance along the ray, the normal, and the distance squared.

enum class Encoding { kSinCos, kCos, kRelu, kIdentity, kFlat };

enum class Kind { kGaussian, kSurfel, kTriangle };
constexpr int kKinds = 3;

// Floats per primitive in the arrays of Parameters.
struct Widths {
  int means, quats, scales;
};

// The sizes that belong to a kind of primitive.
struct Layout {
  Widths widths;
  int vertices;
  int shape_floats;
  int feedback_floats;
};

// The trained geometry, before activation, or its gradient. The shapes are a Gaussian's; see Widths.
template <class Float>
struct Parameters {
  Float* means;      // [count, 3]
  Float* quats;      // [count, 4] (w, x, y, z), of any length
  Float* scales;     // [count, 3] logarithms
  Float* opacities;  // [count] logits
};

struct Camera {
  const float* camera_to_world;  // [3, 4], rigid; the camera looks along -z
  bool order_by_distance;        // Otherwise by depth along the optical axis.
  float pixel_angle;             // Between the rays of neighbouring pixels.
  float pixel_size;              // Between their origins.
};

struct SetupArgs {
  int64_t count;
  Parameters<const float> parameters;
  Camera camera;
  float min_weight;  // As in Frame.
  float* shapes;     // out [count] Shape, in the camera's frame
  float* keys;       // out [count] blending order; infinite if the primitive cannot be drawn
};

struct SetupBackwardArgs {
  int64_t count;
  Parameters<const float> parameters;
  Camera camera;
  const float* feedback;           // [count] Feedback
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
  const float* shapes;    // [count] Shape
  const float* keys;      // [count]
  const float* features;  // [count, feature_count], only checked here: see kMaxFeature
  int feature_count;      //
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
  const float* shapes;        // [count] Shape
  const float* features;      // [count, vertices, latents], on the CPU
  const void* half_features;  // [count, latents, kPackedVertices] in half precision, on CUDA
  int vertices;               // 1 for Encoding::kFlat.
  int latents;                // Features per vertex.
  int channels;               // Blended harmonics per pixel.
  Encoding encoding;
  float min_weight;                     // Hits with less alpha * transmittance are skipped.
  const int64_t* first_pair_from_tile;  // [tiles + 1]
  const int32_t* primitive_from_pair;   // [pairs], front to back within a tile
};

// What the backward blend reads besides the frame, and what it gives.
struct BlendBackwardArgs {
  int64_t count;
  Blended<const float> out;
  Blended<const float> v_out;
  const float* errors;  // [height, width] to share out among the primitives, or null
  float* feedback;      // out [count] Feedback
  float* v_features;    // out [count, vertices, latents]
};

constexpr int kSphericalFeatures = 48;  // 16 coefficients, each for red, green and blue.

// Colours from spherical harmonics, forward or backward.
struct SphericalArgs {
  int64_t count;
  const float* coefficients;  // [count, 16, 3]
  const float* offsets;       // [count, 3] from the camera to the primitive
  float* colours;             // [count, 3], out of the forward pass
  const float* v_colours;     // [count, 3]; this and what follows are null in the forward pass
  float* v_coefficients;      // out [count, 16, 3]
  float* v_offsets;           // out [count, 3]
};

constexpr int kColours = 3;
constexpr int kWindow = 11;  // Side of SSIM's Gaussian window.
enum LossSum { kAbsoluteSum, kSquaredSum, kSimilaritySum, kLossSums };

// L1 and SSIM between two images.
struct LossArgs {
  int width;
  int height;
  const float* image;    // [kColours, height, width]
  const float* target;   // [kColours, height, width]
  const float* weights;  // [height, width] of each pixel, and of the window centred on it; null for ones
  const float* factors;  // [2] the loss's gradient by the absolute sum, and by that of the similarity
  double* sums;          // out [kLossSums]
  float* v_image;        // out [kColours, height, width]
};

// A trained array of the primitives, with Adam's moments.
struct Trained {
  float* values;           // [count, width]
  const float* gradients;  // [count, width], or null for geometry that is frozen
  float* first;            // [count, width]
  float* second;           // [count, width]
  int width;
  float rate;
};

struct Adam {
  float first_decay, second_decay;
  float first_gain, second_gain;  // The bias corrections, the second of the moment's root.
  float epsilon;
};

enum Group { kMeans, kQuats, kScales, kOpacities, kFeatures, kGroups };
enum Fault { kFaultInLoss, kFaultInPrimitive, kFaults };

struct UpdateArgs {
  int64_t count;
  Trained groups[kGroups];
  int leading_features;  // The first so many columns learn at a rate of their own.
  float leading_rate;    //
  const float* seen;     // [count] only primitives with more than 0 here take a step; null for all
  Adam adam;
  float opacity_weight;  // The loss's gradient by each opacity.
  float scale_weight;    // The loss's gradient by each scale.
  float noise;           // Strength of the random walk.
  uint32_t seed;         //
  float* faults;         // [kFaults] 0 or 1. The first is given and the second found. Either skips the step.
};

}  // namespace nht
