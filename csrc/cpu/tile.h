// One tile's pixels in SIMD registers, and their way from and to planar images.
#pragma once

#include "core/ray.h"
#include "cpu/kernels.h"
#include "cpu/simd.h"

namespace nht::NHT_TARGET {

constexpr int kTileBlocks = kTilePixels / kBlockPixels;
constexpr int kBlockRegisters = kBlockPixels / kLanes;
using Block = Pack<kBlockRegisters>;  // One value for each pixel of a block.

// For each byte, the positions of its set bits and their number.
struct BitTable {
  alignas(16) uint16_t positions[256][8] = {};
  uint8_t counts[256] = {};
  constexpr BitTable() {
    for (int byte = 0; byte < 256; ++byte) {
      for (int bit = 0; bit < 8; ++bit) {
        if (byte >> bit & 1) positions[byte][counts[byte]++] = uint16_t(bit);
      }
    }
  }
};
inline constexpr BitTable kBitTable;

// Lists base + i for each bit i of 16 that is set, with no branch, and returns how many. It writes up to 16 entries.
NHT_FN int list_bits(uint32_t bits, int base, uint16_t* list) {
#if defined(NHT_COMPRESSES)
  return compress_counting(bits, base, list);
#else
  const uint32_t low = bits & 0xFF, high = bits >> 8;
  const int first_count = kBitTable.counts[low];
  store_shifted(list, kBitTable.positions[low], uint16_t(base));
  store_shifted(list + first_count, kBitTable.positions[high], uint16_t(base + 8));
  return first_count + kBitTable.counts[high];
#endif
}

// Per-pixel data of a tile is laid out [block, plane] Block. Pixels past the image's edge read as zero.
class Tile {
 public:
  Tile(const Rays& rays, int index) : rays_(rays), corner_(tile_corner(rays, index)) {
    read(rays.directions, 3, directions_);
    if (rays.origins) read(rays.origins, 3, origins_);
  }

  NHT_FN Ray<Block> ray(int block) const { return {directions_[block], origins_[block], rays_.origins != nullptr}; }

  // Returns 1 for the pixels that have a ray, and 0 for the rest.
  NHT_FN Block first_transmittance(int block) const {
    return select(dot(directions_[block], directions_[block]) > 0.0f, Block(1.0f), Block(0.0f));
  }

  int64_t plane_size() const { return int64_t(rays_.width) * rays_.height; }

  void read(const float* image, int planes, void* blocks) const {
    if (!whole()) memset(blocks, 0, sizeof(float) * planes * kTilePixels);
    each_run(planes, [&](int64_t in_image, int in_tile, size_t bytes) {
      memcpy(static_cast<float*>(blocks) + in_tile, image + in_image, bytes);
    });
  }

  void write(const void* blocks, int planes, float* image) const {
    each_run(planes, [&](int64_t in_image, int in_tile, size_t bytes) {
      memcpy(image + in_image, static_cast<const float*>(blocks) + in_tile, bytes);
    });
  }

  // Starts to fetch the tile's part of an image that is about to be written. Each of its rows is in other cache lines.
  void prepare_to_write(float* image, int planes) const {
    const int rows = rays_.height - corner_.y < kTileSide ? rays_.height - corner_.y : kTileSide;
    const int last = (rays_.width - corner_.x < kTileSide ? rays_.width - corner_.x : kTileSide) - 1;
    for (int plane = 0; image && plane < planes; ++plane) {
      float* row = image + (int64_t(plane) * rays_.height + corner_.y) * rays_.width + corner_.x;
      for (int y = 0; y < rows; ++y) prefetch_to_write(row + y * int64_t(rays_.width) + last);
    }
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
        const int in_tile =
            (y / kBlockSide * kBlocksAcross * planes + plane) * kBlockPixels + y % kBlockSide * kBlockSide;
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
  Vec3<Block> directions_[kTileBlocks];
  Vec3<Block> origins_[kTileBlocks];
};

}  // namespace nht::NHT_TARGET
