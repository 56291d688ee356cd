// One tile's pixels as SIMD vectors, and their way from and to planar images.
#pragma once

#include "core/ray.h"
#include "cpu/kernels.h"
#include "cpu/simd.h"

namespace nht::NHT_TARGET {

constexpr int kTileVectors = kTilePixels / kLanes;
constexpr int kBlockVectors = kBlockPixels / kLanes;

// Per-pixel data of a tile is laid out [vector, plane, lane]. Pixels past the image's edge read as zero.
class Tile {
 public:
  Tile(const Rays& rays, int index) : rays_(rays), corner_(tile_corner(rays, index)) {
    read(rays.directions, 3, directions_);
    if (rays.origins) read(rays.origins, 3, origins_);
  }

  NHT_FN Ray<Simd> ray(int vector) const {
    Ray<Simd> ray{directions_[vector], {0.0f, 0.0f, 0.0f}, rays_.origins != nullptr};
    if (ray.off_centre) ray.origin = origins_[vector];
    return ray;
  }

  // 1 for the pixels that have a ray, 0 for the rest.
  NHT_FN Simd first_transmittance(int vector) const {
    return select(dot(directions_[vector], directions_[vector]) > 0.0f, Simd(1.0f), Simd(0.0f));
  }

  int64_t plane_size() const { return int64_t(rays_.width) * rays_.height; }

  void read(const float* image, int planes, void* vectors) const {
    if (!whole()) memset(vectors, 0, sizeof(float) * planes * kTilePixels);
    each_run(planes, [&](int64_t in_image, int in_tile, size_t bytes) {
      memcpy(static_cast<float*>(vectors) + in_tile, image + in_image, bytes);
    });
  }

  void write(const void* vectors, int planes, float* image) const {
    each_run(planes, [&](int64_t in_image, int in_tile, size_t bytes) {
      memcpy(image + in_image, static_cast<const float*>(vectors) + in_tile, bytes);
    });
  }

 private:
  bool whole() const { return corner_.x + kTileSide <= rays_.width && corner_.y + kTileSide <= rays_.height; }

  // A row of a block is contiguous in both layouts.
  template <class Copy>
  NHT_FN void each_run(int planes, Copy copy) const {
    constexpr int kBlocksAcross = kTileSide / kBlockSide;
    const int columns = rays_.width - corner_.x;
    const int rows = rays_.height - corner_.y < kTileSide ? rays_.height - corner_.y : kTileSide;
    for (int plane = 0; plane < planes; ++plane) {
      for (int y = 0; y < rows; ++y) {
        const int64_t start = (int64_t(plane) * rays_.height + corner_.y + y) * rays_.width + corner_.x;
        const int slot = y / kBlockSide * kBlocksAcross * kBlockPixels + y % kBlockSide * kBlockSide;
        const int in_tile = (slot / kLanes * planes + plane) * kLanes + slot % kLanes;
        NHT_UNROLL
        for (int x = 0; x < kTileSide; x += kBlockSide) {
          const int to = in_tile + x / kBlockSide * kBlockPixels * planes;
          if (x + kBlockSide <= columns) {
            copy(start + x, to, sizeof(float) * kBlockSide);
          } else if (x < columns) {
            copy(start + x, to, sizeof(float) * (columns - x));
          }
        }
      }
    }
  }

  const Rays& rays_;
  Pixel corner_;
  Vec3<Simd> directions_[kTileVectors];
  Vec3<Simd> origins_[kTileVectors];
};

// Turns one bit per block into one bit per vector.
NHT_FN cpu::HitMask vectors_from_blocks(uint32_t blocks) {
  cpu::HitMask bits = blocks;
  if constexpr (kBlockVectors == 2) {
    bits = (bits | bits << 8) & 0x00FF00FF;
    bits = (bits | bits << 4) & 0x0F0F0F0F;
    bits = (bits | bits << 2) & 0x33333333;
    bits = (bits | bits << 1) & 0x55555555;
  } else if constexpr (kBlockVectors == 4) {
    bits = (bits | bits << 24) & 0x000000FF000000FF;
    bits = (bits | bits << 12) & 0x000F000F000F000F;
    bits = (bits | bits << 6) & 0x0303030303030303;
    bits = (bits | bits << 3) & 0x1111111111111111;
  }
  return bits * ((1 << kBlockVectors) - 1);
}

}  // namespace nht::NHT_TARGET
