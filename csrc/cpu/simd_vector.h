// The SIMD register on GCC and Clang, whose vector extensions give each instruction set its own code.
#pragma once

#include <cstdint>
#include <cstring>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "core/lane.h"

#define NHT_INLINE __attribute__((always_inline))  // Lambdas take this in place of NHT_FN.
#define NHT_NOINLINE __attribute__((noinline))

namespace nht::NHT_TARGET {

constexpr int kLanes = NHT_LANES;
typedef float Floats __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));
typedef uint32_t Words __attribute__((vector_size(4 * kLanes)));

NHT_FN Floats splat(float x) { return x - Floats{}; }
NHT_FN Floats choose(Ints mask, Floats yes, Floats no) { return mask < 0 ? yes : no; }
NHT_FN Floats and_bits(Floats x, uint32_t bits) { return (Floats)((Words)x & bits); }
NHT_FN Floats exponent_from_low_bits(Floats x) { return (Floats)((Words)x << 23); }
NHT_FN Floats low_bits_from_exponent(Floats x) { return (Floats)((Words)x >> 23 | 0x4B400000); }

#if defined(__AVX512DQ__) && NHT_LANES == 16
NHT_FN uint32_t lane_bits(Ints mask) { return _mm512_movepi32_mask((__m512i)mask); }
NHT_FN Floats square_root(Floats x) { return _mm512_maskz_sqrt_ps(0xFFFF, x); }
NHT_FN Floats smaller(Floats a, Floats b) { return _mm512_maskz_min_ps(0xFFFF, a, b); }
NHT_FN Floats larger(Floats a, Floats b) { return _mm512_maskz_max_ps(0xFFFF, a, b); }
#elif defined(__AVX__) && NHT_LANES == 8
NHT_FN uint32_t lane_bits(Ints mask) { return _mm256_movemask_ps((Floats)mask); }
NHT_FN Floats square_root(Floats x) { return _mm256_sqrt_ps(x); }
NHT_FN Floats smaller(Floats a, Floats b) { return _mm256_min_ps(a, b); }
NHT_FN Floats larger(Floats a, Floats b) { return _mm256_max_ps(a, b); }
#elif defined(__SSE2__) && NHT_LANES == 4
NHT_FN uint32_t lane_bits(Ints mask) { return _mm_movemask_ps((Floats)mask); }
NHT_FN Floats square_root(Floats x) { return _mm_sqrt_ps(x); }
NHT_FN Floats smaller(Floats a, Floats b) { return _mm_min_ps(a, b); }
NHT_FN Floats larger(Floats a, Floats b) { return _mm_max_ps(a, b); }
#else
#if defined(__aarch64__) && NHT_LANES == 4
NHT_FN uint32_t lane_bits(Ints mask) { return vaddvq_s32(mask & Ints{1, 2, 4, 8}); }
NHT_FN Floats square_root(Floats x) { return vsqrtq_f32(x); }
#else
NHT_FN uint32_t lane_bits(Ints mask) {
  uint32_t bits = 0;
  for (int i = 0; i < kLanes; ++i) bits |= uint32_t(mask[i] != 0) << i;
  return bits;
}
NHT_FN Floats square_root(Floats x) {
  for (int i = 0; i < kLanes; ++i) x[i] = sqrtf(x[i]);
  return x;
}
#endif
NHT_FN Floats smaller(Floats a, Floats b) { return a < b ? a : b; }
NHT_FN Floats larger(Floats a, Floats b) { return a > b ? a : b; }
#endif

NHT_FN Floats entries_from_low_bits(const float* table, Floats x) {
#if defined(__AVX512DQ__) && NHT_LANES == 16
  return _mm512_permutex2var_ps(_mm512_loadu_ps(table), (__m512i)x, _mm512_loadu_ps(table + kLanes));
#elif defined(__AVX2__) && NHT_LANES == 8
  const __m256 low = _mm256_permutevar8x32_ps(_mm256_loadu_ps(table), (__m256i)x);
  const __m256 high = _mm256_permutevar8x32_ps(_mm256_loadu_ps(table + kLanes), (__m256i)x);
  return _mm256_blendv_ps(low, high, (Floats)((Words)x << 28));
#else
  const Words index = (Words)x % (2 * kLanes);
  for (int i = 0; i < kLanes; ++i) x[i] = table[index[i]];
  return x;
#endif
}

// Rounds both to bfloat16, and puts them in the two halves of each lane.
NHT_FN Floats rounded_pair(Floats low, Floats high) {
  return (Floats)(((Words)low + 0x8000u) >> 16 | (((Words)high + 0x8000u) & 0xFFFF0000u));
}

// Adds the products of each lane's pair of bfloat16 with another such pair.
NHT_FN Floats add_pair_products(Floats sum, Floats pairs, uint32_t pair) {
  const Words factors = Words{} + pair;
#if defined(__AVX512DQ__) && NHT_LANES == 16
  // Not every processor of this level has the instruction, so the compiler is not told of it. See cpu/levels.h.
  asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(pairs), "v"(factors));
  return sum;
