#include "cpu/engine.h"

#include <algorithm>
#include <atomic>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "core/update.h"
#include "cpu/memory.h"
#include "cpu/merged_weights.h"
#include "cpu/threads.h"

namespace nht::cpu {
namespace {

constexpr int64_t kPixelsPerTask = 32 * kDecoderChunk;
constexpr int64_t kMaxDecoderParts = 128;  // Each part has a gradient of all the weights.
constexpr int64_t kRowsPerThread = 8192;   // This many gradient rows stay in cache.
constexpr int64_t kMinBatchRows = 65536;   // A strided step has fewer, so its tiles keep their threads on the way back.
constexpr int kRowsPerBand = 96;
constexpr int kManyTilesPerThread = 64;
constexpr int64_t kPairsPerEmptyTile = 100;  // A tile's own cost is about that of so many pairs.

// Calls visit(tile) for tiles [begin, end). Each thread starts on a stretch of them, since neighbours share primitives.
// Where they are few, the costliest go first, so that no thread ends late.
void for_stretches(int threads, const Frame& frame, int begin, int end, const std::function<void(int)>& visit) {
  const int64_t* const first_pair = frame.first_pair_from_tile;
  const auto cost_before = [&](int tile) {
    return first_pair[tile] - first_pair[begin] + kPairsPerEmptyTile * (tile - begin);
  };
  const auto is_costlier = [&](int a, int b) {
    return first_pair[a + 1] - first_pair[a] > first_pair[b + 1] - first_pair[b];
  };
  std::vector<int> order(end - begin), starts(threads + 1, end);
  std::iota(order.begin(), order.end(), begin);
  int longest = 0;
  starts[0] = begin;
  for (int thread = 0, tile = begin; thread < threads; ++thread) {
    while (tile < end && cost_before(tile) * threads < cost_before(end) * (thread + 1)) ++tile;
    starts[thread + 1] = tile;
    longest = std::max(longest, tile - starts[thread]);
    if (threads > 1 && tile - starts[thread] < kManyTilesPerThread) {
      std::sort(order.begin() + (starts[thread] - begin), order.begin() + (tile - begin), is_costlier);
    }
  }
  parallel_for(threads, int64_t(longest) * threads, [&](int64_t task) {
    const int64_t thread = task % threads, place = starts[thread] + task / threads;
    if (place < starts[thread + 1]) visit(order[place - begin]);
  });
}

}  // namespace

void Engine::setup_backward(const SetupBackwardArgs& args) const {
  parallel_ranges(threads, args.count, kPrimitivesPerTask,
                  [&](int64_t begin, int64_t end) { kernels.setup_backward(args, begin, end); });
}

void record_hits(HitRecorder& recorder, const BlendedPair* pairs, int pair_count, const uint16_t* hits) {
  const int32_t before = int32_t(recorder.slots.size());
  for (int i = 0; i < pair_count; ++i) recorder.pairs.push_back({pairs[i].primitive, before + pairs[i].end});
  recorder.slots.insert(recorder.slots.end(), hits, hits + pairs[pair_count - 1].end);  // The low byte is the slot.
}

void Engine::for_tiles(const Frame& frame, const std::function<void(int)>& visit) const {
  for_stretches(threads, frame, 0, frame.tree.tiles, visit);
}

void Engine::blend(const Frame& frame, const Blended<float>& out, HitLists* hits) const {
  prefer_huge_pages(out.harmonics, int64_t(frame.channels) * frame.rays.height * frame.rays.width);
  if (hits) hits->tiles.assign(frame.tree.tiles, {});
  for_tiles(frame, [&](int tile) {
    const auto blend = [&](HitRecorder* recorder) {
      kernels.blend_tile(frame, tile, out, recorder, thread_scratch(blend_scratch_floats(frame)));
    };
    if (!hits) return blend(nullptr);
    hits->record(tile, blend);
  });
}

void Engine::blend_and_decode(const Frame& frame, const DecoderArgs& network, const Blended<float>& out,
                              bool rounds) const {
  prefer_huge_pages(out.surface, int64_t(kSurfacePlanes) * frame.rays.height * frame.rays.width);
  MergedWeights weights(network);
  if (rounds) weights.round();
  const TileDecoding decoding{weights.args(), /*skips_empty=*/false, /*recorder=*/nullptr, /*kept=*/nullptr};
  for_tiles(frame, [&](int tile) {
    kernels.blend_and_decode(frame, tile, decoding, out, thread_scratch(decoded_tile_scratch_floats(frame, network)));
  });
}

// The backward pass runs in batches of tiles. The tiles write a row of gradients for each pair that was blended, and
// then each thread adds the rows of its own primitives. That needs no atomics, and no copy of the gradients per thread.
bool Engine::sum_rows(const Frame& frame, const BlendBackwardArgs& args, const HitLists& hits, const TilePass& pass,
                      uint8_t* has_row) const {
  const int feature_count = frame.vertices * frame.latents;
  const int64_t floats = row_floats(feature_count, kernels.layout.gradient_and_stats_floats);
  prefer_huge_pages(args.v_features, args.count * feature_count);
  prefer_huge_pages(args.gradients_and_stats, args.count * kernels.layout.gradient_and_stats_floats);
  thread_local Kept<float> row_memory;
  std::vector<int32_t> first_row_from_tile;
  std::atomic<bool> are_finite{true};
  const int64_t batch_rows = std::max(kMinBatchRows, kRowsPerThread * threads);
  // A primitive's rows are added by the thread that has it in every other pass over the primitives.
  std::vector<int> part_from_task(divide_up(args.count, kPrimitivesPerTask));
  for (size_t task = 0; task < part_from_task.size(); ++task) part_from_task[task] = int(task % threads);

  for (int begin = 0, end = 0; end < frame.tree.tiles; begin = end) {
    first_row_from_tile.clear();
    int32_t row_count = 0;
    for (; end < frame.tree.tiles && end - begin < pass.max_tiles && row_count < batch_rows; ++end) {
      first_row_from_tile.push_back(row_count);
      row_count += int32_t(hits.tiles[end].pairs.size());
    }
    float* const rows = row_memory.resize(row_count * floats);

    for_stretches(threads, frame, begin, end, [&](int tile) {
      pass.write_rows(tile, tile - begin, rows + first_row_from_tile[tile - begin] * floats);
    });
    parallel_for(threads, threads, [&](int64_t part) {
      OwnedRow* const owned = reinterpret_cast<OwnedRow*>(thread_scratch(2 * (int64_t(row_count) + 1)));
      int32_t count = 0, row = 0;
      for (int tile = begin; tile < end; ++tile) {
        for (const BlendedPair& pair : hits.tiles[tile].pairs) {
          owned[count] = {pair.primitive, row++};
          count += part_from_task[uint32_t(pair.primitive) / kPrimitivesPerTask] == part;
        }
      }
      if (!kernels.add_rows(args, feature_count, rows, owned, count, has_row)) are_finite = false;
      if (pass.after_batch) pass.after_batch(begin, end, int(part), threads);
    });
  }
  return are_finite;
}

void Engine::blend_backward(const Frame& frame, const BlendBackwardArgs& args, const HitLists* hits) const {
  if (!hits || int64_t(hits->tiles.size()) != frame.tree.tiles) {
    throw std::invalid_argument("the forward blend has not kept this frame's hits");
  }
  const auto write_rows = [&](int tile, int, float* rows) {
    const TileHits own = hits->tiles[tile].view();
    if (own.pair_count == 0) return;
    kernels.blend_tile_backward(frame, tile, args, own, rows, thread_scratch(blend_scratch_floats(frame)));
  };
  std::vector<uint8_t> has_row(args.count);
  sum_rows(frame, args, *hits, {frame.tree.tiles, write_rows, {}}, has_row.data());

  const int sum_floats = kernels.layout.gradient_and_stats_floats;
  const int feature_count = frame.vertices * frame.latents;
  parallel_ranges(threads, args.count, kPrimitivesPerTask, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      if (has_row[i]) continue;
      std::fill_n(args.gradients_and_stats + i * sum_floats, sum_floats, 0.0f);
      std::fill_n(args.v_features + i * feature_count, feature_count, 0.0f);
    }
  });
}

