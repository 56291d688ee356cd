// The CPU back end: spreads one SIMD level's kernels over threads.
// Every sum is taken in a fixed order, so results do not depend on the number of threads or on their timing.
#pragma once

#include <functional>

#include "cpu/kernels.h"

namespace nht::cpu {

struct Engine {
  const Kernels& kernels;
  int threads;

  void setup(const SetupArgs& args) const;
  void setup_backward(const SetupBackwardArgs& args) const;

  // Lists each tile's primitives front to back, ties in index order. `allocate(pairs)` gives primitive_from_pair.
  void bin(const BinArgs& args, int64_t* first_pair_from_tile, const std::function<int32_t*(int64_t)>& allocate) const;

  void blend(const Frame& frame, const Blended<float>& out, HitMask* masks) const;

  // Writes `v_shapes`, [count] Gradient, and `v_features`, [count, vertices, latents].
  void blend_backward(const Frame& frame, const Blended<const float>& out, const Blended<const float>& v_out,
                      const HitMask* masks, int64_t count, float* v_shapes, float* v_features) const;

  void decode(const DecoderArgs& args, float* colours) const;
  void decode_backward(const DecoderArgs& args, const float* v_colours, float* v_harmonics, float* v_weights) const;

  LossSums photometric(const LossArgs& args) const;
};

}  // namespace nht::cpu
