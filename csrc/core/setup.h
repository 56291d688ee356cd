// The work for one primitive before binning, and after the backward blend.
#pragma once

#include "core/composite.h"
#include "core/texture.h"
#include "core/vector.h"

namespace nht::NHT_TARGET {

template <class Primitive>
constexpr int kShapeFloats = sizeof(typename Primitive::Shape) / sizeof(float);

template <class Primitive>
constexpr int kGradientFloats = sizeof(typename Primitive::template Gradient<float>) / sizeof(float);

template <class Primitive>
NHT_FN const typename Primitive::Shape& shape_at(const float* shapes, int64_t i) {
  return reinterpret_cast<const typename Primitive::Shape*>(shapes)[i];
}

template <class Primitive>
NHT_FN void setup_primitive(const SetupArgs& args, const Pose& pose, int64_t i) {
  auto& shape = reinterpret_cast<typename Primitive::Shape*>(args.shapes)[i];
  const bool drawn = Primitive::setup(args.parameters, i, pose, max(kMinAlpha, args.min_weight), shape) &&
                     features_are_sound(args.features + i * args.feature_count, args.feature_count);
  args.keys[i] = !drawn ? INFINITY : args.order_by_distance ? length(shape.centre) : 0.0f - shape.centre.z;
}

template <class Primitive>
NHT_FN void setup_primitive_backward(const SetupBackwardArgs& args, const Pose& pose, int64_t i) {
  if (args.keys[i] == INFINITY) return Primitive::clear_gradient(args.v_parameters, i);
  const auto& v_shape = reinterpret_cast<const typename Primitive::template Gradient<float>*>(args.v_shapes)[i];
  Primitive::setup_backward(args.parameters, i, pose, v_shape, args.v_parameters);
}

}  // namespace nht::NHT_TARGET
