// The CPU's lane type: kLanes floats, with the operations of core/lane.h. The build sets NHT_LANES.
#pragma once

#include <cstddef>
#include <cstring>

#if defined(NHT_PLAIN_SIMD)
#include "cpu/simd_plain.h"
#else
#include "cpu/simd_vector.h"
#endif

namespace nht::NHT_TARGET {

// Returns a `Result` whose k-th register is `expression`.
#define NHT_EACH_REGISTER(Result, expression)             \
  Result result;                                          \
  NHT_UNROLL                                              \
  for (int k = 0; k < K; ++k) result.raw[k] = expression; \
  return result

template <int K>
struct Masks {
  Ints raw[K];
  friend NHT_FN Masks operator&(Masks a, Masks b) { NHT_EACH_REGISTER(Masks, a.raw[k] & b.raw[k]); }
  friend NHT_FN Masks operator|(Masks a, Masks b) { NHT_EACH_REGISTER(Masks, a.raw[k] | b.raw[k]); }
  friend NHT_FN Masks operator!(Masks a) { NHT_EACH_REGISTER(Masks, ~a.raw[k]); }
};

// K registers that move in step. A polynomial is one long chain of dependent operations, and the processor only keeps
// its units busy if the instructions of several such chains are interleaved.
template <int K>
struct Pack {
  Floats raw[K];

  Pack() = default;
  NHT_FN Pack(float x) : Pack(from(splat(x))) {}

  static NHT_FN Pack from(Floats lanes) { NHT_EACH_REGISTER(Pack, lanes); }

  // `part(k)` gives the k-th register, as a Pack<1>.
  template <class Part>
  static NHT_FN Pack of(Part part) {
    NHT_EACH_REGISTER(Pack, part(k).raw[0]);
  }
  NHT_FN Pack<1> operator[](int k) const { return Pack<1>::from(raw[k]); }

