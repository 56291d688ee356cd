// What the rasteriser's kernels take: plain structs of pointers and sizes, the same on every back end.
// Python fills them by the names of their fields, from nht_nerfstudio/render/kernel_args.py.
// All arrays are contiguous. Images are planar, [channels, height, width]. `v_x` is the gradient of the loss by x.
#pragma once

#include <cstdint>

namespace nht {

constexpr int kTileSide = 16;
constexpr int kTilePixels = kTileSide * kTileSide;
constexpr int kBlockSide = 4;  // A tile is 4x4 blocks of 4x4 pixels.
constexpr int kBlockPixels = kBlockSide * kBlockSide;
constexpr int kFanOut = 16;     // A node of the cone tree has this many children.
constexpr int kConeFloats = 8;  // This is the size of a Cone.
constexpr int kMaxImageSide = 16384;
constexpr int kMaxTreeDepth = 5;       // The largest image has this many levels above its tiles.
constexpr int kPackedVertices = 4;     // See Frame::half_features.
constexpr int kMaxFeatures = 256;      // No primitive has more features.
constexpr float kMaxLogScale = 18.0f;  // Log scales are clamped to +-18, so that no product overflows.
constexpr int kSurfacePlanes = 5;      // These are the distance, the normal, and the distance squared.

enum class Encoding { kSinCos, kCos, kRelu, kIdentity, kFlat };
constexpr const char* kEncodingNames[] = {"sincos", "cos", "relu", "identity", "flat"};
static_assert(sizeof kEncodingNames / sizeof *kEncodingNames == int(Encoding::kFlat) + 1);

// Floats per primitive in the arrays of Parameters.
struct Widths {
  int means, quats, scales;
};

// The sizes that belong to a kind of primitive.
struct Layout {
  Widths widths;
  int vertices;
  int shape_floats;
  int gradient_and_stats_floats;
  int outline_floats = 0;  // This is 0 where there are no outlines.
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
  bool order_by_distance;        // If false, the order is by depth along the optical axis.
  float pixel_angle;             // The rays of neighbouring pixels are at this angle.
  float pixel_size;              // The origins of neighbouring rays are this far apart.
};

// Only a primitive whose centre is within these limits is drawn. All but the depth are coordinates over the depth.
struct CentreLimits {
  bool apply;
  float min_depth, left, right, bottom, top;
};

struct SetupArgs {
  int64_t count;
  Parameters<const float> parameters;
  Camera camera;
  float min_weight;    // See Frame::min_weight.
  float pixel_filter;  // This is the variance of the filter of core/filter.h, in pixels squared. 0 turns it off.
  float* shapes;       // out [count] Shape, in the camera's frame
  float* keys;         // out [count] blending order; infinite if the primitive cannot be drawn
  CentreLimits centre_limits;
};

struct SetupBackwardArgs {
  int64_t count;
  Parameters<const float> parameters;
  Camera camera;
  const float* gradients_and_stats;  // [count] GradientAndStats
  Parameters<float> v_parameters;    // out
  float* weights;                    // out [count] GradientAndStats::weight, for densification
  float* errors;                     // out [count] GradientAndStats::error, for densification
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
  int feature_count;
  float* outlines;  // out [count] on the CPU, or null: see cpu/outline.h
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
  const float* outlines;      // [count] those of BinArgs
  const float* features;      // [count, vertices, latents], on the CPU
  const void* half_features;  // [count, latents, kPackedVertices] in half precision, on CUDA
  int vertices;               // Encoding::kFlat has one vertex.
  int latents;                // Each vertex has this many features.
  int channels;               // Each pixel has this many blended harmonics.
  Encoding encoding;
  float min_weight;  // Hits with less alpha * transmittance are skipped.
  bool filtered;     // Whether the shapes were set up with a pixel filter. Such a frame has no backward pass.
  bool median;       // Whether the surface is that of core/surface.h's median_weight. The CPU alone draws that.
  const int64_t* first_pair_from_tile;  // [tiles + 1]
  const int32_t* primitive_from_pair;   // [pairs], front to back within a tile
};

// What the blend's backward pass reads besides the frame, and what it gives.
constexpr int kRayPlanes = 6;

struct BlendBackwardArgs {
  int64_t count;
  Blended<const float> out;
  Blended<const float> v_out;
  const float* errors;         // [height, width] to share out among the primitives, or null
  float* gradients_and_stats;  // out [count] GradientAndStats
  float* v_features;           // out [count, vertices, latents]
  float* v_rays;               // out [kRayPlanes, height, width] RayGradient, zeroed by the caller, or null
};

constexpr int kSphericalFeatures = 48;  // Red, green and blue each have 16 coefficients.

// Colours from spherical harmonics, forward or backward.
struct SphericalArgs {
  int64_t count;
  const float* features;   // [count, 16, 3] the coefficients
  const float* offsets;    // [count, 3] from the camera to the primitive
  float* colours;          // [count, 3], out of the forward pass
  const float* v_colours;  // [count, 3]; this and what follows are null in the forward pass
  float* v_features;       // out [count, 16, 3]
  float* v_offsets;        // out [count, 3]
};

constexpr int kColours = 3;
constexpr int kWindow = 11;  // SSIM's Gaussian window is this many pixels wide.

// The weighted sums over all pixels or windows of all colours. Each points at one number.
struct LossSums {
  double* absolute;
  double* squared;
  double* similarity;
};

// The photometric loss: L1 and SSIM between two images.
struct LossArgs {
  int width;
  int height;
  const float* image;         // [kColours, height, width]
  const float* target;        // [kColours, height, width]
  const float* weights;       // [height, width] of each pixel, and of the window centred on it; null for ones
  const float* v_absolute;    // [] the loss's gradient by sums.absolute
  const float* v_similarity;  // [] the loss's gradient by sums.similarity
  LossSums sums;              // out; they must start as 0
  float* v_image;             // out [kColours, height, width]
};

// A trained array of the primitives, with Adam's moments.
struct ParameterGroup {
  float* values;           // [count, width]
  const float* gradients;  // [count, width], or null for geometry that is frozen
  float* exp_avg;          // [count, width] the first moment
  float* exp_avg_sq;       // [count, width] the second moment
  int width;
  float rate;
};

struct Adam {
  float beta1;
  float beta2;
  float first_correction;   // This factor corrects the bias of the first moment.
  float second_correction;  // This factor corrects the bias of the second moment's root.
  float epsilon;
};

enum Group { kMeans, kQuats, kScales, kOpacities, kFeatures, kGroups };

struct UpdateArgs {
  int64_t count;
  ParameterGroup groups[kGroups];
  int leading_features;  // This many of the first columns of the features learn at `leading_rate`.
  float leading_rate;
  int vertices;                 // The features have this many vertices. It is 1 if the next two fields are 0.
  float extra_variation_rate;   // A latent's variation over the vertices learns this much faster than its mean.
  float variation_decay;        // Each step takes away this share of that variation.
  float means_rate_per_radius;  // Times a primitive's radius, this is added to the learning rate of its means.
  const float* seen;            // [count] only primitives with more than 0 here take a step; null for all
  Adam adam;
  float opacity_weight;  // This is the regulariser's gradient by each opacity.
  float scale_weight;    // This is the regulariser's gradient by each scale.
  float needle_decay;    // Each step takes away this share of the gap between the two largest log scales.
  float noise;           // This scales the noise injection.
  uint32_t seed;
  bool gradients_are_finite;   // If that is known, the CPU does not look for a primitive at fault.
  const float* fault_in_loss;  // [] 0 or 1; either fault skips the step
  float* fault_in_primitive;   // out [] must start as 0, and becomes 1 if a primitive is retired
};

}  // namespace nht
