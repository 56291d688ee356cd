// What the stages of cpu/blend_backward.h share: a tile's gradients by pixel, and a batch of its hits.
#pragma once

#include "core/surface.h"
#include "cpu/latents.h"

namespace nht::NHT_TARGET {

// The gradient of the loss by what a tile's pixels hold, apart from their harmonics. Each array is by slot.
struct PixelGradients {
  float directions[kTilePixels][kQuad];  // The fourth float is the gradient by the accumulation.
  float origins[kTilePixels][kQuad];     // The fourth float is the gradient by the squared distance.
  float v_surface[kTilePixels][kQuad];   // These are the gradients by the normal and the distance.
  alignas(64) float transmittance[kTilePixels];
  alignas(64) float behind[kTilePixels];
  alignas(64) float errors[kTilePixels];
  bool has_origins, has_surface;

  // Also fills `v_harmonics`, in the frame's PixelLayout.
  // read_harmonics(channel, values, v_values) gives one plane of the harmonics, and its gradient.
  template <class ReadHarmonics>
  PixelGradients(const Frame& frame, const Tile& tile, const BlendBackwardArgs& args, float* v_harmonics,
                 ReadHarmonics read_harmonics)
      : has_origins(frame.rays.origins), has_surface(args.v_out.surface) {
    for (int slot = 0; slot < kTilePixels; ++slot) transmittance[slot] = 1.0f;
    memset(behind, 0, sizeof behind);
    memset(errors, 0, sizeof errors);
    if (args.errors) tile.read(args.errors, 1, errors);
    alignas(64) float values[kTilePixels];
    const auto add_to_behind = [&](const float* v_values) {
      for (int at = 0; at < kTilePixels; at += kLanes) {
        store(behind + at, load(behind + at) + load(values + at) * load(v_values + at));
      }
    };
    const auto read_gradient = [&](const float* image, const float* v_image, int plane, float* v_values) {
      tile.read(image + plane * tile.plane_size(), 1, values);
      tile.read(v_image + plane * tile.plane_size(), 1, v_values);
      add_to_behind(v_values);
    };
    from_planes(PixelLayout::of(frame), v_harmonics, [&](int channel, float* v_values) {
      read_harmonics(channel, values, v_values);
      add_to_behind(v_values);
    });

    alignas(64) float v_accumulation[kTilePixels];
    alignas(64) float v_planes[kSurfacePlanes][kTilePixels] = {};
    read_gradient(args.out.accumulation, args.v_out.accumulation, 0, v_accumulation);
    for (int plane = 0; has_surface && plane < kSurfacePlanes; ++plane) {
      read_gradient(args.out.surface, args.v_out.surface, plane, v_planes[plane]);
    }
    for (int at = 0; at < kTilePixels; at += kLanes) {
      const Ray<Block> ray = tile.ray(at / kBlockPixels);
      const auto part = [k = at % kBlockPixels / kLanes](const Vec3<Block>& v) { return vec3(v.x[k], v.y[k], v.z[k]); };
      const auto in = [at](float (*quads)[kQuad]) { return [=](int lane) NHT_INLINE { return quads[at + lane]; }; };
      scatter_quads({part(ray.direction), load(v_accumulation + at)}, in(directions));
      if (!has_origins && !has_surface) continue;
      scatter_quads({part(has_origins ? ray.origin : ray.direction), load(v_planes[4] + at)}, in(origins));
      const Vec3<Simd> v_normal{load(v_planes[1] + at), load(v_planes[2] + at), load(v_planes[3] + at)};
      scatter_quads({v_normal, load(v_planes[0] + at)}, in(v_surface));
    }
  }

  NHT_FN Surface<Simd> surface_at(const uint8_t* slots) const {
    const Quads most = gather(v_surface, slots);
    return {most.w, most.xyz, gather(origins, slots).w};
  }

