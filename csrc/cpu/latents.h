// Textures with latents in the lanes. One hit then fills its registers, however few pixels its primitive covers.
#pragma once

#include <type_traits>

#include "core/texture.h"
#include "cpu/quads.h"
#include "cpu/tile.h"

namespace nht::NHT_TARGET {

// A tile's harmonics, pixel by pixel. Each register of latents gives one register for each channel of the encoding.
// With `shared_tail`, the last latents fill at most half a register, and their sines and cosines share one.
struct PixelLayout {
  int latents;
  int channels_per_latent;
  int whole;  // This many registers of latents are not shared.
  bool shared_tail;

  static PixelLayout of(const Frame& frame) {
    const int latents = frame.latents;
    const bool shared = frame.encoding == Encoding::kSinCos && latents % kLanes != 0 && latents % kLanes <= kLanes / 2;
    return {latents, frame.channels / latents, (latents + kLanes - 1) / kLanes - shared, shared};
  }

  int floats() const { return (whole * channels_per_latent + shared_tail) * kLanes; }

  // Returns the channel that a pixel has in this column, or -1 for padding.
  int channel_at(int column) const {
    const int lane = column % kLanes, index = column / kLanes;
    const bool in_tail = index == whole * channels_per_latent;
    const int latent = index / channels_per_latent * kLanes + (in_tail ? lane % (kLanes / 2) : lane);
    const int channel = in_tail ? lane / (kLanes / 2) : index % channels_per_latent;
    return latent < latents ? latent * channels_per_latent + channel : -1;
  }
};

// Calls visit(whole, tail, first) for groups of a layout's registers of latents, from the last to the first.
// `whole` and `tail` are integral_constants. They say how many whole registers the group has, and whether the tail.
template <class Encode, class Visit>
NHT_FN void for_register_groups(const PixelLayout& layout, Visit visit) {
  using One = std::integral_constant<int, 1>;
  int left = layout.whole;
  if constexpr (std::is_same_v<Encode, SinCos>) {
    if (layout.shared_tail && left % 2 == 0) visit(std::integral_constant<int, 0>(), std::true_type(), left);
    if (layout.shared_tail && left % 2 == 1) visit(One(), std::true_type(), --left);
    for (; left >= 2; left -= 2) visit(std::integral_constant<int, 2>(), std::false_type(), left - 2);
  }
  for (; left >= 1; --left) visit(One(), std::false_type(), left - 1);
}

// Calls visit(channel, plane) with each channel of a tile's `pixels` [kTilePixels, layout.floats()].
template <class Visit>
NHT_FN void for_planes(const PixelLayout& layout, const float* pixels, Visit visit) {
  const int stride = layout.floats();
  for (int column = 0; column < stride; column += kLanes) {
    alignas(64) float planes[kLanes][kTilePixels];
    transpose_block(pixels + column, stride, kTilePixels, kLanes, planes[0], kTilePixels);
    for (int lane = 0; lane < kLanes; ++lane) {
      if (const int channel = layout.channel_at(column + lane); channel >= 0) visit(channel, planes[lane]);
    }
  }
}

// This is the reverse: fill(channel, plane) gives each channel.
template <class Fill>
NHT_FN void from_planes(const PixelLayout& layout, float* pixels, Fill fill) {
  const int stride = layout.floats();
  for (int column = 0; column < stride; column += kLanes) {
    alignas(64) float planes[kLanes][kTilePixels];
    for (int lane = 0; lane < kLanes; ++lane) {
      if (const int channel = layout.channel_at(column + lane); channel >= 0) {
        fill(channel, planes[lane]);
      } else {
        memset(planes[lane], 0, sizeof planes[lane]);
      }
    }
    transpose_block(planes[0], kTilePixels, kLanes, kTilePixels, pixels + column, stride);
  }
}

// Some registers of one primitive's latents, as affine functions of a hit's coordinates (NHT, section 4.1).
// For the sine and cosine they are in the unit of a phase.
// The tail, if there is one, comes last. It holds its latents twice, the first time a quarter turn back, so that the
// cosine alone gives both of their channels.
template <class Primitive, class Encode, int kWhole, bool kTail>
struct Latents {
  static constexpr int kCount = kWhole + kTail;
  using Texture = NHT_TARGET::Texture<Primitive, Encode>;
  using L = Pack<kCount>;
  static constexpr int kVertices = Texture::kVertices;
  static constexpr bool kPhases = std::is_same_v<Encode, SinCos>;
  static constexpr float kUnit = kPhases ? kPhasePerRadian : 1.0f;

  L base;
  Vec3<L> slopes;

  // Loads the latents from `first` on. Lanes past the last one are 0.
  static NHT_FN Barycentric<L, kVertices> at_vertices(const float* features, int latents, int first) {
    Barycentric<L, kVertices> values;
    NHT_UNROLL
    for (int vertex = 0; vertex < kVertices; ++vertex) {
      const float* const from = features + vertex * latents + first;
      values.of[vertex] = L::of([&](int k) NHT_INLINE {
        return k + 1 < kCount ? load(from + k * kLanes) : load_first(from + k * kLanes, latents - first - k * kLanes);
      });
      if constexpr (kTail) values.of[vertex].raw[kWhole] = first_half_twice(values.of[vertex][kWhole]).raw[0];
    }
    return values;
  }

  Latents() = default;

  NHT_FN explicit Latents(const Barycentric<L, kVertices>& values) {
    const auto at_origin = Texture::weights(vec3(0.0f, 0.0f, 0.0f), kUnit);
    base = values.of[0] * at_origin.of[0];
    for (int vertex = 1; vertex < kVertices; ++vertex) base = base + values.of[vertex] * at_origin.of[vertex];
    slopes = Texture::place_backward(values) * kUnit;
    if constexpr (kTail) {
      const Simd quarter_turn = 1.57079633f * kUnit;
      base.raw[kWhole] = (base[kWhole] - keep_first(quarter_turn, kLanes / 2)).raw[0];
    }
  }

  NHT_FN L at(float x, float y, float z) const {
    if constexpr (kVertices == 1) return base;
    if constexpr (kVertices == 3) return base + slopes.x * x + slopes.y * y;
    return base + slopes.x * x + slopes.y * y + slopes.z * z;
  }

  template <int kPart>
  static NHT_FN Encoded<Pack<kPart>, Encode::kChannels> encode(Encoding encoding, Pack<kPart> latents) {
    if constexpr (kPhases) {
      Pack<kPart> sine, cosine;
      sincos_of_phase(latents, sine, cosine);
      return SinCos::from(sine, cosine);
    } else {
      return Encode::of(encoding, latents);
    }
  }
};

}  // namespace nht::NHT_TARGET