void Engine::update(const UpdateArgs& args) const {
  std::atomic<bool> faulty{false};
  if (!args.gradients_are_finite || *args.fault_in_loss != 0.0f) {
    parallel_ranges(threads, args.count, kPrimitivesPerTask, [&](int64_t begin, int64_t end) {
      if (kernels.retire_faulty(args, begin, end)) faulty = true;
    });
  }
  *args.fault_in_primitive = faulty;
  parallel_ranges(threads, args.count, kPrimitivesPerTask,
                  [&](int64_t begin, int64_t end) { kernels.update(args, begin, end); });
}

void Engine::update_network(const NetworkUpdateArgs& args) const {
  const ParameterGroup& weights = args.weights;
  const auto start_of = [&](int layer) {
    return layer == 0 ? 0 : args.width * (args.inputs + (layer - 1) * args.width);
  };
  parallel_for(threads, args.layers + 1, [&](int64_t layer) {
    const int start = start_of(int(layer));
    if (layer == args.layers) {
      const int end = start + kMaxDecoderOutputs * args.width;
      for (int at = start; at < end; ++at) host::step_value(args.adam, weights, at, weights.rate);
      return;
    }
    const int columns = layer == 0 ? args.inputs : args.width;
    const MuonArgs muon{
        args.width,    columns, weights.values + start, weights.gradients + start, weights.exp_avg + start,
        args.muon_rate};
    kernels.muon(muon, thread_scratch(muon.scratch_floats()));
  });
}

