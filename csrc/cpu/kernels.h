// The CPU kernels: single-threaded pieces of work, compiled once per instruction set.
// `scratch` is 64-byte aligned memory of the size that the arguments' scratch_floats() gives.
#pragma once

#include "core/args.h"

namespace nht::cpu {

// A pair with at least one hit. Its hits start where those of the pair before it end.
struct BlendedPair {
  int32_t primitive;
  int32_t end;
};

// The hits of one tile, front to back.
struct TileHits {
  const BlendedPair* pairs;
  int pair_count;
  const uint8_t* slots;  // Each hit's pixel within the tile. kWidestLanes more bytes follow the last.
};

// The forward blend hands over its hits a few pairs at a time. The low byte of each of `hits` is its slot.
struct HitRecorder;
void record_hits(HitRecorder& recorder, const BlendedPair* pairs, int pair_count, const uint16_t* hits);

constexpr int64_t kPrimitivesPerTask = 512;
constexpr int kWidestLanes = 16;
constexpr int padded(int floats) { return (floats + kWidestLanes - 1) / kWidestLanes * kWidestLanes; }
constexpr int padded_to_quads(int floats) { return (floats + 3) / 4 * 4; }

// A blended pair's row of gradients is the gradient by its features, and then its GradientAndStats.
constexpr int row_floats(int features, int sum_floats) { return features + padded_to_quads(sum_floats); }

struct OwnedRow {
  int32_t primitive;
  int32_t row;
};

// A primitive that may touch a node of the cone tree.
struct NodeVisit {
  int32_t primitive;
  int32_t node;
};

constexpr int kOutlineFloats = 24;  // This is the size of an Outline, in cpu/outline.h.

// The blend keeps a tile's harmonics in two layouts: pixel by pixel, and block by block.
inline int64_t tile_sums_floats(const Frame& frame) {
  return int64_t(padded(frame.latents)) * (frame.channels / frame.latents) * kTilePixels;
}
inline int64_t blend_scratch_floats(const Frame& frame) { return 2 * tile_sums_floats(frame); }

constexpr int kViewChannels = 9;  // The view direction has this many spherical harmonics.
constexpr int kMaxDecoderWidth = 1024;
constexpr int kMaxDecoderLayers = 16;
constexpr int kMaxDecoderOutputs = 16;
constexpr int kDecoderChunk = 64;  // The activations of this many pixels stay in cache together.
constexpr int kTileChunks = kTilePixels / kDecoderChunk;

// A ReLU network with no biases and a sigmoid output, applied to each pixel.
// The engine takes the weights as they are stored. The kernels take them, and give their gradient, as MergedWeights.
struct DecoderArgs {
  int64_t pixels;
  int channels;
  int width;                // A hidden layer's width is a multiple of 16.
  int layers;               // Only the hidden layers count.
  int outputs;              // There are at most 16 outputs.
  const float* weights;     // Row-major [width, inputs()], layers - 1 times [width, width], [16, width]
  const float* harmonics;   // [channels, pixels]
  const float* directions;  // [3, pixels], or null for a network that sees no direction
  const float* view;        // [3, 4] affine map from a direction to the argument of the spherical harmonics
  // A picture may round its products. These are then the hidden layers, each as [pairs of inputs, width] of bfloat16.
  const uint32_t* rounded_weights = nullptr;

  // The input is the harmonics, the view's spherical harmonics, then ones.
  int live_inputs() const { return channels + (directions ? kViewChannels : 0); }
  int inputs() const { return padded(live_inputs()); }
  int merged_inputs() const { return live_inputs() + (live_inputs() < inputs()); }
  int input_pairs() const { return (merged_inputs() + 1) / 2; }
  int64_t weight_count() const { return int64_t(width) * (inputs() + (layers - 1) * width + 16); }
  int64_t scratch_floats() const { return int64_t(kDecoderChunk) * (2 * inputs() + (layers + 3) * width + 16); }
};

// The decoder takes a tile in chunks of 2x2 blocks. The closer its pixels are, the more units are off for all of them.
// Returns a block's place in that order, which is its own inverse.
constexpr int in_chunks(int block) { return (block & 9) | (block & 2) << 1 | (block & 4) >> 1; }

// What a training step keeps of one tile, in that order.
struct DecodedTile {
  float* harmonics;  // [channels, kTilePixels]
  float* colours;    // [outputs, kTilePixels]
  uint64_t* is_on;   // [kTileChunks, layers, width] a bit for each pixel at which that ReLU is on
};

// The decoding of one tile, straight after its blend.
struct TileDecoding {
  const DecoderArgs& network;  // This has no pixels of its own.
  bool skips_empty;            // Whether a chunk that nothing covers is left black.
  HitRecorder* recorder;       // This and `kept` are null for a picture.
  const DecodedTile* kept;
};

// Its backward pass. The gradient by the colours stands in place of that by the harmonics in BlendBackwardArgs.
struct TileDecodingBackward {
  const DecoderArgs& network;
  DecodedTile kept;
  uint32_t teaching_chunks;  // Bit i is set if chunk i adds to `v_weights`.
  float* v_weights;          // out [weight_count()], if any chunk does
};

inline int64_t decoded_tile_scratch_floats(const Frame& frame, const DecoderArgs& network) {
  const int64_t planes = frame.channels + 3 + kMaxDecoderOutputs;
  return blend_scratch_floats(frame) + planes * kTilePixels + network.scratch_floats();
}

// One matrix's step of Muon: see nht_nerfstudio/training/muon.py. Both sides are multiples of 16.
struct MuonArgs {
  int rows;
  int columns;
  float* values;
  const float* gradients;
  float* momentum;
  float rate;

