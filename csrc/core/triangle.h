// The triangle of Triangle Splatting (https://arxiv.org/abs/2505.19175), with its window taken in its own plane.
// It offers what gaussian.h does.
// `means` holds its three corners, and `scales` the logarithm of its sharpness. Alpha is opacity * ratio^sharpness,
// where the ratio is the distance to the nearest edge over that of the incentre.
#pragma once

#include "core/composite.h"
#include "core/filter.h"
#include "core/plane.h"
#include "core/texture.h"

namespace nht::NHT_TARGET {

struct Triangle {
  static constexpr Widths kWidths{9, 0, 1};
  static constexpr int kVertices = 3;
  static constexpr float kMinSharpness = 0.01f;
  static constexpr float kMinRatio = 1e-3f;  // The window's slope has no bound at the edge itself.
  // A triangle is not drawn if twice its area over its perimeter squared is less than this.
  static constexpr float kMinFatness = 1e-6f;

  struct Shape {
    Plane plane;  // The plane starts at the first corner, and is spanned by the edges to the other two.
    float opacity;
    float sharpness;
    float min_ratio;        // Alpha falls to its minimum at this ratio.
    Vec3<float> steepness;  // The ratio is the least barycentric weight times this.
    Vec3<float> normal;
    Vec3<float> centre;
    float reach;
    Mat3<float> bound;   // The rows run from the centre to the corners of the part above min_ratio.
    PlaneFilter filter;  // This is set only if the viewpoint has a pixel filter.
  };

  template <class L>
  struct Gradient {
    PlaneGradient<L> plane;
    Vec3<L> log_steepness;
    L sharpness;
    L log_opacity;
    Vec3<L> normal;
  };

  template <class L>
  struct Hit {
    L alpha;
    L distance;
    PlaneHit<L> plane;
    Vec3<L> nearest;   // This is the sharpness for the corner opposite the nearest edge, and 0 for the others.
    L inverse_weight;  // This is one over that corner's barycentric weight.
    L log_ratio;
  };

  // The parameters after activation, in the camera's frame.
  struct Activated {
    Vec3<float> first, u, v, normal;
    Vec3<float> edges;  // These are the lengths of the edges opposite each corner.
    float perimeter;
    float span;  // This is twice the area.
    float sharpness, opacity;
    bool drawable;

    NHT_FN Activated(const Parameters<const float>& parameters, int64_t i, const Pose& pose) {
      const float* const corners = parameters.means + 9 * i;
      first = pose.to_camera(read_vec3(corners) - pose.position);
      u = pose.to_camera(read_vec3(corners + 3) - read_vec3(corners));
      v = pose.to_camera(read_vec3(corners + 6) - read_vec3(corners));
      edges = {length(v - u), length(v), length(u)};
      perimeter = edges.x + edges.y + edges.z;
      const Vec3<float> area = cross(u, edges.x < edges.y ? v - u : v);  // A sliver's long edges would cancel.
      span = length(area);
      normal = area * (1.0f / span);
      sharpness = kMinSharpness + exp(clamp_log(parameters.scales[i]));
      opacity = sigmoid(parameters.opacities[i]);
      drawable = dot(first, first) + span + abs(parameters.scales[i]) + abs(parameters.opacities[i]) < INFINITY &&
                 span > kMinFatness * perimeter * perimeter;
    }

    NHT_FN Mat3<float> to_local() const {
      return {cross(v, normal) * (1.0f / span), cross(normal, u) * (1.0f / span), normal};
    }
  };

  static NHT_FN bool setup(const Parameters<const float>& parameters, int64_t i, const Viewpoint& view, Shape& shape) {
    const Activated t(parameters, i, view.pose);
    if (!(t.drawable && t.opacity > view.min_alpha)) return false;
    shape.plane = Plane::through(t.first, t.to_local());
    shape.opacity = t.opacity;
    shape.sharpness = t.sharpness;
    shape.min_ratio = max(kMinRatio, exp(log(view.min_alpha / t.opacity) / t.sharpness));
    shape.steepness = {t.perimeter / t.edges.x, t.perimeter / t.edges.y, t.perimeter / t.edges.z};
    shape.normal = t.normal;
    const Vec3<float> middle = (t.u + t.v) * (1.0f / 3);
    shape.centre = t.first + middle;
    const Vec3<float> incentre = (t.u * t.edges.y + t.v * t.edges.z) * (1.0f / t.perimeter);
    const float shrink = kBoundMargin - shape.min_ratio;
    const Vec3<float> corner = incentre * (1.0f - shrink) - middle;
    shape.bound = {corner, corner + t.u * shrink, corner + t.v * shrink};
    shape.reach = max(length(shape.bound.x), max(length(shape.bound.y), length(shape.bound.z)));
    if (view.pixel_filter > 0.0f)
      shape.filter = PlaneFilter::of(footprint_at(view, shape.centre), shape.plane.to_local);
    return true;
  }

