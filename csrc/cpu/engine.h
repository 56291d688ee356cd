// The CPU back end: spreads one SIMD level's kernels over threads.
// Every sum is taken in a fixed order, so results do not depend on the number of threads or on their timing.
#pragma once

#include <functional>

#include "cpu/hit_lists.h"
#include "cpu/kernels.h"

namespace nht::cpu {

inline void add(const float* __restrict from, int64_t count, float* __restrict to) {
  for (int64_t i = 0; i < count; ++i) to[i] += from[i];
}

// What the backward pass of a frame does with each batch of its tiles, besides summing their rows.
struct TilePass {
  int max_tiles;  // A batch has at most this many.
  // Writes the rows of a tile, which has that place in its batch.
  std::function<void(int tile, int place, float* rows)> write_rows;
  // Does one thread's part of further work on the tiles [begin, end). It may be empty.
  std::function<void(int begin, int end, int part, int parts)> after_batch;
};

// The decoder's step: Muon for the hidden layers and Adam for the last. All arrays are in the layout of the weights.
struct NetworkUpdateArgs {
  int width;
  int inputs;  // This is their number after padding.
  int layers;
  ParameterGroup weights;  // Muon keeps its momentum in `exp_avg`. The rate is Adam's.
  float muon_rate;
  Adam adam;
};

struct OutputArgs {
  int64_t pixels;
  Blended<const float> frame;    // The finished colours stand in place of the harmonics.
  const float* camera_to_world;  // [3, 4]
  float* rgb;                    // out [pixels, 3]
  float* depth;                  // out [pixels]
  float* accumulation;           // out [pixels]
  float* normals;                // out [pixels, 3]
};

struct Engine {
  using Mask = HitLists;

  const Kernels& kernels;
  int threads;

  void setup_backward(const SetupBackwardArgs& args) const;

  // Lists each tile's primitives front to back, ties in index order. `allocate(pairs)` gives primitive_from_pair.
  // Past `max_pairs` the search stops early, and `allocate` must throw.
  // The shapes are set up here, and binned while they are in cache.
  void bin(const SetupArgs& setup, const BinArgs& args, int64_t max_pairs, int64_t* first_pair_from_tile,
           const std::function<int32_t*(int64_t)>& allocate) const;

  // `hits` may be null, for a frame that needs no backward pass.
  void blend(const Frame& frame, const Blended<float>& out, HitLists* hits) const;

  // Gives the decoder's colours in place of the harmonics. If it `rounds`, its products are in bfloat16.
  void blend_and_decode(const Frame& frame, const DecoderArgs& network, const Blended<float>& out, bool rounds) const;

  void write_outputs(const OutputArgs& args) const;

  void blend_backward(const Frame& frame, const BlendBackwardArgs& args, const HitLists* hits) const;

  // Calls visit(tile) for each tile of a frame.
  void for_tiles(const Frame& frame, const std::function<void(int)>& visit) const;

  // Sums the gradients of the primitives that were hit, and sets their `has_row`, which must start as zeros.
  // Returns true only if those are all finite.
  bool sum_rows(const Frame& frame, const BlendBackwardArgs& args, const HitLists& hits, const TilePass& pass,
                uint8_t* has_row) const;

  void update(const UpdateArgs& args) const;
  void update_network(const NetworkUpdateArgs& args) const;
  void spherical(const SphericalArgs& args) const;

  void decode(const DecoderArgs& args, const Decoded<float>& out, const Probe& probe) const;
  void decode_backward(const DecoderArgs& args, const Decoded<const float>& v_out, float* v_harmonics,
                       float* v_weights) const;

  void photometric(const LossArgs& args) const;
};

}  // namespace nht::cpu
