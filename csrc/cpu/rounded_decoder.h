// The hidden layers of a picture's decoder with products in bfloat16, of which some processors take two at once.
// A lane holds a pair of units of one pixel. The sums, and the last layer, stay in float32.
#pragma once

#include "cpu/kernels.h"
#include "cpu/matmul.h"

namespace nht::NHT_TARGET {

class RoundedLayers {
 public:
  static constexpr int kChunk = cpu::kDecoderChunk;

  // `input` is [merged_inputs(), kChunk], with room for one more row. Its first half is overwritten.
  // `out` gets the last hidden layer. The two spares are each [width, kChunk].
  static void run(const cpu::DecoderArgs& args, float* input, float* out, float* spare, float* other_spare) {
    const int inputs = args.merged_inputs();
    if (inputs % 2) memset(input + inputs * kChunk, 0, sizeof(float) * kChunk);
    SomeRows pairs[2];
    pairs[0].count = args.input_pairs();
    for (int pair = 0; pair < args.input_pairs(); ++pair) {
      pairs[0].listed[pair] = uint16_t(pair);
      const float* const rows = input + 2 * pair * kChunk;
      for (int at = 0; at < kChunk; at += kLanes) {
        store(input + pair * kChunk + at, paired(load(rows + at), load(rows + kChunk + at)));
      }
    }

    const uint32_t* weights = args.rounded_weights;
    const float* below = input;
    for (int layer = 0; layer < args.layers - 1; ++layer) {
      float* const above = layer % 2 ? other_spare : spare;
      SomeRows& active = pairs[1 - layer % 2];
      pack_layer(weights, args.width, below, pairs[layer % 2], above, active);
      weights += args.width * (layer == 0 ? args.input_pairs() : args.width / 2);
      below = above;
    }
    for (int unit = 0; unit < args.width; unit += kUnits) {
      for (int first = 0; first < kChunk; first += kVectors * kLanes) {
        Simd sums[kUnits][kVectors];
        panel(weights + unit, args.width, below + first, pairs[(args.layers - 1) % 2], sums);
        NHT_UNROLL
        for (int i = 0; i < kUnits * kVectors; ++i) {
          store(out + (unit + i / kVectors) * kChunk + first + i % kVectors * kLanes, sums[i / kVectors][i % kVectors]);
        }
      }
    }
  }

 private:
  static constexpr int kUnits = 4;
  static constexpr int kVectors = kLanes == 16 ? 4 : 2;

  static NHT_FN Simd paired(Simd low, Simd high) { return Simd::from(rounded_pair(low.raw[0], high.raw[0])); }

  // Gives kUnits units after their ReLU, for kVectors registers of pixels.
  static NHT_FN void panel(const uint32_t* weights, int width, const float* below, const SomeRows& pairs,
                           Simd (&sums)[kUnits][kVectors]) {
    NHT_UNROLL
    for (int i = 0; i < kUnits * kVectors; ++i) sums[i / kVectors][i % kVectors] = 0.0f;
    for (int k = 0; k < pairs.count; ++k) {
      const uint32_t* const row = weights + pairs[k] * width;
      Simd lanes[kVectors];
      NHT_UNROLL
      for (int j = 0; j < kVectors; ++j) lanes[j] = load(below + pairs[k] * kChunk + j * kLanes);
      NHT_UNROLL
      for (int i = 0; i < kUnits * kVectors; ++i) {
        Floats& sum = sums[i / kVectors][i % kVectors].raw[0];
        sum = add_pair_products(sum, lanes[i % kVectors].raw[0], row[i / kVectors]);
      }
    }
    NHT_UNROLL
    for (int i = 0; i < kUnits * kVectors; ++i) {
      sums[i / kVectors][i % kVectors] = max(sums[i / kVectors][i % kVectors], Simd(0.0f));
    }
  }

  // Writes a layer in pairs, and lists those that are not 0 all over the chunk.
  static void pack_layer(const uint32_t* weights, int width, const float* below, const SomeRows& pairs, float* above,
                         SomeRows& active) {
    int count = 0;
    for (int unit = 0; unit < width; unit += kUnits) {
      Simd most[kUnits / 2] = {0.0f, 0.0f};
      for (int first = 0; first < kChunk; first += kVectors * kLanes) {
        Simd sums[kUnits][kVectors];
        panel(weights + unit, width, below + first, pairs, sums);
        NHT_UNROLL
        for (int i = 0; i < kUnits / 2 * kVectors; ++i) {
          const int pair = i / kVectors, j = i % kVectors;
          store(above + (unit / 2 + pair) * kChunk + first + j * kLanes,
                paired(sums[2 * pair][j], sums[2 * pair + 1][j]));
          most[pair] = max(most[pair], max(sums[2 * pair][j], sums[2 * pair + 1][j]));
        }
      }
      for (int pair = 0; pair < kUnits / 2; ++pair) {
        active.listed[count] = uint16_t(unit / 2 + pair);
        count += bits(most[pair] > 0.0f) != 0;
      }
    }
    active.count = count;
  }
};

}  // namespace nht::NHT_TARGET
