// Walks the cone tree, testing a primitive against a node's 16 children in SIMD lanes.
#pragma once

#include "core/setup.h"
#include "cpu/simd.h"

namespace nht::NHT_TARGET {

// Bit i is set if the primitive may touch child i of `node`.
template <class Primitive>
NHT_FN uint32_t children_in_reach(const typename Primitive::Shape& shape, const ConeTree& tree, int node) {
  const float* cones = tree.cones + int64_t(node) * kConeFloats * kFanOut;
  using Children = Pack<kFanOut / kLanes>;
  const auto read = [&](int field) {
    return Children::of([&](int k) { return load(cones + field * kFanOut + k * kLanes); });
  };
  return bits(Primitive::may_hit(shape, Cone<Children>::from(read)));
}

template <class Primitive>
int find_tiles(const BinArgs& args, int64_t primitive, int32_t* tiles) {
  const auto& shape = shape_at<Primitive>(args.shapes, primitive);
  int32_t stack[kMaxTreeDepth * kFanOut];
  int depth = 0, found = 0;
  stack[depth++] = args.tree.nodes - 1;
  while (depth > 0) {
    const int32_t node = stack[--depth];
    for (uint32_t rest = children_in_reach<Primitive>(shape, args.tree, node); rest; rest &= rest - 1) {
      const int32_t child = args.tree.children[int64_t(node) * kFanOut + lowest_bit(rest)];
      if (child < args.tree.tiles) {
        tiles[found++] = child;
      } else {
        stack[depth++] = child;
      }
    }
  }
  return found > 0 && has_sound_features(args, primitive) ? found : 0;
}

}  // namespace nht::NHT_TARGET
