// Set-up and its backward pass for a range of primitives. Gaussians fill the lanes, and other kinds go one by one.
#pragma once

#include "core/gaussian.h"
#include "core/setup.h"
#include "cpu/outline.h"
#include "cpu/quads.h"

namespace nht::NHT_TARGET {

template <class Primitive>
void setup(const SetupArgs& args, int64_t begin, int64_t end) {
  const Viewpoint view = viewpoint(args.camera, args.min_weight, args.pixel_filter);
  for (int64_t i = begin; i < end; ++i) args.keys[i] = setup_primitive<Primitive>(args, view, i);
}

template <class Primitive>
void setup_backward(const SetupBackwardArgs& args, int64_t begin, int64_t end) {
  const Viewpoint view = viewpoint(args.camera);
  for (int64_t i = begin; i < end; ++i) setup_primitive_backward<Primitive>(args, view, i);
}

NHT_FN Stored<Simd> load_stored(const Parameters<const float>& parameters, Rows rows) {
  const Quads quat = rows.load<Quads>(parameters.quats);
  return {rows.load<Vec3<Simd>>(parameters.means),
          {quat.xyz.x, {quat.xyz.y, quat.xyz.z, quat.w}},
          rows.load<Vec3<Simd>>(parameters.scales),
          rows.load<Simd>(parameters.opacities)};
}

template <>
inline void setup<Gaussian>(const SetupArgs& args, int64_t begin, int64_t end) {
  const Viewpoint view = viewpoint(args.camera, args.min_weight, args.pixel_filter);
  for (Rows rows{begin, end}; rows.first < end; rows.first += kLanes) {
    Gaussian::ShapeOf<Simd> shape;
    shape.filter = {{0.0f, 0.0f, 0.0f}, {0.0f, 0.0f, 0.0f}};
    const auto drawn = Gaussian::setup(load_stored(args.parameters, rows), view, shape);
    rows.store(args.keys, select(drawn, sorting_key(args.camera, shape.centre), Simd(INFINITY)));
    rows.store(args.shapes, shape);
  }
  if (!args.centre_limits.apply) return;
  for (int64_t i = begin; i < end; ++i) {
    if (!is_within(args.centre_limits, shape_at<Gaussian>(args.shapes, i).centre)) args.keys[i] = INFINITY;
  }
}

// Returns false only if no ray from the camera's centre can hit any of the rows' Gaussians, which have no pixel filter.
NHT_FN bool may_be_seen(const SetupArgs& args, const ConeTree& tree, const Pose& pose, Rows rows) {
  constexpr float kMostDeviations = 3.34f;  // Alpha has fallen to kMinAlpha by then.
  constexpr float kChordPerSine = 1.42f;    // Up to a right angle, an angle's chord is less than this times its sine.
  const Vec3<Simd> centre = pose.to_camera(rows.load<Vec3<Simd>>(args.parameters.means) - pose.position);
  const Vec3<Simd> logs = rows.load<Vec3<Simd>>(args.parameters.scales);
  const Simd reach = kMostDeviations * exp(clamp_log(max(logs.x, max(logs.y, logs.z))));
  const Simd distance = length(centre);
  if (bits(distance <= reach)) return true;
  const float* const cones = tree.cones + int64_t(tree.nodes - 1) * kConeFloats * kFanOut;
  for (int child = 0; child < kFanOut; ++child) {
    const auto cone = Cone<float>::from([&](int field) NHT_INLINE { return cones[field * kFanOut + child]; });
    if (cone.spread < 0.0f) continue;
    const Vec3<Simd> off_axis = centre - cone.axis * distance;
    const Simd most = distance * (cone.spread * kBoundMargin) + reach * kChordPerSine;
    if (bits(dot(off_axis, off_axis) <= most * most)) return true;
  }
  return false;
}

// Sets up primitives [begin, end) for binning. Neighbouring rows are neighbours in space, so whole registers of
// Gaussians lie outside the picture, and those get nothing but an infinite key.
template <class Primitive>
void setup_in_view(const SetupArgs& args, const BinArgs& binning, int64_t begin, int64_t end) {
  if (!std::is_same_v<Primitive, Gaussian> || !binning.outlines) return setup<Primitive>(args, begin, end);
  const Pose pose = Pose::read(args.camera.camera_to_world);
  for (int64_t first = begin, last = begin; first < end; first = last + kLanes) {
    for (last = first;
         last < end && (args.pixel_filter > 0.0f || may_be_seen(args, binning.tree, pose, {last, end}));) {
      last = last + kLanes < end ? last + kLanes : end;
    }
    if (last > first) {
      setup<Primitive>(args, first, last);
      write_outlines(args.shapes, first, last, binning.outlines);
    }
    for (int64_t i = last; i < last + kLanes && i < end; ++i) args.keys[i] = INFINITY;
  }
}

template <>
inline void setup_backward<Gaussian>(const SetupBackwardArgs& args, int64_t begin, int64_t end) {
  const Viewpoint view = viewpoint(args.camera);
  const Parameters<float>& out = args.v_parameters;
  for (Rows rows{begin, end}; rows.first < end; rows.first += kLanes) {
    const auto sums = rows.load<GradientAndStats<Gaussian, Simd>>(args.gradients_and_stats);
    rows.store(args.weights, sums.weight);
    rows.store(args.errors, sums.error);
    const Stored<Simd> v = Gaussian::setup_backward(load_stored(args.parameters, rows), view, sums.v_shape);
    const auto seen = !(sums.weight <= 0.0f);
    rows.store(out.means, keep(seen, v.mean));
    rows.store(out.quats, Quat<Simd>{select(seen, v.quat.w, Simd(0.0f)), keep(seen, v.quat.v)});
    rows.store(out.scales, keep(seen, v.log_scales));
    rows.store(out.opacities, select(seen, v.logit, Simd(0.0f)));
  }
}

}  // namespace nht::NHT_TARGET
