// The SIMD levels that this build holds and this processor runs.
#pragma once

#include <string>
#include <vector>

#include "cpu/kernels.h"

namespace nht::cpu {

// How a level's products in bfloat16 compare with those in float32. Most levels only emulate them.
enum class Bfloat16 { kMissing, kSlower, kFaster };

struct Level {
  std::string name;
  const Kernels* kernels;  // [kKinds] in the order of core/kinds.h
  Bfloat16 bfloat16 = Bfloat16::kSlower;
};

// Returns the levels, fastest first.
const std::vector<Level>& usable_levels();

}  // namespace nht::cpu
