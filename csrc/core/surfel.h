// The surfel of 2DGS (https://arxiv.org/abs/2403.17888): a Gaussian disc, hit exactly. It offers what gaussian.h does.
// A disc that is tiny or edge-on would fall between the rays. So, as in 2DGS, its response is at least that of its
// guard: a round Gaussian about its centre, with a variance of half a pixel squared and the texture of the centre.
#pragma once

#include "core/composite.h"
#include "core/filter.h"
#include "core/placement.h"
#include "core/plane.h"
#include "core/texture.h"

namespace nht::NHT_TARGET {

struct Surfel {
  static constexpr Widths kWidths{3, 4, 2};
  static constexpr int kVertices = 3;
  static constexpr float kMinFootprint = 1e-9f;

  struct Shape {
    Plane plane;  // The plane is spanned by the two axes, each one standard deviation long.
    float opacity;
    float cutoff2;
    float guard_precision;  // 1 / variance
    Vec3<float> normal;
    Vec3<float> centre;
    float variance_a, variance_b;
    float guard_reach;
    float reach;
    PlaneFilter filter;  // This is set only if the viewpoint has a pixel filter.
  };

  template <class L>
  struct Gradient {
    PlaneGradient<L> plane;
    Vec3<L> guard_centre;
    L log_footprint;
    L log_opacity;
    Vec3<L> normal;
  };

  template <class L>
  struct Hit {
    L alpha;
    L distance;
    PlaneHit<L> disc;  // This is zero unless the disc is what is hit.
    L on_disc;         // This is 1 if the disc is what is hit, and otherwise 0.
    Vec3<L> across;    // This runs from the ray to the centre. It is zero unless the guard is what is hit.
    Vec3<L> along;     // This is the ray's direction. It is zero unless the guard is what is hit.
    L precision;
  };

  static NHT_FN float footprint(const Viewpoint& view, Vec3<float> centre) {
    return view.pixel_angle * length(centre) + view.pixel_size + kMinFootprint;
  }

  static NHT_FN Mat3<float> to_local(const Placement<2>& p) {
    return {p.axes.x * (1.0f / p.scales.x), p.axes.y * (1.0f / p.scales.y), p.axes.z};
  }

  static NHT_FN bool setup(const Parameters<const float>& parameters, int64_t i, const Viewpoint& view, Shape& shape) {
    const Placement<2> p(read_stored<2>(parameters, i), view.pose);
    if (!(p.finite && p.opacity > view.min_alpha)) return false;
    const float pixel = footprint(view, p.centre);
    shape.plane = Plane::through(p.centre, to_local(p));
    shape.opacity = p.opacity;
    shape.cutoff2 = 2.0f * log(p.opacity / view.min_alpha);
    shape.guard_precision = 2.0f / (pixel * pixel);
    shape.normal = p.axes.z;
    shape.centre = p.centre;
    shape.variance_a = p.scales.x * p.scales.x;
    shape.variance_b = p.scales.y * p.scales.y;
    shape.guard_reach = kBoundMargin * sqrt(0.5f * shape.cutoff2) * pixel;
    shape.reach = max(shape.guard_reach, kBoundMargin * sqrt(shape.cutoff2) * max(p.scales.x, p.scales.y));
    if (view.pixel_filter > 0.0f) shape.filter = PlaneFilter::of(footprint_at(view, p.centre), shape.plane.to_local);
    return true;
  }

  static NHT_FN void setup_backward(const Parameters<const float>& parameters, int64_t i, const Viewpoint& view,
                                    const Gradient<float>& v, const Parameters<float>& out) {
    const Stored<float> stored = read_stored<2>(parameters, i);
    const Placement<2> p(stored, view.pose);
    const float growth = view.pixel_angle / (footprint(view, p.centre) * max(length(p.centre), kMinFootprint));
    const Vec3<float> v_centre =
        transposed_times(to_local(p), v.plane.origin) + v.guard_centre + p.centre * (v.log_footprint * growth);
    const float ratio = p.scales.x / p.scales.y;
    const Vec3<float> v_turn =
        vec3(v.plane.v.z * p.scales.y, -v.plane.u.z * p.scales.x, v.plane.u.y * ratio - v.plane.v.x / ratio) +
        cross(vec3(0.0f, 0.0f, 1.0f), p.axes * v.normal);
    const Vec3<float> v_log_scales{v.plane.u.x, v.plane.v.y, 0.0f};
    write_stored<2>(out, i, p.backward(stored, view.pose, v_centre, v_turn, v_log_scales, v.log_opacity));
  }

  // Returns the size that the learning rate of the means may follow: the larger standard deviation.
  static NHT_FN float radius(const float*, const float* scales, int64_t i) {
    return exp(clamp_log(max(scales[2 * i], scales[2 * i + 1])));
  }

  static NHT_FN void inject_noise(const Parameters<float>& parameters, int64_t i, Vec3<float> noise) {
    Placement<2>::inject_noise(parameters, i, noise);
  }

