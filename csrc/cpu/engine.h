// The CPU back end: spreads one SIMD level's kernels over threads.
// Every sum is taken in a fixed order, so results do not depend on the number of threads or on their timing.
#pragma once

#include <functional>

#include "cpu/kernels.h"

namespace nht::cpu {

struct Engine {
  using Mask = HitMask;

  const Kernels& kernels;
  int threads;

  void setup(const SetupArgs& args) const;
  void setup_backward(const SetupBackwardArgs& args) const;

  // Lists each tile's primitives front to back, ties in index order. `allocate(pairs)` gives primitive_from_pair.
  // Past `max_pairs` the search stops early, and `allocate` must throw.
  void bin(const BinArgs& args, int64_t max_pairs, int64_t* first_pair_from_tile,
           const std::function<int32_t*(int64_t)>& allocate) const;

  void blend(const Frame& frame, const Blended<float>& out, HitMask* masks) const;

  void blend_backward(const Frame& frame, const BlendBackwardArgs& args, const HitMask* masks) const;

  void update(const UpdateArgs& args) const;
  void spherical(const SphericalArgs& args) const;

  void decode(const DecoderArgs& args, const Decoded<float>& out, const Probe& probe) const;
  void decode_backward(const DecoderArgs& args, const Decoded<const float>& v_out, float* v_harmonics,
                       float* v_weights) const;

  void photometric(const LossArgs& args) const;
};

}  // namespace nht::cpu
