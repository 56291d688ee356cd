// The blend backward pass of one tile. The forward pass has kept which pixels each primitive hit, at a byte a hit,
// so nothing is culled or tested again. A few primitives at a time go through these stages, front to back:
// 1. with a primitive's hits in the lanes, find their alphas and coordinates again;
// 2. one hit at a time, find its weight;
// 3. with a hit's latents in the lanes, find the gradient by the features, the weight and the coordinates;
// 4. one hit at a time, find what lies behind it;
// 5. with a primitive's hits in the lanes, find the blend gradient (core/composite.h) and the gradient by its shape.
#pragma once

#include "core/setup.h"
#include "core/surface.h"
#include "cpu/latents.h"

namespace nht::NHT_TARGET {

// The gradient of the loss by what a tile's pixels hold, apart from their harmonics. Each array is by slot.
struct PixelGradients {
  float directions[kTilePixels][kQuad];  // The fourth float is the gradient by the accumulation.
  float origins[kTilePixels][kQuad];     // The fourth float is the gradient by the squared distance.
  float v_surface[kTilePixels][kQuad];   // These are the gradients by the normal and the distance.
  alignas(64) float transmittance[kTilePixels];
  alignas(64) float behind[kTilePixels];
  alignas(64) float errors[kTilePixels];
  bool has_origins, has_surface;

  // Also fills `v_harmonics` [kTilePixels, layout.floats()].
  PixelGradients(const Frame& frame, int index, const BlendBackwardArgs& args, const PixelLayout& layout,
                 float* v_harmonics)
      : has_origins(frame.rays.origins), has_surface(args.v_out.surface) {
    const Tile tile(frame.rays, index);
    for (int slot = 0; slot < kTilePixels; ++slot) transmittance[slot] = 1.0f;
    memset(behind, 0, sizeof behind);
    memset(errors, 0, sizeof errors);
    if (args.errors) tile.read(args.errors, 1, errors);
    const auto read_gradient = [&](const float* image, const float* v_image, int plane, float* v_values) {
      alignas(64) float values[kTilePixels];
      tile.read(image + plane * tile.plane_size(), 1, values);
      tile.read(v_image + plane * tile.plane_size(), 1, v_values);
      for (int at = 0; at < kTilePixels; at += kLanes) {
        store(behind + at, load(behind + at) + load(values + at) * load(v_values + at));
      }
    };
    from_planes(layout, v_harmonics, [&](int channel, float* plane) {
      read_gradient(args.out.harmonics, args.v_out.harmonics, channel, plane);
    });

    alignas(64) float v_accumulation[kTilePixels];
    alignas(64) float v_planes[kSurfacePlanes][kTilePixels] = {};
    read_gradient(args.out.accumulation, args.v_out.accumulation, 0, v_accumulation);
    for (int plane = 0; has_surface && plane < kSurfacePlanes; ++plane) {
      read_gradient(args.out.surface, args.v_out.surface, plane, v_planes[plane]);
    }
    for (int at = 0; at < kTilePixels; at += kLanes) {
      const Ray<Block> ray = tile.ray(at / kBlockPixels);
      const auto part = [k = at % kBlockPixels / kLanes](const Vec3<Block>& v) { return vec3(v.x[k], v.y[k], v.z[k]); };
      const auto in = [at](float (*quads)[kQuad]) { return [=](int lane) NHT_INLINE { return quads[at + lane]; }; };
      scatter_quads({part(ray.direction), load(v_accumulation + at)}, in(directions));
      if (!has_origins && !has_surface) continue;
      scatter_quads({part(has_origins ? ray.origin : ray.direction), load(v_planes[4] + at)}, in(origins));
      const Vec3<Simd> v_normal{load(v_planes[1] + at), load(v_planes[2] + at), load(v_planes[3] + at)};
      scatter_quads({v_normal, load(v_planes[0] + at)}, in(v_surface));
    }
  }

  NHT_FN Surface<Simd> surface_at(const uint8_t* slots) const {
    const Quads most = gather(v_surface, slots);
    return {most.w, most.xyz, gather(origins, slots).w};
  }

