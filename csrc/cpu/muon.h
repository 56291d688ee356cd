// Muon's step of one matrix. nht_nerfstudio/training/muon.py has the same step in torch, and the reasons for it.
#pragma once

#include "cpu/kernels.h"
#include "cpu/matmul.h"

namespace nht::NHT_TARGET {

inline void muon(const cpu::MuonArgs& args, float* scratch) {
  constexpr float kMomentum = 0.9f;
  constexpr float kA = 3.4445f, kB = -4.7750f, kC = 2.0315f;
  constexpr int kRounds = 5;
  const int rows = args.rows, columns = args.columns, count = rows * columns;
  float* step = scratch;
  float* next = step + count;
  float* const transposed = next + count;
  float* const gram = transposed + count;
  float* const polynomial = gram + rows * rows;

  Simd squares = 0.0f;
  for (int at = 0; at < count; at += kLanes) {
    const Simd gradient = load(args.gradients + at), before = load(args.momentum + at);
    const Simd momentum = before + (gradient - before) * (1.0f - kMomentum);
    const Simd ahead = gradient + (momentum - gradient) * kMomentum;  // This is Nesterov's momentum.
    store(args.momentum + at, momentum);
    store(step + at, ahead);
    squares = squares + ahead * ahead;
  }
  const float inverse_norm = 1.0f / max(sqrt(sum_lanes(squares)), 1e-20f);
  for (int at = 0; at < count; at += kLanes) store(step + at, load(step + at) * inverse_norm);

  // Sets `out` [rows, width] to `share` times `start`, plus `gain` times the product of a [rows, depth] and b.
  const auto product = [rows](const float* a, const float* b, int depth, int width, float gain, const float* start,
                              float share, float* out) {
    multiply({a, depth, 1}, b, AllRows{rows}, AllRows{depth}, width, [=](int row, int column, Simd sum) {
      const int at = row * width + column;
      store(out + at, start ? sum * gain + load(start + at) * share : sum * gain);
    });
  };
  for (int round = 0; round < kRounds; ++round) {  // These are the rounds of Newton-Schulz.
    transpose_block(step, columns, rows, columns, transposed, rows);
    product(step, transposed, columns, rows, 1.0f, nullptr, 0.0f, gram);
    product(gram, gram, rows, rows, kC, gram, kB, polynomial);
    product(polynomial, step, rows, columns, 1.0f, step, kA, next);
    float* const spare = step;
    step = next;
    next = spare;
  }
  for (int at = 0; at < count; at += kLanes)
    store(args.values + at, load(args.values + at) - load(step + at) * args.rate);
}

}  // namespace nht::NHT_TARGET
