// Binning: lists each tile's primitives from front to back. Every stage that grows with the scene runs in parallel.
#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstring>
#include <numeric>
#include <utility>
#include <vector>

#include "cpu/engine.h"
#include "cpu/memory.h"
#include "cpu/threads.h"

namespace nht::cpu {
namespace {

constexpr int64_t kPrimitivesPerSlab = 1024;  // A thread sorts at least this many, on average.
constexpr int kSamplesPerSlab = 64;

// A primitive that touches at least one tile.
struct Binned {
  uint32_t key;  // These bits sort as the float key does.
  int32_t primitive;
  int32_t first, count;  // This is the range of its tiles within the list of its task.
};

// What one task has found.
struct Found {
  std::vector<Binned> primitives;
  std::vector<int32_t> tiles;
  int64_t pairs = 0;
};

uint32_t ordered_bits(float key) {
  uint32_t bits;
  std::memcpy(&bits, &key, sizeof bits);
  return bits >> 31 ? ~bits : bits | 1u << 31;
}

// Walks the cone tree for primitives [begin, end), level by level. All tiles are on its last level.
Found find_tiles(const Kernels& kernels, const BinArgs& args, int64_t begin, int64_t end) {
  thread_local std::vector<NodeVisit> visit_memory[2];
  thread_local std::vector<uint16_t> mask_memory;
  const auto at_least = [](auto& memory, int64_t size) {
    if (int64_t(memory.size()) < size) memory.resize(size);
    return memory.data();
  };
  NodeVisit* visits = at_least(visit_memory[0], end - begin);
  int64_t count = 0;
  for (int64_t i = begin; i < end; ++i) {
    visits[count] = {int32_t(i), args.tree.nodes - 1};
    count += !std::isinf(args.keys[i]);
  }
  for (int level = 1; count > 0 && visits[0].node >= args.tree.tiles; ++level) {
    uint16_t* const masks = at_least(mask_memory, count);
    kernels.test_nodes(args, visits, count, masks);
    NodeVisit* const children = at_least(visit_memory[level % 2], count * kFanOut + 1);
    count = kernels.list_children(args.tree, visits, masks, count, children);
    visits = children;
  }

  // The visits are in the order of their primitives.
  Found found;
  found.tiles.resize(count);
  found.primitives.reserve(std::min(count, end - begin));
  int32_t ends[kPrimitivesPerTask] = {};
  for (int64_t i = 0; i < count; ++i) {
    found.tiles[i] = visits[i].node;
    ends[visits[i].primitive - begin] = int32_t(i + 1);
  }
  int32_t first = 0;
  for (int64_t i = begin; i < end; ++i) {
    const int32_t last = ends[i - begin];
    if (last == 0) continue;
    if (kernels.has_finite_features(args, i)) {
      found.primitives.push_back({ordered_bits(args.keys[i]), int32_t(i), first, last - first});
      found.pairs += last - first;
    }
    first = last;
  }
  return found;
}

// A stable radix sort.
void sort_by_key(std::vector<Binned>& items) {
  constexpr int kDigitBits = 11, kDigits = 1 << kDigitBits, kPasses = 3;
  std::vector<int32_t> counts(kPasses * kDigits);
  for (const Binned& item : items) {
    for (int pass = 0; pass < kPasses; ++pass) ++counts[pass * kDigits + (item.key >> pass * kDigitBits) % kDigits];
  }
  std::vector<Binned> sorted(items.size());
  for (int pass = 0; pass < kPasses; ++pass) {
    int32_t* const next = counts.data() + pass * kDigits;
    std::exclusive_scan(next, next + kDigits, next, 0);
    for (const Binned& item : items) sorted[next[(item.key >> pass * kDigitBits) % kDigits]++] = item;
    items.swap(sorted);
  }
}

// Cuts the range of keys into slabs with about as many primitives each. Slab i is [bounds[i], bounds[i + 1]).
std::vector<uint64_t> slab_bounds(const std::vector<Found>& found, int64_t primitives, int slabs) {
  const size_t every = std::max<int64_t>(1, primitives / (slabs * kSamplesPerSlab));
  std::vector<uint32_t> samples;
  size_t at = 0;
  for (const Found& part : found) {
    for (; at < part.primitives.size(); at += every) samples.push_back(part.primitives[at].key);
    at -= part.primitives.size();
  }
  std::sort(samples.begin(), samples.end());
  std::vector<uint64_t> bounds{0};
  for (int slab = 1; slab < slabs; ++slab) bounds.push_back(samples[samples.size() * slab / slabs]);
  bounds.push_back(uint64_t(1) << 32);
  return bounds;
}

// The primitives whose keys are in one range, from front to back.
struct Slab {
  std::vector<Binned> order;
  std::vector<int64_t> next_pair;  // By tile, this is first the number of the slab's pairs, and then their place.