  static NHT_FN Quads gather(const float (*quads)[kQuad], const uint8_t* slots) {
    return gather_quads([=](int lane) NHT_INLINE { return quads[slots[lane]]; });
  }
};

// The gradient by each of a tile's rays, summed over its hits.
class RayGradients {
 public:
  void clear() { memset(sums_, 0, sizeof sums_); }

  // Adds the first `count` lanes, each to the ray in its slot.
  NHT_FN void add(const RayGradient<Simd>& v, const uint8_t* slots, int count) {
    float lanes[kLanes][kFloats];
    scatter_quads({v.origin, Simd(0.0f)}, [&](int lane) NHT_INLINE { return lanes[lane]; });
    scatter_quads({v.direction, Simd(0.0f)}, [&](int lane) NHT_INLINE { return lanes[lane] + kQuad; });
    for (int lane = 0; lane < count; ++lane) {
      float* const sum = sums_[slots[lane]];
      for (int i = 0; i < kFloats; ++i) sum[i] += lanes[lane][i];
    }
  }

  void write(const Tile& tile, float* image) const {
    for (int plane = 0; plane < kRayPlanes; ++plane) {
      float values[kTilePixels];
      for (int slot = 0; slot < kTilePixels; ++slot) values[slot] = sums_[slot][plane / 3 * kQuad + plane % 3];
      tile.write(values, 1, image + plane * tile.plane_size());
    }
  }

 private:
  static constexpr int kFloats = 2 * kQuad;
  alignas(64) float sums_[kTilePixels][kFloats];
};

// A few primitives' hits, in the order of the forward pass. Registers that are stored or loaded at a primitive's last
// hits reach into those of the next, which is why the arrays have room for one more.
struct BackwardBatch {
  static constexpr int kPairs = 16;
  static constexpr int kHits = 128;  // A batch ends once it has this many hits.
  static constexpr int kRoom = kHits + kTilePixels + kLanes;

  const cpu::BlendedPair* pairs;
  int pair_count;
  int pairs_left;        // The tile has this many from the batch's first on.
  int first_hit;         // This is where the batch starts among the tile's hits.
  const uint8_t* slots;  // These are the batch's own.
  float alpha[kRoom], weight[kRoom], error[kRoom], behind[kRoom];
  float x[kRoom], y[kRoom], z[kRoom];
  float v_weight[kRoom];          // Until the fourth stage, this lacks the part that comes through the harmonics.
  float v_texture[kRoom][kQuad];  // These are the gradients by the coordinates and the weight through the harmonics.

