// The 3D Gaussian primitive: its set-up for a camera, its bound for binning, its hit with a ray, and their gradients.
// The kernels use only what this struct offers, so another primitive is another such header, entered in kinds.h.
#pragma once

#include "core/composite.h"
#include "core/filter.h"
#include "core/placement.h"
#include "core/texture.h"

namespace nht::NHT_TARGET {

struct Gaussian {
  static constexpr Widths kWidths{3, 4, 3};
  static constexpr int kVertices = 4;

  // One Gaussian as a camera sees it. Its whitened frame is the one in which it is the unit normal distribution.
  template <class L>
  struct ShapeOf {
    Mat3<L> whiten;  // This maps the camera's frame to the whitened frame.
    Vec3<L> eye;     // This is the camera's centre in the whitened frame.
    L opacity;
    L cutoff2;       // Alpha falls to its minimum at this squared whitened radius.
    Vec3<L> normal;  // The normal is the shortest axis.
    Vec3<L> centre;
    Vec3<L> variances;
    L reach;                 // No hit is farther than this from the centre.
    VolumeFilter<L> filter;  // This is set only if the viewpoint has a pixel filter.
  };
  using Shape = ShapeOf<float>;

  template <class L>
  struct Gradient {
    Vec3<L> eye;
    // This is the gradient by E, where the whitened frame is deformed by (I + E). In that by `whiten`, terms cancel.
    Mat3<L> frame;
    L log_opacity;
    Vec3<L> normal;
  };

  // The point of highest response on a ray. All fields but `direction` are zero for a miss.
  template <class L>
  struct Hit {
    L alpha;
    L distance;         // The distance along the ray is in world units.
    Vec3<L> point;      // The point is in the whitened frame.
    Vec3<L> direction;  // This is the ray's direction in the whitened frame.
    L inverse_norm2;    // 1 / |direction|^2
  };

  // Returns the shortest axis as a one-hot vector. Of equal axes, the last counts.
  template <class L>
  static NHT_FN Vec3<L> shortest_axis(const Placement<3, L>& p) {
    const Vec3<L> s = p.log_scales;
    const L z = select(s.z <= min(s.x, s.y), L(1.0f), L(0.0f));
    const L y = select(s.y <= s.x, 1.0f - z, L(0.0f));
    return {1.0f - y - z, y, z};
  }

  // Returns false for a Gaussian that is too faint or not finite.
  template <class L>
  static NHT_FN MaskOf<L> setup(const Stored<L>& stored, const Viewpoint& view, ShapeOf<L>& shape) {
    Placement<3, L> p(stored, view.pose);
    if (view.pixel_filter > 0.0f) {
      p.opacity = p.opacity * shape.filter.widen(footprint_at(view, p.centre), p.axes, p.scales);
    }
    shape.whiten = {p.axes.x * (1.0f / p.scales.x), p.axes.y * (1.0f / p.scales.y), p.axes.z * (1.0f / p.scales.z)};
    shape.eye = shape.whiten * p.centre * -1.0f;
    shape.opacity = p.opacity;
    shape.cutoff2 = 2.0f * log(max(p.opacity / view.min_alpha, L(1.0f)));
    shape.normal = transposed_times(p.axes, shortest_axis(p));
    shape.centre = p.centre;
    shape.variances = componentwise(p.scales, p.scales);
    shape.reach = kBoundMargin * sqrt(shape.cutoff2) * max(p.scales.x, max(p.scales.y, p.scales.z));
    return p.finite & (p.opacity > view.min_alpha);
  }

  static NHT_FN bool setup(const Parameters<const float>& parameters, int64_t i, const Viewpoint& view, Shape& shape) {
    return setup(read_stored<3>(parameters, i), view, shape);
  }

