// Finds the hits of one tile's rays, and their weights (NHT, equations 2 and 3): the first two stages of cpu/blend.h.
#pragma once

#include "core/surface.h"
#include "cpu/cull.h"
#include "cpu/tile.h"

namespace nht::NHT_TARGET {

constexpr int kBatchPairs = 32;
constexpr int kBatchVisits = 40;  // A batch ends once its primitives reach this many blocks.
constexpr int kMaxVisits = kBatchVisits + kTileBlocks;
constexpr int kVisitsInStep = 4 / kBlockRegisters;

// The hits of a batch of primitives, each of which has a place in it. A visit is one primitive in one block.
struct HitBatch {
  // One more visit follows the last. It has no weight, and fills up the last hits that go in step.
  struct Visit {
    Block weight;
    Vec3<Block> coordinates;
  } visits[kMaxVisits + 1];
  // Each is kTileBlocks times the visit's place, plus its block.
  uint16_t codes[kMaxVisits + kTileBlocks];
  // A hit is kTilePixels times its visit, plus its pixel's slot in the tile.
  uint16_t hits[(kMaxVisits + 2) * kBlockPixels];
  int hit_count;
  // These are the numbers of the visits with a hit.
  uint8_t hit_visits[kMaxVisits + 1];
  int hit_visit_count;
  // These are the primitives with a hit, where the hits of each end, and their places.
  cpu::BlendedPair pairs[kBatchPairs + 1];
  uint8_t places[kBatchPairs + 1];
  int pair_count;

  NHT_FN int place_of(int visit) const { return codes[visit] / kTileBlocks; }
  NHT_FN int block_of(int visit) const { return codes[visit] % kTileBlocks; }

  // Returns where a hit's weight is. Its coordinates follow, each kBlockPixels floats further on.
  NHT_FN const float* values_of(unsigned hit) const {
    return reinterpret_cast<const float*>(visits + hit / kTilePixels) + hit % kBlockPixels;
  }
};

// What these stages keep of each pixel.
struct RayState {
  Block transmittance[kTileBlocks];
  Block accumulation[kTileBlocks];
  Surface<Block> surface[kTileBlocks];

  RayState(const Tile& tile, bool with_surface) {
    for (int block = 0; block < kTileBlocks; ++block) {
      transmittance[block] = tile.first_transmittance(block);
      accumulation[block] = 0.0f;
      if (with_surface) surface[block] = {0.0f, {0.0f, 0.0f, 0.0f}, 0.0f};
    }
  }

