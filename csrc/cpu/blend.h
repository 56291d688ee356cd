// Blends one tile. The sum is the one inside NHT's rendering equation (equation 3).
//
// The tile's list is taken a few primitives at a time, in three stages with other things in the lanes:
// 1. blocks, to find those that each primitive may reach;
// 2. the pixels of a block, to find the hits and their weights;
// 3. the latents of a hit, to add its texture to its pixel; or the pixels of a block again, where hits fill the blocks.
// A stage hands the next a list with no gaps, so that there are few branches to mispredict and few idle lanes.
#pragma once

#include "cpu/hits.h"
#include "cpu/latents.h"

namespace nht::NHT_TARGET {

// With narrower registers, the latents fill the lanes better than a block's hits ever do.
constexpr bool kTexturesByBlock = kLanes == kBlockPixels;
// From this many hits in a batch's average visit, it is faster to have the pixels in the lanes.
constexpr int kFullBlockHits = 9;
constexpr int kLayoutBias = 3;

// Returns a primitive's latents from the `first` register on, as functions of the coordinates that find_hits gives.
// The pixel filter weakens their channels by the `gains`.
template <class Primitive, class Latents>
NHT_FN Latents latents_in_frame(const Frame& frame, int64_t primitive, int first, typename Latents::L& gains) {
  const float* const features = frame.features + primitive * Latents::kVertices * frame.latents;
  auto values = Latents::at_vertices(features, frame.latents, first * kLanes);
  gains = 1.0f;
  if (frame.filtered) gains = Latents::Texture::filter(shape_at<Primitive>(frame.shapes, primitive), values);
  Latents latents(values);
  if (std::is_same_v<Primitive, Gaussian> && frame.outlines) {
    latents.slopes = OutlineTracer::at(frame.shapes, frame.outlines, primitive).to_whitened * latents.slopes;
  }
  return latents;
}

// The third stage, for kWhole registers of latents from the `first` one on, and for the shared tail if kTail is set.
template <class Primitive, class Encode, int kWhole, bool kTail, bool kFiltered>
NHT_NOINLINE void add_textures(const Frame& frame, const HitBatch& batch, int first, int stride,
                               float* __restrict pixels) {
  constexpr int kCount = kWhole + kTail;
  using Latents = NHT_TARGET::Latents<Primitive, Encode, kWhole, kTail>;
  using L = Pack<kCount>;
  // So many hits go in step, to keep the processor's units busy. AVX-512 has twice the registers for that.
  constexpr int kInStep = (kLanes == 16 ? 4 : 2) / kCount;
  const Encoding encoding = frame.encoding;
  pixels += first * kLanes * Encode::kChannels;
  Latents latents[kBatchPairs];
  L gains[kBatchPairs];
  for (int i = 0; i < batch.pair_count; ++i) {
    const int place = batch.places[i];
    latents[place] = latents_in_frame<Primitive, Latents>(frame, batch.pairs[i].primitive, first, gains[place]);
  }

  // One loop takes the hits of all the primitives, since the end of each one's few would be mispredicted.
  for (int hit = 0; hit < batch.hit_count; hit += kInStep) {
    Pack<kInStep * kCount> at_hits;
    L shares[kInStep];
    NHT_UNROLL
    for (int h = 0; h < kInStep; ++h) {
      const unsigned code = batch.hits[hit + h];
      const float* const found = batch.values_of(code);
      const int place = batch.place_of(code / kTilePixels);
      const L at_hit = latents[place].at(found[kBlockPixels], found[2 * kBlockPixels], found[3 * kBlockPixels]);
      NHT_UNROLL
      for (int k = 0; k < kCount; ++k) at_hits.raw[h * kCount + k] = at_hit.raw[k];
      shares[h] = kFiltered ? gains[place] * *found : L(*found);
    }
    const auto encoded = Latents::encode(encoding, at_hits);
    NHT_UNROLL
    for (int h = 0; h < kInStep; ++h) {
      float* sums = pixels + batch.hits[hit + h] % kTilePixels * stride;
      NHT_UNROLL
      for (int k = 0; k < kCount; ++k) {
        NHT_UNROLL
        for (int channel = k < kWhole ? 0 : 1; channel < Encode::kChannels; ++channel, sums += kLanes) {
          store(sums, load(sums) + shares[h][k] * encoded.value[channel][h * kCount + k]);
        }
      }
    }
  }
}

// The third stage with a block's pixels in the lanes, for the `first` register of latents of the sine and cosine.
// `blocks` is [kTileBlocks, stride], with a register for each channel.
template <class Primitive, bool kFiltered>
NHT_NOINLINE void add_textures_by_block(const Frame& frame, const HitBatch& batch, int first, int stride,
                                        float* __restrict blocks) {
  using Latents = NHT_TARGET::Latents<Primitive, SinCos, 1, false>;
  constexpr int kInStep = 4;  // This many latents go in step, to keep the processor's units busy.
  const int count = frame.latents - first * kLanes < kLanes ? frame.latents - first * kLanes : kLanes;
  blocks += first * kLanes * SinCos::kChannels * kLanes;

  struct Spread {
    float base[kLanes], x[kLanes], y[kLanes], z[kLanes], gains[kLanes];
  } spreads[kBatchPairs];
  for (int i = 0; i < batch.pair_count; ++i) {
    Simd gains;
    const Latents latents = latents_in_frame<Primitive, Latents>(frame, batch.pairs[i].primitive, first, gains);
    Spread& spread = spreads[batch.places[i]];
    store(spread.base, latents.base);
    store(spread.x, latents.slopes.x);
    store(spread.y, latents.slopes.y);
    store(spread.z, latents.slopes.z);
    store(spread.gains, gains);
  }

  // The phases of the next few latents are found a turn ahead, which shortens each turn's chain of operations.
  const auto phases_at = [&](int visit, int latent) NHT_INLINE {
    const Spread& spread = spreads[batch.place_of(visit)];
    const Vec3<Block>& point = batch.visits[visit].coordinates;
    const auto is_hit = batch.visits[visit].weight[0] > 0.0f;
    return Pack<kInStep>::of([&](int k) NHT_INLINE {
      Simd phase = spread.base[latent + k] + point.x[0] * spread.x[latent + k] + point.y[0] * spread.y[latent + k];
      if constexpr (Latents::kVertices > 3) phase = phase + point.z[0] * spread.z[latent + k];
      return select(is_hit, phase, Simd(0.0f));
    });
  };
  const int last = batch.hit_visit_count - 1;
  for (int latent = 0; latent < count; latent += kInStep) {
    Pack<kInStep> phases = phases_at(batch.hit_visits[0], latent);
    for (int i = 0; i <= last; ++i) {
      const int visit = batch.hit_visits[i];
      Pack<kInStep> sine, cosine;
      sincos_of_phase(phases, sine, cosine);
      phases = phases_at(batch.hit_visits[i < last ? i + 1 : last], latent);
      const Simd weight = batch.visits[visit].weight[0];
      float* sums = blocks + batch.block_of(visit) * stride + latent * SinCos::kChannels * kLanes;
      NHT_UNROLL
      for (int k = 0; k < kInStep; ++k, sums += SinCos::kChannels * kLanes) {
        const Simd share = kFiltered ? weight * spreads[batch.place_of(visit)].gains[latent + k] : weight;
        store(sums, load(sums) + share * sine[k]);
        store(sums + kLanes, load(sums + kLanes) + share * cosine[k]);
      }
    }
  }
}

// A tile's harmonics while they are summed. Each of the two layouts is cleared when it is first needed.
template <class Primitive>
class TileSums {
 public:
  TileSums(const Frame& frame, float* scratch)
      : frame_(frame),
        layout_(PixelLayout::of(frame)),
        block_floats_(cpu::padded_to_quads(frame.latents) * SinCos::kChannels * kBlockPixels),
        pixels_(scratch),
        blocks_(scratch + cpu::tile_sums_floats(frame)) {}

