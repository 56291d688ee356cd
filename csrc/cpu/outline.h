// A Gaussian as the rays from one point see it, in the form that makes culling and hits cheapest.
//
// Turn the whitened frame so that the eye looks along +z at the centre, D away, and so that x and y follow the axes of
// the Gaussian's picture. A ray's direction there is proportional to (u / D, v / D, w), where u, v and w are linear in
// its direction in the camera's frame. Its squared distance from the centre is (u^2 + v^2) / (w^2 + (u^2 + v^2) / D^2).
// That is exact: it is the hit of core/gaussian.h, which rays with origins of their own go on using.
#pragma once

#include "core/gaussian.h"
#include "core/setup.h"
#include "cpu/kernels.h"
#include "cpu/quads.h"

namespace nht::NHT_TARGET {

template <class L>
struct Outline {
  Mat3<L> rows;  // These give u, v and w. The last has unit length.
  L length_u, length_v;
  L inverse_eye2;  // 1 / D^2
  L range;         // This scales the distance of a hit.
  L cutoff2;
  L opacity;
  Mat3<L> to_whitened;  // A hit's point in the whitened frame is these rows, weighted by its three coordinates.
};
static_assert(sizeof(Outline<float>) == cpu::kOutlineFloats * sizeof(float));

// The eye must not be at the centre.
template <class L>
NHT_FN Outline<L> outline_of(const Mat3<L>& whiten, Vec3<L> eye, L opacity, L cutoff2) {
  const L zero(0.0f);
  const L eye_distance = length(eye);
  const L inverse_eye = 1.0f / eye_distance;
  const Vec3<L> ahead = eye * -inverse_eye;

  // A cross product with the axis that `ahead` has least of cancels nothing, however flat the Gaussian is.
  const auto least_x = abs(ahead.x) <= min(abs(ahead.y), abs(ahead.z));
  const auto least_y = (abs(ahead.y) <= abs(ahead.z)) & !least_x;
  const L x = select(least_x, L(1.0f), zero);
  const L y = select(least_y, L(1.0f), zero);
  Vec3<L> first = cross(ahead, vec3(x, y, 1.0f - x - y));
  first = first * (1.0f / length(first));
  const Vec3<L> second = cross(ahead, first);

  // One Jacobi rotation finds the picture's axes. It need not be exact, since any turn gives the same hits.
  const Vec3<L> first_row = transposed_times(whiten, first);
  const Vec3<L> second_row = transposed_times(whiten, second);
  const L inverse_trace = 1.0f / (dot(first_row, first_row) + dot(second_row, second_row));
  const L difference = dot(first_row, first_row) * inverse_trace - 0.5f;
  const L product = dot(first_row, second_row) * inverse_trace;
  const L larger = abs(difference) + sqrt(difference * difference + product * product) + 1e-6f;
  const L inverse_norm = 1.0f / sqrt(larger * larger + product * product);
  const L cosine = select(difference < 0.0f, product, larger) * inverse_norm;
  const L sine = select(difference < 0.0f, larger, product) * inverse_norm;

  const Vec3<L> ahead_row = transposed_times(whiten, ahead);
  const L inverse_length = 1.0f / length(ahead_row);
  Outline<L> out;
  out.range = eye_distance * inverse_length;
  out.rows.x = (first_row * cosine + second_row * sine) * out.range;
  out.rows.y = (second_row * cosine - first_row * sine) * out.range;
  out.rows.z = ahead_row * inverse_length;
  out.length_u = length(out.rows.x);
  out.length_v = length(out.rows.y);
  out.inverse_eye2 = inverse_eye * inverse_eye;
  out.cutoff2 = cutoff2;
  out.opacity = opacity;
  out.to_whitened = {first * cosine + second * sine, second * cosine - first * sine, ahead * -inverse_eye};
  return out;
}

// Writes the outlines of Gaussians [begin, end). Those of Gaussians that set-up has culled are never read.
inline void write_outlines(const float* shapes, int64_t begin, int64_t end, float* outlines) {
  struct Head {  // These are the first fields of a Shape.
    Mat3<Simd> whiten;
    Vec3<Simd> eye;
    Simd opacity, cutoff2;
  };
  static_assert(offsetof(Gaussian::Shape, normal) * kLanes == sizeof(Head));
  for (Rows rows{begin, end}; rows.first < end; rows.first += kLanes) {
    const Head shape = rows.load<Head>(shapes, kShapeFloats<Gaussian>);
    rows.store(outlines, outline_of(shape.whiten, shape.eye, shape.opacity, shape.cutoff2));
  }
}

// What a tracer tells of a ray. Alpha is the peak, or for a tracer that leaves the exponent, the peak times 2^exponent.
// A miss has a peak of 0, and coordinates in the texture that may not be finite.
template <class L>
struct Traced {
  L peak, exponent, distance;
  Vec3<L> coordinates;
};

// Binning and blending meet the primitives through a tracer. This one serves every kind and every camera.
template <class Primitive>
struct ShapeTracer {
  using Record = typename Primitive::Shape;
  static NHT_FN const Record& at(const float* shapes, const float*, int64_t i) {
    return shape_at<Primitive>(shapes, i);
  }

