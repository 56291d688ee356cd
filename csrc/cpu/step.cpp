#include "cpu/step.h"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <numeric>
#include <vector>

#include "cpu/merged_weights.h"
#include "cpu/step_loss.h"
#include "cpu/threads.h"

namespace nht::cpu {
namespace {

// Each tile of a batch has a gradient of all the decoder's weights. A thread's share of those is so many floats.
constexpr int64_t kWeightsPerThread = 1 << 19;
constexpr int kMinTilesPerThread = 8;

struct TooManyPairs {};

// Returns where a pixel of a tile lies in each plane of a DecodedTile.
int place_in_tile(int x, int y) {
  const int block = y / kBlockSide * (kTileSide / kBlockSide) + x / kBlockSide;
  return in_chunks(block) * kBlockPixels + y % kBlockSide * kBlockSide + x % kBlockSide;
}

// Every nth chunk teaches the decoder. Over n turns, each chunk does so once.
uint32_t teaching_chunks(int tile, const StepBackwardArgs& args) {
  uint32_t chunks = 0;
  for (int chunk = 0; chunk < kTileChunks; ++chunk) {
    const int64_t number = int64_t(tile) * (kTileChunks + 1) + chunk + args.turn;
    chunks |= uint32_t(number % args.decoder_sampling == 0) << chunk;
  }
  return chunks;
}

}  // namespace

DecodedTile Step::decoded_tile(int tile) const {
  const DecoderArgs& network = args_.scene.network;
  float* const planes = tile_planes_.data() + int64_t(tile) * (network.channels + kColours) * kTilePixels;
  uint64_t* const is_on = is_on_.data() + int64_t(tile) * kTileChunks * network.layers * network.width;
  return {planes, planes + network.channels * kTilePixels, is_on};
}

bool Step::render(const Engine& engine, const StepRenderArgs& args) {
  args_ = args;
  const StepScene& scene = args.scene;
  const Layout& layout = engine.kernels.layout;
  const int tiles = args.tree.tiles;
  const int64_t pixels = int64_t(args.rays.width) * args.rays.height;

  float* const shapes = shapes_.resize(scene.count * layout.shape_floats);
  float* const keys = keys_.resize(scene.count);
  const bool has_outlines = layout.outline_floats > 0 && !args.rays.origins;
  float* const outlines = has_outlines ? outlines_then_sums_.resize(scene.count * layout.outline_floats) : nullptr;
  const SetupArgs setup{scene.count,           scene.parameters, args.camera, scene.min_weight,
                        /*pixel_filter=*/0.0f, shapes,           keys,        args.centre_limits};
  const BinArgs binning{scene.count, shapes, keys, scene.features, scene.feature_count, outlines, args.tree};
  const auto allocate = [&](int64_t pairs) {
    if (pairs > args.max_pairs) throw TooManyPairs{};
    return primitive_from_pair_.resize(pairs);
  };
  try {
    engine.bin(setup, binning, args.max_pairs, first_pair_from_tile_.resize(tiles + 1), allocate);
  } catch (const TooManyPairs&) {
    return false;
  }

  frame_ = {};
  frame_.rays = args.rays;
  frame_.tree = args.tree;
  frame_.shapes = shapes;
  frame_.outlines = outlines;
  frame_.features = scene.features;
  frame_.vertices = layout.vertices;
  frame_.latents = scene.feature_count / layout.vertices;
  frame_.channels = scene.network.channels;
  frame_.encoding = scene.encoding;
  frame_.min_weight = scene.min_weight;
  frame_.first_pair_from_tile = first_pair_from_tile_.data();
  frame_.primitive_from_pair = primitive_from_pair_.data();

  const MergedWeights weights(scene.network);
  float* const surface = args.with_surface ? surface_.resize(kSurfacePlanes * pixels) : nullptr;
  const Blended<float> out{args.colours, args.accumulation, surface};
  tile_planes_.resize(int64_t(tiles) * (frame_.channels + kColours) * kTilePixels);
  is_on_.resize(int64_t(tiles) * kTileChunks * scene.network.layers * scene.network.width);
  hits_.tiles.resize(tiles);
  engine.for_tiles(frame_, [&](int tile) {
    const DecodedTile kept = decoded_tile(tile);
    hits_.record(tile, [&](HitRecorder* recorder) {
      const TileDecoding decoding{weights.args(), /*skips_empty=*/args.background.colour != nullptr, recorder, &kept};
      float* const scratch = thread_scratch(decoded_tile_scratch_floats(frame_, scene.network));
      engine.kernels.blend_and_decode(frame_, tile, decoding, out, scratch);
    });
  });

  if (args.background.colour) background_.forward(engine, args);
  if (args.block_means) take_block_means(args.colours, kColours, args.rays.height, args.rays.width);
  return true;
}

StepResult Step::backward(const Engine& engine, const StepBackwardArgs& args) {
  const Rays& rays = args_.rays;
  const int64_t pixels = int64_t(rays.width) * rays.height;
  const int64_t weight_count = args_.scene.network.weight_count();
  StepResult result{};

  const bool has_depth = args.loss.depth.logs;
  const Blended<const float> picture{args_.colours, args_.accumulation, has_depth ? surface_.data() : nullptr};
  float* const v_surface = has_depth ? v_surface_.resize(kSurfacePlanes * pixels) : nullptr;
  if (has_depth) std::fill_n(v_surface + pixels, (kSurfacePlanes - 1) * pixels, 0.0f);
  Blended<float> v_picture{args.v_colours, v_accumulation_.resize(pixels), v_surface};
  const auto prior = [&] { direction_prior(engine.kernels, args.loss.directions, args.v_weights, result); };
  pixel_losses(engine, args.loss, rays, picture, v_picture, loss_memory_, prior, result);

  if (args_.block_means || args_.background.colour) {
    v_picture.harmonics = v_decoded_.resize(kColours * pixels);
    std::copy_n(args.v_colours, kColours * pixels, v_picture.harmonics);
  }
  if (args_.block_means) take_block_means(v_picture.harmonics, kColours, rays.height, rays.width);
  if (args_.background.colour) {
    background_.backward(engine, args_, v_picture.harmonics, v_picture.accumulation, args.v_weights);
  }

  frame_.outlines = nullptr;
  BlendBackwardArgs blending;
  blending.count = args_.scene.count;
  blending.out = picture;
  blending.v_out = {v_picture.harmonics, v_picture.accumulation, v_picture.surface};
  blending.errors = args.errors;
  blending.gradients_and_stats =
      outlines_then_sums_.resize(blending.count * engine.kernels.layout.gradient_and_stats_floats);
  blending.v_features = args.v_features;
  blending.v_rays = args.v_rays;
  result.gradients_are_finite = tiles_backward(engine, args, blending);
  result.gradients_are_finite &= primitives_backward(engine, args);

  const double total =
      result.image + result.rmse + result.coverage + result.depth + result.directions + result.empty_space;
  result.loss_is_finite = std::isfinite(total) && engine.kernels.are_finite(args.v_weights, int(weight_count));
  return result;
}

// This is the prior of nht_nerfstudio/training/extensions/directions.py. It sets `v_weights` to its own gradient.
void Step::direction_prior(const Kernels& kernels, const DirectionTerm& term, float* v_weights,
                           StepResult& result) const {
  DecoderArgs decoder = args_.scene.network;
  if (term.count == 0) return void(std::fill_n(v_weights, decoder.weight_count(), 0.0f));
  const Rays& rays = args_.rays;
  const int64_t pixels = int64_t(rays.width) * rays.height;
  // The samples of empty space follow those of the picture, and have no harmonics.
  const int empty_count = term.empty_colour ? term.empty_count : 0, count = term.count + empty_count;
  std::vector<float> harmonics(decoder.channels * count), own(3 * count), anywhere(3 * count);
  for (int i = 0; i < count; ++i) {
    for (int axis = 0; axis < 3; ++axis) anywhere[axis * count + i] = term.anywhere[axis * term.count + i % term.count];
    if (i >= term.count) continue;
    const int64_t pixel = uint32_t(term.draws[i]) % pixels;
    const int x = int(pixel % rays.width), y = int(pixel / rays.width);
    const int tile = y / kTileSide * int(divide_up(rays.width, kTileSide)) + x / kTileSide;
    const float* const kept = decoded_tile(tile).harmonics + place_in_tile(x % kTileSide, y % kTileSide);
    for (int channel = 0; channel < decoder.channels; ++channel)
      harmonics[channel * count + i] = kept[channel * kTilePixels];
    for (int axis = 0; axis < 3; ++axis) own[axis * count + i] = rays.directions[axis * pixels + pixel];
  }

  const Engine alone{kernels, 1};
  std::vector<float> present(kColours * count), elsewhere(kColours * count);
  decoder.pixels = count;
  decoder.harmonics = harmonics.data();
  decoder.directions = own.data();
  alone.decode(decoder, {present.data(), nullptr}, {});
  decoder.directions = anywhere.data();
  decoder.view = term.unturned;
  alone.decode(decoder, {elsewhere.data(), nullptr}, {});

  std::vector<float> v_elsewhere(kColours * count), v_harmonics(harmonics.size());
  for (int colour = 0; colour < kColours; ++colour) {
    for (int i = 0, at = colour * count; i < count; ++i, ++at) {
      const bool is_empty = i >= term.count;
      const float gain =
          is_empty ? term.empty_weight / (kColours * empty_count) : term.weight / (kColours * term.count);
      const float difference = elsewhere[at] - (is_empty ? term.empty_colour[colour] : present[at]);
      (is_empty ? result.empty_space : result.directions) += gain * std::abs(difference);
      v_elsewhere[at] = gain * sign(difference);
    }
  }
  alone.decode_backward(decoder, {v_elsewhere.data(), nullptr}, v_harmonics.data(), v_weights);
}

// Goes back through the decoder and the blend, tile by tile, and adds to args.v_weights.
bool Step::tiles_backward(const Engine& engine, const StepBackwardArgs& args, const BlendBackwardArgs& blending) {
  const MergedWeights weights(args_.scene.network);
  const DecoderArgs& network = weights.args();
  const int64_t weight_count = network.weight_count();
  const int64_t per_thread = std::max<int64_t>(kMinTilesPerThread, kWeightsPerThread / weight_count);
  const int max_tiles = int(std::min<int64_t>(per_thread * engine.threads, frame_.tree.tiles));
  float* const by_tile = v_weights_by_tile_.resize(max_tiles * weight_count);
  std::vector<float> v_merged(weight_count);

  const auto write_rows = [&](int tile, int place, float* rows) {
    const TileDecodingBackward decoding{network, decoded_tile(tile), teaching_chunks(tile, args),
                                        by_tile + place * weight_count};
    engine.kernels.blend_and_decode_backward(frame_, tile, decoding, blending, hits_.tiles[tile].view(), rows,
                                             thread_scratch(decoded_tile_scratch_floats(frame_, network)));
  };
  const auto sum_weights = [&](int begin, int end, int part, int parts) {
    const int64_t first = weight_count * part / parts, last = weight_count * (part + 1) / parts;
    for (int tile = begin; tile < end; ++tile) {
      if (!teaching_chunks(tile, args)) continue;
      add(by_tile + (tile - begin) * weight_count + first, last - first, v_merged.data() + first);
    }
  };
  std::fill_n(has_row_.resize(blending.count), blending.count, uint8_t(0));
  const bool are_finite =
      engine.sum_rows(frame_, blending, hits_, {max_tiles, write_rows, sum_weights}, has_row_.data());

  weights.unmerge(v_merged.data(), by_tile);
  for (int64_t i = 0; i < weight_count; ++i) args.v_weights[i] += float(args.decoder_sampling) * by_tile[i];
  return are_finite;
}

// Takes the gradients from the shapes to the parameters, for each run of primitives of which any was hit.
bool Step::primitives_backward(const Engine& engine, const StepBackwardArgs& args) const {
  const StepScene& scene = args_.scene;
  const Layout& layout = engine.kernels.layout;
  const int sum_floats = layout.gradient_and_stats_floats;
  float* const sums = outlines_then_sums_.data();
  const uint8_t* const has_row = has_row_.data();
  const SetupBackwardArgs setup{scene.count,       scene.parameters, args_.camera,         sums,
                                args.v_parameters, args.weights,     args.primitive_errors};
  std::atomic<bool> are_finite{true};

  parallel_ranges(engine.threads, scene.count, kPrimitivesPerTask, [&](int64_t begin, int64_t end) {
    const auto is_needed = [&](int64_t first) {
      const uint8_t* const last = has_row + std::min(first + kWidestLanes, end);
      return args.zeroes_unseen || std::accumulate(has_row + first, last, 0) > 0;
    };
    std::fill(args.weights + begin, args.weights + end, 0.0f);
    std::fill(args.primitive_errors + begin, args.primitive_errors + end, 0.0f);
    for (int64_t first = begin, last = begin; first < end; first = last + kWidestLanes) {
      for (last = first; last < end && is_needed(last);) last = std::min(last + kWidestLanes, end);
      for (int64_t i = first; i < last; ++i) {
        if (has_row[i]) continue;
        std::fill_n(sums + i * sum_floats, sum_floats, 0.0f);
        if (args.zeroes_unseen) std::fill_n(args.v_features + i * scene.feature_count, scene.feature_count, 0.0f);
      }
      engine.kernels.setup_backward(setup, first, last);
      const auto check = [&](const float* gradients, int width) {
        if (!engine.kernels.are_finite(gradients + first * width, int(last - first) * width)) are_finite = false;
      };
      check(args.v_parameters.means, layout.widths.means);
      check(args.v_parameters.quats, layout.widths.quats);
      check(args.v_parameters.scales, layout.widths.scales);
      check(args.v_parameters.opacities, 1);
    }
  });
  return are_finite;
}

}  // namespace nht::cpu