  friend NHT_FN Pack operator+(Pack a, Pack b) { NHT_EACH_REGISTER(Pack, a.raw[k] + b.raw[k]); }
  friend NHT_FN Pack operator-(Pack a, Pack b) { NHT_EACH_REGISTER(Pack, a.raw[k] - b.raw[k]); }
  friend NHT_FN Pack operator*(Pack a, Pack b) { NHT_EACH_REGISTER(Pack, a.raw[k] * b.raw[k]); }
  friend NHT_FN Pack operator/(Pack a, Pack b) { NHT_EACH_REGISTER(Pack, a.raw[k] / b.raw[k]); }
  friend NHT_FN Pack operator-(Pack a) { NHT_EACH_REGISTER(Pack, -a.raw[k]); }
  friend NHT_FN Masks<K> operator<(Pack a, Pack b) { NHT_EACH_REGISTER(Masks<K>, a.raw[k] < b.raw[k]); }
  friend NHT_FN Masks<K> operator<=(Pack a, Pack b) { NHT_EACH_REGISTER(Masks<K>, a.raw[k] <= b.raw[k]); }
  friend NHT_FN Masks<K> operator>(Pack a, Pack b) { return b < a; }
  friend NHT_FN Pack min(Pack a, Pack b) { NHT_EACH_REGISTER(Pack, smaller(a.raw[k], b.raw[k])); }
  friend NHT_FN Pack max(Pack a, Pack b) { NHT_EACH_REGISTER(Pack, larger(a.raw[k], b.raw[k])); }
  friend NHT_FN Pack abs(Pack a) { return max(a, -a); }
  friend NHT_FN Pack sqrt(Pack a) { NHT_EACH_REGISTER(Pack, square_root(a.raw[k])); }
  friend NHT_FN Pack select(Masks<K> mask, Pack yes, Pack no) {
    NHT_EACH_REGISTER(Pack, choose(mask.raw[k], yes.raw[k], no.raw[k]));
  }
  // Returns 2^(n - 127), for the integer n in each lane's low bits.
  friend NHT_FN Pack power_of_two(Pack a) { NHT_EACH_REGISTER(Pack, exponent_from_low_bits(a.raw[k])); }
  // Returns kRounder plus the biased exponent of a positive lane.
  friend NHT_FN Pack biased_exponent(Pack a) { NHT_EACH_REGISTER(Pack, low_bits_from_exponent(a.raw[k])); }
  // Returns table[n % (2 * kLanes)], for the integer n in each lane's low bits.
  friend NHT_FN Pack look_up(const float* table, Pack a) {
    NHT_EACH_REGISTER(Pack, entries_from_low_bits(table, a.raw[k]));
  }
};

#undef NHT_EACH_REGISTER

using Simd = Pack<1>;

// Returns one bit per lane.
template <int K>
NHT_FN uint32_t bits(Masks<K> mask) {
  uint32_t all = 0;
  NHT_UNROLL
  for (int k = 0; k < K; ++k) all |= lane_bits(mask.raw[k]) << k * kLanes;
  return all;
}

// L is Simd or float. No alignment is needed.
template <class L = Simd>
NHT_FN L load(const float* from) {
  if constexpr (sizeof(L) == sizeof(float)) {
    return *from;
  } else {
    Floats lanes;
    memcpy(&lanes, from, sizeof lanes);
    return Simd::from(lanes);
  }
}
NHT_FN void store(float* to, Simd x) { memcpy(to, &x.raw, sizeof x.raw); }
NHT_FN void store(float* to, float x) { *to = x; }

constexpr float kLaneNumbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

// Returns a mask of the first `count` lanes, which may be more than there are.
NHT_FN Masks<1> first_lanes(int count) { return load(kLaneNumbers) < Simd(float(count)); }
NHT_FN Simd keep_first(Simd x, int count) { return select(first_lanes(count), x, Simd(0.0f)); }

NHT_FN Simd keep_bits(Simd x, uint32_t bits) { return Simd::from(where_bits(bits, x.raw[0])); }

// All of the bits are set, or none.
template <int K>
NHT_FN Pack<K> keep_all_or_none(Pack<K> x, uint32_t bits) {
  return Pack<K>::of([&](int k) NHT_INLINE { return Simd::from(and_bits(x.raw[k], bits)); });
}

// Reads no more than `count` floats. The other lanes are 0.
NHT_FN Simd load_first(const float* from, int count) { return Simd::from(load_where(from, first_lanes(count).raw[0])); }

NHT_FN void store_first(float* to, Simd x, int count) { store_where(to, x.raw[0], first_lanes(count).raw[0]); }

constexpr int kLineFloats = 16;  // A cache line holds this many.

// Starts loading the first two and the last two cache lines of a range, which is all of it up to 256 bytes.
NHT_FN void prefetch_ends(const void* from, size_t bytes) {
  constexpr size_t kLine = 64;
  const char* const first = static_cast<const char*>(from);
  prefetch(first);
  prefetch(first + bytes - 1);
  if (bytes <= kLine) return;
  prefetch(first + kLine);
  if (bytes > 2 * kLine) prefetch(first + bytes - 1 - kLine);
}

template <int K>
NHT_FN Pack<2 * K> joined(Pack<K> first, Pack<K> second) {
  return Pack<2 * K>::of([&](int k) NHT_INLINE { return k < K ? first[k] : second[k - K]; });
}

template <int K>
NHT_FN Simd sum_registers(Pack<K> x) {
  Simd sum = x[0];
  for (int k = 1; k < K; ++k) sum = sum + x[k];
  return sum;
}

// Calls body(lane, i) over [0, count): with Simd lanes while whole vectors fit, then with floats.
template <class Body>
NHT_FN void for_lanes(int64_t count, Body body) {
  int64_t i = 0;
  for (; i + kLanes <= count; i += kLanes) body(Simd(0.0f), i);
  for (; i < count; ++i) body(0.0f, i);
}

NHT_FN float sum_lanes(Simd x) {
  float sum = 0.0f;
  for (int i = 0; i < kLanes; ++i) sum += x.raw[0][i];
  return sum;
}

// Adding this rounds a small float to an integer, which then sits in the low bits.
constexpr float kRounder = 12582912.0f;

// This is a minimax polynomial, with a relative error under 1e-6. Past +-126 the result means nothing.
template <int K>
NHT_FN Pack<K> exp2_in_range(Pack<K> power) {
  const Pack<K> biased = power + (kRounder + 127.0f);
  const Pack<K> r = power - (biased - (kRounder + 127.0f));
  const Pack<K> tail = 0.0555071327f + r * (0.00967554133f + r * 0.00132764725f);
  return (1.00000007f + r * (0.693146967f + r * (0.240221197f + r * tail))) * power_of_two(biased);
}

// x is clamped to +-80.
template <int K>
NHT_FN Pack<K> exp(Pack<K> x) {
  return exp2_in_range(min(max(x, -80.0f), 80.0f) * 1.44269504f);
}

// This uses the series of artanh, and needs a normal positive x. The error is that of rounding.
template <int K>
NHT_FN Pack<K> log(Pack<K> x) {
  const Pack<K> exponent = biased_exponent(x * 1.41421356f) - (kRounder + 127.0f);
  const Pack<K> mantissa = x * power_of_two((kRounder + 127.0f) - exponent);
  const Pack<K> r = (mantissa - 1.0f) / (mantissa + 1.0f), s = r * r;
  return exponent * 0.693147181f + r * (2.0f + s * (2.0f / 3 + s * (2.0f / 5 + s * (2.0f / 7))));
}

// A phase is an angle in the unit that sincos_of_phase() is fastest in: steps of its table, or whole turns.
constexpr bool kHasSineTable = kLanes == 16;  // Its 32 entries fill the two registers that one instruction can index.
constexpr float kPhasePerRadian = (kHasSineTable ? 32 : 1) / 6.28318531f;

// The table covers a turn and a quarter, so that the cosines are there too.
constexpr float kSines[40] = {
    0.0f,  0.19509032f,  0.38268343f,  0.55557023f,  0.70710678f,  0.83146961f,  0.92387953f,  0.98078528f,
    1.0f,  0.98078528f,  0.92387953f,  0.83146961f,  0.70710678f,  0.55557023f,  0.38268343f,  0.19509032f,
    0.0f,  -0.19509032f, -0.38268343f, -0.55557023f, -0.70710678f, -0.83146961f, -0.92387953f, -0.98078528f,
    -1.0f, -0.98078528f, -0.92387953f, -0.83146961f, -0.70710678f, -0.55557023f, -0.38268343f, -0.19509032f,
    0.0f,  0.19509032f,  0.38268343f,  0.55557023f,  0.70710678f,  0.83146961f,  0.92387953f,  0.98078528f};

// Both forms are minimax. The absolute error is under 5e-5 up to 50 radians.
template <int K>
NHT_FN void sincos_of_phase(Pack<K> phase, Pack<K>& sine, Pack<K>& cosine) {
  const Pack<K> nearest = phase + kRounder, r = phase - (nearest - kRounder);
  if constexpr (kHasSineTable) {
    const Pack<K> s = look_up(kSines, nearest), c = look_up(kSines + 8, nearest);
    const Pack<K> angle = r * 0.196113f, half = r * 0.098229f;
    sine = s + angle * (c - half * s);
    cosine = c - angle * (s + half * c);
  } else {
    const Pack<K> s = r * r;
    sine = r * (6.2830558f + s * (-41.3312143f + s * (81.3668155f + s * (-74.4780051f + s * 32.7814018f))));
    cosine = 0.999959795f + s * (-19.7310417f + s * (64.6734314f + s * (-82.4035523f + s * 45.6465603f)));
  }
}

template <int K>
NHT_FN void sincos(Pack<K> x, Pack<K>& sine, Pack<K>& cosine) {
  sincos_of_phase(x * kPhasePerRadian, sine, cosine);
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
    const Floats a = rows[i].raw[0], b = rows[i + kRun].raw[0];
    rows[i].raw[0] = shuffle<Interleave<kRun, false>>(a, b);
    rows[i + kRun].raw[0] = shuffle<Interleave<kRun, true>>(a, b);
  }
  if constexpr (kRun > 1) transpose<kRun / 2>(rows);
}

