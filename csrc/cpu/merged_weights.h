// The decoder's weights as the CPU kernels take them.
//
// The ones that pad the input act as a bias, so they are merged into a single input. The first layer is transposed,
// to [merged_inputs(), width]. The other layers stay as they are stored, in the same places.
#pragma once

#include <algorithm>
#include <cstring>
#include <vector>

#include "cpu/kernels.h"

namespace nht::cpu {

class MergedWeights {
 public:
  explicit MergedWeights(const DecoderArgs& stored) : args_(stored), weights_(stored.weight_count()) {
    each_first_weight([&](int from, int merged) { weights_[merged] += stored.weights[from]; });
    std::copy(stored.weights + first_count(), stored.weights + weights_.size(), weights_.data() + first_count());
    args_.weights = weights_.data();
  }
  MergedWeights(const MergedWeights&) = delete;

  const DecoderArgs& args() const { return args_; }

  // Has the kernels take the hidden layers' products in bfloat16.
  void round() {
    const int width = args_.width;
    const auto add_layer = [&](int inputs, auto weight) {
      for (int input = 0; input < inputs; input += 2) {
        for (int unit = 0; unit < width; ++unit) {
          const float second = input + 1 < inputs ? weight(unit, input + 1) : 0.0f;
          rounded_.push_back(bfloat16(weight(unit, input)) | bfloat16(second) << 16);
        }
      }
    };
    add_layer(args_.merged_inputs(), [&](int unit, int input) { return weights_[input * width + unit]; });
    for (int layer = 1; layer < args_.layers; ++layer) {
      const float* const matrix = weights_.data() + first_count() + (layer - 1) * width * width;
      add_layer(width, [&](int unit, int input) { return matrix[unit * width + input]; });
    }
    args_.rounded_weights = rounded_.data();
  }

  // Writes the gradient by the stored weights, from that by the merged ones.
  void unmerge(const float* v_merged, float* v_stored) const {
    each_first_weight([&](int stored, int merged) { v_stored[stored] = v_merged[merged]; });
    std::copy(v_merged + first_count(), v_merged + weights_.size(), v_stored + first_count());
  }

 private:
  static uint32_t bfloat16(float value) {
    uint32_t bits;
    std::memcpy(&bits, &value, sizeof bits);
    return (bits + 0x8000u) >> 16;
  }

  int first_count() const { return args_.width * args_.inputs(); }

  template <class Visit>
  void each_first_weight(Visit visit) const {
    const int inputs = args_.inputs(), live = args_.live_inputs(), width = args_.width;
    for (int unit = 0; unit < width; ++unit) {
      for (int i = 0; i < inputs; ++i) visit(unit * inputs + i, std::min(i, live) * width + unit);
    }
  }

  DecoderArgs args_;
  std::vector<float> weights_;
  std::vector<uint32_t> rounded_;
};

}  // namespace nht::cpu