#else
  const auto low = [](Words x) NHT_INLINE { return (Floats)(x << 16); };
  const auto high = [](Words x) NHT_INLINE { return (Floats)(x & 0xFFFF0000u); };
  return sum + low((Words)pairs) * low(factors) + high((Words)pairs) * high(factors);
#endif
}

// Keeps the lanes whose bits are set. The others are 0.
NHT_FN Floats where_bits(uint32_t bits, Floats x) {
#if defined(__AVX512DQ__) && NHT_LANES == 16
  return _mm512_maskz_mov_ps(__mmask16(bits), x);
#else
  Words lane_bit = {};
  for (int i = 0; i < kLanes; ++i) lane_bit[i] = 1u << i;
  return (Floats)((Ints)x & ((lane_bit & bits) == lane_bit));
#endif
}

// Reads the lanes of the mask alone. The others are 0.
NHT_FN Floats load_where(const float* from, Ints mask) {
#if defined(__AVX512DQ__) && NHT_LANES == 16
  return _mm512_maskz_loadu_ps(__mmask16(lane_bits(mask)), from);
#elif defined(__AVX__) && NHT_LANES == 8
  return _mm256_maskload_ps(from, (__m256i)mask);
#else
  Floats x = {};
  if (mask[kLanes - 1]) return memcpy(&x, from, sizeof x), x;
  for (int i = 0; i < kLanes; ++i) x[i] = mask[i] ? from[i] : 0.0f;
  return x;
#endif
}

// Writes the lanes of the mask alone, which must be the first ones.
NHT_FN void store_where(float* to, Floats x, Ints mask) {
#if defined(__AVX512DQ__) && NHT_LANES == 16
  _mm512_mask_storeu_ps(to, __mmask16(lane_bits(mask)), x);
#else
  // AVX's own masked store is very slow on AMD's processors.
  constexpr uint32_t kFirstHalf = (1u << kLanes / 2) - 1;
  if (mask[kLanes - 1]) return void(memcpy(to, &x, sizeof x));
  if (lane_bits(mask) == kFirstHalf) return void(memcpy(to, &x, sizeof x / 2));
  for (int i = 0; i < kLanes && mask[i]; ++i) to[i] = x[i];
#endif
}

// `address(i)` says where the i-th run of four lanes is.
template <class Address>
NHT_FN Floats load_quads(Address address) {
#if defined(__AVX512DQ__) && NHT_LANES == 16
  __m512 x = _mm512_castps128_ps512(_mm_loadu_ps(address(0)));
  x = _mm512_insertf32x4(x, _mm_loadu_ps(address(1)), 1);
  x = _mm512_insertf32x4(x, _mm_loadu_ps(address(2)), 2);
  return _mm512_insertf32x4(x, _mm_loadu_ps(address(3)), 3);
#elif defined(__AVX__) && NHT_LANES == 8
  return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(address(0))), _mm_loadu_ps(address(1)), 1);
#else
  Floats x;
  for (int i = 0; i < kLanes / 4; ++i) memcpy(reinterpret_cast<float*>(&x) + 4 * i, address(i), 4 * sizeof(float));
  return x;
#endif
}

// Stores the run of four lanes that has this index.
NHT_FN void store_quad(float* to, Floats x, int index) {
  typedef float Quad __attribute__((vector_size(16)));
  const Quad quad = {x[4 * index], x[4 * index + 1], x[4 * index + 2], x[4 * index + 3]};
  memcpy(to, &quad, sizeof quad);
}

// Copies eight numbers, and adds `shift` to each.
NHT_FN void store_shifted(uint16_t* to, const uint16_t* from, uint16_t shift) {
  typedef uint16_t Shorts __attribute__((vector_size(16)));
  Shorts shorts;
  memcpy(&shorts, from, sizeof shorts);
  shorts += shift;
  memcpy(to, &shorts, sizeof shorts);
}

// Where an instruction does it, this lists base + i for each bit i of 16 that is set, and returns how many.
#if defined(__AVX512DQ__) && NHT_LANES == 16
#define NHT_COMPRESSES
NHT_FN int compress_counting(uint32_t bits, int base, uint16_t* list) {
  const Ints numbers = Ints{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} + base;
  const __m512i listed = _mm512_mask_compress_epi32((__m512i)numbers, __mmask16(bits), (__m512i)numbers);
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(list), _mm512_maskz_cvtepi32_epi16(0xFFFF, listed));
  return __builtin_popcount(bits);
}
#endif

// Lane kI of the result is lane Index::of(kI) of a and b laid end to end.
template <class Index, int... kI>
NHT_FN Floats shuffle(Floats a, Floats b) {
  if constexpr (sizeof...(kI) < kLanes) {
    return shuffle<Index, kI..., sizeof...(kI)>(a, b);
  } else {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, Index::of(kI)...);
#else
    return __builtin_shuffle(a, b, Ints{Index::of(kI)...});
#endif
  }
}

NHT_FN int lowest_bit(uint64_t bits) { return __builtin_ctzll(bits); }
NHT_FN void prefetch(const void* address) { __builtin_prefetch(address); }
NHT_FN void prefetch_to_write(const void* address) { __builtin_prefetch(address, 1); }

}  // namespace nht::NHT_TARGET