// Transposes a matrix whose sides are multiples of kLanes. A stride is the number of floats from row to row.
inline void transpose_block(const float* from, int from_stride, int rows, int columns, float* to, int to_stride) {
  for (int row = 0; row < rows; row += kLanes) {
    for (int column = 0; column < columns; column += kLanes) {
      Simd square[kLanes];
      NHT_UNROLL
      for (int i = 0; i < kLanes; ++i) square[i] = load(from + (row + i) * from_stride + column);
      transpose(square);
      NHT_UNROLL
      for (int i = 0; i < kLanes; ++i) store(to + (column + i) * to_stride + row, square[i]);
    }
  }
}

NHT_FN Simd first_half_twice(Simd x) { return Simd::from(shuffle<Interleave<kLanes / 2, false>>(x.raw[0], x.raw[0])); }

NHT_FN Simd swap_halves(Simd x) {
  struct Swap {
    static constexpr int of(int lane) { return lane ^ kLanes / 2; }
  };
  return Simd::from(shuffle<Swap>(x.raw[0], x.raw[0]));
}

// Lane i of the result is the lanes of rows[i], combined two at a time.
template <int kRun = kLanes / 2, class Combine>
NHT_FN Simd reduce_each(const Simd* rows, Combine combine) {
  Simd halves[kRun];
  NHT_UNROLL
  for (int i = 0; i < kRun; ++i) {
    const Floats a = rows[i].raw[0], b = rows[i + kRun].raw[0];
    halves[i] =
        combine(Simd::from(shuffle<Interleave<kRun, false>>(a, b)), Simd::from(shuffle<Interleave<kRun, true>>(a, b)));
  }
  if constexpr (kRun > 1) {
    return reduce_each<kRun / 2>(halves, combine);
  } else {
    return halves[0];
  }
}

NHT_FN Simd sum_each(const Simd* rows) {
  return reduce_each(rows, [](Simd a, Simd b) NHT_INLINE { return a + b; });
}

NHT_FN Simd max_each(const Simd* rows) {
  return reduce_each(rows, [](Simd a, Simd b) NHT_INLINE { return max(a, b); });
}

}  // namespace nht::NHT_TARGET
