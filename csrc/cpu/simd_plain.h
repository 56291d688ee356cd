// The SIMD register in plain C++, for compilers without vector extensions (MSVC). It mirrors simd_vector.h.
#pragma once

#include <cstdint>
#include <cstring>

#include "core/lane.h"

#define NHT_INLINE
#define NHT_NOINLINE

namespace nht::NHT_TARGET {

constexpr int kLanes = NHT_LANES;

template <class T>
struct Register {
  T lane[kLanes];
  T operator[](int i) const { return lane[i]; }
};
using Floats = Register<float>;
using Ints = Register<int32_t>;

// Defines a function whose result has `expression` in each lane i.
#define NHT_LANEWISE(Result, signature, expression)               \
  inline Result signature {                                       \
    Result result;                                                \
    for (int i = 0; i < kLanes; ++i) result.lane[i] = expression; \
    return result;                                                \
  }

NHT_LANEWISE(Floats, operator+(const Floats & a, const Floats & b), a[i] + b[i])
NHT_LANEWISE(Floats, operator-(const Floats & a, const Floats & b), a[i] - b[i])
NHT_LANEWISE(Floats, operator*(const Floats & a, const Floats & b), a[i] * b[i])
NHT_LANEWISE(Floats, operator/(const Floats & a, const Floats & b), a[i] / b[i])
NHT_LANEWISE(Floats, operator-(const Floats & a), -a[i])
NHT_LANEWISE(Ints, operator<(const Floats & a, const Floats & b), -int32_t(a[i] < b[i]))
NHT_LANEWISE(Ints, operator<=(const Floats & a, const Floats & b), -int32_t(a[i] <= b[i]))
NHT_LANEWISE(Ints, operator&(const Ints & a, const Ints & b), a[i] & b[i])
NHT_LANEWISE(Ints, operator|(const Ints & a, const Ints & b), a[i] | b[i])
NHT_LANEWISE(Ints, operator~(const Ints & a), ~a[i])
NHT_LANEWISE(Floats, splat(float x), x)
NHT_LANEWISE(Floats, choose(const Ints& mask, const Floats& yes, const Floats& no), mask[i] ? yes[i] : no[i])
NHT_LANEWISE(Floats, square_root(const Floats& x), sqrtf(x[i]))
NHT_LANEWISE(Floats, smaller(const Floats& a, const Floats& b), min(a[i], b[i]))
NHT_LANEWISE(Floats, larger(const Floats& a, const Floats& b), max(a[i], b[i]))
NHT_LANEWISE(Floats, where_bits(uint32_t bits, const Floats& x), bits >> i & 1 ? x[i] : 0.0f)
NHT_LANEWISE(Floats, load_where(const float* from, const Ints& mask), mask[i] ? from[i] : 0.0f)

template <class Address>
NHT_LANEWISE(Floats, load_quads(Address address), address(i / 4)[i % 4])

template <class Index>
NHT_LANEWISE(Floats, shuffle(const Floats& a, const Floats& b), (Index::of(i) < kLanes ? a : b)[Index::of(i) % kLanes])
#undef NHT_LANEWISE

template <class Change>
Floats change_bits(Floats x, Change change) {
  uint32_t bits[kLanes];
  memcpy(bits, &x, sizeof x);
  for (uint32_t& lane : bits) lane = change(lane);
  memcpy(&x, bits, sizeof x);
  return x;
}

inline Floats and_bits(Floats x, uint32_t mask) {
  return change_bits(x, [mask](uint32_t bits) { return bits & mask; });
}

inline Floats rounded_pair(const Floats& low, Floats high) {
  uint32_t low_bits[kLanes];
  memcpy(low_bits, &low, sizeof low);
  const uint32_t* next = low_bits;
  return change_bits(high, [&](uint32_t bits) { return (*next++ + 0x8000u) >> 16 | ((bits + 0x8000u) & 0xFFFF0000u); });
}

inline Floats add_pair_products(const Floats& sum, const Floats& pairs, uint32_t pair) {
  const auto low = [](Floats x) { return change_bits(x, [](uint32_t bits) { return bits << 16; }); };
  const Floats factors = change_bits(pairs, [pair](uint32_t) { return pair; });
  return sum + low(pairs) * low(factors) + and_bits(pairs, 0xFFFF0000u) * and_bits(factors, 0xFFFF0000u);
}

inline Floats exponent_from_low_bits(Floats x) {
  return change_bits(x, [](uint32_t bits) { return bits << 23; });
}

inline Floats low_bits_from_exponent(Floats x) {
  return change_bits(x, [](uint32_t bits) { return bits >> 23 | 0x4B400000; });
}

inline Floats entries_from_low_bits(const float* table, Floats x) {
  return change_bits(x, [table](uint32_t bits) {
    memcpy(&bits, table + bits % (2 * kLanes), sizeof bits);
    return bits;
  });
}

inline uint32_t lane_bits(const Ints& mask) {
  uint32_t bits = 0;
  for (int i = 0; i < kLanes; ++i) bits |= uint32_t(mask[i] != 0) << i;
  return bits;
}

inline void store_where(float* to, const Floats& x, const Ints& mask) {
  for (int i = 0; i < kLanes && mask[i]; ++i) to[i] = x[i];
}

inline void store_quad(float* to, const Floats& x, int index) { memcpy(to, x.lane + 4 * index, 4 * sizeof(float)); }

inline void store_shifted(uint16_t* to, const uint16_t* from, uint16_t shift) {
  for (int i = 0; i < 8; ++i) to[i] = uint16_t(from[i] + shift);
}

inline int lowest_bit(uint64_t bits) {
  int index = 0;
  for (; !(bits & 1); bits >>= 1) ++index;
  return index;
}

inline void prefetch(const void*) {}
inline void prefetch_to_write(const void*) {}

}  // namespace nht::NHT_TARGET