  template <class L>
  static NHT_FN Stored<L> setup_backward(const Stored<L>& stored, const Viewpoint& view, const Gradient<L>& v) {
    const Placement<3, L> p(stored, view.pose);
    const Vec3<L> inverse = reciprocal(p.scales);
    const Vec3<L> v_centre = transposed_times(p.axes, componentwise(v.eye, inverse)) * -1.0f;

    // A small turn w about the Gaussian's own axes deforms the whitened frame by E = -S^-1 [w]x S.
    const Mat3<L> b{componentwise(v.frame.x, p.scales) * inverse.x, componentwise(v.frame.y, p.scales) * inverse.y,
                    componentwise(v.frame.z, p.scales) * inverse.z};
    const Vec3<L> v_turn =
        vec3(b.y.z - b.z.y, b.z.x - b.x.z, b.x.y - b.y.x) + cross(shortest_axis(p), p.axes * v.normal);
    return p.backward(stored, view.pose, v_centre, v_turn, {-v.frame.x.x, -v.frame.y.y, -v.frame.z.z}, v.log_opacity);
  }

  static NHT_FN void setup_backward(const Parameters<const float>& parameters, int64_t i, const Viewpoint& view,
                                    const Gradient<float>& v, const Parameters<float>& out) {
    write_stored<3>(out, i, setup_backward(read_stored<3>(parameters, i), view, v));
  }

  // Returns the size that the learning rate of the means may follow: the largest standard deviation.
  static NHT_FN float radius(const float*, const float* scales, int64_t i) {
    return exp(clamp_log(max(scales[3 * i], max(scales[3 * i + 1], scales[3 * i + 2]))));
  }

  // Noise injection: see update.h.
  static NHT_FN void inject_noise(const Parameters<float>& parameters, int64_t i, Vec3<float> noise) {
    Placement<3>::inject_noise(parameters, i, noise);
  }

  // Returns false only if no ray of the cone can hit. Two planes through its axis are tried (see Approach): the best in
  // the whitened frame, which is tight beside a needle, and the best in the camera's frame, which is tight past its
  // tips. Behind other hits, alpha must be higher to count. `shade` is the log of that factor, for each cone.
  template <class L, class Shade = float>
  static NHT_FN MaskOf<L> may_hit(const Shape& shape, const Cone<L>& cone, Shade shade = 0.0f) {
    const Approach<L> near(cone, shape.centre, shape.reach);
    const Shade cutoff = kBoundMargin * sqrt(max(shape.cutoff2 - 2.0f * shade, Shade(0.0f)));

    const Vec3<L> direction = shape.whiten * cone.axis;
    const Vec3<L> point =
        cross(cross(direction, shape.whiten * near.offset), direction) * (1.0f / dot(direction, direction));
    const L radius2 = dot(point, point);
    const auto beside = radius2 > cutoff * sqrt(radius2) + near.slack * length(transposed_times(shape.whiten, point));

    const L extent = length(componentwise(shape.whiten * near.across, shape.variances));
    const auto past = near.gap * (near.gap - near.slack) > cutoff * extent;
    return !(beside | past | near.culled);
  }

  // The response is that of NHT's equation 1, at the ray's point of highest response as in 3DGUT
  // (https://arxiv.org/abs/2412.12507).
  // Cross products give the point without subtracting nearly equal numbers, however flat the Gaussian is.
  template <class S, class L>
  static NHT_FN void intersect(const ShapeOf<S>& shape, const Ray<L>& ray, Hit<L>& hit) {
    const Vec3<L> direction = shape.whiten * ray.direction;
    Vec3<L> origin{L(shape.eye.x), L(shape.eye.y), L(shape.eye.z)};
    if (ray.has_origin) origin = origin + shape.whiten * ray.origin;
    const L inverse_norm2 = 1.0f / dot(direction, direction);
    const Vec3<L> moment = cross(direction, origin);
    const L radius2 = dot(moment, moment) * inverse_norm2;
    const L distance = -dot(origin, direction) * inverse_norm2;
    const auto hits = (radius2 <= shape.cutoff2) & (distance > 0.0f);
    const L zero(0.0f);
    hit.alpha = select(hits, min(shape.opacity * exp(-0.5f * radius2), L(kMaxAlpha)), zero);
    hit.distance = select(hits, distance, zero);
    hit.point = keep(hits, cross(moment, direction) * inverse_norm2);
    hit.direction = direction;
    hit.inverse_norm2 = select(hits, inverse_norm2, zero);
  }

