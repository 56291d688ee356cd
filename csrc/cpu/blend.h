// Blends one tile. The sum is the one inside NHT's rendering equation (equation 3).
//
// The tile's list is taken a few primitives at a time, in three stages with other things in the lanes:
// 1. blocks, to find those that each primitive may reach;
// 2. the pixels of a block, to find the hits and their weights;
// 3. the latents of a hit, to add its texture to its pixel.
// A stage hands the next a list with no gaps, so that there are few branches to mispredict and few idle lanes.
#pragma once

#include "core/surface.h"
#include "cpu/cull.h"
#include "cpu/latents.h"
#include "cpu/tile.h"

namespace nht::NHT_TARGET {

constexpr int kBatchPairs = 24;
constexpr int kBatchVisits = 32;  // A batch ends once its primitives reach this many blocks.
constexpr int kMaxVisits = kBatchVisits + kTileBlocks;

// The hits of a batch of primitives. A visit is one primitive in one block.
struct HitBatch {
  struct Visit {
    Block weight;
    Vec3<Block> coordinates;
  } visits[kMaxVisits];
  // A hit is kTilePixels times its visit, plus its pixel's slot in the tile.
  uint16_t hits[(kMaxVisits + 1) * kBlockPixels];
  // These are the primitives with a hit, and where the hits of each end.
  cpu::BlendedPair pairs[kBatchPairs + 1];
  int pair_count;

  // Returns where a hit's weight is. Its coordinates follow, each kBlockPixels floats further on.
  NHT_FN const float* values_of(unsigned hit) const {
    return reinterpret_cast<const float*>(visits + hit / kTilePixels) + hit % kBlockPixels;
  }
};

constexpr float kNoWeight = 0.0f;

// What the first two stages keep of each pixel.
struct RayState {
  Block transmittance[kTileBlocks];
  Block accumulation[kTileBlocks];
  Surface<Block> surface[kTileBlocks];

