// Blends one tile, forward and backward. Lanes are pixels. Each primitive of the tile's list first meets the rays
// of the blocks in its reach, and only the vectors with a hit go on to the texture, which is most of the cost.
#pragma once

#include "core/surface.h"
#include "cpu/cull.h"
#include "cpu/tile.h"

namespace nht::NHT_TARGET {

// Starts loading the shape and features of a pair that comes soon.
template <class Primitive>
NHT_FN void prefetch_pair(const Frame& frame, int64_t pair) {
  constexpr int kLineFloats = 16;
  const int64_t primitive = frame.primitive_from_pair[pair];
  const int features = Primitive::kVertices * frame.latents;
  for (int i = 0; i < kShapeFloats<Primitive>; i += kLineFloats) {
    prefetch(frame.shapes + primitive * kShapeFloats<Primitive> + i);
  }
  for (int i = 0; i < features; i += kLineFloats) prefetch(frame.features + primitive * features + i);
}

template <class Primitive, class Encode>
NHT_FN Texture<Encode, Primitive::kVertices> texture_at(const Frame& frame, int64_t primitive) {
  return {frame.features + primitive * Primitive::kVertices * frame.latents, frame.latents};
}

template <class Primitive, class Encode>
void blend_tile(const Frame& frame, int index, const Blended<float>& out, cpu::HitMask* masks, float* scratch) {
  const Tile tile(frame.rays, index);
  const int channels = frame.channels;
  Simd* const harmonics = reinterpret_cast<Simd*>(scratch);  // [vector, channel]
  Simd transmittance[kTileVectors], accumulation[kTileVectors];
  Surface<Simd> surface[kTileVectors];
  cpu::HitMask open = 0;  // The vectors in which a ray still goes on.
  for (int vector = 0; vector < kTileVectors; ++vector) {
    transmittance[vector] = tile.first_transmittance(vector);
    open |= cpu::HitMask(any(transmittance[vector] > 0.0f)) << vector;
    accumulation[vector] = 0.0f;
    surface[vector] = {0.0f, {0.0f, 0.0f, 0.0f}};
    for (int channel = 0; channel < channels; ++channel) harmonics[vector * channels + channel] = 0.0f;
  }

  struct Sample {
    Simd weight;
    Barycentric<Simd, Primitive::kVertices> at;
  } samples[kTileVectors];

  const int64_t end = frame.first_pair_from_tile[index + 1];
  for (int64_t pair = frame.first_pair_from_tile[index]; pair < end; ++pair) {
    masks[pair] = 0;
    if (!open) continue;
    if (pair + 2 < end) prefetch_pair<Primitive>(frame, pair + 2);
    const int64_t primitive = frame.primitive_from_pair[pair];
    const auto& shape = shape_at<Primitive>(frame.shapes, primitive);

    cpu::HitMask blended = 0;
    const cpu::HitMask near = open & vectors_from_blocks(children_in_reach<Primitive>(shape, frame.tree, index));
    for (cpu::HitMask rest = near; rest; rest &= rest - 1) {
      const int vector = lowest_bit(rest);
      const Ray<Simd> ray = tile.ray(vector);
      const auto hit = Primitive::intersect(shape, ray);
      const Simd weight = composite(hit.alpha, transmittance[vector]);
      accumulation[vector] = accumulation[vector] + weight;
      if (out.surface) add_surface<Primitive>(shape, ray, hit, weight, surface[vector]);
      samples[vector] = {weight, Primitive::barycentric(hit)};
      blended |= cpu::HitMask(any(weight > 0.0f)) << vector;
      open &= ~(cpu::HitMask(!any(transmittance[vector] > 0.0f)) << vector);
    }
    masks[pair] = blended;

    const auto texture = texture_at<Primitive, Encode>(frame, primitive);
    for (cpu::HitMask rest = blended; rest; rest &= rest - 1) {
      const int vector = lowest_bit(rest);
      const Sample sample = samples[vector];
      Simd* sum = harmonics + vector * channels;
      for (int latent = 0; latent < texture.latents; ++latent) {
        const auto encoded = texture.sample(sample.at, latent);
        for (int i = 0; i < Encode::kChannels; ++i, ++sum) *sum = *sum + sample.weight * encoded.value[i];
      }
    }
  }

  tile.write(harmonics, channels, out.harmonics);
  tile.write(accumulation, 1, out.accumulation);
  if (out.surface) tile.write(surface, kSurfacePlanes, out.surface);
}

// Adds, for each pixel, the dot product of `planes` of the finished image with their gradient, which it leaves in
// `v_vectors`.
inline void read_gradient(const Tile& tile, const float* image, const float* v_image, int planes, void* v_vectors,
                          Simd* dot_product) {
  const int64_t plane_size = tile.plane_size();
  tile.read(v_image, planes, v_vectors);
  for (int plane = 0; plane < planes; ++plane) {
    Simd values[kTileVectors];
    tile.read(image + plane * plane_size, 1, values);
    for (int vector = 0; vector < kTileVectors; ++vector) {
      dot_product[vector] =
          dot_product[vector] + values[vector] * static_cast<Simd*>(v_vectors)[vector * planes + plane];
    }
  }
}

template <class Primitive, class Encode>
void blend_tile_backward(const Frame& frame, int index, const Blended<const float>& out,
                         const Blended<const float>& v_out, const cpu::HitMask* masks, float* rows, float* scratch) {
  constexpr int kVertices = Primitive::kVertices;
  const Tile tile(frame.rays, index);
  const int channels = frame.channels, latents = frame.latents;
  Simd* const v_harmonics = reinterpret_cast<Simd*>(scratch);  // [vector, channel]
  Simd transmittance[kTileVectors], behind[kTileVectors], v_accumulation[kTileVectors];
  Surface<Simd> v_surface[kTileVectors];
  for (int vector = 0; vector < kTileVectors; ++vector) {
    transmittance[vector] = tile.first_transmittance(vector);
    behind[vector] = 0.0f;
  }
  read_gradient(tile, out.harmonics, v_out.harmonics, channels, v_harmonics, behind);
  read_gradient(tile, out.accumulation, v_out.accumulation, 1, v_accumulation, behind);
  if (v_out.surface) read_gradient(tile, out.surface, v_out.surface, kSurfacePlanes, v_surface, behind);

  struct Sample {
    typename Primitive::template Hit<Simd> hit;
    Simd weight, v_weight;
    Barycentric<Simd, kVertices> v_at;
  } samples[kTileVectors];

  // One row of gradients, still spread over the lanes.
  struct {
    typename Primitive::template Gradient<Simd> shape;
    Simd features[kMaxFeatures + cpu::kWidestLanes];
  } v;
  const int row_floats = cpu::padded(kGradientFloats<Primitive> + kVertices * latents);

  const int64_t end = frame.first_pair_from_tile[index + 1];
  for (int64_t pair = frame.first_pair_from_tile[index]; pair < end; ++pair) {
    if (pair + 2 < end && masks[pair + 2]) prefetch_pair<Primitive>(frame, pair + 2);
    if (!masks[pair]) continue;
    const int64_t primitive = frame.primitive_from_pair[pair];
    const auto& shape = shape_at<Primitive>(frame.shapes, primitive);
    memset(static_cast<void*>(&v), 0, sizeof(Simd) * row_floats);

    for (cpu::HitMask rest = masks[pair]; rest; rest &= rest - 1) {
      const int vector = lowest_bit(rest);
      samples[vector].hit = Primitive::intersect(shape, tile.ray(vector));
      samples[vector].weight = composite(samples[vector].hit.alpha, transmittance[vector]);
    }

    const auto texture = texture_at<Primitive, Encode>(frame, primitive);
    for (cpu::HitMask rest = masks[pair]; rest; rest &= rest - 1) {
      const int vector = lowest_bit(rest);
      Sample& sample = samples[vector];
      const auto at = Primitive::barycentric(sample.hit);
      const Simd weight = sample.weight;
      Simd v_weight = v_accumulation[vector];
      Barycentric<Simd, kVertices> v_at{};
      for (int latent = 0; latent < latents; ++latent) {
        const Simd* v_channels = v_harmonics + vector * channels + latent * Encode::kChannels;
        const Simd v_latent = texture.sample_backward(at, latent, weight, v_channels, v_weight, v_at);
        for (int vertex = 0; vertex < kVertices; ++vertex) {
          Simd& sum = v.features[vertex * latents + latent];
          sum = sum + v_latent * at.of[vertex];
        }
      }
      sample.v_weight = v_weight;
      sample.v_at = v_at;
    }

    for (cpu::HitMask rest = masks[pair]; rest; rest &= rest - 1) {
      const int vector = lowest_bit(rest);
      Sample& sample = samples[vector];
      Simd v_distance = 0.0f;
      if (v_out.surface) {
        v_distance = add_surface_backward<Primitive>(shape, tile.ray(vector), sample.hit, sample.weight,
                                                     v_surface[vector], sample.v_weight, v.shape);
      }
      const Simd v_log_alpha = composite_backward(sample.hit.alpha, sample.weight, sample.v_weight, behind[vector]);
      Primitive::intersect_backward(sample.hit, v_log_alpha, Primitive::barycentric_backward(sample.v_at), v_distance,
                                    v.shape);
    }

    for (int i = 0; i < row_floats; i += kLanes) store(rows + i, sum_each(reinterpret_cast<const Simd*>(&v) + i));
    rows += row_floats;
  }
}

}  // namespace nht::NHT_TARGET