  static NHT_FN Quads gather(const float (*quads)[kQuad], const uint8_t* slots) {
    return gather_quads([=](int lane) NHT_INLINE { return quads[slots[lane]]; });
  }
};

// The gradient by each of a tile's rays, summed over its hits.
class RayGradients {
 public:
  void clear() { memset(sums_, 0, sizeof sums_); }

  // Adds the first `count` lanes, each to the ray in its slot.
  NHT_FN void add(const RayGradient<Simd>& v, const uint8_t* slots, int count) {
    float lanes[kLanes][kFloats];
    scatter_quads({v.origin, Simd(0.0f)}, [&](int lane) NHT_INLINE { return lanes[lane]; });
    scatter_quads({v.direction, Simd(0.0f)}, [&](int lane) NHT_INLINE { return lanes[lane] + kQuad; });
    for (int lane = 0; lane < count; ++lane) {
      float* const sum = sums_[slots[lane]];
      for (int i = 0; i < kFloats; ++i) sum[i] += lanes[lane][i];
    }
  }

  void write(const Tile& tile, float* image) const {
    for (int plane = 0; plane < kRayPlanes; ++plane) {
      float values[kTilePixels];
      for (int slot = 0; slot < kTilePixels; ++slot) values[slot] = sums_[slot][plane / 3 * kQuad + plane % 3];
      tile.write(values, 1, image + plane * tile.plane_size());
    }
  }

 private:
  static constexpr int kFloats = 2 * kQuad;
  alignas(64) float sums_[kTilePixels][kFloats];
};

// A few primitives' hits, in the order of the forward pass. Registers that are stored or loaded at a primitive's last
// hits reach into those of the next, which is why the arrays have room for one more.
struct BackwardBatch {
  static constexpr int kPairs = 16;
  static constexpr int kHits = 128;  // A batch ends once it has this many hits.
  static constexpr int kRoom = kHits + kTilePixels + 2 * cpu::kWidestLanes;

  const cpu::BlendedPair* pairs;
  int pair_count;
  int hit_count;
  int pairs_left;        // The tile has this many from the batch's first on.
  int first_hit;         // This is where the batch starts among the tile's hits.
  const uint8_t* slots;  // These are the batch's own.
  // The hits that fill up the last register belong to one more pair, whose sums are thrown away.
  alignas(64) int32_t pair_from_hit[kRoom];
  alignas(64) int32_t goes_on[kRoom];  // All bits are set if the hit before is of the same pair.
  alignas(64) float alpha[kRoom], weight[kRoom], error[kRoom], behind[kRoom];
  alignas(64) float x[kRoom], y[kRoom], z[kRoom];
  alignas(64) float v_weight[kRoom];  // Until the fourth stage, this lacks the part that comes through the harmonics.
  // These are the gradients by the coordinates and the weight through the harmonics.
  alignas(64) float v_texture[kRoom][kQuad];

  NHT_FN int end_of(int pair) const { return pairs[pair].end - first_hit; }

  // Takes the next few of a tile's pairs.
  NHT_FN void start(const cpu::TileHits& hits, int first) {
    pairs = hits.pairs + first;
    first_hit = first == 0 ? 0 : hits.pairs[first - 1].end;
    slots = hits.slots + first_hit;
    pairs_left = hits.pair_count - first;
    int count = 0, end = 0;
    for (; count < pairs_left && count < kPairs && end < kHits; ++count) {
      const int start = end;
      end = end_of(count);
      for (int at = start; at < end; at += cpu::kWidestLanes) fill(at, count);
      goes_on[start] = 0;
    }
    fill(end, count);
    goes_on[end] = 0;
    pair_count = count;
    hit_count = end;
  }

 private:
  NHT_FN void fill(int at, int pair) {
    for (int lane = 0; lane < cpu::kWidestLanes; ++lane) pair_from_hit[at + lane] = pair;
    for (int lane = 0; lane < cpu::kWidestLanes; ++lane) goes_on[at + lane] = -1;
  }
};

}  // namespace nht::NHT_TARGET
