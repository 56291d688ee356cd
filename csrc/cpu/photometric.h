// L1, squared error, SSIM and the gradient of their mix, in one pass down a band of rows.
// SSIM is taken over the windows that lie wholly inside the image. The window whose top left pixel is (x, y) is
// window (x, y), so pixel (x, y) is in the windows up to 10 above and to the left of it.
#pragma once

#include "cpu/kernels.h"
#include "cpu/simd.h"

namespace nht::NHT_TARGET {

constexpr int kWindow = cpu::kWindow;
constexpr int kHalo = kWindow - 1;
constexpr float kSsimC1 = 0.01f * 0.01f, kSsimC2 = 0.03f * 0.03f;

// A normalised Gaussian of standard deviation 1.5.
constexpr float kTaps[kWindow] = {0.00102838008f, 0.00759875814f, 0.0360007721f, 0.109360690f,
                                  0.213005538f,   0.266011725f,   0.213005538f,  0.109360690f,
                                  0.0360007721f,  0.00759875814f, 0.00102838008f};

template <class L, class Read>
NHT_FN L blur(Read read) {
  L sum = read(kHalo / 2) * kTaps[kHalo / 2];
  NHT_UNROLL
  for (int tap = 0; tap < kHalo / 2; ++tap) sum = sum + (read(tap) + read(kHalo - tap)) * kTaps[tap];
  return sum;
}

template <class L>
NHT_FN L blur_along(const float* row) {
  return blur<L>([row](int tap) { return load<L>(row + tap); });
}

// Sums values of either lane type.
struct Total {
  Simd lanes = 0.0f;
  float rest = 0.0f;
  NHT_FN void add(Simd x) { lanes = lanes + x; }
  NHT_FN void add(float x) { rest += x; }
  NHT_FN double value() const { return double(sum_lanes(lanes)) + rest; }
};

class LossBand {
 public:
  LossBand(const cpu::LossArgs& args, int colour, float* scratch)
      : args_(args),
        width_(args.width),
        stride_(args.stride()),
        plane_(int64_t(colour) * args.width * args.height),
        rows_(scratch),
        slopes_(scratch + 4 * args.stride()) {}

  // Returns the summed similarity of the windows in row y. Keeps its gradients by their three moments that depend
  // on the image, at column x + kHalo, with zeros around them.
  double window_row(int y) {
    float* const slopes = slopes_from_row(y);
    memset(slopes, 0, sizeof(float) * 3 * stride_);
    if (y < 0 || y + kHalo >= args_.height) return 0.0;

    const float* image = args_.image + plane_ + y * width_;
    const float* target = args_.target + plane_ + y * width_;
    for_lanes(width_, [&](auto zero, int64_t x) {
      using L = decltype(zero);
      L mean_a = zero, mean_b = zero, squares = zero, product = zero;
      NHT_UNROLL
      for (int tap = 0; tap < kWindow; ++tap) {
        const L a = load<L>(image + tap * width_ + x), b = load<L>(target + tap * width_ + x);
        const L tap_a = a * kTaps[tap], tap_b = b * kTaps[tap];
        mean_a = mean_a + tap_a;
        mean_b = mean_b + tap_b;
        squares = squares + (tap_a * a + tap_b * b);
        product = product + tap_a * b;
      }
      store(rows_ + x, mean_a);
      store(rows_ + stride_ + x, mean_b);
      store(rows_ + 2 * stride_ + x, squares);
      store(rows_ + 3 * stride_ + x, product);
    });

    Total total;
    for_lanes(width_ - kHalo, [&](auto zero, int64_t x) {
      using L = decltype(zero);
      const L a = blur_along<L>(rows_ + x), b = blur_along<L>(rows_ + stride_ + x);
      const L light = 2.0f * a * b + kSsimC1, light_norm = a * a + b * b + kSsimC1;
      const L contrast = 2.0f * (blur_along<L>(rows_ + 3 * stride_ + x) - a * b) + kSsimC2;
      const L contrast_norm = blur_along<L>(rows_ + 2 * stride_ + x) - (a * a + b * b) + kSsimC2;
      const L inverse = 1.0f / (light_norm * contrast_norm);
      const L weight = weight_at<L>(x + kHalo / 2, y + kHalo / 2);
      const L ratio = light * contrast * inverse;
      total.add(ratio * weight);
      const L factor = 2.0f * inverse * weight;
      store(slopes + kHalo + x, factor * (b * (contrast - light) - a * ratio * (contrast_norm - light_norm)));
      store(slopes + stride_ + kHalo + x, -factor * ratio * light_norm);  // Twice that by the mean of the squares.
      store(slopes + 2 * stride_ + kHalo + x, factor * light);
    });
    return total.value();
  }

  // Needs window rows [y - kHalo, y].
  void pixel_row(int y, cpu::LossSums& sums) {
    const float* above[kWindow];
    for (int tap = 0; tap < kWindow; ++tap) above[tap] = slopes_from_row(y - tap);
    for (int64_t at = 0; at < 3 * stride_; at += kLanes) {
      store(rows_ + at, blur<Simd>([&](int tap) { return load(above[tap] + at); }));
    }

    Total absolute, squared;
    const int64_t row = plane_ + y * width_;
    for_lanes(width_, [&](auto zero, int64_t x) {
      using L = decltype(zero);
      const L a = load<L>(args_.image + row + x), b = load<L>(args_.target + row + x);
      const L weight = weight_at<L>(x, y);
      const L signed_weight = select(a > b, weight, select(a < b, -weight, zero));
      absolute.add(signed_weight * (a - b));
      squared.add(weight * (a - b) * (a - b));
      const L by_similarity = blur_along<L>(rows_ + x) + a * blur_along<L>(rows_ + stride_ + x) +
                              b * blur_along<L>(rows_ + 2 * stride_ + x);
      store(args_.v_image + row + x, signed_weight * args_.v_absolute + by_similarity * args_.v_similarity);
    });
    sums.absolute += absolute.value();
    sums.squared += squared.value();
  }

 private:
  float* slopes_from_row(int y) const { return slopes_ + (y + kWindow) % kWindow * 3 * stride_; }

  template <class L>
  NHT_FN L weight_at(int64_t x, int y) const {
    return args_.weights ? load<L>(args_.weights + y * width_ + x) : L(1.0f);
  }

  const cpu::LossArgs args_;
  const int64_t width_, stride_, plane_;
  float* const rows_;    // [4, stride] blurred down the columns
  float* const slopes_;  // [kWindow, 3, stride] ring of the latest window rows
};

inline cpu::LossSums photometric(const cpu::LossArgs& args, int colour, int begin, int end, float* scratch) {
  LossBand band(args, colour, scratch);
  cpu::LossSums sums{};
  for (int y = begin - kHalo; y < begin; ++y) band.window_row(y);
  for (int y = begin; y < end; ++y) {
    sums.similarity += band.window_row(y);
    band.pixel_row(y, sums);
  }
  return sums;
}

}  // namespace nht::NHT_TARGET
