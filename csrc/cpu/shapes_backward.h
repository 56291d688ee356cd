// The first and the last stage of cpu/blend_backward.h: finding the hits again, and the gradient by the shapes.
#pragma once

#include "core/gaussian.h"
#include "core/setup.h"
#include "cpu/backward_batch.h"

namespace nht::NHT_TARGET {

// The end of the first stage, for a register of hits from `at` on. `v_weight` is the gradient by their accumulation.
template <class Primitive, class Shape, class Hit>
NHT_FN void store_hits(const Shape& shape, Vec3<Simd> direction, const Hit& hit, Simd v_weight,
                       const PixelGradients& pixels, BackwardBatch& batch, int at) {
  const Vec3<Simd> point = Primitive::point(hit);
  store(batch.alpha + at, hit.alpha);
  store(batch.x + at, point.x);
  store(batch.y + at, point.y);
  store(batch.z + at, point.z);
  if (pixels.has_surface) {
    typename Primitive::template Gradient<Simd> unused{};
    add_surface_backward<Primitive>(shape, direction, hit, Simd(0.0f), pixels.surface_at(batch.slots + at), v_weight,
                                    unused);
  }
  store(batch.v_weight + at, v_weight);
}

// The last stage, for `count` hits from `at` on. It adds each to its lane of `sums`. Few steps need `shape()`.
template <class Primitive, class GetShape, class Hit>
NHT_FN void add_hits(GetShape shape, const Hit& hit, const PixelGradients& pixels, const BackwardBatch& batch, int at,
                     int count, float point_unit, GradientAndStats<Primitive, Simd>& sums, RayGradients* v_rays) {
  const auto is_own = first_lanes(count);
  const auto own = [&](const float* values) NHT_INLINE { return select(is_own, load(values + at), Simd(0.0f)); };
  const Simd weight = own(batch.weight);
  sums.weight = sums.weight + weight;
  sums.error = sums.error + own(batch.error);
  Simd v_distance = 0.0f;
  if (pixels.has_surface) {
    const Vec3<Simd> direction = PixelGradients::gather(pixels.directions, batch.slots + at).xyz;
    Simd unused = 0.0f;
    v_distance = add_surface_backward<Primitive>(shape(), direction, hit, weight, pixels.surface_at(batch.slots + at),
                                                 unused, sums.v_shape);
  }
  const Quads v_texture = gather_quads([&](int lane) NHT_INLINE { return batch.v_texture[at + lane]; });
  const Vec3<Simd> v_point = keep(is_own, v_texture.xyz) * (1.0f / point_unit);
  Simd behind = load(batch.behind + at);
  const Simd v_log_alpha = composite_backward(hit.alpha, weight, load(batch.v_weight + at), behind);
  Primitive::intersect_backward(hit, v_log_alpha, v_point, v_distance, sums.v_shape);
  if (v_rays) {
    typename Primitive::template Gradient<Simd> v_hit{};
    Primitive::intersect_backward(hit, v_log_alpha, v_point, v_distance, v_hit);
    v_rays->add(Primitive::ray_backward(shape(), hit, v_hit), batch.slots + at, count);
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
        store_hits<Primitive>(shape, direction, *hit, rays.w, pixels, batch, at);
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
        const int count = end - at < kLanes ? end - at : kLanes;
        add_hits<Primitive>([&]() NHT_INLINE -> const Shape& { return shape; }, *hit, pixels, batch, at, count,
                            point_unit, sums, v_rays);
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

// The same two stages for Gaussians that have few hits each. A register takes the next hits, whichever pairs they are
// of, so none of its lanes is idle. Each lane looks its shape up in a table of the batch's.
class MixedShapeStages {
 public:
  static constexpr bool kExists = 2 * kLanes >= BackwardBatch::kPairs;

  // Tells whether these stages are the faster ones.
  static NHT_FN bool suit(const BackwardBatch& batch) { return batch.hit_count < 3 * kLanes / 2 * batch.pair_count; }

  NHT_NOINLINE void intersect(const Frame& frame, const PixelGradients& pixels, BackwardBatch& batch) {
    fill_table(frame, batch);
    Hit* hit = hits_;
    for (int at = 0; at < batch.hit_count; at += kLanes, ++hit) {
      const Shape shape = shapes_at(batch, at);
      const Quads rays = PixelGradients::gather(pixels.directions, batch.slots + at);
      const Vec3<Simd> direction = keep(first_lanes(batch.hit_count - at), rays.xyz);
      const Vec3<Simd> origin =
          pixels.has_origins ? PixelGradients::gather(pixels.origins, batch.slots + at).xyz : direction;
      Gaussian::intersect(shape, Ray<Simd>{direction, origin, pixels.has_origins}, *hit);
      store_hits<Gaussian>(shape, direction, *hit, rays.w, pixels, batch, at);
    }
  }

  NHT_NOINLINE void backward(const Frame&, const PixelGradients& pixels, const BackwardBatch& batch, float point_unit,
                             float* rows, int row_floats, RayGradients* v_rays) const {
    constexpr int kSums = kGradientAndStatsFloats<Gaussian>;
    constexpr int kRegisters = (kSums + kLanes - 1) / kLanes;
    Simd by_pair[BackwardBatch::kPairs + 1][kRegisters];
    Pack<kRegisters> sums = 0.0f;
    const Hit* hit = hits_;
    for (int at = 0; at < batch.hit_count; at += kLanes, ++hit) {
      GradientAndStats<Gaussian, Simd> own = {};
      const int count = batch.hit_count - at < kLanes ? batch.hit_count - at : kLanes;
      add_hits<Gaussian>([&]() NHT_INLINE { return shapes_at(batch, at); }, *hit, pixels, batch, at, count, point_unit,
                         own, v_rays);

      // A hit's gradients become rows, which are summed for as long as the pair goes on.
      Simd by_hit[kRegisters][kLanes];
      NHT_UNROLL
      for (int k = 0; k < kRegisters; ++k) {
        NHT_UNROLL
        for (int j = 0; j < kLanes; ++j) {
          by_hit[k][j] = k * kLanes + j < kSums ? reinterpret_cast<const Simd*>(&own)[k * kLanes + j] : Simd(0.0f);
        }
        transpose(by_hit[k]);
      }
      NHT_UNROLL
      for (int lane = 0; lane < kLanes; ++lane) {
        sums = keep_all_or_none(sums, uint32_t(batch.goes_on[at + lane])) +
               Pack<kRegisters>::of([&](int k) NHT_INLINE { return by_hit[k][lane]; });
        NHT_UNROLL
        for (int k = 0; k < kRegisters; ++k) by_pair[batch.pair_from_hit[at + lane]][k] = sums[k];
      }
    }
    for (int i = 0; i < batch.pair_count; ++i) memcpy(rows + i * row_floats, by_pair[i], kSums * sizeof(float));
  }

 private:
  using Shape = Gaussian::ShapeOf<Simd>;
  using Hit = Gaussian::Hit<Simd>;
  static constexpr int kFields = 20;  // A hit needs no more than these first floats of a shape.
  static_assert(offsetof(Gaussian::Shape, centre) <= kFields * sizeof(float));

  NHT_FN void fill_table(const Frame& frame, const BackwardBatch& batch) {
    for (int first = 0; first < batch.pair_count; first += kLanes) {
      const float* shapes[kLanes];
      for (int lane = 0; lane < kLanes; ++lane) {
        const int pair = first + lane < batch.pair_count ? first + lane : 0;
        shapes[lane] = frame.shapes + int64_t(batch.pairs[pair].primitive) * kShapeFloats<Gaussian>;
      }
      NHT_UNROLL
      for (int field = 0; field < kFields; field += kQuad) {
        const Quads quads = gather_quads([&](int lane) NHT_INLINE { return shapes[lane] + field; });
        const Simd values[] = {quads.xyz.x, quads.xyz.y, quads.xyz.z, quads.w};
        for (int j = 0; j < kQuad; ++j) store(table_[field + j] + first, values[j]);
      }
    }
  }

  NHT_FN Shape shapes_at(const BackwardBatch& batch, int at) const {
    Simd pairs;
    memcpy(&pairs, batch.pair_from_hit + at, sizeof pairs);
    const auto field = [&](int i) NHT_INLINE { return look_up(table_[i], pairs); };
    const auto three = [&](int i) NHT_INLINE { return vec3(field(i), field(i + 1), field(i + 2)); };
    Shape shape;
    shape.whiten = {three(0), three(3), three(6)};
    shape.eye = three(9);
    shape.opacity = field(12);
    shape.cutoff2 = field(13);
    shape.normal = three(14);
    return shape;
  }

  alignas(64) float table_[kFields][2 * kLanes] = {};
  Hit hits_[BackwardBatch::kRoom / kLanes];
};

}  // namespace nht::NHT_TARGET
