// The terms of a step's loss that are sums over its pixels, and their gradients.
// They are those of nht_nerfstudio/training/loss.py and of the prior in training/extensions/depth.py.
#pragma once

#include "cpu/engine.h"
#include "cpu/memory.h"
#include "cpu/step_args.h"

namespace nht::cpu {

// This is the slope of an absolute value.
inline float sign(float x) { return float(x > 0.0f) - float(x < 0.0f); }

// The colours stand in place of the harmonics in `picture` and `v_picture`.
// Of the surface's gradient, only the plane of the distance is written.
// `beside` is independent work, which runs as one more task.
void pixel_losses(const Engine& engine, const StepLossArgs& args, const Rays& rays, const Blended<const float>& picture,
                  const Blended<float>& v_picture, Kept<float>& memory, const std::function<void()>& beside,
                  StepResult& result);

}  // namespace nht::cpu