  void add(const HitBatch& batch) {
    if constexpr (kTexturesByBlock) {
      // A second layout has a cost of its own.
      const int least = kFullBlockHits + kLayoutBias * (int(has_pixels_) - int(has_blocks_));
      const bool are_full = batch.hit_count >= least * batch.hit_visit_count;
      if (are_full && frame_.encoding == Encoding::kSinCos) return add_by_block(batch);
    }
    if (!has_pixels_) clear_pixels();
    with_encoding(frame_.encoding, [&](auto encode) {
      using Encode = decltype(encode);
      for_register_groups<Encode>(layout_, [&](auto whole, auto tail, int first) {
        const auto add = frame_.filtered ? add_textures<Primitive, Encode, whole.value, tail.value, true>
                                         : add_textures<Primitive, Encode, whole.value, tail.value, false>;
        add(frame_, batch, first, layout_.floats(), pixels_);
      });
    });
  }

  // Calls take(channel, plane, stride) with each channel. The plane's blocks lie `stride` floats apart.
  template <class Take>
  void finish(Take take) {
    if (!has_pixels_ && !has_blocks_) clear_pixels();
    if (has_pixels_) {
      for_planes(layout_, pixels_, [&](int channel, const float* plane) {
        if (!has_blocks_) return take(channel, plane, kBlockPixels);
        for (int at = 0; at < kTilePixels; at += kLanes) {
          float* const sums = blocks_ + at / kBlockPixels * block_floats_ + channel * kBlockPixels + at % kBlockPixels;
          store(sums, load(sums) + load(plane + at));
        }
      });
    }
    for (int channel = 0; has_blocks_ && channel < frame_.channels; ++channel) {
      take(channel, blocks_ + channel * kBlockPixels, block_floats_);
    }
  }