  NHT_FN int end_of(int pair) const { return pairs[pair].end - first_hit; }
};

// The third stage, for some registers of latents from the `first` one on. The registers of a primitive must come
// from last to first, since each store of a row's gradients runs over the start of the next vertex's.
template <class Primitive, class Encode, int kWhole, bool kTail>
NHT_NOINLINE void textures_backward(const Frame& frame, BackwardBatch& batch, int first, bool adds,
                                    const float* v_harmonics, int stride, float* rows, int row_floats) {
  constexpr int kCount = kWhole + kTail;
  using Latents = NHT_TARGET::Latents<Primitive, Encode, kWhole, kTail>;
  using L = Pack<kCount>;
  constexpr int kVertices = Latents::kVertices;
  constexpr int kAtOnce = 32;
  constexpr int kHitShapeFloats = 16;  // Finding a hit reads about this many of a shape's first floats.
  const Encoding encoding = frame.encoding;
  const uint8_t* const slots = batch.slots;
  [[maybe_unused]] const Simd tail_signs = keep_first(2.0f, kLanes / 2) - 1.0f;
  v_harmonics += first * kLanes * Encode::kChannels;
  for (int i = 0, hit = 0; i < batch.pair_count; ++i, rows += row_floats) {
    const float* const features = frame.features + int64_t(batch.pairs[i].primitive) * kVertices * frame.latents;
    if (const int ahead = i + batch.pair_count; ahead < batch.pairs_left) {  // The next batch will need these.
      const int64_t next = batch.pairs[ahead].primitive;
      prefetch_ends(frame.features + next * kVertices * frame.latents, sizeof(float) * kVertices * frame.latents);
      prefetch_ends(&shape_at<Primitive>(frame.shapes, next), sizeof(float) * kHitShapeFloats);
    }
    const Latents latents(Latents::at_vertices(features, frame.latents, first * kLanes));
    L v_base = 0.0f;
    Vec3<L> v_slopes{0.0f, 0.0f, 0.0f};
    // This is two loops, so that each keeps its constants in registers and has short chains of operations.
    const int end = batch.end_of(i);
    while (hit < end) {
      const int count = end - hit < kAtOnce ? end - hit : kAtOnce;
      Encoded<L, Encode::kChannels> encoded[kAtOnce];
      for (int h = 0; h < count; h += 2) {
        const auto at = [&](int j) NHT_INLINE { return latents.at(batch.x[j], batch.y[j], batch.z[j]); };
        const auto both = Latents::encode(encoding, joined(at(hit + h), at(hit + h + 1)));
        NHT_UNROLL
        for (int j = 0; j < 2 * Encode::kChannels; ++j) {
          const int which = j / Encode::kChannels, c = j % Encode::kChannels;
          const auto half = [&](const Pack<2 * kCount>& all)
                                NHT_INLINE { return L::of([&](int k) NHT_INLINE { return all[which * kCount + k]; }); };
          // The tail needs no sine.
          for (int k = 0; k < (c == 0 ? kWhole : kCount); ++k)
            encoded[h + which].value[c].raw[k] = half(both.value[c]).raw[k];
          if constexpr (!Latents::kPhases) encoded[h + which].slope[c] = half(both.slope[c]);
        }
      }
      for (int h = 0; h < count; ++h, ++hit) {
        const float* const v_pixel = v_harmonics + slots[hit] * stride;
        const Encoded<L, Encode::kChannels>& own = encoded[h];
        Simd v_weight = 0.0f;
        const L v_latent = batch.weight[hit] * L::of([&](int k) NHT_INLINE {
                             const float* const v = v_pixel + k * Encode::kChannels * kLanes;
                             if constexpr (!Latents::kPhases) {
                               v_weight = v_weight + own.value[0][k] * load(v);
                               return own.slope[0][k] * load(v);
                             } else if (k < kWhole) {
                               v_weight = v_weight + own.value[0][k] * load(v) + own.value[1][k] * load(v + kLanes);
                               return own.value[1][k] * load(v) - own.value[0][k] * load(v + kLanes);
                             } else {  // Each half of the tail has its own part of a latent's gradient.
                               v_weight = v_weight + own.value[1][k] * load(v);
                               return swap_halves(own.value[1][k]) * load(v) * tail_signs;
                             }
                           });
        v_base = v_base + v_latent;
        v_slopes = v_slopes + vec3(batch.x[hit], batch.y[hit], batch.z[hit]) * v_latent;

        const Vec3<L> v_point = latents.slopes * v_latent;
        float* const sums = batch.v_texture[hit];
        float before[kQuad];
        memcpy(before, sums, sizeof before);
        store_sums(sums, sum_registers(v_point.x), sum_registers(v_point.y), sum_registers(v_point.z), v_weight);
        for (int j = 0; adds && j < kQuad; ++j) sums[j] += before[j];
      }
    }
    const auto v_values = Latents::Texture::weights(v_slopes, v_base);
    for (int k = kCount - 1; k >= 0; --k) {
      for (int vertex = 0; vertex < kVertices; ++vertex) {
        const Simd v_value = v_values.of[vertex][k];
        store(rows + vertex * frame.latents + (first + k) * kLanes,
              k < kWhole ? v_value : v_value + swap_halves(v_value));
      }
    }
  }
}

// The first and the last stage. Between them, this keeps the hits of the batch.
template <class Primitive>
class ShapeStages {
 public:
  NHT_NOINLINE void intersect(const Frame& frame, const PixelGradients& pixels, BackwardBatch& batch) {
    Hit* hit = hits_;
    for (int i = 0, at = 0; i < batch.pair_count; at = batch.end_of(i++)) {
      const Shape& shape = shape_at<Primitive>(frame.shapes, batch.pairs[i].primitive);
      for (const int end = batch.end_of(i); at < end; at += kLanes, ++hit) {
        const Quads rays = PixelGradients::gather(pixels.directions, batch.slots + at);
        const Vec3<Simd> direction = keep(first_lanes(end - at), rays.xyz);  // A ray with no direction hits nothing.
        const Vec3<Simd> origin =
            pixels.has_origins ? PixelGradients::gather(pixels.origins, batch.slots + at).xyz : direction;
        Primitive::intersect(shape, Ray<Simd>{direction, origin, pixels.has_origins}, *hit);
        const Vec3<Simd> point = Primitive::point(*hit);
        store(batch.alpha + at, hit->alpha);
        store(batch.x + at, point.x);
        store(batch.y + at, point.y);
        store(batch.z + at, point.z);
        Simd v_weight = rays.w;
        if (pixels.has_surface) {
          typename Primitive::template Gradient<Simd> unused{};
          add_surface_backward<Primitive>(shape, direction, *hit, Simd(0.0f), pixels.surface_at(batch.slots + at),
                                          v_weight, unused);
        }
        store(batch.v_weight + at, v_weight);
      }
    }
  }

