// The optimiser's pass over a range of primitives. Lanes are neighbouring values of one array.
#pragma once

#include "core/update.h"
#include "cpu/kernels.h"
#include "cpu/simd.h"

namespace nht::NHT_TARGET {

inline bool retire_faulty(const UpdateArgs& args, int64_t begin, int64_t end) {
  bool faulty = false;
  for (int64_t i = begin; i < end; ++i) faulty |= retire_if_faulty(args, i);
  return faulty;
}

// Steps one primitive's features, a register of latents at a time. `rates` has the learning rate of each column.
template <int kVertices>
NHT_FN void step_features(const UpdateArgs& args, const float* rates, int64_t i) {
  const ParameterGroup& features = args.groups[kFeatures];
  const int latents = features.width / kVertices;
  for (int latent = 0; latent < latents; latent += kLanes) {
    const int count = latents - latent;
    const int64_t start = i * features.width + latent;
    // All is read before anything is written, since a load that overlaps a recent store has to wait for it.
    Simd values[kVertices], first[kVertices], second[kVertices], mean_variation = 0.0f;
    NHT_UNROLL
    for (int vertex = 0; vertex < kVertices; ++vertex) {
      const int64_t at = start + vertex * latents;
      first[vertex] = load_first(features.exp_avg + at, count);
      second[vertex] = load_first(features.exp_avg_sq + at, count);
      const Simd value = load_first(features.values + at, count);
      const Simd step = adam_step(args.adam, load_first(features.gradients + at, count), first[vertex], second[vertex]);
      const Simd variation = variation_step(args, step, value);
      values[vertex] = value - load(rates + vertex * latents + latent) * step - variation;
      mean_variation = mean_variation + variation * (1.0f / kVertices);
    }
    NHT_UNROLL
    for (int vertex = 0; vertex < kVertices; ++vertex) {
      const int64_t at = start + vertex * latents;
      store_first(features.values + at, values[vertex] + mean_variation, count);
      store_first(features.exp_avg + at, first[vertex], count);
      store_first(features.exp_avg_sq + at, second[vertex], count);
    }
  }
}

constexpr int kGeometryChunk = 64;
constexpr float kNoStep = -1.0f;  // This stands for the rate of a primitive that takes no step.

// Steps a group's rows from `first` on. `rate(i)` is the learning rate of the i-th, and `pull(value)` the regulariser.
template <int kWidth, class Rate, class Pull>
NHT_FN void step_rows(const Adam& adam, const ParameterGroup& group, int64_t first, int count, Rate rate, Pull pull) {
  float rates[kGeometryChunk * kWidth + 1];
  for (int i = 0; i < count; ++i) {
    for (int column = 0; column < kWidth; ++column) rates[i * kWidth + column] = rate(i);
  }
  for_lanes(count * kWidth, [&](auto zero, int64_t i) NHT_INLINE {
    using L = decltype(zero);
    const int64_t at = first * kWidth + i;
    const L own_rate = load<L>(rates + i), value = load<L>(group.values + at);
    const L old_first = load<L>(group.exp_avg + at), old_second = load<L>(group.exp_avg_sq + at);
    L new_first = old_first, new_second = old_second;
    const L step = adam_step(adam, load<L>(group.gradients + at) + pull(value), new_first, new_second);
    const auto rests = own_rate < zero;
    store(group.values + at, select(rests, value, value - own_rate * step));
    store(group.exp_avg + at, select(rests, old_first, new_first));
    store(group.exp_avg_sq + at, select(rests, old_second, new_second));
  });
}

template <class Primitive>
NHT_FN void update_geometry_chunk(const UpdateArgs& args, int64_t first, int count) {
  float means_rates[kGeometryChunk];
  bool any_step = false;
  for (int i = 0; i < count; ++i) {
    means_rates[i] = takes_step(args, first + i) ? means_rate<Primitive>(args, first + i) : kNoStep;
    any_step |= means_rates[i] != kNoStep;
  }
  if (any_step) {
    constexpr Widths kWidths = Primitive::kWidths;
    const auto no_pull = [](auto) NHT_INLINE { return 0.0f; };
    const auto rate_of = [&](Group group) {
      return [&, rate = args.groups[group].rate](int i) NHT_INLINE { return means_rates[i] < 0.0f ? kNoStep : rate; };
    };
    step_rows<kWidths.means>(
        args.adam, args.groups[kMeans], first, count, [&](int i) { return means_rates[i]; }, no_pull);
    step_rows<kWidths.quats>(args.adam, args.groups[kQuats], first, count, rate_of(kQuats), no_pull);
    step_rows<kWidths.scales>(args.adam, args.groups[kScales], first, count, rate_of(kScales),
                              [&](auto value) NHT_INLINE { return scale_pull(args, value); });
    step_rows<1>(args.adam, args.groups[kOpacities], first, count, rate_of(kOpacities),
                 [&](auto value) NHT_INLINE { return opacity_pull(args, value); });
    for (int i = 0; args.needle_decay != 0.0f && i < count; ++i) {
      if (means_rates[i] != kNoStep) shorten_needle<Primitive>(args, first + i);
    }
  }
  for (int i = 0; args.noise != 0.0f && i < count; ++i) add_noise<Primitive>(args, first + i);
}

template <class Primitive>
void update(const UpdateArgs& shared, int64_t begin, int64_t end) {
  constexpr int kAhead = 8;
  const UpdateArgs args = shared;  // No store can alias this copy.
  if (step_is_skipped(args)) return;
  for (int64_t first = begin; args.groups[kMeans].gradients && first < end; first += kGeometryChunk) {
    update_geometry_chunk<Primitive>(args, first, end - first < kGeometryChunk ? int(end - first) : kGeometryChunk);
  }
  const ParameterGroup features = args.groups[kFeatures];
  float rates[kMaxFeatures + kLanes] = {};
  for (int column = 0; column < features.width; ++column) rates[column] = feature_rate(args, column);

  for (int64_t first = begin; first < end; first += cpu::kPrimitivesPerTask) {
    int64_t listed[cpu::kPrimitivesPerTask + 1];
    int count = 0;
    for (int64_t i = first; i < end && i < first + cpu::kPrimitivesPerTask; ++i) {
      listed[count] = i;
      count += takes_step(args, i);
    }
    for (int place = -kAhead; place < count; ++place) {
      if (place + kAhead < count) {
        const int64_t next = listed[place + kAhead] * features.width;
        for (int64_t at = next; at < next + features.width; at += kLineFloats) {
          prefetch_to_write(features.values + at);
          prefetch(features.gradients + at);
          prefetch(features.exp_avg + at);
          prefetch(features.exp_avg_sq + at);
        }
      }
      if (place < 0) continue;
      if (args.vertices == 1) {
        step_features<1>(args, rates, listed[place]);
      } else {
        step_features<Primitive::kVertices>(args, rates, listed[place]);
      }
    }
  }
}

}  // namespace nht::NHT_TARGET