 private:
  void clear_pixels() {
    memset(pixels_, 0, sizeof(float) * kTilePixels * layout_.floats());
    has_pixels_ = true;
  }

  void add_by_block(const HitBatch& batch) {
    if (!has_blocks_) memset(blocks_, 0, sizeof(float) * kTileBlocks * block_floats_);
    has_blocks_ = true;
    const auto add = frame_.filtered ? add_textures_by_block<Primitive, true> : add_textures_by_block<Primitive, false>;
    for (int first = 0; first * kLanes < frame_.latents; ++first) add(frame_, batch, first, block_floats_, blocks_);
  }

  const Frame& frame_;
  const PixelLayout layout_;
  const int block_floats_;
  float* const pixels_;
  float* const blocks_;
  bool has_pixels_ = false;
  bool has_blocks_ = false;
};

// Writes all of `out` but the harmonics, which go to take(channel, plane, stride).
template <class Primitive, class Take>
void blend_tile(const Frame& frame, int index, const Tile& tile, const Blended<float>& out, cpu::HitRecorder* recorder,
                float* scratch, Take take) {
  TileSums<Primitive> sums(frame, scratch);
  RayState rays(tile, out.surface);
  HitBatch batch;
  tile.prepare_to_write(out.accumulation, 1);
  tile.prepare_to_write(out.surface, kSurfacePlanes);

  const int64_t end = frame.first_pair_from_tile[index + 1];
  for (int64_t pair = frame.first_pair_from_tile[index]; pair < end;) {
    pair = with_tracer<Primitive>(frame.outlines, [&](auto tracer) {
      return find_hits<Primitive, decltype(tracer)>(frame, index, tile, pair, end, out.surface, rays, batch);
    });
    if (batch.pair_count == 0) continue;
    if (recorder) cpu::record_hits(*recorder, batch.pairs, batch.pair_count, batch.hits);
    sums.add(batch);
  }

  sums.finish(take);
  tile.write(rays.accumulation, 1, out.accumulation);
  if (out.surface) tile.write(rays.surface, kSurfacePlanes, out.surface);
}

template <class Primitive>
void blend_to_image(const Frame& frame, int index, const Blended<float>& out, cpu::HitRecorder* recorder,
                    float* scratch) {
  const Tile tile(frame.rays, index);
  blend_tile<Primitive>(frame, index, tile, out, recorder, scratch, [&](int channel, const float* blocks, int stride) {
    Block plane[kTileBlocks];
    for (int block = 0; block < kTileBlocks; ++block) memcpy(plane + block, blocks + block * stride, sizeof(Block));
    tile.write(plane, 1, out.harmonics + channel * tile.plane_size());
  });
}

}  // namespace nht::NHT_TARGET
