// Rays, and bounds on bundles of them.
#pragma once

#include "core/args.h"
#include "core/vector.h"

namespace nht::NHT_TARGET {

template <class L>
struct Ray {
  Vec3<L> direction;
  const Vec3<L>* origin;  // Null for the camera's centre.
};

// Holds every ray whose direction is within `spread` of `axis` and whose origin is within `radius` of `apex`.
template <class L>
struct Cone {
  Vec3<L> axis;
  L spread;  // Negative for a cone with no ray in it.
  Vec3<L> apex;
  L radius;

  // `read(i)` gives the i-th float.
  template <class Read>
  static NHT_FN Cone from(Read read) {
    return {{read(0), read(1), read(2)}, read(3), {read(4), read(5), read(6)}, read(7)};
  }
};
static_assert(sizeof(Cone<float>) == kConeFloats * sizeof(float));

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
