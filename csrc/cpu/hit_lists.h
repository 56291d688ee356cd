// What the forward blend keeps for the backward pass: the pixels that each primitive hit, tile by tile.
#pragma once

#include <vector>

#include "cpu/kernels.h"

namespace nht::cpu {

// One tile's hits, as they are found.
struct HitRecorder {
  std::vector<BlendedPair> pairs;
  std::vector<uint8_t> slots;

  TileHits view() const { return {pairs.data(), int(pairs.size()), slots.data()}; }
};

struct HitLists {
  std::vector<HitRecorder> tiles;

  // Calls blend(recorder) with an empty recorder, and keeps what it has recorded as that tile's.
  template <class Blend>
  void record(int tile, Blend blend) {
    thread_local HitRecorder recorder;
    recorder.pairs.clear();
    recorder.slots.clear();
    blend(&recorder);
    recorder.slots.resize(recorder.slots.size() + kWidestLanes);
    tiles[tile] = recorder;  // A copy takes no more room than that tile has needed.
  }

  // Returns how many hits each blended pair has, for benchmarks.
  std::vector<int> hits_by_pair() const {
    std::vector<int> counts;
    for (const HitRecorder& tile : tiles) {
      for (size_t i = 0; i < tile.pairs.size(); ++i)
        counts.push_back(tile.pairs[i].end - (i ? tile.pairs[i - 1].end : 0));
    }
    return counts;
  }
};

}  // namespace nht::cpu
