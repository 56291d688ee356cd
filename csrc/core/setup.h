// The work for one primitive before binning, and after the backward blend.
#pragma once

#include "core/composite.h"
#include "core/ray.h"
#include "core/texture.h"

namespace nht::NHT_TARGET {

template <class Primitive>
constexpr int kShapeFloats = sizeof(typename Primitive::Shape) / sizeof(float);

// What the backward blend sums for a primitive, besides the gradient by its features.
template <class Primitive, class L>
struct Feedback {
  typename Primitive::template Gradient<L> v_shape;
  L weight;  // Of all its hits.
  L error;   // Of their pixels, by weight.
};

template <class Primitive>
constexpr int kFeedbackFloats = sizeof(Feedback<Primitive, float>) / sizeof(float);

template <class Primitive>
NHT_FN const typename Primitive::Shape& shape_at(const float* shapes, int64_t i) {
  return reinterpret_cast<const typename Primitive::Shape*>(shapes)[i];
}

template <class Primitive>
constexpr Layout kLayout{Primitive::kWidths, Primitive::kVertices, kShapeFloats<Primitive>, kFeedbackFloats<Primitive>};

NHT_FN Viewpoint viewpoint(const Camera& camera, float min_weight = 0.0f) {
  return {Pose::read(camera.camera_to_world), max(kMinAlpha, min_weight), camera.pixel_angle, camera.pixel_size};
}

// Returns the primitive's key.
template <class Primitive>
NHT_FN float setup_primitive(const SetupArgs& args, const Viewpoint& view, int64_t i) {
  auto& shape = reinterpret_cast<typename Primitive::Shape*>(args.shapes)[i];
  if (!Primitive::setup(args.parameters, i, view, shape)) return INFINITY;
  return args.camera.order_by_distance ? length(shape.centre) : 0.0f - shape.centre.z;
}

NHT_FN bool has_sound_features(const BinArgs& args, int64_t i) {
  return all_within(args.features + i * args.feature_count, args.feature_count, kMaxFeature);
}

template <class Primitive>
NHT_FN void setup_primitive_backward(const SetupBackwardArgs& args, const Viewpoint& view, int64_t i) {
  const auto& feedback = reinterpret_cast<const Feedback<Primitive, float>*>(args.feedback)[i];
  const Parameters<float>& out = args.v_parameters;
  if (feedback.weight != 0.0f) return Primitive::setup_backward(args.parameters, i, view, feedback.v_shape, out);
  constexpr Widths kWidths = Primitive::kWidths;
  for (int k = 0; k < kWidths.means; ++k) out.means[i * kWidths.means + k] = 0.0f;
  for (int k = 0; k < kWidths.quats; ++k) out.quats[i * kWidths.quats + k] = 0.0f;
  for (int k = 0; k < kWidths.scales; ++k) out.scales[i * kWidths.scales + k] = 0.0f;
  out.opacities[i] = 0.0f;
}

}  // namespace nht::NHT_TARGET
