// Products of small matrices that sit in cache.
#pragma once

#include "cpu/kernels.h"
#include "cpu/simd.h"

namespace nht::NHT_TARGET {

// The left operand. Its elements are broadcast one by one, so any strides will do.
struct Strided {
  const float* data;
  int row_stride;
  int column_stride;
};

// The rows of an operand that a product goes through: the first `count`, or those listed.
struct AllRows {
  int count;
  NHT_FN int operator[](int k) const { return k; }
};
struct SomeRows {
  int count;
  uint16_t listed[cpu::kMaxDecoderWidth];
  NHT_FN int operator[](int k) const { return listed[k]; }
};

// kRows x kVectors sums stay in registers.
template <int kRows, int kVectors, class RowList, class Depth, class Finish>
NHT_FN void multiply_panel(Strided a, const float* b, const RowList& rows, const Depth& depth, int columns, int row,
                           int column, Finish& finish) {
  Simd sums[kRows][kVectors];
  const float* left[kRows];
  NHT_UNROLL
  for (int i = 0; i < kRows * kVectors; ++i) sums[i / kVectors][i % kVectors] = 0.0f;
  NHT_UNROLL
  for (int i = 0; i < kRows; ++i) left[i] = a.data + rows[row + i] * a.row_stride;
  for (int k = 0; k < depth.count; ++k) {
    const int64_t along = depth[k] * a.column_stride;
    const float* const right = b + column + depth[k] * columns;
    Simd lanes[kVectors];
    NHT_UNROLL
    for (int j = 0; j < kVectors; ++j) lanes[j] = load(right + j * kLanes);
    NHT_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const Simd factor = left[i][along];
      NHT_UNROLL
      for (int j = 0; j < kVectors; ++j) sums[i][j] = sums[i][j] + factor * lanes[j];
    }
  }
  NHT_UNROLL
  for (int i = 0; i < kRows; ++i) {
    const int product_row = rows[row + i];
    NHT_UNROLL
    for (int j = 0; j < kVectors; ++j) finish(product_row, column + j * kLanes, sums[i][j]);
  }
}

template <int kVectors, class RowList, class Depth, class Finish>
void multiply_by_panels(Strided a, const float* b, const RowList& rows, const Depth& depth, int columns,
                        Finish finish) {
  const int count = rows.count;
  for (int column = 0; column < columns; column += kVectors * kLanes) {
    int row = 0;
    for (; row + 6 <= count; row += 6) multiply_panel<6, kVectors>(a, b, rows, depth, columns, row, column, finish);
    for (; row + 4 <= count; row += 4) multiply_panel<4, kVectors>(a, b, rows, depth, columns, row, column, finish);
    for (; row + 3 <= count; row += 3) multiply_panel<3, kVectors>(a, b, rows, depth, columns, row, column, finish);
    for (; row + 2 <= count; row += 2) multiply_panel<2, kVectors>(a, b, rows, depth, columns, row, column, finish);
    for (; row < count; ++row) multiply_panel<1, kVectors>(a, b, rows, depth, columns, row, column, finish);
  }
}

// Multiplies some `rows` of a [any, depth] by row-major b [depth, columns], and calls finish(row, column, sums) for
// each vector of the product. `columns` is a multiple of 16.
template <class RowList, class Depth, class Finish>
void multiply(Strided a, const float* b, const RowList& rows, const Depth& depth, int columns, Finish finish) {
  if constexpr (kLanes == 16) {  // AVX-512 has 32 registers.
    if (columns % 64 == 0) return multiply_by_panels<4>(a, b, rows, depth, columns, finish);
    if (columns % 32 != 0) return multiply_by_panels<1>(a, b, rows, depth, columns, finish);
  }
  multiply_by_panels<2>(a, b, rows, depth, columns, finish);
}

}  // namespace nht::NHT_TARGET