  // Adds the hit's part to `v`. The gradients given must be zero for a miss.
  template <class L>
  static NHT_FN void intersect_backward(const Hit<L>& hit, L v_log_alpha, Vec3<L> v_point, L v_distance,
                                        Gradient<L>& v) {
    v_point = v_point - hit.point * v_log_alpha;
    const Vec3<L> back = hit.direction * hit.inverse_norm2;
    const Vec3<L> v_origin = cross(cross(back, v_point), hit.direction) - back * v_distance;
    const Vec3<L> lever = hit.point * (dot(back, v_point) + v_distance * hit.inverse_norm2);
    v.eye = v.eye + v_origin;
    v.frame.x = v.frame.x + hit.point * v_origin.x - hit.direction * lever.x;
    v.frame.y = v.frame.y + hit.point * v_origin.y - hit.direction * lever.y;
    v.frame.z = v.frame.z + hit.point * v_origin.z - hit.direction * lever.z;
    v.log_opacity = v.log_opacity + v_log_alpha;
  }

  // Returns the gradient by the ray, from what intersect_backward gave for that one hit.
  // The hit's point is perpendicular to its direction, so the rows of `v.frame` give the lever back.
  template <class S, class L>
  static NHT_FN RayGradient<L> ray_backward(const ShapeOf<S>& shape, const Hit<L>& hit, const Gradient<L>& v) {
    const Vec3<L> lever = v.frame * hit.direction * hit.inverse_norm2;
    return {transposed_times(shape.whiten, v.eye), transposed_times(shape.whiten, v.eye * hit.distance + lever)};
  }

  // The features lie on a regular tetrahedron of in-radius 1 (NHT, section 4.1). Its vertices are
  // (+-sqrt 6, -sqrt 2, -1), (0, 2 sqrt 2, -1) and (0, 0, 3). A vertex's signed weight is 1/4 + vertex . point / 12.
  static constexpr float kSlopeX = 2.44948974f / 12, kSlopeY = 1.41421356f / 12, kSlopeZ = 1.0f / 12;

  template <class L>
  static NHT_FN Vec3<L> point(const Hit<L>& hit) {
    return hit.point;
  }

  // The weights are linear in the homogeneous point (p, w). A hit has w = 1.
  template <class L>
  static NHT_FN Barycentric<L, kVertices> barycentric(Vec3<L> p, L w) {
    const L base = w * 0.25f - p.z * kSlopeZ;
    const L edge = base - p.y * kSlopeY;
    return {{edge + p.x * kSlopeX, edge - p.x * kSlopeX, base + p.y * (2 * kSlopeY), w * 0.25f + p.z * (3 * kSlopeZ)}};
  }

  template <class L>
  static NHT_FN Vec3<L> barycentric_backward(const Barycentric<L, kVertices>& v) {
    const L edge = v.of[0] + v.of[1];
    return {(v.of[0] - v.of[1]) * kSlopeX, (v.of[2] * 2.0f - edge) * kSlopeY,
            (v.of[3] * 3.0f - v.of[2] - edge) * kSlopeZ};
  }

  // Filters one latent, given at the vertices, and returns the variance of its phase within a pixel (see filter.h).
  template <class L>
  static NHT_FN L filter(const Shape& shape, Barycentric<L, kVertices>& latent) {
    const Vec3<L> slopes = barycentric_backward(latent);
    const Vec3<L> change = componentwise(slopes, shape.filter.shrink) - slopes;
    const Barycentric<L, kVertices> moved = barycentric(change * 12.0f, L(0.0f));  // This is vertex . change.
    for (int vertex = 0; vertex < kVertices; ++vertex) latent.of[vertex] = latent.of[vertex] + moved.of[vertex];
    return shape.filter.phase_variance(slopes);
  }
};

}  // namespace nht::NHT_TARGET
