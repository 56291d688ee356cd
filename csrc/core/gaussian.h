// The 3D Gaussian primitive: its set-up for a camera, its bound for binning, its hit with a ray, and their gradients.
// The kernels use only what this struct offers, so another primitive is another such header.
#pragma once

#include "core/composite.h"
#include "core/ray.h"
#include "core/texture.h"

namespace nht::NHT_TARGET {

struct Gaussian {
  static constexpr int kVertices = 4;
  static constexpr float kMaxLogScale = 18.0f;    // Log scales are clamped to +-18, so that no product overflows.
  static constexpr float kMinQuatNorm2 = 1e-24f;  // A shorter quaternion is the identity.
  static constexpr float kBoundMargin = 1.001f;   // Covers rounding in may_hit.

  // One Gaussian as a camera sees it. Its whitened frame is the one in which it is the unit normal distribution.
  struct Shape {
    Mat3<float> whiten;  // Camera frame to whitened frame.
    Vec3<float> eye;     // The camera's centre, whitened.
    float opacity;
    float cutoff2;       // Squared whitened radius at which alpha falls to its minimum.
    Vec3<float> normal;  // The shortest axis.
    Vec3<float> centre;
    Vec3<float> variances;
    float reach;  // Largest distance of a hit from the centre.
  };

  template <class L>
  struct Gradient {
    Vec3<L> eye;
    Mat3<L> frame;  // By E, where the whitened frame is deformed by (I + E). Unlike by `whiten`, nothing cancels.
    L log_opacity;
    Vec3<L> normal;
  };

  // The point of highest response on a ray. All fields but `direction` are zero for a miss.
  template <class L>
  struct Hit {
    L alpha;
    L distance;         // Along the ray, in world units.
    Vec3<L> point;      // Whitened.
    Vec3<L> direction;  // The ray's, whitened.
    L inverse_norm2;    // 1 / |direction|^2
  };

  // The parameters after activation, in the camera's frame.
  struct Activated {
    Quat quat;
    float inverse_quat_norm;  // 0 for the identity that stands in for a zero quaternion.
    Mat3<float> axes;
    Vec3<float> scales;
    Vec3<float> shortest;  // One-hot: the last of the shortest axes.
    Vec3<float> centre;
    float opacity;
    bool finite;
  };

  static NHT_FN Activated activate(const Parameters<const float>& parameters, int64_t i, const Pose& pose) {
    Activated a;
    const Quat raw{parameters.quats[4 * i], read_vec3(parameters.quats + 4 * i + 1)};
    const float norm2 = raw.w * raw.w + dot(raw.v, raw.v);
    a.inverse_quat_norm = norm2 > kMinQuatNorm2 ? 1.0f / sqrt(norm2) : 0.0f;
    a.quat = {norm2 > kMinQuatNorm2 ? raw.w * a.inverse_quat_norm : 1.0f, raw.v * a.inverse_quat_norm};
    const Mat3<float> axes = rotated_axes(a.quat);
    a.axes = {pose.to_camera(axes.x), pose.to_camera(axes.y), pose.to_camera(axes.z)};

    const Vec3<float> logs = read_vec3(parameters.scales + 3 * i);
    const auto clamp = [](float log_scale) { return min(max(log_scale, -kMaxLogScale), kMaxLogScale); };
    const Vec3<float> s{clamp(logs.x), clamp(logs.y), clamp(logs.z)};
    a.scales = {exp(s.x), exp(s.y), exp(s.z)};
    const int shortest = s.z <= min(s.x, s.y) ? 2 : s.y <= s.x ? 1 : 0;
    a.shortest = {float(shortest == 0), float(shortest == 1), float(shortest == 2)};

    a.centre = pose.to_camera(read_vec3(parameters.means + 3 * i) - pose.position);
    a.opacity = sigmoid(parameters.opacities[i]);
    a.finite = norm2 + dot(logs, logs) + dot(a.centre, a.centre) + abs(parameters.opacities[i]) < INFINITY;
    return a;
  }

  // Returns false, leaving `shape` as it is, for a Gaussian that is too faint or not finite.
  static NHT_FN bool setup(const Parameters<const float>& parameters, int64_t i, const Pose& pose, float min_alpha,
                           Shape& shape) {
    const Activated a = activate(parameters, i, pose);
    if (!(a.finite && a.opacity > min_alpha)) return false;
    shape.whiten = {a.axes.x * (1.0f / a.scales.x), a.axes.y * (1.0f / a.scales.y), a.axes.z * (1.0f / a.scales.z)};
    shape.eye = shape.whiten * a.centre * -1.0f;
    shape.opacity = a.opacity;
    shape.cutoff2 = 2.0f * logf(a.opacity / min_alpha);
    shape.normal = transposed_times(a.axes, a.shortest);
    shape.centre = a.centre;
    shape.variances = componentwise(a.scales, a.scales);
    shape.reach = kBoundMargin * sqrt(shape.cutoff2) * max(a.scales.x, max(a.scales.y, a.scales.z));
    return true;
  }

  static NHT_FN void clear_gradient(const Parameters<float>& out, int64_t i) {
    for (int k = 0; k < 3; ++k) out.means[3 * i + k] = out.scales[3 * i + k] = 0.0f;
    for (int k = 0; k < 4; ++k) out.quats[4 * i + k] = 0.0f;
    out.opacities[i] = 0.0f;
  }

