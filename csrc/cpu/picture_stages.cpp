#include "cpu/picture_stages.h"

#include <algorithm>
#include <cmath>

#include "cpu/threads.h"

namespace nht::cpu {
namespace {

constexpr int kRowsPerTask = 16;

// Returns the pixel at which one of so many evenly spread samples is taken.
int sampled_pixel(int sample, int samples, int pixels) {
  return samples == 1 ? 0 : int(std::lround(double(sample) * (pixels - 1) / (samples - 1)));
}

}  // namespace

DecoderArgs BackgroundStage::coarse_decoder(const StepRenderArgs& args) const {
  DecoderArgs decoder = args.scene.network;
  decoder.pixels = int64_t(coarse_width_) * coarse_height_;
  decoder.harmonics = no_harmonics_.data();
  decoder.directions = directions_.data();
  return decoder;
}

template <class Visit>
void BackgroundStage::for_empty_rows(int threads, Visit visit) const {
  parallel_ranges(threads, down_.size(), kRowsPerTask, [&](int64_t begin, int64_t end) {
    float* const empty = thread_scratch(2 * across_.size());
    for (int64_t y = begin; y < end; ++y) {
      for (int colour = 0; colour < kColours; ++colour) {
        empty_row(colour, int(y), empty);
        visit(colour, y, empty);
      }
    }
  });
}

void BackgroundStage::empty_row(int colour, int y, float* row) const {
  const Between down = down_[y];
  const float* const above = coarse_.data() + (int64_t(colour) * coarse_height_ + down.before) * coarse_width_;
  const float* const below = coarse_.data() + (int64_t(colour) * coarse_height_ + down.after) * coarse_width_;
  float* const line = row + across_.size();
  for (int i = 0; i < coarse_width_; ++i) line[i] = above[i] + down.share * (below[i] - above[i]);
  for (const Between& across : across_) {
    *row++ = line[across.before] + across.share * (line[across.after] - line[across.before]);
  }
}

void BackgroundStage::forward(const Engine& engine, const StepRenderArgs& args) {
  const int width = args.rays.width, height = args.rays.height;
  const int64_t plane = int64_t(width) * height;
  coarse_width_ = std::min(width, args.background.side);
  coarse_height_ = std::min(height, args.background.side);
  const auto locate = [](std::vector<Between>& places, int pixels, int samples) {
    places.resize(pixels);
    for (int pixel = 0; pixel < pixels; ++pixel) {
      const double place = pixels == 1 ? 0.0 : double(pixel) * (samples - 1) / (pixels - 1);
      places[pixel] = {int(place), std::min(int(place) + 1, samples - 1), float(place - int(place))};
    }
  };
  locate(across_, width, coarse_width_);
  locate(down_, height, coarse_height_);

  directions_.clear();
  for (int axis = 0; axis < 3; ++axis) {
    for (int y = 0; y < coarse_height_; ++y) {
      const float* const row =
          args.rays.directions + axis * plane + int64_t(sampled_pixel(y, coarse_height_, height)) * width;
      for (int x = 0; x < coarse_width_; ++x) directions_.push_back(row[sampled_pixel(x, coarse_width_, width)]);
    }
  }
  no_harmonics_.resize(directions_.size() / 3 * args.scene.network.channels);
  coarse_.resize(directions_.size());
  engine.decode(coarse_decoder(args), {coarse_.data(), nullptr}, {});

  for_empty_rows(engine.threads, [&](int colour, int64_t y, const float* empty) {
    const float* const accumulation = args.accumulation + y * width;
    float* const colours = args.colours + colour * plane + y * width;
    const float background = args.background.colour[colour];
    for (int x = 0; x < width; ++x) {
      const float covered = colours[x] + (1.0f - accumulation[x]) * (background - empty[x]);
      colours[x] = accumulation[x] > 0.0f ? covered : background;
    }
  });
}

void BackgroundStage::backward(const Engine& engine, const StepRenderArgs& args, float* v_colours,
                               float* v_accumulation, float* v_weights) {
  const int width = args.rays.width, height = args.rays.height;
  const int64_t plane = int64_t(width) * height;
  v_rows_.assign(int64_t(kColours) * height * coarse_width_, 0.0f);
  for_empty_rows(engine.threads, [&](int colour, int64_t y, const float* empty) {
    const float* const accumulation = args.accumulation + y * width;
    float* const v = v_colours + colour * plane + y * width;
    float* const v_row = v_rows_.data() + (colour * height + y) * coarse_width_;
    for (int x = 0; x < width; ++x) {
      if (!(accumulation[x] > 0.0f)) {  // No hit takes this pixel's gradient by the accumulation.
        v[x] = 0.0f;
        continue;
      }
      v_accumulation[y * width + x] += v[x] * (empty[x] - args.background.colour[colour]);
      const float v_empty = (accumulation[x] - 1.0f) * v[x];
      v_row[across_[x].before] += v_empty * (1.0f - across_[x].share);
      v_row[across_[x].after] += v_empty * across_[x].share;
    }
  });

  std::vector<float> v_coarse(coarse_.size());
  for (int colour = 0; colour < kColours; ++colour) {
    float* const v_plane = v_coarse.data() + int64_t(colour) * coarse_height_ * coarse_width_;
    for (int y = 0; y < height; ++y) {
      const float* const v_row = v_rows_.data() + (int64_t(colour) * height + y) * coarse_width_;
      for (int x = 0; x < coarse_width_; ++x) {
        v_plane[int64_t(down_[y].before) * coarse_width_ + x] += v_row[x] * (1.0f - down_[y].share);
        v_plane[int64_t(down_[y].after) * coarse_width_ + x] += v_row[x] * down_[y].share;
      }
    }
  }
  const DecoderArgs decoder = coarse_decoder(args);
  std::vector<float> v_harmonics(no_harmonics_.size()), v_own(decoder.weight_count());
  engine.decode_backward(decoder, {v_coarse.data(), nullptr}, v_harmonics.data(), v_own.data());
  add(v_own.data(), decoder.weight_count(), v_weights);
}

void take_block_means(float* planes, int count, int height, int width) {
  for (int plane = 0; plane < count; ++plane) {
    for (int y = 0; y < height; y += 2) {
      // At an odd edge, the last row or column stands in for the one that is missing.
      float* const top = planes + (int64_t(plane) * height + y) * width;
      float* const bottom = y + 1 < height ? top + width : top;
      for (int left = 0; left < width; left += 2) {
        const int right = std::min(left + 1, width - 1);
        const float mean = 0.25f * (top[left] + top[right] + bottom[left] + bottom[right]);
        top[left] = top[right] = bottom[left] = bottom[right] = mean;
      }
    }
  }
}

}  // namespace nht::cpu