  NHT_FN Children highest_transmittance() const {
    Simd most[kTileBlocks];
    for (int block = 0; block < kTileBlocks; ++block) {
      most[block] = transmittance[block][0];
      for (int k = 1; k < kBlockRegisters; ++k) most[block] = max(most[block], transmittance[block][k]);
    }
    return Children::of([&](int k) NHT_INLINE { return max_each(most + k * kLanes); });
  }
};

// Finds a batch's hits from `pair` on. Returns the next pair, which is `end` once every ray has ended.
// Each loop is kept short, because the processor overlaps a loop's turns only if their chains of operations are.
template <class Primitive, class Tracer>
NHT_NOINLINE int64_t find_hits(const Frame& frame, int index, const Tile& tile, int64_t pair, int64_t end,
                               bool with_surface, RayState& rays, HitBatch& batch) {
  constexpr int kAhead = 24;
  const float min_weight = frame.min_weight;
  const int32_t* const primitives = frame.primitive_from_pair + pair;
  const auto record = [shapes = frame.shapes, outlines = frame.outlines, primitives](int i)
                          NHT_INLINE { return &Tracer::at(shapes, outlines, primitives[i]); };
  const int feature_count = frame.vertices * frame.latents;
  batch.pair_count = 0;
  const Occlusion occlusion(min_weight, rays.highest_transmittance());
  if (occlusion.closed()) return end;

  const Cone<Children> blocks = children_of(frame.tree, index);
  int visit_count = 0, taken = 0;
  for (; taken < kBatchPairs && visit_count < kBatchVisits && pair + taken < end; ++taken) {
    if (pair + taken + kAhead < end) prefetch_ends(record(taken + kAhead), sizeof(typename Tracer::Record));
    const uint32_t reached = occlusion.blocks_in_reach<Tracer>(*record(taken), blocks);
    visit_count += list_bits(reached, taken * kTileBlocks, batch.codes + visit_count);
  }

  Block distances[kMaxVisits];
  Block exponents[kMaxVisits + kVisitsInStep];
  for (int visit = 0; visit < visit_count; ++visit) {
    const int place = batch.place_of(visit);
    const Traced<Block> traced = Tracer::trace(*record(place), tile.ray(batch.block_of(visit)));
    batch.visits[visit] = {traced.peak, traced.coordinates};
    exponents[visit] = traced.exponent;
    distances[visit] = traced.distance;
    if (with_surface) prefetch(&shape_at<Primitive>(frame.shapes, primitives[place]).normal);
    prefetch_ends(frame.features + int64_t(primitives[place]) * feature_count, feature_count * sizeof(float));
  }
  if constexpr (Tracer::kLeavesExponent) {
    for (int k = 0; k < kVisitsInStep; ++k) exponents[visit_count + k] = 0.0f;
    for (int visit = 0; visit < visit_count; visit += kVisitsInStep) {
      float* const values = reinterpret_cast<float*>(exponents + visit);
      using Step = Pack<kVisitsInStep * kBlockRegisters>;
      const Step powers = exp2_in_range(Step::of([&](int k) NHT_INLINE { return load(values + k * kLanes); }));
      NHT_UNROLL
      for (int k = 0; k < kVisitsInStep * kBlockRegisters; ++k) store(values + k * kLanes, powers[k]);
    }
  }

  int hit_count = 0, hit_visit_count = 0;
  int ends[kBatchPairs] = {};
  for (int visit = 0; visit < visit_count; ++visit) {
    const int place = batch.place_of(visit), block = batch.block_of(visit);
    Block alpha = batch.visits[visit].weight;
    if constexpr (Tracer::kLeavesExponent) alpha = min(alpha * exponents[visit], Block(kMaxAlpha));
    const Block weight = composite(alpha, min_weight, rays.transmittance[block]);
    batch.visits[visit].weight = weight;
    rays.accumulation[block] = rays.accumulation[block] + weight;
    if (with_surface) {
      typename Primitive::template Hit<Block> hit;
      hit.distance = distances[visit];
      const auto& shape = shape_at<Primitive>(frame.shapes, primitives[place]);
      const Block share = frame.median ? median_weight(1.0f - (rays.accumulation[block] - weight), weight) : weight;
      add_surface<Primitive>(shape, tile.ray(block).direction, hit, share, rays.surface[block]);
    }
    const uint32_t is_hit = bits(weight > 0.0f);
    hit_count += list_bits(is_hit, visit * kTilePixels + block * kBlockPixels, batch.hits + hit_count);
    ends[place] = hit_count;
    batch.hit_visits[hit_visit_count] = uint8_t(visit);
    hit_visit_count += is_hit != 0;
  }

  int pair_count = 0;
  for (int place = 0, last_end = 0; place < taken; ++place) {
    batch.pairs[pair_count] = {primitives[place], ends[place]};
    batch.places[pair_count] = uint8_t(place);
    pair_count += ends[place] > last_end;
    last_end = ends[place] > last_end ? ends[place] : last_end;
  }
  batch.visits[visit_count] = {0.0f, {0.0f, 0.0f, 0.0f}};
  batch.codes[visit_count] = uint16_t(batch.places[0] * kTileBlocks);
  list_bits(0xFFFF, visit_count * kTilePixels, batch.hits + hit_count);
  batch.hit_count = hit_count;
  batch.hit_visit_count = hit_visit_count;
  batch.pair_count = pair_count;
  return pair + taken;
}

}  // namespace nht::NHT_TARGET