  template <class L, class... Shade>
  static NHT_FN MaskOf<L> may_hit(const Record& shape, const Cone<L>& cone, Shade... shade) {
    return Primitive::may_hit(shape, cone, shade...);
  }

  static constexpr bool kLeavesExponent = false;

  template <class L>
  static NHT_FN Traced<L> trace(const Record& shape, const Ray<L>& ray) {
    typename Primitive::template Hit<L> hit;
    Primitive::intersect(shape, ray, hit);
    return {hit.alpha, L(0.0f), hit.distance, Primitive::point(hit)};
  }
};

// This tracer serves Gaussians, where all rays start at the camera's centre.
struct OutlineTracer {
  using Record = Outline<float>;
  static NHT_FN const Record& at(const float*, const float* outlines, int64_t i) {
    return reinterpret_cast<const Record*>(outlines)[i];
  }

  // Within a cone, each of u, v and w differs from its value on the axis by at most the spread times its row's length.
  template <class L, class Shade = float>
  static NHT_FN MaskOf<L> may_hit(const Record& outline, const Cone<L>& cone, Shade shade = 0.0f) {
    const Vec3<L> on_axis = outline.rows * cone.axis;
    const L u = max(abs(on_axis.x) - cone.spread * outline.length_u, L(0.0f));
    const L v = max(abs(on_axis.y) - cone.spread * outline.length_v, L(0.0f));
    const L w = on_axis.z + cone.spread;
    const L across2 = u * u + v * v;
    const Shade cutoff2 = (outline.cutoff2 * kBoundMargin + (kBoundMargin - 1.0f)) - 2.0f * shade;
    return (across2 <= cutoff2 * (w * w + across2 * outline.inverse_eye2)) & (L(0.0f) <= min(w, cone.spread));
  }

  static constexpr bool kLeavesExponent = true;

  template <class L>
  static NHT_FN Traced<L> trace(const Record& outline, const Ray<L>& ray) {
    const Vec3<L> turned = outline.rows * ray.direction;
    const L across2 = turned.x * turned.x + turned.y * turned.y;
    const L inverse = 1.0f / (turned.z * turned.z + across2 * outline.inverse_eye2);
    const L radius2 = across2 * inverse;
    const L along = turned.z * inverse;
    const auto hits = (radius2 <= outline.cutoff2) & (turned.z > 0.0f);
    const L zero(0.0f);
    return {select(hits, L(outline.opacity), zero),
            select(hits, radius2 * -0.72134752f, zero),
            select(hits, along * outline.range, zero),
            {turned.x * along, turned.y * along, radius2}};
  }
};

// Calls `visit` with the tracer that suits. `outlines` is null for a frame that has none.
template <class Primitive, class Visit>
NHT_FN auto with_tracer([[maybe_unused]] const float* outlines, Visit visit) {
  if constexpr (std::is_same_v<Primitive, Gaussian>) {
    if (outlines) return visit(OutlineTracer{});
  }
  return visit(ShapeTracer<Primitive>{});
}

}  // namespace nht::NHT_TARGET
