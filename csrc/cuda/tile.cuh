// What the forward and the backward blend have in common.
// A block owns a tile and a thread one of its pixels, so a warp has two neighbouring 4x4 blocks of pixels. A thread
// keeps kLatents latents in registers. A primitive with more takes several passes, one per blockIdx.y, which all find
// the same weights; only the first handles what does not depend on the features.
#pragma once

#include <type_traits>

#include "core/setup.h"
#include "cuda/latent.cuh"
#include "cuda/warp.cuh"

namespace nht::cuda {

static_assert(kThreads == kTilePixels);
constexpr int kBlockSharedBytes = 32 << 10;  // With this much each, two blocks share the smallest card's 64 KB.
constexpr int kStagers = 4;                  // This many threads fill a slot.

enum class Pass { kForward, kBackward };

// The primitives that a block holds in shared memory at once. They take at most kBytes.
template <class Primitive, class Encode, int kLatents, Pass kPass, int kBytes>
struct Batch {
  using Texture = cuda::Texture<Primitive, Encode>;
  static constexpr bool kForward = kPass == Pass::kForward;

  struct alignas(16) ForwardSlot {
    typename Primitive::Shape shape;
    Latent latents[kLatents];  // Latents past the primitive's last are zero.
    float gains[kLatents];     // These come of the pixel filter.
  };
  struct alignas(16) BackwardSlot {
    typename Primitive::Shape shape;
    int32_t primitive;
    HitMask mask;
    Latent latents[kLatents];
  };
  using Contents = std::conditional_t<kForward, ForwardSlot, BackwardSlot>;
  // Slots are an odd multiple of 16 bytes apart, so that lanes which read one each use different banks.
  struct Padded : Contents {
    Latent padding;
  };
  using Slot = std::conditional_t<sizeof(Contents) / 16 % 2 == 1, Contents, Padded>;

  static constexpr int kFitting = kBytes / int(sizeof(Slot));
  static constexpr int kSlots = kFitting < kThreads / kStagers ? kFitting : kThreads / kStagers;
  Slot slots[kSlots];

  // Stages the next pairs before `end`, and returns their number.
  // The backward pass gives the `masks`. There, a pair that changed no ray gets only its mask.
  __device__ __forceinline__ int stage(const Frame& frame, int first_pair, int end, const HitMask* masks = nullptr) {
    const int size = end - first_pair < kSlots ? end - first_pair : kSlots;
    const int index = threadIdx.x / kStagers;
    if (index < size) fill(slots[index], frame, first_pair + index, masks);
    __syncthreads();  // The batch is whole before any warp reads it.
    return size;
  }

 private:
  static __device__ __forceinline__ void fill(Slot& slot, const Frame& frame, int pair, const HitMask* masks) {
    const int part = threadIdx.x % kStagers;
    const int64_t primitive = frame.primitive_from_pair[pair];
    if constexpr (!kForward) {
      const HitMask mask = masks[pair];
      if (part == 0) {
        slot.primitive = int32_t(primitive);
        slot.mask = mask;
      }
      if (!mask) return;
    }

    constexpr int kFloats = kShapeFloats<Primitive>;
    NHT_UNROLL
    for (int lead = 0; lead < kFloats; lead += kStagers) {
      const int i = lead + part;
      if (i < kFloats) reinterpret_cast<float*>(&slot.shape)[i] = frame.shapes[primitive * kFloats + i];
    }
    const HalfLatent* const stored = static_cast<const HalfLatent*>(frame.half_features) + primitive * frame.latents;
    NHT_ROLLED
    for (int i = part; i < kLatents; i += kStagers) {
      const int latent = blockIdx.y * kLatents + i;
      Barycentric<float, Texture::kVertices> values = {};
      if (latent < frame.latents) {
        const HalfLatent halves = stored[latent];
        NHT_UNROLL
        for (int vertex = 0; vertex < Texture::kVertices; ++vertex) values.of[vertex] = __half2float(halves.at[vertex]);
      }
      if constexpr (kForward) {
        slot.gains[i] = frame.filtered ? Texture::filter(shape_at<Primitive>(frame.shapes, primitive), values) : 1.0f;
      }
      slot.latents[i] = Latent::of(values);
    }
  }
};

// The calling thread's pixel. One past the image's edge reads zeros and writes nothing, but its thread still stages.
class OwnPixel {
 public:
  __device__ __forceinline__ explicit OwnPixel(const Rays& rays) : plane_(int64_t(rays.width) * rays.height) {
    const Pixel corner = tile_corner(rays, blockIdx.x), within = pixel_from_slot(threadIdx.x);
    const int x = corner.x + within.x, y = corner.y + within.y;
    index_ = x < rays.width && y < rays.height ? y * rays.width + x : -1;
    direction_ = read_vector(rays.directions);
    origin_ = rays.origins ? read_vector(rays.origins) : Vec3<float>{};
  }

  template <class Primitive>
  __device__ __forceinline__ auto hit(const Rays& rays, const typename Primitive::Shape& shape) const {
    typename Primitive::template Hit<float> result;
    Primitive::intersect(shape, Ray<float>{direction_, origin_, rays.origins != nullptr}, result);
    return result;
  }

  __device__ __forceinline__ int index() const { return index_; }
  __device__ __forceinline__ Vec3<float> direction() const { return direction_; }
  __device__ __forceinline__ float first_transmittance() const { return dot(direction_, direction_) > 0.0f; }

  __device__ __forceinline__ float read(const float* image, int plane = 0) const {
    return index_ < 0 ? 0.0f : image[plane * plane_ + index_];
  }
  __device__ __forceinline__ Vec3<float> read_vector(const float* image, int plane = 0) const {
    return {read(image, plane), read(image, plane + 1), read(image, plane + 2)};
  }
  __device__ __forceinline__ void write(float* image, int plane, float value) const {
    if (index_ >= 0) image[plane * plane_ + index_] = value;
  }

 private:
  int64_t plane_;
  int index_;
  Vec3<float> direction_, origin_;
};

}  // namespace nht::cuda
