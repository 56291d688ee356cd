// The SIMD levels that this build holds and this processor runs.
#pragma once

#include <string>
#include <vector>

#include "cpu/kernels.h"

namespace nht::cpu {

struct Level {
  std::string name;
  const Kernels* kernels;  // [kKinds]
};

// Fastest first.
std::vector<Level> usable_levels();

}  // namespace nht::cpu
