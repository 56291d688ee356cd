// One optimiser step of one primitive:
// - the gradients of the loss's two regularisers: NHT (https://arxiv.org/abs/2604.01204), equation 4;
// - Adam;
// - noise injection: 3DGS-MCMC (https://arxiv.org/abs/2404.09591), equation 8.
// Relocation, that paper's equation 9, is not a kernel. It is in nht_nerfstudio/training/strategies/mcmc.py.
#pragma once

#include "core/setup.h"

namespace nht::NHT_TARGET {

constexpr float kDeadOpacity = 0.005f;
constexpr float kNoiseSharpness = 100.0f;
constexpr float kMaxNoisyOpacity = 0.25f;  // Above this, the noise's gate is under 1e-10.
constexpr float kRetiredLogit = -20.0f;
constexpr float kMaxFinite = 1e18f;  // A larger value counts as not finite, since Adam squares it.

// Advances the moments, and returns what to subtract from the value for a learning rate of 1.
template <class L>
NHT_FN L adam_step(const Adam& adam, L gradient, L& first, L& second) {
  first = first + (gradient - first) * (1.0f - adam.beta1);
  second = second + (gradient * gradient - second) * (1.0f - adam.beta2);
  return first * adam.first_correction / (sqrt(second) * adam.second_correction + adam.epsilon);
}

NHT_FN void step_value(const Adam& adam, const ParameterGroup& group, int64_t at, float rate,
                       float extra_gradient = 0.0f) {
  group.values[at] -=
      rate * adam_step(adam, group.gradients[at] + extra_gradient, group.exp_avg[at], group.exp_avg_sq[at]);
}

NHT_FN bool takes_step(const UpdateArgs& args, int64_t i) { return !args.seen || args.seen[i] > 0.0f; }

NHT_FN uint32_t scramble(uint32_t x) {
  x = (x ^ x >> 16) * 0x7FEB352Du;
  x = (x ^ x >> 15) * 0x846CA68Bu;
  return x ^ x >> 16;
}

// Returns three standard normal numbers that depend on the arguments alone, by the Box-Muller transform.
NHT_FN Vec3<float> normal_noise(uint32_t seed, int64_t i) {
  float radii[2], angles[2];
  for (uint32_t k = 0; k < 2; ++k) {
    const uint32_t key = scramble(scramble(uint32_t(i) * 2 + k) ^ seed);
    radii[k] = sqrt(fmaxf(0.0f, -2.0f * logf(float((key >> 8) + 1) * 0x1p-24f)));  // A fast log may pass 0.
    angles[k] = float(scramble(key + seed) >> 8) * (0x1p-24f * 6.28318531f);
  }
  return {radii[0] * cosf(angles[0]), radii[0] * sinf(angles[0]), radii[1] * cosf(angles[1])};
}

template <class Primitive>
NHT_FN float means_rate(const UpdateArgs& args, int64_t i) {
  const ParameterGroup& means = args.groups[kMeans];
  if (args.means_rate_per_radius == 0.0f) return means.rate;
  return means.rate + args.means_rate_per_radius * Primitive::radius(means.values, args.groups[kScales].values, i);
}

// These two are the gradients of the regularisers.
template <class L>
NHT_FN L scale_pull(const UpdateArgs& args, L log_scale) {
  return args.scale_weight * exp(min(log_scale, L(kMaxLogScale)));
}

template <class L>
NHT_FN L opacity_pull(const UpdateArgs& args, L logit) {
  const L opacity = sigmoid(logit);
  return args.opacity_weight * opacity * (1.0f - opacity);
}

// A needle that the photos see end on, or behind other things, is a shard from anywhere else. So each step shortens
// the longest axis a little towards the second longest. Where the photos need a needle, their steps outweigh that.
template <class Primitive>
NHT_FN void shorten_needle(const UpdateArgs& args, int64_t i) {
  constexpr int kAxes = Primitive::kWidths.scales;
  if constexpr (kAxes >= 2) {
    float* const logs = args.groups[kScales].values + i * kAxes;
    const float x = logs[0], y = logs[1], z = kAxes == 3 ? logs[kAxes - 1] : min(x, y);
    const float longest = max(max(x, y), z), second = max(min(x, y), min(max(x, y), z));
    const float limit = longest - args.needle_decay * (longest - second);
    for (int axis = 0; axis < kAxes; ++axis) logs[axis] = min(logs[axis], limit);
  }
}

// Noise injection (3DGS-MCMC, equation 8): a gate opens as the primitive fades.
template <class Primitive>
NHT_FN void add_noise(const UpdateArgs& args, int64_t i) {
  const auto& [means, quats, scales, opacities, features] = args.groups;
  const float opacity = sigmoid(opacities.values[i]);
  if (opacity > kMaxNoisyOpacity) return;
  const float strength = args.noise * sigmoid(kNoiseSharpness * (kDeadOpacity - opacity));
  Primitive::inject_noise({means.values, quats.values, scales.values, opacities.values}, i,
                          normal_noise(args.seed, i) * strength);
}

// This is the step as a CUDA thread takes it. cpu/update.h takes the same one with values in the lanes.
template <class Primitive>
NHT_FN void update_geometry(const UpdateArgs& args, int64_t i) {
  const auto& [means, quats, scales, opacities, features] = args.groups;
  if (!means.gradients) return;
  if (takes_step(args, i)) {
    const float rate = means_rate<Primitive>(args, i);
    for (int64_t at = i * means.width; at < (i + 1) * means.width; ++at) step_value(args.adam, means, at, rate);
    for (int64_t at = i * quats.width; at < (i + 1) * quats.width; ++at) step_value(args.adam, quats, at, quats.rate);
    for (int64_t at = i * scales.width; at < (i + 1) * scales.width; ++at) {
      step_value(args.adam, scales, at, scales.rate, scale_pull(args, scales.values[at]));
    }
    step_value(args.adam, opacities, i, opacities.rate, opacity_pull(args, opacities.values[i]));
    if (args.needle_decay != 0.0f) shorten_needle<Primitive>(args, i);
  }
  if (args.noise != 0.0f) add_noise<Primitive>(args, i);
}

// Returns the learning rate of a column of the features.
NHT_FN float feature_rate(const UpdateArgs& args, int column) {
  return column < args.leading_features ? args.leading_rate : args.groups[kFeatures].rate;
}

// A latent's mean over the vertices is the phase of its harmonics, and its variation is their frequency (NHT, section
// 4.2). Adam's steps at the vertices mostly agree, so the frequency needs a higher rate to grow at all.
// Where the photos leave the frequency free, those steps are a random walk, which a decay holds back as in AdamW.
// This, less its mean over the vertices, is subtracted from a vertex's latent on top of Adam's own `step`.
template <class L>
NHT_FN L variation_step(const UpdateArgs& args, L step, L latent) {
  return args.extra_variation_rate * step + args.variation_decay * latent;
}

// Looks for a primitive's fault before the step. One at fault is retired: it is made finite and invisible, and the
// next densification relocates it. After a fault in the loss all gradients are suspect, and only values can tell.
NHT_FN bool retire_if_faulty(const UpdateArgs& args, int64_t i) {
  const bool by_values = *args.fault_in_loss != 0.0f;
  if (!by_values && !takes_step(args, i)) return false;
  bool finite = true;
  NHT_UNROLL
  for (int index = 0; index < kGroups; ++index) {
    const ParameterGroup& group = args.groups[index];
    const float* const suspects = by_values ? group.values : group.gradients;
    if (suspects) finite &= all_within(suspects + i * group.width, group.width, kMaxFinite);
  }
  if (finite) return false;
  NHT_UNROLL
  for (int index = 0; index < kGroups; ++index) {
    const ParameterGroup& group = args.groups[index];
    for (int64_t at = i * group.width; at < (i + 1) * group.width; ++at) {
      if (!(abs(group.values[at]) <= kMaxFinite)) group.values[at] = 0.0f;
      group.exp_avg[at] = 0.0f;
      group.exp_avg_sq[at] = 0.0f;
    }
  }
  args.groups[kOpacities].values[i] = kRetiredLogit;
  return true;
}

NHT_FN bool step_is_skipped(const UpdateArgs& args) {
  return *args.fault_in_loss != 0.0f || *args.fault_in_primitive != 0.0f;
}

}  // namespace nht::NHT_TARGET