  static NHT_FN void setup_backward(const Parameters<const float>& parameters, int64_t i, const Viewpoint& view,
                                    const Gradient<float>& g, const Parameters<float>& out) {
    const Activated t(parameters, i, view.pose);
    const Mat3<float> to_local = t.to_local();
    const float v_perimeter = (g.log_steepness.x + g.log_steepness.y + g.log_steepness.z) / t.perimeter;
    const auto stretch = [&](float v_log_steepness, float edge) {
      return (v_perimeter - v_log_steepness / edge) / edge;
    };
    const Vec3<float> v_far_edge = (t.v - t.u) * stretch(g.log_steepness.x, t.edges.x);
    const Vec3<float> v_cross = (g.normal - t.normal * dot(t.normal, g.normal)) * (1.0f / t.span);
    const Vec3<float> v_u = transposed_times(to_local, g.plane.u) + cross(t.v, v_cross) +
                            t.u * stretch(g.log_steepness.z, t.edges.z) - v_far_edge;
    const Vec3<float> v_v = transposed_times(to_local, g.plane.v) + cross(v_cross, t.u) +
                            t.v * stretch(g.log_steepness.y, t.edges.y) + v_far_edge;
    write_vec3(out.means + 9 * i, view.pose.rotation * (transposed_times(to_local, g.plane.origin) - v_u - v_v));
    write_vec3(out.means + 9 * i + 3, view.pose.rotation * v_u);
    write_vec3(out.means + 9 * i + 6, view.pose.rotation * v_v);
    out.scales[i] = abs(parameters.scales[i]) > kMaxLogScale ? 0.0f : g.sharpness * exp(parameters.scales[i]);
    out.opacities[i] = g.log_opacity * (1.0f - t.opacity);
  }

  // Returns the size that the learning rate of the means may follow: half the way to the farthest corner.
  static NHT_FN float radius(const float* means, const float*, int64_t i) {
    const Vec3<float> a = read_vec3(means + 9 * i), b = read_vec3(means + 9 * i + 3), c = read_vec3(means + 9 * i + 6);
    const Vec3<float> centre = (a + b + c) * (1.0f / 3);
    return 0.5f * max(length(a - centre), max(length(b - centre), length(c - centre)));
  }

  // Triangle Splatting has no noise injection.
  static NHT_FN void inject_noise(const Parameters<float>&, int64_t, Vec3<float>) {}

  // Tries the plane that faces the centre, and the three that run along an edge.
  template <class L>
  static NHT_FN MaskOf<L> may_hit(const Shape& shape, const Cone<L>& cone) {
    const Approach<L> near(cone, shape.centre, shape.reach);
    const Mat3<float>& bound = shape.bound;
    const Vec3<L> towards = bound * near.across;
    const auto past = near.gap * (near.gap - near.slack) > max(towards.x, max(towards.y, towards.z));
    return !(past | clears(near, cone, bound.x, bound.y, bound.z) | clears(near, cone, bound.y, bound.z, bound.x) |
             clears(near, cone, bound.z, bound.x, bound.y) | near.culled);
  }

  // In shade (see Gaussian) the bound shrinks about its incentre, which is the same as the cone growing about it.
  template <class L>
  static NHT_FN MaskOf<L> may_hit(const Shape& shape, Cone<L> cone, L shade) {
    if (shape.min_ratio > kMinRatio) {
      const L ratio = min(shape.min_ratio * exp(shade * (1.0f / shape.sharpness)), L(1.0f));
      const L growth = (kBoundMargin - shape.min_ratio) / (kBoundMargin - ratio);
      const Vec3<float> weights{1.0f / shape.steepness.x, 1.0f / shape.steepness.y, 1.0f / shape.steepness.z};
      const Vec3<float> incentre = shape.centre + transposed_times(shape.bound, weights);
      cone.apex = cone.apex + (cone.apex - incentre) * (growth - 1.0f);
      cone.radius = cone.radius * growth;
    }
    return may_hit(shape, cone);
  }

