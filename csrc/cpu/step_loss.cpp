#include "cpu/step_loss.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "cpu/threads.h"

namespace nht::cpu {
namespace {

constexpr int kRowsPerTask = 16;
constexpr double kMinSquaredError = 1e-6;

// The prior on depth has these, under the same names.
constexpr float kMinAccumulation = 0.05f;
constexpr float kTolerance = 0.005f;
constexpr float kOutlier = 0.1f;
constexpr float kMinDistance = 1e-9f;

// Returns the summed weight of the pixels that lie at least `margin` from the picture's edge.
double weight_within(const float* weights, const Rays& rays, int margin) {
  const int width = std::max(0, rays.width - 2 * margin), height = std::max(0, rays.height - 2 * margin);
  if (!weights || width == 0) return double(width) * height;
  double sum = 0.0;
  for (int y = margin; y < margin + height; ++y) {
    const float* const row = weights + int64_t(y) * rays.width + margin;
    sum += std::accumulate(row, row + width, 0.0f);
  }
  return sum;
}

// Returns a copy of the planes that is black where the weight is 0.
const float* masked(const float* planes, const float* weights, int64_t pixels, float* copy) {
  for (int colour = 0; colour < kColours; ++colour) {
    for (int64_t i = 0; i < pixels; ++i) {
      const float value = planes[colour * pixels + i];
      copy[colour * pixels + i] = weights[i] > 0.0f ? value : 0.0f;
    }
  }
  return copy;
}

// One pixel's disagreement with its depth map, and the gradients of that.
struct DepthError {
  float value, v_distance, v_accumulation;

  static DepthError of(float distance, float accumulation, float least, float greatest) {
    const float divisor = std::max(accumulation, kMinAccumulation);
    const float mean = distance / divisor;
    const float log_mean = std::log(std::max(mean, kMinDistance));
    const float beyond = log_mean - std::min(std::max(log_mean, least - kTolerance), greatest + kTolerance);
    if (beyond == 0.0f) return {};
    const float excess = std::abs(beyond);
    const bool fades = std::isfinite(greatest);
    const float error = fades ? kOutlier * std::log1p(excess / kOutlier) : excess;
    if (mean < kMinDistance) return {error * accumulation, 0.0f, 0.0f};
    const float v_log = accumulation * sign(beyond) / (fades ? 1.0f + excess / kOutlier : 1.0f);
    return {error * accumulation, v_log / distance, accumulation < kMinAccumulation ? 0.0f : -v_log / divisor};
  }
};

// Returns the weighted sum of the errors in row y. `gain` is the loss's gradient by that sum.
float depth_row(const DepthTerm& term, const float* weights, int y, int width, const Blended<const float>& picture,
                const Blended<float>& v_picture, float gain) {
  const int map_row = std::min((term.top + term.stride * y) / term.map_stride, term.map_height - 1);
  const float* const least = term.logs + int64_t(map_row) * term.map_width;
  const float* const greatest = least + int64_t(term.map_height) * term.map_width;
  float sum = 0.0f;
  for (int x = 0; x < width; ++x) {
    const int64_t at = int64_t(y) * width + x;
    const int entry = std::min((term.left + term.stride * x) / term.map_stride, term.map_width - 1);
    const DepthError error =
        DepthError::of(picture.surface[at], picture.accumulation[at], least[entry], greatest[entry]);
    const float weight = weights ? weights[at] : 1.0f;
    sum += weight * error.value;
    v_picture.surface[at] = gain * weight * error.v_distance;
    v_picture.accumulation[at] += gain * weight * error.v_accumulation;
  }
  return sum;
}

// Returns the weighted sum of the gaps between the accumulation and the cover, for `count` pixels from `first` on.
float coverage_row(const StepLossArgs& args, int64_t first, int count, const float* accumulation, float* v_accumulation,
                   float gain) {
  float sum = 0.0f;
  for (int64_t at = first; at < first + count; ++at) {
    const float weight = args.weights ? args.weights[at] : 1.0f;
    const float gap = accumulation[at] - (args.cover ? args.cover[at] : 1.0f);
    const float slope = args.cover ? weight * sign(gap) : -weight;
    sum += slope * gap;
    v_accumulation[at] = gain * slope;
  }
  return sum;
}

}  // namespace

void pixel_losses(const Engine& engine, const StepLossArgs& args, const Rays& rays, const Blended<const float>& picture,
                  const Blended<float>& v_picture, Kept<float>& memory, const std::function<void()>& beside,
                  StepResult& result) {
  const int width = rays.width, height = rays.height;
  const int64_t pixels = int64_t(width) * height;
  const double weight = weight_within(args.weights, rays, 0);
  const double windows = kColours * weight_within(args.weights, rays, kWindow / 2);
  const double per_pixel = 1 / std::max(weight, 1.0);
  const double per_sample = 1 / std::max(kColours * weight, 1.0);

  const float v_absolute = float((1 - args.ssim_weight) * per_sample);
  const float v_similarity = float(-args.ssim_weight / std::max(windows, 1.0));
  double absolute = 0.0, squared = 0.0, similarity = 0.0;
  LossArgs loss{width,
                height,
                picture.harmonics,
                args.target,
                args.weights,
                &v_absolute,
                &v_similarity,
                {&absolute, &squared, &similarity},
                v_picture.harmonics};
  if (args.weights) {
    float* const copies = memory.resize(2 * kColours * pixels);
    loss.image = masked(loss.image, args.weights, pixels, copies);
    loss.target = masked(loss.target, args.weights, pixels, copies + kColours * pixels);
  }
  engine.photometric(loss);
  result.image = v_absolute * absolute + v_similarity * similarity + args.ssim_weight * std::min(windows, 1.0);
  result.mse = squared * per_sample;
  const double root = std::sqrt(result.mse + kMinSquaredError);
  result.rmse = args.rmse_weight * root;
  const float v_difference = float(args.rmse_weight * per_sample / root);

  std::vector<float> gaps(height), depth_errors(height);
  parallel_for(engine.threads, 1 + divide_up(height, kRowsPerTask), [&](int64_t task) {
    if (task == 0) return beside();
    const int begin = int(task - 1) * kRowsPerTask;
    for (int y = begin; y < std::min(begin + kRowsPerTask, height); ++y) {
      const int64_t first = int64_t(y) * width;
      for (int colour = 0; colour < kColours; ++colour) {
        const int64_t row = colour * pixels + first;
        float* const v = v_picture.harmonics + row;
        for (int x = 0; x < width; ++x) {
          const float own = args.weights ? args.weights[first + x] : 1.0f;
          const float sum = v[x] + v_difference * own * (loss.image[row + x] - loss.target[row + x]);
          v[x] = own > 0.0f ? sum : 0.0f;
        }
      }
      const float cover_gain = float(args.cover_weight * per_pixel);
      gaps[y] = coverage_row(args, first, width, picture.accumulation, v_picture.accumulation, cover_gain);
      if (!args.depth.logs) continue;
      const float depth_gain = float(args.depth.weight * per_pixel);
      depth_errors[y] = depth_row(args.depth, args.weights, y, width, picture, v_picture, depth_gain);
    }
  });
  result.coverage = args.cover_weight * per_pixel * std::accumulate(gaps.begin(), gaps.end(), 0.0);
  result.depth = args.depth.weight * per_pixel * std::accumulate(depth_errors.begin(), depth_errors.end(), 0.0);
}

}  // namespace nht::cpu