  // This tries the same two planes as Gaussian::may_hit, in the limit of no thickness.
  template <class L, class Shade = float>
  static NHT_FN MaskOf<L> may_hit(const Shape& shape, const Cone<L>& cone, Shade shade = 0.0f) {
    const Approach<L> near(cone, shape.centre, shape.reach);
    const Mat3<float>& to_local = shape.plane.to_local;
    const Shade cutoff = kBoundMargin * sqrt(max(shape.cutoff2 - 2.0f * shade, Shade(0.0f)));

    const Vec3<L> direction = to_local * cone.axis, origin = to_local * near.offset;
    const L a = origin.x * direction.z - origin.z * direction.x, b = origin.y * direction.z - origin.z * direction.y;
    const Vec3<L> side{a * direction.z, b * direction.z, -(a * direction.x + b * direction.y)};
    const L radius2 = a * a + b * b;
    const auto beside =
        radius2 > cutoff * abs(direction.z) * sqrt(radius2) + near.slack * length(transposed_times(to_local, side));

    const L along_a = dot(to_local.x, near.across) * shape.variance_a;
    const L along_b = dot(to_local.y, near.across) * shape.variance_b;
    const auto past = near.gap * (near.gap - near.slack) > cutoff * sqrt(along_a * along_a + along_b * along_b);
    return !(((beside | past) & (near.gap > near.slack + shape.guard_reach)) | near.culled);
  }

  template <class L>
  static NHT_FN void intersect(const Shape& shape, const Ray<L>& ray, Hit<L>& hit) {
    const PlaneHit<L> disc = PlaneHit<L>::of(shape.plane, ray);
    const L disc2 = disc.a * disc.a + disc.b * disc.b, zero(0.0f);
    Vec3<L> offset = broadcast<L>(shape.centre);
    if (ray.has_origin) offset = offset - ray.origin;
    const L guard_distance = dot(offset, ray.direction);
    const Vec3<L> across = offset - ray.direction * guard_distance;
    const L guard2 = select(guard_distance > 0.0f, dot(across, across) * shape.guard_precision, L(INFINITY));

    const auto on_disc = (disc2 <= min(guard2, L(shape.cutoff2))) & (disc.distance > 0.0f);
    const auto on_guard = (guard2 <= shape.cutoff2) & !on_disc;
    const L response = shape.opacity * exp(-0.5f * select(on_disc, disc2, guard2));
    hit.alpha = select(on_disc | on_guard, min(response, L(kMaxAlpha)), zero);
    hit.disc = disc.only(on_disc);
    hit.distance = select(on_guard, guard_distance, hit.disc.distance);
    hit.on_disc = select(on_disc, L(1.0f), zero);
    hit.across = keep(on_guard, across);
    hit.along = keep(on_guard, ray.direction);
    hit.precision = shape.guard_precision;
  }

  template <class L>
  static NHT_FN void intersect_backward(const Hit<L>& hit, L v_log_alpha, Vec3<L> v_point, L v_distance,
                                        Gradient<L>& v) {
    hit.disc.backward(v_point.x * hit.on_disc - hit.disc.a * v_log_alpha,
                      v_point.y * hit.on_disc - hit.disc.b * v_log_alpha, v_distance, v.plane);
    const Vec3<L> pull = hit.across * (v_log_alpha * hit.precision);
    v.guard_centre = v.guard_centre + hit.along * v_distance - pull;
    v.log_footprint = v.log_footprint + dot(pull, hit.across);
    v.log_opacity = v.log_opacity + v_log_alpha;
  }

  // Moving the ray at the hit is the same as moving the disc, or the guard, the other way.
  template <class L>
  static NHT_FN RayGradient<L> ray_backward(const Shape& shape, const Hit<L>& hit, const Gradient<L>& v) {
    const Vec3<L> v_origin = (transposed_times(shape.plane.to_local, v.plane.origin) + v.guard_centre) * -1.0f;
    return {v_origin, v_origin * hit.distance + hit.across * dot(v.guard_centre, hit.along)};
  }

  // The features lie on an equilateral triangle of in-radius 1, whose vertices are (+-sqrt 3, -1) and (0, 2).
  // A vertex's signed weight is 1/3 + vertex . point / 6.
  static constexpr float kSlopeA = 1.73205081f / 6, kSlopeB = 1.0f / 6;

  template <class L>
  static NHT_FN Vec3<L> point(const Hit<L>& hit) {
    return {hit.disc.a, hit.disc.b, L(0.0f)};
  }

  template <class L>
  static NHT_FN Barycentric<L, kVertices> barycentric(Vec3<L> p, L w) {
    const L edge = w * (1.0f / 3) - p.y * kSlopeB;
    return {{edge + p.x * kSlopeA, edge - p.x * kSlopeA, w * (1.0f / 3) + p.y * (2 * kSlopeB)}};
  }

  template <class L>
  static NHT_FN Vec3<L> barycentric_backward(const Barycentric<L, kVertices>& v) {
    return {(v.of[0] - v.of[1]) * kSlopeA, (v.of[2] * 2.0f - v.of[0] - v.of[1]) * kSlopeB, L(0.0f)};
  }

  template <class L>
  static NHT_FN L filter(const Shape& shape, const Barycentric<L, kVertices>& latent) {
    const Vec3<L> slopes = barycentric_backward(latent);
    return shape.filter.phase_variance(shape.plane.to_local, slopes, slopes.x * slopes.x + slopes.y * slopes.y);
  }
};

}  // namespace nht::NHT_TARGET