  // Writes each primitive's GradientAndStats at `rows`. `point_unit` is that of the gradients in v_texture.
  // `v_rays` may be null.
  NHT_NOINLINE void backward(const Frame& frame, const PixelGradients& pixels, const BackwardBatch& batch,
                             float point_unit, float* rows, int row_floats, RayGradients* v_rays) const {
    constexpr int kSums = kGradientAndStatsFloats<Primitive>;
    const Hit* hit = hits_;
    for (int i = 0, at = 0; i < batch.pair_count; at = batch.end_of(i++), rows += row_floats) {
      const Shape& shape = shape_at<Primitive>(frame.shapes, batch.pairs[i].primitive);
      GradientAndStats<Primitive, Simd> sums = {};
      for (const int end = batch.end_of(i); at < end; at += kLanes, ++hit) {
        const auto is_own = first_lanes(end - at);
        const auto own = [&](const float* values) NHT_INLINE { return select(is_own, load(values + at), Simd(0.0f)); };
        const Simd weight = own(batch.weight);
        sums.weight = sums.weight + weight;
        sums.error = sums.error + own(batch.error);
        Simd v_distance = 0.0f;
        if (pixels.has_surface) {
          const Vec3<Simd> direction = PixelGradients::gather(pixels.directions, batch.slots + at).xyz;
          Simd unused = 0.0f;
          v_distance = add_surface_backward<Primitive>(shape, direction, *hit, weight,
                                                       pixels.surface_at(batch.slots + at), unused, sums.v_shape);
        }
        const Quads v_texture = gather_quads([&](int lane) NHT_INLINE { return batch.v_texture[at + lane]; });
        const Vec3<Simd> v_point = keep(is_own, v_texture.xyz) * (1.0f / point_unit);
        Simd behind = load(batch.behind + at);
        const Simd v_log_alpha = composite_backward(hit->alpha, weight, load(batch.v_weight + at), behind);
        Primitive::intersect_backward(*hit, v_log_alpha, v_point, v_distance, sums.v_shape);
        if (v_rays) {
          typename Primitive::template Gradient<Simd> v_hit{};
          Primitive::intersect_backward(*hit, v_log_alpha, v_point, v_distance, v_hit);
          const int count = end - at < kLanes ? end - at : kLanes;
          v_rays->add(Primitive::ray_backward(shape, *hit, v_hit), batch.slots + at, count);
        }
      }
      const Simd* const lanes = reinterpret_cast<const Simd*>(&sums);
      NHT_UNROLL
      for (int j = 0; j < kSums; j += kQuad) {
        const auto sum = [&](int k) NHT_INLINE { return j + k < kSums ? lanes[j + k] : Simd(0.0f); };
        store_sums(rows + j, sum(0), sum(1), sum(2), sum(3));
      }
    }
  }