  static NHT_FN void setup_backward(const Parameters<const float>& parameters, int64_t i, const Pose& pose,
                                    const Gradient<float>& v, const Parameters<float>& out) {
    const Activated a = activate(parameters, i, pose);
    const Vec3<float> inverse{1.0f / a.scales.x, 1.0f / a.scales.y, 1.0f / a.scales.z};
    write_vec3(out.means + 3 * i, pose.rotation * transposed_times(a.axes, componentwise(v.eye, inverse)) * -1.0f);

    const Vec3<float> v_logs{-v.frame.x.x, -v.frame.y.y, -v.frame.z.z};
    write_vec3(out.scales + 3 * i, v_logs);
    for (int64_t k = 3 * i; k < 3 * i + 3; ++k) {
      if (abs(parameters.scales[k]) > kMaxLogScale) out.scales[k] = 0.0f;
    }

    // A small turn w about the Gaussian's own axes deforms the whitened frame by E = -S^-1 [w]x S.
    const Mat3<float> b{componentwise(v.frame.x, a.scales) * inverse.x, componentwise(v.frame.y, a.scales) * inverse.y,
                        componentwise(v.frame.z, a.scales) * inverse.z};
    const Vec3<float> v_turn = vec3(b.y.z - b.z.y, b.z.x - b.x.z, b.x.y - b.y.x) + cross(a.shortest, a.axes * v.normal);
    const Quat v_quat = rotated_axes_backward(a.quat, v_turn * a.inverse_quat_norm);
    out.quats[4 * i] = v_quat.w;
    write_vec3(out.quats + 4 * i + 1, v_quat.v);

    out.opacities[i] = v.log_opacity * (1.0f - a.opacity);
  }

  // False only if no ray of the cone can hit. Up to the Gaussian's far side, those rays stay within `slack` of the
  // cone's axis, so a plane through the axis that clears the Gaussian by more separates them from it.
  // Two planes are tried: the best in the whitened frame, which is tight beside a needle, and the best in the
  // camera's frame, which is tight past its tips.
  template <class L>
  static NHT_FN MaskOf<L> may_hit(const Shape& shape, const Cone<L>& cone) {
    const Vec3<L> offset = cone.apex - shape.centre;
    const L slack = (length(offset) + cone.radius + shape.reach) * cone.spread + cone.radius;
    const float cutoff = kBoundMargin * sqrt(shape.cutoff2);

    const Vec3<L> direction = shape.whiten * cone.axis;
    const Vec3<L> point =
        cross(cross(direction, shape.whiten * offset), direction) * (1.0f / dot(direction, direction));
    const L radius2 = dot(point, point);
    const auto beside = radius2 > cutoff * sqrt(radius2) + slack * length(transposed_times(shape.whiten, point));

    const Vec3<L> across = cross(cross(cone.axis, offset), cone.axis);
    const L gap2 = dot(across, across);
    const auto past =
        gap2 > cutoff * length(componentwise(shape.whiten * across, shape.variances)) + slack * sqrt(gap2);

    // A cone narrower than a half space has nothing behind its apex.
    const auto behind = (dot(offset, cone.axis) > cone.radius + shape.reach) & (cone.spread < 1.4f);
    return !(beside | past | behind | (cone.spread < 0.0f));
  }

  // Cross products give the point without subtracting nearly equal numbers, however flat the Gaussian is.
  template <class L>
  static NHT_FN void intersect(const Shape& shape, const Ray<L>& ray, Hit<L>& hit) {
    const Vec3<L> direction = shape.whiten * ray.direction;
    Vec3<L> origin = broadcast<L>(shape.eye);
    if (ray.origin) origin = origin + shape.whiten * *ray.origin;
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

  // Signed weights, 1/4 + vertex . point / 12, in the regular tetrahedron of in-radius 1 whose vertices are
  // (+-sqrt 6, -sqrt 2, -1), (0, 2 sqrt 2, -1) and (0, 0, 3).
  static constexpr float kSlopeX = 2.44948974f / 12, kSlopeY = 1.41421356f / 12, kSlopeZ = 1.0f / 12;

  template <class L>
  static NHT_FN Barycentric<L, kVertices> barycentric(const Hit<L>& hit) {
    const Vec3<L> p = hit.point;
    const L base = 0.25f - p.z * kSlopeZ;
    const L edge = base - p.y * kSlopeY;
    return {{edge + p.x * kSlopeX, edge - p.x * kSlopeX, base + p.y * (2 * kSlopeY), 0.25f + p.z * (3 * kSlopeZ)}};
  }

  template <class L>
  static NHT_FN Vec3<L> barycentric_backward(const Barycentric<L, kVertices>& v) {
    const L edge = v.of[0] + v.of[1];
    return {(v.of[0] - v.of[1]) * kSlopeX, (v.of[2] * 2.0f - edge) * kSlopeY,
            (v.of[3] * 3.0f - v.of[2] - edge) * kSlopeZ};
  }

  // +1 or -1: the factor that turns the shape's normal towards the ray's origin.
  template <class L>
  static NHT_FN L facing(const Shape& shape, const Ray<L>& ray) {
    return select(dot(shape.normal, ray.direction) > 0.0f, L(-1.0f), L(1.0f));
  }
};

}  // namespace nht::NHT_TARGET