  explicit RayState(const Tile& tile) {
    for (int block = 0; block < kTileBlocks; ++block) {
      transmittance[block] = tile.first_transmittance(block);
      accumulation[block] = 0.0f;
      surface[block] = {0.0f, {0.0f, 0.0f, 0.0f}, 0.0f};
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

// Runs the first two stages from `pair` on. Returns the next pair, which is `end` once every ray has ended.
template <class Primitive, class Tracer>
NHT_NOINLINE int64_t find_hits(const Frame& frame, int index, const Tile& tile, int64_t pair, int64_t end,
                               bool with_surface, RayState& rays, HitBatch& batch) {
  constexpr int kAhead = 8;
  const float min_weight = frame.min_weight;
  const int32_t* const primitives = frame.primitive_from_pair + pair;
  const auto record = [shapes = frame.shapes, outlines = frame.outlines, primitives](int i)
                          NHT_INLINE { return &Tracer::at(shapes, outlines, primitives[i]); };
  const int feature_count = frame.vertices * frame.latents;
  batch.pair_count = 0;
  const Occlusion occlusion(min_weight, rays.highest_transmittance());
  if (occlusion.closed()) return end;

  const Cone<Children> blocks = children_of(frame.tree, index);
  uint16_t visits[kMaxVisits + kTileBlocks];  // A visit is kTileBlocks times its place in the batch, plus its block.
  int visit_count = 0, taken = 0;
  for (; taken < kBatchPairs && visit_count < kBatchVisits && pair + taken < end; ++taken) {
    if (pair + taken + kAhead < end) prefetch_ends(record(taken + kAhead), sizeof(typename Tracer::Record));
    const uint32_t reached = occlusion.blocks_in_reach<Tracer>(*record(taken), blocks);
    visit_count += list_bits(reached, taken * kTileBlocks, visits + visit_count);
  }

  // This is two loops, because the processor overlaps the turns of a loop only if their chains of operations are short.
  Block distances[kMaxVisits];
  for (int visit = 0; visit < visit_count; ++visit) {
    const int place = visits[visit] / kTileBlocks, block = visits[visit] % kTileBlocks;
    typename Primitive::template Hit<Block> hit;
    batch.visits[visit].coordinates = Tracer::intersect(*record(place), tile.ray(block), hit);
    batch.visits[visit].weight = hit.alpha;
    distances[visit] = hit.distance;
    if (with_surface) prefetch(&shape_at<Primitive>(frame.shapes, primitives[place]).normal);
    prefetch_ends(frame.features + int64_t(primitives[place]) * feature_count, feature_count * sizeof(float));
  }

  int hit_count = 0;
  int ends[kBatchPairs] = {};
  for (int visit = 0; visit < visit_count; ++visit) {
    const int place = visits[visit] / kTileBlocks, block = visits[visit] % kTileBlocks;
    const Block weight = composite(batch.visits[visit].weight, min_weight, rays.transmittance[block]);
    batch.visits[visit].weight = weight;
    rays.accumulation[block] = rays.accumulation[block] + weight;
    if (with_surface) {
      typename Primitive::template Hit<Block> hit;
      hit.distance = distances[visit];
      const auto& shape = shape_at<Primitive>(frame.shapes, primitives[place]);
      const Block share = frame.median ? median_weight(1.0f - (rays.accumulation[block] - weight), weight) : weight;
      add_surface<Primitive>(shape, tile.ray(block).direction, hit, share, rays.surface[block]);
    }
    hit_count += list_bits(bits(weight > 0.0f), visit * kTilePixels + block * kBlockPixels, batch.hits + hit_count);
    ends[place] = hit_count;
  }

  int pair_count = 0;
  for (int place = 0, last_end = 0; place < taken; ++place) {
    batch.pairs[pair_count] = {primitives[place], ends[place]};
    pair_count += ends[place] > last_end;
    last_end = ends[place] > last_end ? ends[place] : last_end;
  }
  batch.pair_count = pair_count;
  return pair + taken;
}

// The third stage, for kWhole registers of latents from the `first` one on, and for the shared tail if kTail is set.
template <class Primitive, class Encode, int kWhole, bool kTail>
NHT_NOINLINE void add_textures(const Frame& frame, const HitBatch& batch, int first, int stride,
                               float* __restrict pixels) {
  constexpr int kCount = kWhole + kTail;
  using Latents = NHT_TARGET::Latents<Primitive, Encode, kWhole, kTail>;
  using L = Pack<kCount>;
  const Encoding encoding = frame.encoding;
  pixels += first * kLanes * Encode::kChannels;
  for (int i = 0, hit = 0; i < batch.pair_count; ++i) {
    const int64_t primitive = batch.pairs[i].primitive;
    const float* const features = frame.features + primitive * Latents::kVertices * frame.latents;
    auto values = Latents::at_vertices(features, frame.latents, first * kLanes);
    L gains = 1.0f;
    if (frame.filtered) gains = Latents::Texture::filter(shape_at<Primitive>(frame.shapes, primitive), values);
    Latents latents(values);
    if (std::is_same_v<Primitive, Gaussian> && frame.outlines) {
      latents.slopes = OutlineTracer::at(frame.shapes, frame.outlines, primitive).to_whitened * latents.slopes;
    }

    // Two hits go in step, to keep the processor's units busy. An odd one is taken twice, once with no weight.
    const int end = batch.pairs[i].end;
    for (; hit < end; hit += 2) {
      const int is_pair = hit + 1 < end;
      const unsigned codes[2] = {batch.hits[hit], batch.hits[hit + is_pair]};
      const float* const found[2] = {batch.values_of(codes[0]), batch.values_of(codes[1])};
      const float* const weights[2] = {found[0], is_pair ? found[1] : &kNoWeight};
      L at_hits[2];
      NHT_UNROLL
      for (int h = 0; h < 2; ++h) {
        at_hits[h] = latents.at(found[h][kBlockPixels], found[h][2 * kBlockPixels], found[h][3 * kBlockPixels]);
      }
      const auto encoded = Latents::encode(encoding, joined(at_hits[0], at_hits[1]));
      NHT_UNROLL
      for (int h = 0; h < 2; ++h) {
        const L shares = gains * *weights[h];
        float* sums = pixels + codes[h] % kTilePixels * stride;
        NHT_UNROLL
        for (int k = 0; k < kCount; ++k) {
          NHT_UNROLL
          for (int channel = k < kWhole ? 0 : 1; channel < Encode::kChannels; ++channel, sums += kLanes) {
            store(sums, load(sums) + shares[k] * encoded.value[channel][h * kCount + k]);
          }
        }
      }
    }
    hit = end;
  }
}

// Writes all of `out` but the harmonics, which go to take(channel, plane).
template <class Primitive, class Take>
void blend_tile(const Frame& frame, int index, const Tile& tile, const Blended<float>& out, cpu::HitRecorder* recorder,
                float* scratch, Take take) {
  const PixelLayout layout = PixelLayout::of(frame);
  memset(scratch, 0, sizeof(float) * kTilePixels * layout.floats());
  RayState rays(tile);
  HitBatch batch;

  const int64_t end = frame.first_pair_from_tile[index + 1];
  for (int64_t pair = frame.first_pair_from_tile[index]; pair < end;) {
    pair = with_tracer<Primitive>(frame.outlines, [&](auto tracer) {
      return find_hits<Primitive, decltype(tracer)>(frame, index, tile, pair, end, out.surface, rays, batch);
    });
    if (batch.pair_count == 0) continue;
    if (recorder) cpu::record_hits(*recorder, batch.pairs, batch.pair_count, batch.hits);
    with_encoding(frame.encoding, [&](auto encode) {
      using Encode = decltype(encode);
      for_register_groups<Encode>(layout, [&](auto whole, auto tail, int first) {
        add_textures<Primitive, Encode, whole.value, tail.value>(frame, batch, first, layout.floats(), scratch);
      });
    });
  }

  for_planes(layout, scratch, take);
  tile.write(rays.accumulation, 1, out.accumulation);
  if (out.surface) tile.write(rays.surface, kSurfacePlanes, out.surface);
}

template <class Primitive>
void blend_to_image(const Frame& frame, int index, const Blended<float>& out, cpu::HitRecorder* recorder,
                    float* scratch) {
  const Tile tile(frame.rays, index);
  blend_tile<Primitive>(frame, index, tile, out, recorder, scratch, [&](int channel, const float* plane) {
    tile.write(plane, 1, out.harmonics + channel * tile.plane_size());
  });
}

}  // namespace nht::NHT_TARGET
