// The depth and normal that one hit adds to a pixel, and their gradient.
#pragma once

#include "core/composite.h"
#include "core/ray.h"

namespace nht::NHT_TARGET {

// A pixel's blended distance, normal and squared distance, or their gradient.
template <class L>
struct Surface {
  L distance;
  Vec3<L> normal;
  L square;
};
static_assert(sizeof(Surface<float>) == kSurfacePlanes * sizeof(float));

// Returns the factor, +1 or -1, that turns a normal towards the ray's origin.
template <class S, class L>
NHT_FN L facing(Vec3<S> normal, Vec3<L> direction) {
  return select(dot(normal, direction) > 0.0f, L(-1.0f), L(1.0f));
}

// A hit's share of the surface at which a ray is half absorbed. That is the mean over the transmittances from 0.6 to
// 0.4, which does not jump from one primitive to the next as the median itself does.
template <class L>
NHT_FN L median_weight(L transmittance_before, L weight) {
  constexpr float kFrom = 0.6f, kTo = 0.4f;
  const L within = min(transmittance_before, L(kFrom)) - max(transmittance_before - weight, L(kTo));
  return max(within, L(0.0f)) * (1.0f / (kFrom - kTo));
}

template <class Primitive, class L>
NHT_FN void add_surface(const typename Primitive::Shape& shape, Vec3<L> direction,
                        const typename Primitive::template Hit<L>& hit, L weight, Surface<L>& sum) {
  sum.distance = sum.distance + weight * hit.distance;
  sum.normal = sum.normal + shape.normal * (weight * facing(shape.normal, direction));
  sum.square = sum.square + weight * hit.distance * hit.distance;
}

// Adds to `v_weight` and `v_shape`, and returns the gradient by the hit's distance.
template <class Primitive, class Shape, class L>
NHT_FN L add_surface_backward(const Shape& shape, Vec3<L> direction, const typename Primitive::template Hit<L>& hit,
                              L weight, const Surface<L>& v_sum, L& v_weight,
                              typename Primitive::template Gradient<L>& v_shape) {
  const L side = facing(shape.normal, direction), v_square = v_sum.square * hit.distance;
  v_weight = v_weight + (v_sum.distance + v_square) * hit.distance + dot(v_sum.normal, shape.normal) * side;
  v_shape.normal = v_shape.normal + v_sum.normal * (weight * side);
  return (v_sum.distance + 2.0f * v_square) * weight;
}

}  // namespace nht::NHT_TARGET