  void fill(const std::vector<Found>& found, uint64_t low, uint64_t high, int tiles) {
    next_pair.resize(tiles);
    for (const Found& part : found) {
      size_t size = order.size();
      order.resize(size + part.primitives.size());
      const size_t first = size;
      for (const Binned& item : part.primitives) {
        order[size] = item;
        size += item.key - low < high - low;
      }
      order.resize(size);
      for (size_t i = first; i < size; ++i) {
        for (int k = 0; k < order[i].count; ++k) ++next_pair[part.tiles[order[i].first + k]];
      }
    }
    sort_by_key(order);
  }
};

}  // namespace

void Engine::bin(const SetupArgs& setup, const BinArgs& args, int64_t max_pairs, int64_t* first_pair_from_tile,
                 const std::function<int32_t*(int64_t)>& allocate) const {
  prefer_huge_pages(setup.shapes, args.count * kernels.layout.shape_floats);
  prefer_huge_pages(args.outlines, args.count * kOutlineFloats);
  std::vector<Found> found(divide_up(args.count, kPrimitivesPerTask));
  std::atomic<int64_t> pairs{0}, primitives{0};
  parallel_ranges(threads, args.count, kPrimitivesPerTask, [&](int64_t begin, int64_t end) {
    if (pairs > max_pairs) return;
    kernels.setup_in_view(setup, args, begin, end);
    const Found& part = found[begin / kPrimitivesPerTask] = find_tiles(kernels, args, begin, end);
    pairs += part.pairs;
    primitives += part.primitives.size();
  });
  int32_t* const primitive_from_pair = allocate(pairs);
  prefer_huge_pages(primitive_from_pair, pairs);

  std::vector<Slab> slabs(std::clamp<int64_t>(primitives / kPrimitivesPerSlab, 1, threads));
  const std::vector<uint64_t> bounds = slab_bounds(found, primitives, int(slabs.size()));
  parallel_for(threads, slabs.size(), [&](int64_t i) {
    slabs[i].order.reserve(primitives / slabs.size() * 5 / 4 + kPrimitivesPerTask);
    slabs[i].fill(found, bounds[i], bounds[i + 1], args.tree.tiles);
  });

  int64_t place = 0;
  for (int tile = 0; tile < args.tree.tiles; ++tile) {
    first_pair_from_tile[tile] = place;
    for (Slab& slab : slabs) place += std::exchange(slab.next_pair[tile], place);
  }
  first_pair_from_tile[args.tree.tiles] = place;

  parallel_for(threads, slabs.size(), [&](int64_t i) {
    int64_t* const next = slabs[i].next_pair.data();
    for (const Binned& item : slabs[i].order) {
      const int32_t* tiles = found[item.primitive / kPrimitivesPerTask].tiles.data() + item.first;
      for (int k = 0; k < item.count; ++k) primitive_from_pair[next[tiles[k]]++] = item.primitive;
    }
  });
}

}  // namespace nht::cpu
