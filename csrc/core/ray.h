// Rays, and bounds on bundles of them.
#pragma once

#include "core/args.h"
#include "core/vector.h"

namespace nht::NHT_TARGET {

template <class L>
struct Ray {
  const Vec3<L>& direction;  // The direction has unit length.
  const Vec3<L>& origin;
  bool has_origin;  // If false, the ray starts at the camera's centre, and `origin` is not read.
};

// The gradient by a ray, in the camera's frame. Only the part of `direction` that lies across the ray has a meaning.
template <class L>
struct RayGradient {
  Vec3<L> origin, direction;
};
static_assert(sizeof(RayGradient<float>) == kRayPlanes * sizeof(float));

// What the set-up of a primitive needs of a camera.
struct Viewpoint {
  Pose pose;
  float min_alpha;
  float pixel_angle;
  float pixel_size;
  float pixel_filter;
  bool wide;  // Whether a pixel covers the same angle everywhere. Otherwise it covers the same part of a plane.
};

template <class L>
NHT_FN L clamp_log(L log_scale) {
  return min(max(log_scale, L(-kMaxLogScale)), L(kMaxLogScale));
}

// Holds every ray whose direction is within `spread` of `axis` and whose origin is within `radius` of `apex`.
template <class L>
struct Cone {
  Vec3<L> axis;
  L spread;  // A cone with no ray in it has a negative spread.
  Vec3<L> apex;
  L radius;

  // `read(i)` gives the i-th float.
  template <class Read>
  static NHT_FN Cone from(Read read) {
    return {{read(0), read(1), read(2)}, read(3), {read(4), read(5), read(6)}, read(7)};
  }
};
static_assert(sizeof(Cone<float>) == kConeFloats * sizeof(float));

// A primitive's extent is widened by this factor, to cover rounding when it meets a cone.
constexpr float kBoundMargin = 1.001f;

// How a cone passes a primitive that lies within `reach` of `centre`. Up to the primitive's far side, the cone's rays
// stay within `slack` of its axis. So a plane through the axis that clears the primitive by more separates the two.
template <class L>
struct Approach {
  Vec3<L> offset;  // This runs from the centre to the apex.
  Vec3<L> across;  // This runs from the centre to the nearest point of the axis.
  L gap;           // This is the length of `across`.
  L slack;
  MaskOf<L> culled;  // The cone is empty, or narrower than a half space with the primitive behind it.

  NHT_FN Approach(const Cone<L>& cone, Vec3<float> centre, float reach)
      : offset(cone.apex - centre),
        across(cross(cross(cone.axis, offset), cone.axis)),
        gap(length(across)),
        slack((length(offset) + cone.radius + reach) * cone.spread + cone.radius),
        culled(((dot(offset, cone.axis) > cone.radius + reach) & (cone.spread < 1.4f)) | (cone.spread < 0.0f)) {}
};

struct Pixel {
  int x, y;
};

// The pixels of a tile are numbered block by block, so that neighbouring slots are neighbours in the image.
NHT_FN Pixel pixel_from_slot(int slot) {
  constexpr int kBlocksAcross = kTileSide / kBlockSide;
  const int block = slot / kBlockPixels, within = slot % kBlockPixels;
  return {block % kBlocksAcross * kBlockSide + within % kBlockSide,
          block / kBlocksAcross * kBlockSide + within / kBlockSide};
}

NHT_FN Pixel tile_corner(const Rays& rays, int tile) {
  const int across = (rays.width + kTileSide - 1) / kTileSide;
  return {tile % across * kTileSide, tile / across * kTileSide};
}

}  // namespace nht::NHT_TARGET
