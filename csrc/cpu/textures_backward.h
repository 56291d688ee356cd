// The third stage of cpu/blend_backward.h: from the gradient by a pixel's harmonics to that by each hit's texture.
#pragma once

#include "cpu/backward_batch.h"

namespace nht::NHT_TARGET {

// This takes some registers of latents from the `first` one on. The registers of a primitive must come
// from last to first, since each store of a row's gradients runs over the start of the next vertex's.
template <class Primitive, class Encode, int kWhole, bool kTail>
NHT_NOINLINE void textures_backward(const Frame& frame, BackwardBatch& batch, int first, bool adds,
                                    const float* v_harmonics, int stride, float* rows, int row_floats) {
  constexpr int kCount = kWhole + kTail;
  using Latents = NHT_TARGET::Latents<Primitive, Encode, kWhole, kTail>;
  using L = Pack<kCount>;
  constexpr int kVertices = Latents::kVertices;
  constexpr int kInStep = kLanes / kQuad;  // The four sums of so many hits fill one register.
  const Encoding encoding = frame.encoding;
  const uint8_t* const slots = batch.slots;
  [[maybe_unused]] const Simd tail_signs = keep_first(2.0f, kLanes / 2) - 1.0f;
  v_harmonics += first * kLanes * Encode::kChannels;

  Latents latents[BackwardBatch::kPairs + 1];
  for (int i = 0; i <= batch.pair_count; ++i) {
    const int64_t primitive = batch.pairs[i < batch.pair_count ? i : 0].primitive;
    const float* const features = frame.features + primitive * kVertices * frame.latents;
    latents[i] = Latents(Latents::at_vertices(features, frame.latents, first * kLanes));
  }

  // Each loop takes the hits of all the primitives, since the end of each one's few would be mispredicted.
  // There are several, so that each keeps its constants in registers and has short chains of operations.
  constexpr int kAtOnce = 32;
  struct Gradient {
    L base;
    Vec3<L> slopes;
  } v_pairs[BackwardBatch::kPairs + 1], v_pair{0.0f, {0.0f, 0.0f, 0.0f}};
  for (int start = 0; start < batch.hit_count; start += kAtOnce) {
    const int count = batch.hit_count - start < kAtOnce ? batch.hit_count - start : kAtOnce;
    L v_latents[kAtOnce];
    Simd v_weights[kAtOnce];
    for (int step = 0; step < count; step += kInStep) {
      Pack<kInStep * kCount> at_hits;
      NHT_UNROLL
      for (int h = 0, hit = start + step; h < kInStep; ++h, ++hit) {
        const L at_hit = latents[batch.pair_from_hit[hit]].at(batch.x[hit], batch.y[hit], batch.z[hit]);
        NHT_UNROLL
        for (int k = 0; k < kCount; ++k) at_hits.raw[h * kCount + k] = at_hit.raw[k];
      }
      const auto all = Latents::encode(encoding, at_hits);
      NHT_UNROLL
      for (int h = 0, hit = start + step; h < kInStep; ++h, ++hit) {
        const float* const v_pixel = v_harmonics + slots[hit] * stride;
        Simd v_weight = 0.0f;
        v_latents[step + h] = batch.weight[hit] * L::of([&](int k) NHT_INLINE {
                                const float* const v = v_pixel + k * Encode::kChannels * kLanes;
                                const int own = h * kCount + k;
                                if constexpr (!Latents::kPhases) {
                                  v_weight = v_weight + all.value[0][own] * load(v);
                                  return all.slope[0][own] * load(v);
                                } else if (k < kWhole) {
                                  v_weight =
                                      v_weight + all.value[0][own] * load(v) + all.value[1][own] * load(v + kLanes);
                                  return all.value[1][own] * load(v) - all.value[0][own] * load(v + kLanes);
                                } else {  // Each half of the tail has its own part of a latent's gradient.
                                  v_weight = v_weight + all.value[1][own] * load(v);
                                  return swap_halves(all.value[1][own]) * load(v) * tail_signs;
                                }
                              });
        v_weights[step + h] = v_weight;
      }
    }
    for (int step = 0; step < count; step += kInStep) {
      Simd by_hit[kLanes];
      NHT_UNROLL
      for (int h = 0, hit = start + step; h < kInStep; ++h, ++hit) {
        const L v_latent = v_latents[step + h];
        const int pair = batch.pair_from_hit[hit];
        const auto kept = [bits = uint32_t(batch.goes_on[hit])](L sum)
                              NHT_INLINE { return keep_all_or_none(sum, bits); };
        v_pair.base = kept(v_pair.base) + v_latent;
        v_pair.slopes = vec3(kept(v_pair.slopes.x), kept(v_pair.slopes.y), kept(v_pair.slopes.z)) +
                        vec3(batch.x[hit], batch.y[hit], batch.z[hit]) * v_latent;
        v_pairs[pair] = v_pair;

        const Vec3<L> v_point = latents[pair].slopes * v_latent;
        by_hit[kQuad * h] = sum_registers(v_point.x);
        by_hit[kQuad * h + 1] = sum_registers(v_point.y);
        by_hit[kQuad * h + 2] = sum_registers(v_point.z);
        by_hit[kQuad * h + 3] = v_weights[step + h];
      }
      float* const sums = batch.v_texture[start + step];
      store(sums, adds ? load(sums) + sum_each(by_hit) : sum_each(by_hit));
    }
  }

  for (int i = 0; i < batch.pair_count; ++i, rows += row_floats) {
    const auto v_values = Latents::Texture::weights(v_pairs[i].slopes, v_pairs[i].base);
    for (int k = kCount - 1; k >= 0; --k) {
      for (int vertex = 0; vertex < kVertices; ++vertex) {
        const Simd v_value = v_values.of[vertex][k];
        store(rows + vertex * frame.latents + (first + k) * kLanes,
              k < kWhole ? v_value : v_value + swap_halves(v_value));
      }
    }
  }
}

}  // namespace nht::NHT_TARGET
