// The CPU's lane type: kLanes floats, with the operations of core/lane.h. The build sets NHT_LANES.
#pragma once

#include <cstring>

#if defined(NHT_PLAIN_SIMD)
#include "cpu/simd_plain.h"
#else
#include "cpu/simd_vector.h"
#endif

namespace nht::NHT_TARGET {

struct SimdMask {
  Ints raw;
  friend NHT_FN SimdMask operator&(SimdMask a, SimdMask b) { return {a.raw & b.raw}; }
  friend NHT_FN SimdMask operator|(SimdMask a, SimdMask b) { return {a.raw | b.raw}; }
  friend NHT_FN SimdMask operator!(SimdMask a) { return {~a.raw}; }
};

struct Simd {
  Floats raw;
  Simd() = default;
  NHT_FN Simd(Floats lanes) : raw(lanes) {}
  NHT_FN Simd(float x) : raw(splat(x)) {}
  friend NHT_FN Simd operator+(Simd a, Simd b) { return a.raw + b.raw; }
  friend NHT_FN Simd operator-(Simd a, Simd b) { return a.raw - b.raw; }
  friend NHT_FN Simd operator*(Simd a, Simd b) { return a.raw * b.raw; }
  friend NHT_FN Simd operator/(Simd a, Simd b) { return a.raw / b.raw; }
  friend NHT_FN Simd operator-(Simd a) { return -a.raw; }
  friend NHT_FN SimdMask operator<(Simd a, Simd b) { return {a.raw < b.raw}; }
  friend NHT_FN SimdMask operator>(Simd a, Simd b) { return {b.raw < a.raw}; }
  friend NHT_FN SimdMask operator<=(Simd a, Simd b) { return {a.raw <= b.raw}; }
};

NHT_FN uint32_t bits(SimdMask mask) { return lane_bits(mask.raw); }
NHT_FN bool any(SimdMask mask) { return bits(mask) != 0; }
NHT_FN Simd select(SimdMask mask, Simd yes, Simd no) { return choose(mask.raw, yes.raw, no.raw); }
NHT_FN Simd min(Simd a, Simd b) { return smaller(a.raw, b.raw); }
NHT_FN Simd max(Simd a, Simd b) { return larger(a.raw, b.raw); }
NHT_FN Simd abs(Simd x) { return max(x, -x); }
NHT_FN Simd sqrt(Simd x) { return square_root(x.raw); }

// L is Simd or float. No alignment is needed.
template <class L = Simd>
NHT_FN L load(const float* from) {
  if constexpr (sizeof(L) == sizeof(float)) {
    return *from;
  } else {
    Floats lanes;
    memcpy(&lanes, from, sizeof lanes);
    return lanes;
  }
}
NHT_FN void store(float* to, Simd x) { memcpy(to, &x.raw, sizeof x.raw); }
NHT_FN void store(float* to, float x) { *to = x; }

// Calls body(lane, i) over [0, count): with Simd lanes while whole vectors fit, then with floats.
template <class Body>
NHT_FN void for_lanes(int64_t count, Body body) {
  int64_t i = 0;
  for (; i + kLanes <= count; i += kLanes) body(Simd(0.0f), i);
  for (; i < count; ++i) body(0.0f, i);
}

NHT_FN float sum_lanes(Simd x) {
  float sum = 0.0f;
  for (int i = 0; i < kLanes; ++i) sum += x.raw[i];
  return sum;
}

// Adding this rounds a small float to an integer, which then sits in the low bits.
constexpr float kRounder = 12582912.0f;

// Minimax polynomial. The relative error is under 1e-6 for |x| < 10; x is clamped to +-80.
NHT_FN Simd exp(Simd x) {
  const Simd power = min(max(x, -80.0f), 80.0f) * 1.44269504f;
  const Simd biased = power + (kRounder + 127.0f);
  const Simd r = power - (biased - (kRounder + 127.0f));
  const Simd tail = 0.0555071327f + r * (0.00967554133f + r * 0.00132764725f);
  return (1.00000007f + r * (0.693146967f + r * (0.240221197f + r * tail))) * exponent_from_low_bits(biased.raw);
}

// Minimax polynomials on [-pi, pi]. The absolute error is under 5e-5 for |x| < 50.
NHT_FN void sincos(Simd x, Simd& sine, Simd& cosine) {
  const Simd turns = (x * 0.159154943f + kRounder) - kRounder;
  const Simd r = x - turns * 6.28318531f;
  const Simd s = r * r;
  sine = r * (0.999979388f + s * (-0.166624385f + s * (0.00830898504f + s * (-1.92649975e-4f + s * 2.14787353e-6f))));
  cosine = 0.999959795f + s * (-0.499793125f + s * (0.0414960187f + s * (-0.00133926563f + s * 1.87918315e-5f)));
}

// Of each pair of neighbouring kRun-lane runs, takes the first (or the second) from a, then the same from b.
template <int kRun, bool kSecond>
struct Interleave {
  static constexpr int of(int lane) { return (lane & kRun ? kLanes + lane - kRun : lane) + (kSecond ? kRun : 0); }
};

// Transposes the square matrix whose rows are rows[0, kLanes).
template <int kRun = kLanes / 2>
NHT_FN void transpose(Simd* rows) {
  NHT_UNROLL
  for (int i = 0; i < kLanes; ++i) {
    if (i & kRun) continue;
    const Floats a = rows[i].raw, b = rows[i + kRun].raw;
    rows[i] = shuffle<Interleave<kRun, false>>(a, b);
    rows[i + kRun] = shuffle<Interleave<kRun, true>>(a, b);
  }
  if constexpr (kRun > 1) transpose<kRun / 2>(rows);
}

// Lane i of the result is the sum of the lanes of rows[i].
template <int kRun = kLanes / 2>
NHT_FN Simd sum_each(const Simd* rows) {
  Simd halves[kRun];
  NHT_UNROLL
  for (int i = 0; i < kRun; ++i) {
    const Floats a = rows[i].raw, b = rows[i + kRun].raw;
    halves[i] = shuffle<Interleave<kRun, false>>(a, b) + shuffle<Interleave<kRun, true>>(a, b);
  }
  if constexpr (kRun > 1) {
    return sum_each<kRun / 2>(halves);
  } else {
    return halves[0];
  }
}

}  // namespace nht::NHT_TARGET