  template <class L>
  static NHT_FN MaskOf<L> clears(const Approach<L>& near, const Cone<L>& cone, Vec3<float> from, Vec3<float> to,
                                 Vec3<float> opposite) {
    const Vec3<float> edge = to - from;
    const Vec3<L> side = cross(edge, cone.axis);
    const L axis = dot(side, near.offset), at_edge = dot(side, from) - axis, at_corner = dot(side, opposite) - axis;
    // Where the edge nearly runs along the axis, `side` is mostly rounding.
    const L slack = near.slack * sqrt(dot(side, side) + 1e-2f * dot(edge, edge));
    return (min(at_edge, at_corner) > slack) | (max(at_edge, at_corner) < -slack);
  }

  template <class L>
  static NHT_FN void intersect(const Shape& shape, const Ray<L>& ray, Hit<L>& hit) {
    const PlaneHit<L> plane = PlaneHit<L>::of(shape.plane, ray);
    const Vec3<L> weights{1.0f - plane.a - plane.b, plane.a, plane.b};
    const Vec3<L> ratios = componentwise(weights, shape.steepness);
    const auto hits = (ratios.x > shape.min_ratio) & (ratios.y > shape.min_ratio) & (ratios.z > shape.min_ratio) &
                      (plane.distance > 0.0f);
    const L zero(0.0f), one(1.0f), ratio = select(hits, min(ratios.x, min(ratios.y, ratios.z)), one);
    const MaskOf<L> first = ratios.x <= ratio, second = (ratios.y <= ratio) & !first;
    const L sharpness = select(hits, L(shape.sharpness), zero);
    hit.log_ratio = log(ratio);
    hit.alpha = select(hits, min(shape.opacity * exp(sharpness * hit.log_ratio), L(kMaxAlpha)), zero);
    hit.plane = plane.only(hits);
    hit.distance = hit.plane.distance;
    hit.nearest = {select(first, sharpness, zero), select(second, sharpness, zero),
                   select(first | second, zero, sharpness)};
    hit.inverse_weight = select(hits, 1.0f / select(first, weights.x, select(second, weights.y, weights.z)), zero);
  }

  template <class L>
  static NHT_FN void intersect_backward(const Hit<L>& hit, L v_log_alpha, Vec3<L> v_point, L v_distance,
                                        Gradient<L>& v) {
    const Vec3<L> v_logs = hit.nearest * v_log_alpha;
    hit.plane.backward(v_point.x + (v_logs.y - v_logs.x) * hit.inverse_weight,
                       v_point.y + (v_logs.z - v_logs.x) * hit.inverse_weight, v_distance, v.plane);
    v.log_steepness = v.log_steepness + v_logs;
    v.sharpness = v.sharpness + v_log_alpha * hit.log_ratio;
    v.log_opacity = v.log_opacity + v_log_alpha;
  }

  template <class L>
  static NHT_FN RayGradient<L> ray_backward(const Shape& shape, const Hit<L>& hit, const Gradient<L>& v) {
    const Vec3<L> v_origin = transposed_times(shape.plane.to_local, v.plane.origin) * -1.0f;
    return {v_origin, v_origin * hit.distance};
  }

  template <class L>
  static NHT_FN Vec3<L> point(const Hit<L>& hit) {
    return {hit.plane.a, hit.plane.b, L(0.0f)};
  }

  template <class L>
  static NHT_FN Barycentric<L, kVertices> barycentric(Vec3<L> p, L w) {
    return {{w - p.x - p.y, p.x, p.y}};
  }

  template <class L>
  static NHT_FN Vec3<L> barycentric_backward(const Barycentric<L, kVertices>& v) {
    return {v.of[1] - v.of[0], v.of[2] - v.of[0], L(0.0f)};
  }

  template <class L>
  static NHT_FN L filter(const Shape& shape, const Barycentric<L, kVertices>& latent) {
    const Vec3<L> slopes = barycentric_backward(latent);
    const L over_triangle = (slopes.x * slopes.x + slopes.y * slopes.y - slopes.x * slopes.y) * (1.0f / 18);
    return shape.filter.phase_variance(shape.plane.to_local, slopes, over_triangle);
  }
};

}  // namespace nht::NHT_TARGET