 private:
  using Shape = typename Primitive::Shape;
  using Hit = typename Primitive::template Hit<Simd>;
  Hit hits_[BackwardBatch::kPairs + BackwardBatch::kRoom / kLanes];
};

// Writes a row of gradients for each of the tile's blended pairs, as cpu/kernels.h describes.
template <class Primitive>
void blend_tile_backward(const Frame& frame, int index, const BlendBackwardArgs& args, const cpu::TileHits& hits,
                         float* rows, float* scratch) {
  static_assert(kGradientAndStatsFloats<Primitive> >= kLanes, "A row's features are stored in whole registers.");
  const int feature_count = frame.vertices * frame.latents;
  const int row_floats = cpu::row_floats(feature_count, kGradientAndStatsFloats<Primitive>);
  const float point_unit = frame.encoding == Encoding::kSinCos ? kPhasePerRadian : 1.0f;
  const PixelLayout layout = PixelLayout::of(frame);
  PixelGradients pixels(frame, index, args, layout, scratch);
  ShapeStages<Primitive> shapes;
  BackwardBatch batch{};
  RayGradients v_rays;
  if (args.v_rays) v_rays.clear();

  for (int first = 0; first < hits.pair_count; first += batch.pair_count, rows += batch.pair_count * row_floats) {
    batch.pairs = hits.pairs + first;
    batch.first_hit = first == 0 ? 0 : hits.pairs[first - 1].end;
    batch.slots = hits.slots + batch.first_hit;
    int count = 0, hit_count = 0;
    while (first + count < hits.pair_count && count < BackwardBatch::kPairs && hit_count < BackwardBatch::kHits) {
      hit_count = batch.end_of(count++);
    }
    batch.pairs_left = hits.pair_count - first;
    batch.pair_count = count;

    shapes.intersect(frame, pixels, batch);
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
        textures_backward<Primitive, Encode, whole.value, tail.value>(frame, batch, lead, adds, scratch,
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
    shapes.backward(frame, pixels, batch, point_unit, rows + feature_count, row_floats,
                    args.v_rays ? &v_rays : nullptr);
  }
  if (args.v_rays) v_rays.write(Tile(frame.rays, index), args.v_rays);
}

// Adds each row to the gradients of its primitive. The first row that a primitive gets replaces them.
template <class Primitive>
void add_rows(const BlendBackwardArgs& args, int feature_count, const float* rows, const cpu::OwnedRow* owned,
              int64_t count, uint8_t* has_row) {
  constexpr int kSumFloats = kGradientAndStatsFloats<Primitive>;
  constexpr int kAhead = 6;
  const int row_floats = cpu::row_floats(feature_count, kSumFloats);
  for (int64_t i = 0; i < count; ++i) {
    if (i + kAhead < count) {
      const cpu::OwnedRow next = owned[i + kAhead];
      prefetch_ends(args.v_features + int64_t(next.primitive) * feature_count, feature_count * sizeof(float));
      prefetch_ends(args.gradients_and_stats + int64_t(next.primitive) * kSumFloats, kSumFloats * sizeof(float));
    }
    const int64_t primitive = owned[i].primitive;
    const float* const row = rows + int64_t(owned[i].row) * row_floats;
    const float kept = has_row[primitive];
    has_row[primitive] = 1;
    const auto add = [kept](const float* from, int floats, float* to) NHT_INLINE {
      for_lanes(floats, [&](auto zero, int64_t at) NHT_INLINE {
        using L = decltype(zero);
        store(to + at, select(L(kept) > 0.0f, load<L>(to + at), zero) + load<L>(from + at));
      });
    };
    add(row, feature_count, args.v_features + primitive * feature_count);
    add(row + feature_count, kSumFloats, args.gradients_and_stats + primitive * kSumFloats);
  }
}

}  // namespace nht::NHT_TARGET
