// The blend backward pass of one tile. The forward pass has kept which pixels each primitive hit, at a byte a hit,
// so nothing is culled or tested again. A few primitives at a time go through these stages, front to back:
// 1. with hits in the lanes, find their alphas and coordinates again;
// 2. one hit at a time, find its weight;
// 3. with a hit's latents in the lanes, find the gradient by the features, the weight and the coordinates;
// 4. one hit at a time, find what lies behind it;
// 5. with hits in the lanes, find the blend gradient (core/composite.h) and the gradient by its shape.
#pragma once

#include "cpu/shapes_backward.h"
#include "cpu/textures_backward.h"

namespace nht::NHT_TARGET {

// Writes a row of gradients for each of the tile's blended pairs, as cpu/kernels.h describes.
template <class Primitive>
NHT_NOINLINE void hits_backward(const Frame& frame, const Tile& tile, PixelGradients& pixels, const cpu::TileHits& hits,
                                const float* v_harmonics, float* rows, float* v_ray_image) {
  static_assert(kGradientAndStatsFloats<Primitive> >= kLanes, "A row's features are stored in whole registers.");
  const int feature_count = frame.vertices * frame.latents;
  const int row_floats = cpu::row_floats(feature_count, kGradientAndStatsFloats<Primitive>);
  const float point_unit = frame.encoding == Encoding::kSinCos ? kPhasePerRadian : 1.0f;
  const PixelLayout layout = PixelLayout::of(frame);
  ShapeStages<Primitive> shapes;
  [[maybe_unused]] MixedShapeStages mixed;
  BackwardBatch batch{};
  RayGradients v_rays;
  if (v_ray_image) v_rays.clear();

  for (int first = 0; first < hits.pair_count; first += batch.pair_count, rows += batch.pair_count * row_floats) {
    batch.start(hits, first);
    const int hit_count = batch.hit_count;
    const auto with_stages = [&](auto visit) {
      if constexpr (std::is_same_v<Primitive, Gaussian> && MixedShapeStages::kExists) {
        if (MixedShapeStages::suit(batch)) return visit(mixed);
      }
      visit(shapes);
    };

    with_stages([&](auto& stages) { stages.intersect(frame, pixels, batch); });
    for (int ahead = batch.pair_count; ahead < 2 * batch.pair_count && ahead < batch.pairs_left; ++ahead) {
      constexpr int kHitShapeFloats = 20;  // Finding a hit reads about this many of a shape's first floats.
      const int64_t next = batch.pairs[ahead].primitive;
      prefetch_ends(frame.features + next * feature_count, sizeof(float) * feature_count);
      prefetch_ends(&shape_at<Primitive>(frame.shapes, next), sizeof(float) * kHitShapeFloats);
      for (int at = 0; at < row_floats; at += kLineFloats) prefetch_to_write(rows + ahead * row_floats + at);
    }
    for (int hit = 0; hit < hit_count; ++hit) {
      const int slot = batch.slots[hit];
      const float weight = batch.alpha[hit] * pixels.transmittance[slot];
      pixels.transmittance[slot] -= weight;
      batch.weight[hit] = weight;
      batch.error[hit] = weight * pixels.errors[slot];
    }
    with_encoding(frame.encoding, [&](auto encode) {
      using Encode = decltype(encode);
      bool adds = false;
      for_register_groups<Encode>(layout, [&](auto whole, auto tail, int lead) {
        textures_backward<Primitive, Encode, whole.value, tail.value>(frame, batch, lead, adds, v_harmonics,
                                                                      layout.floats(), rows, row_floats);
        adds = true;
      });
    });
    for (int hit = 0; hit < hit_count; ++hit) {
      float& behind = pixels.behind[batch.slots[hit]];
      batch.v_weight[hit] += batch.v_texture[hit][3];
      batch.behind[hit] = behind;
      behind -= batch.weight[hit] * batch.v_weight[hit];
    }
    with_stages([&](auto& stages) {
      stages.backward(frame, pixels, batch, point_unit, rows + feature_count, row_floats,
                      v_ray_image ? &v_rays : nullptr);
    });
  }
  if (v_ray_image) v_rays.write(tile, v_ray_image);
}

template <class Primitive>
void blend_tile_backward(const Frame& frame, int index, const BlendBackwardArgs& args, const cpu::TileHits& hits,
                         float* rows, float* scratch) {
  const Tile tile(frame.rays, index);
  PixelGradients pixels(frame, tile, args, scratch, [&](int channel, float* values, float* v_values) {
    tile.read(args.out.harmonics + channel * tile.plane_size(), 1, values);
    tile.read(args.v_out.harmonics + channel * tile.plane_size(), 1, v_values);
  });
  hits_backward<Primitive>(frame, tile, pixels, hits, scratch, rows, args.v_rays);
}

// This is so far below kMaxFinite that the sums of all of a frame's batches stay below that.
constexpr float kMaxCheckedSum = 1e12f;

// Adds each row to the gradients of its primitive. The first row that a primitive gets replaces them.
template <class Primitive>
bool add_rows(const BlendBackwardArgs& args, int feature_count, const float* rows, const cpu::OwnedRow* owned,
              int64_t count, uint8_t* has_row) {
  constexpr int kSumFloats = kGradientAndStatsFloats<Primitive>;
  constexpr int kAhead = 12;
  const int row_floats = cpu::row_floats(feature_count, kSumFloats);
  Simd sizes = 0.0f;  // No sum is larger than these two together.
  float other_sizes = 0.0f;
  for (int64_t i = 0; i < count; ++i) {
    if (i + kAhead < count) {
      const cpu::OwnedRow next = owned[i + kAhead];
      for (int at = 0; at < row_floats; at += kLineFloats) prefetch(rows + int64_t(next.row) * row_floats + at);
      prefetch_ends(args.v_features + int64_t(next.primitive) * feature_count, feature_count * sizeof(float));
      prefetch_ends(args.gradients_and_stats + int64_t(next.primitive) * kSumFloats, kSumFloats * sizeof(float));
    }
    const int64_t primitive = owned[i].primitive;
    const float* const row = rows + int64_t(owned[i].row) * row_floats;
    const float kept = has_row[primitive];
    has_row[primitive] = 1;
    const auto add = [&](const float* from, int floats, float* to) NHT_INLINE {
      for_lanes(floats, [&](auto zero, int64_t at) NHT_INLINE {
        using L = decltype(zero);
        if constexpr (std::is_same_v<L, float>) {
          other_sizes += abs(from[at]);
        } else {
          sizes = sizes + abs(load(from + at));
        }
        store(to + at, select(L(kept) > 0.0f, load<L>(to + at), zero) + load<L>(from + at));
      });
    };
    add(row, feature_count, args.v_features + primitive * feature_count);
    add(row + feature_count, kSumFloats, args.gradients_and_stats + primitive * kSumFloats);
  }
  return sum_lanes(sizes) + other_sizes <= kMaxCheckedSum;
}

}  // namespace nht::NHT_TARGET
