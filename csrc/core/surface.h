// The depth and normal that one hit adds to a pixel, and their gradient.
#pragma once

#include "core/composite.h"
#include "core/ray.h"

namespace nht::NHT_TARGET {

// A pixel's blended distance and normal, or their gradient.
template <class L>
struct Surface {
  L distance;
  Vec3<L> normal;
};
static_assert(sizeof(Surface<float>) == kSurfacePlanes * sizeof(float));

template <class Primitive, class L>
NHT_FN void add_surface(const typename Primitive::Shape& shape, const Ray<L>& ray,
                        const typename Primitive::template Hit<L>& hit, L weight, Surface<L>& sum) {
  sum.distance = sum.distance + weight * hit.distance;
  sum.normal = sum.normal + shape.normal * (weight * Primitive::facing(shape, ray));
}

// Adds to `v_weight` and `v_shape`, and returns the gradient by the hit's distance.
template <class Primitive, class L>
NHT_FN L add_surface_backward(const typename Primitive::Shape& shape, const Ray<L>& ray,
                              const typename Primitive::template Hit<L>& hit, L weight, const Surface<L>& v_sum,
                              L& v_weight, typename Primitive::template Gradient<L>& v_shape) {
  const L facing = Primitive::facing(shape, ray);
  v_weight = v_weight + v_sum.distance * hit.distance + dot(v_sum.normal, shape.normal) * facing;
  v_shape.normal = v_shape.normal + v_sum.normal * (weight * facing);
  return v_sum.distance * weight;
}

}  // namespace nht::NHT_TARGET
