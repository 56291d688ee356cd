// Blends a tile and decodes it while it is in cache, and goes back through both.
// So a picture's harmonics are never stored, and a step never stores their gradient.
#pragma once

#include "cpu/blend.h"
#include "cpu/blend_backward.h"
#include "cpu/decoder.h"

namespace nht::NHT_TARGET {

// A tile's pixels as the decoder takes them. Each plane is [kTilePixels], in the order of `in_chunks`.
class TileDecoder {
 public:
  static constexpr int kChunk = cpu::kDecoderChunk;

  // Without `kept_harmonics`, the harmonics are the spare planes.
  TileDecoder(const cpu::DecoderArgs& network, const Tile& tile, const float* kept_harmonics, float* scratch)
      : spare_harmonics(scratch),
        spare_colours(scratch + (network.channels + 3) * kTilePixels),
        args_(
            with_pixels(network, kept_harmonics ? kept_harmonics : scratch, scratch + network.channels * kTilePixels)),
        chunks(args_, spare_colours + cpu::kMaxDecoderOutputs * kTilePixels) {
    const float* const blocks = reinterpret_cast<const float*>(&tile.ray(0).direction);
    float* const directions = scratch + network.channels * kTilePixels;
    for (int axis = 0; axis < 3; ++axis) {
      reorder(blocks + axis * kBlockPixels, directions + axis * kTilePixels, 3 * kBlockPixels);
    }
  }

  // Takes a plane from the tile's order to the decoder's, or back. Its blocks lie `stride` floats apart.
  static NHT_FN void reorder(const float* from, float* to, int stride = kBlockPixels) {
    NHT_UNROLL
    for (int block = 0; block < kTileBlocks; ++block) {
      memcpy(to + cpu::in_chunks(block) * kBlockPixels, from + block * stride, sizeof(Block));
    }
  }

  // Tells whether any of so many planes is not 0 somewhere in a chunk.
  static NHT_FN bool has_any(const float* planes, int count, int chunk) {
    uint32_t all_zero = ~0u;
    for (int plane = 0; plane < count; ++plane) {
      const float* const values = planes + plane * kTilePixels + chunk * kChunk;
      for (int at = 0; at < kChunk; at += kLanes) all_zero &= bits(abs(load(values + at)) <= 0.0f);
    }
    return all_zero != (1u << kLanes) - 1;
  }

  static void clear(float* planes, int count, int chunk) {
    for (int plane = 0; plane < count; ++plane) {
      memset(planes + plane * kTilePixels + chunk * kChunk, 0, sizeof(float) * kChunk);
    }
  }

  float* const spare_harmonics;
  float* const spare_colours;

 private:
  static cpu::DecoderArgs with_pixels(cpu::DecoderArgs args, const float* harmonics, const float* directions) {
    args.pixels = kTilePixels;
    args.harmonics = harmonics;
    args.directions = directions;
    return args;
  }

  const cpu::DecoderArgs args_;

 public:
  ChunkDecoder chunks;
};

// The colours stand in place of the harmonics in `out`.
template <class Primitive>
void blend_and_decode(const Frame& frame, int index, const cpu::TileDecoding& decoding, const Blended<float>& out,
                      float* scratch) {
  constexpr int kChunk = cpu::kDecoderChunk, kChunkSide = kTileSide / 2;
  const cpu::DecoderArgs& network = decoding.network;
  const cpu::DecodedTile* const kept = decoding.kept;
  const Tile tile(frame.rays, index);
  TileDecoder decoder(network, tile, kept ? kept->harmonics : nullptr, scratch + cpu::blend_scratch_floats(frame));
  float* const harmonics = kept ? kept->harmonics : decoder.spare_harmonics;
  float* const colours = kept ? kept->colours : decoder.spare_colours;

  blend_tile<Primitive>(frame, index, tile, out, decoding.recorder, scratch,
                        [&](int channel, const float* plane, int stride) {
                          TileDecoder::reorder(plane, harmonics + channel * kTilePixels, stride);
                        });

  tile.prepare_to_write(out.harmonics, network.outputs);
  alignas(64) float plane[kTilePixels];
  alignas(64) float accumulation[kTilePixels];
  if (decoding.skips_empty) {
    tile.read(out.accumulation, 1, plane);
    TileDecoder::reorder(plane, accumulation);
  }
  const Pixel corner = tile_corner(frame.rays, index);
  for (int chunk = 0; chunk < cpu::kTileChunks; ++chunk) {
    const bool is_inside =
        corner.x + chunk % 2 * kChunkSide < frame.rays.width && corner.y + chunk / 2 * kChunkSide < frame.rays.height;
    if (!is_inside || (decoding.skips_empty && !TileDecoder::has_any(accumulation, 1, chunk))) {
      TileDecoder::clear(colours, network.outputs, chunk);
      continue;
    }
    decoder.chunks.forward(chunk * kChunk, kChunk,
                           kept ? kept->is_on + chunk * network.layers * network.width : nullptr);
    decoder.chunks.write_results(chunk * kChunk, kChunk, {colours, nullptr});
  }
  for (int output = 0; output < network.outputs; ++output) {
    TileDecoder::reorder(colours + output * kTilePixels, plane);
    tile.write(plane, 1, out.harmonics + output * tile.plane_size());
  }
}

// The colours' gradient must be 0 in a chunk that the forward pass skipped.
template <class Primitive>
void blend_and_decode_backward(const Frame& frame, int index, const cpu::TileDecodingBackward& decoding,
                               const BlendBackwardArgs& args, const cpu::TileHits& hits, float* rows, float* scratch) {
  constexpr int kChunk = cpu::kDecoderChunk;
  const cpu::DecoderArgs& network = decoding.network;
  const cpu::DecodedTile& kept = decoding.kept;
  const Tile tile(frame.rays, index);
  TileDecoder decoder(network, tile, kept.harmonics, scratch + cpu::blend_scratch_floats(frame));
  float* const v_harmonics = decoder.spare_harmonics;
  float* const v_colours = decoder.spare_colours;
  for (int output = 0; output < network.outputs; ++output) {
    alignas(64) float plane[kTilePixels];
    tile.read(args.v_out.harmonics + output * tile.plane_size(), 1, plane);
    TileDecoder::reorder(plane, v_colours + output * kTilePixels);
  }

  if (decoding.teaching_chunks) memset(decoding.v_weights, 0, sizeof(float) * network.weight_count());
  for (int chunk = 0; chunk < cpu::kTileChunks; ++chunk) {
    const int pixel = chunk * kChunk;
    if (!TileDecoder::has_any(v_colours, network.outputs, chunk)) {
      TileDecoder::clear(v_harmonics, network.channels, chunk);
    } else if (decoding.teaching_chunks >> chunk & 1) {
      decoder.chunks.forward(pixel, kChunk);
      decoder.chunks.backward(pixel, kChunk, {v_colours, nullptr}, v_harmonics, decoding.v_weights);
    } else {
      const uint64_t* const is_on = kept.is_on + chunk * network.layers * network.width;
      decoder.chunks.backward_to_harmonics(pixel, kept.colours, is_on, v_colours, v_harmonics);
    }
  }
  if (hits.pair_count == 0) return;

  PixelGradients pixels(frame, tile, args, scratch, [&](int channel, float* values, float* v_values) {
    TileDecoder::reorder(kept.harmonics + channel * kTilePixels, values);
    TileDecoder::reorder(v_harmonics + channel * kTilePixels, v_values);
  });
  hits_backward<Primitive>(frame, tile, pixels, hits, scratch, rows, args.v_rays);
}

}  // namespace nht::NHT_TARGET