void Engine::spherical(const SphericalArgs& args) const {
  parallel_ranges(threads, args.count, kPrimitivesPerTask,
                  [&](int64_t begin, int64_t end) { kernels.spherical(args, begin, end); });
}

void Engine::decode(const DecoderArgs& args, const Decoded<float>& out, const Probe& probe) const {
  const MergedWeights weights(args);
  parallel_ranges(threads, args.pixels, kPixelsPerTask, [&](int64_t begin, int64_t end) {
    kernels.decode(weights.args(), begin, end, out, probe, thread_scratch(args.scratch_floats()));
  });
}

void Engine::decode_backward(const DecoderArgs& args, const Decoded<const float>& v_out, float* v_harmonics,
                             float* v_weights) const {
  prefer_huge_pages(v_harmonics, args.channels * args.pixels);
  const MergedWeights weights(args);
  const int64_t size = kPixelsPerTask * std::max<int64_t>(1, divide_up(args.pixels, kPixelsPerTask * kMaxDecoderParts));
  const int64_t count = args.weight_count(), part_count = divide_up(args.pixels, size);
  thread_local Kept<float> part_memory;
  float* const parts = part_memory.resize(part_count * count);
  parallel_ranges(threads, args.pixels, size, [&](int64_t begin, int64_t end) {
    kernels.decode_backward(weights.args(), begin, end, v_out, v_harmonics, parts + begin / size * count,
                            thread_scratch(args.scratch_floats()));
  });
  for (int64_t part = 1; part < part_count; ++part) add(parts + part * count, count, parts);
  weights.unmerge(parts, v_weights);
}

void Engine::photometric(const LossArgs& args) const {
  const int bands = int(divide_up(args.height, kRowsPerBand));
  std::vector<BandSums> parts(kColours * bands);
  parallel_for(threads, parts.size(), [&](int64_t i) {
    const int band = int(i % bands);
    parts[i] = kernels.photometric(args, int(i / bands), band * args.height / bands, (band + 1) * args.height / bands,
                                   thread_scratch(loss_scratch_floats(args)));
  });
  BandSums total{};
  for (const BandSums& part : parts) {
    total.absolute += part.absolute;
    total.squared += part.squared;
    total.similarity += part.similarity;
  }
  *args.sums.absolute = total.absolute;
  *args.sums.squared = total.squared;
  *args.sums.similarity = total.similarity;
}

}  // namespace nht::cpu