  int64_t scratch_floats() const { return int64_t(rows) * (3 * columns + 2 * rows); }
};

// What the network gives, or its gradient.
template <class Float>
struct Decoded {
  Float* colours;  // [outputs, pixels]
  Float* hidden;   // [width, pixels] the last hidden layer, or null
};

// An affine map of the last hidden layer, taken while that is in cache.
struct Probe {
  const float* matrix;  // [rows, width + 1] with the bias last, or null for none
  int rows;
  int kept;    // This many of the first results are written. The squares of the rest are summed.
  float* out;  // [kept + 1, pixels]
};

inline int64_t loss_stride(const LossArgs& args) { return padded(args.width + kWindow); }
inline int64_t loss_scratch_floats(const LossArgs& args) { return loss_stride(args) * (4 + 3 * kWindow); }

// One band of rows' share of LossSums.
struct BandSums {
  double absolute;
  double squared;
  double similarity;
};

struct Kernels {
  Layout layout;

  // This also writes the outlines.
  void (*setup_in_view)(const SetupArgs& args, const BinArgs& binning, int64_t begin, int64_t end);
  void (*setup_backward)(const SetupBackwardArgs& args, int64_t begin, int64_t end);

  // These two take a walk of the cone tree one level down. cpu/cull.h describes them.
  void (*test_nodes)(const BinArgs& args, const NodeVisit* visits, int64_t count, uint16_t* masks);
  int64_t (*list_children)(const ConeTree& tree, const NodeVisit* visits, const uint16_t* masks, int64_t count,
                           NodeVisit* children);
  bool (*has_finite_features)(const BinArgs& args, int64_t primitive);

  // `recorder` may be null.
  void (*blend_tile)(const Frame& frame, int tile, const Blended<float>& out, HitRecorder* recorder, float* scratch);

  void (*blend_and_decode)(const Frame& frame, int tile, const TileDecoding& decoding, const Blended<float>& out,
                           float* scratch);

  // These two write one row of gradients for each of the tile's blended pairs.
  void (*blend_tile_backward)(const Frame& frame, int tile, const BlendBackwardArgs& args, const TileHits& hits,
                              float* rows, float* scratch);
  void (*blend_and_decode_backward)(const Frame& frame, int tile, const TileDecodingBackward& decoding,
                                    const BlendBackwardArgs& args, const TileHits& hits, float* rows, float* scratch);
  // Returns true only if all the sums are finite, in the sense of core/update.h.
  bool (*add_rows)(const BlendBackwardArgs& args, int feature_count, const float* rows, const OwnedRow* owned,
                   int64_t count, uint8_t* has_row);
  bool (*are_finite)(const float* values, int count);

  // Returns whether any of the primitives was at fault.
  bool (*retire_faulty)(const UpdateArgs& args, int64_t begin, int64_t end);
  void (*update)(const UpdateArgs& args, int64_t begin, int64_t end);

  void (*muon)(const MuonArgs& args, float* scratch);

  void (*spherical)(const SphericalArgs& args, int64_t begin, int64_t end);

  // Writes pixels [begin, end) of `out` and of the probe.
  void (*decode)(const DecoderArgs& args, int64_t begin, int64_t end, const Decoded<float>& out, const Probe& probe,
                 float* scratch);

  // Writes those pixels of `v_harmonics`, and their part of the gradient by the weights.
  void (*decode_backward)(const DecoderArgs& args, int64_t begin, int64_t end, const Decoded<const float>& v_out,
                          float* v_harmonics, float* v_weights, float* scratch);

  // Computes the loss and its gradient in rows [begin, end) of one colour.
  BandSums (*photometric)(const LossArgs& args, int colour, int begin, int end, float* scratch);
};

}  // namespace nht::cpu
