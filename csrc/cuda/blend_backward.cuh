// The blend's backward pass, which also runs front to back. tile.cuh says what a block and a thread own.
#pragma once

#include <cstring>

#include "core/surface.h"
#include "cuda/feature_sums.cuh"
#include "cuda/tile.cuh"

namespace nht::cuda {

// Each term of the blend gradient is summed across the warp, and then added with one atomic.
template <class Primitive, class Encode, int kLatents>
__global__ void __launch_bounds__(kThreads, 2)
    blend_backward_kernel(Frame frame, BlendBackwardArgs args, const HitMask* masks) {
  using Texture = cuda::Texture<Primitive, Encode>;
  constexpr int kVertices = Texture::kVertices;
  constexpr int kSumFloats = kGradientAndStatsFloats<Primitive>;
  constexpr int kGroup = Texture::kFlat ? kLatents : FeatureSums::kLatents;  // This many latents are summed at once.
  __shared__ FeatureSums feature_sums[kThreads / kWarp];
  __shared__ Surface<float> v_surfaces[kThreads];  // Registers are scarce, and most frames have no use for these.
  __shared__ int pixel_indices[kThreads];          // Likewise, only the rays' gradients need these.
  constexpr int kBatchBytes = kBlockSharedBytes - sizeof feature_sums - sizeof v_surfaces - sizeof pixel_indices;
  using Batch = cuda::Batch<Primitive, Encode, kLatents, Pass::kBackward, kBatchBytes>;
  __shared__ Batch batch;
  const bool first_pass = blockIdx.y == 0;
  const bool has_surface = first_pass && args.v_out.surface;
  const int first_latent = blockIdx.y * kLatents;
  const OwnPixel pixel(frame.rays);
  pixel_indices[threadIdx.x] = pixel.index();

  float transmittance = pixel.first_transmittance();
  float behind = 0.0f;
  const auto gradient = [&](bool wanted, const float* image, const float* v_image, int plane) {
    if (!wanted) return 0.0f;
    const float v = pixel.read(v_image, plane);
    behind += v * pixel.read(image, plane);
    return v;
  };
  float v_harmonics[kLatents][Encode::kChannels];
  float largest = 0.0f;
  NHT_UNROLL
  for (int i = 0; i < kLatents * Encode::kChannels; ++i) {
    const int channel = first_latent * Encode::kChannels + i;
    const float v = gradient(channel < frame.channels, args.out.harmonics, args.v_out.harmonics, channel);
    v_harmonics[i / Encode::kChannels][i % Encode::kChannels] = v;
    largest = fmaxf(largest, abs(v));
  }
  // The gradients by the latents, and so by the barycentric weights, are computed this many times too large.
  const float scale = Texture::kFlat ? 1.0f : FeatureSums::scale_for(largest);
  const float unscale = 1.0f / scale;
  const float v_accumulation = gradient(first_pass, args.out.accumulation, args.v_out.accumulation, 0);
  const auto by_surface = [&](int plane) { return gradient(has_surface, args.out.surface, args.v_out.surface, plane); };
  Surface<float>& v_surface = v_surfaces[threadIdx.x];
  v_surface = {by_surface(0), {by_surface(1), by_surface(2), by_surface(3)}, by_surface(4)};
  const float error = args.errors ? pixel.read(args.errors) : 0.0f;

  const int end = int(frame.first_pair_from_tile[blockIdx.x + 1]);
  for (int first = int(frame.first_pair_from_tile[blockIdx.x]); first < end; first += Batch::kSlots) {
    // Also keeps the batch in place until every warp has finished with it.
    if (__syncthreads_and(transmittance <= frame.min_weight)) break;
    const int size = batch.stage(frame, first, end, masks);

    NHT_ROLLED
    for (int group = 0; group < size; group += kWarp) {
      const int tested = group + lane_index();
      const bool changed = tested < size && batch.slots[tested].mask >> warp_index() & 1;
      for (unsigned rest = __ballot_sync(kWholeWarp, changed); rest; rest &= rest - 1) {
        const auto& slot = batch.slots[group + __ffs(rest) - 1];
        const auto hit = pixel.hit<Primitive>(frame.rays, slot.shape);
        const float weight = composite(hit.alpha, frame.min_weight, transmittance);

        const auto at = Texture::place(hit);
        Barycentric<float, kVertices> v_at = {};
        float v_weight = v_accumulation;
        float* const v_features = args.v_features + int64_t(slot.primitive) * kVertices * frame.latents + first_latent;
        NHT_UNROLL
        for (int lead = 0; lead < kLatents; lead += kGroup) {
          const int grouped = kLatents - lead < kGroup ? kLatents - lead : kGroup;
          const int left = frame.latents - first_latent - lead;
          float v_latents[kGroup] = {};
          NHT_UNROLL
          for (int i = 0; i < grouped; ++i) {
            // The branch also keeps the compiler from interleaving more latents than it has registers for.
            if (i == FeatureSums::kLatents / 2 && left <= i) break;
            const Latent latent = slot.latents[lead + i];
            const auto encoded = Encode::of(frame.encoding, latent.interpolate(at));
            v_latents[i] = encoded.backward(weight * scale, v_harmonics[lead + i], v_weight);
            latent.interpolate_backward(v_latents[i], v_at);
          }
          if constexpr (Texture::kFlat) {  // These are so few that shuffles are quicker.
            for_warp_sums(v_latents, [&](int i, float sum) {
              if (i < left) atomicAdd(v_features + i, sum);
            });
          } else {
            const int count = left < grouped ? left : grouped;
            feature_sums[warp_index()].add(at, v_latents, count, unscale, v_features + lead, frame.latents);
          }
        }

        GradientAndStats<Primitive, float> sums = {};
        if (first_pass) {
          sums.weight = weight;
          sums.error = weight * error;
        }
        float v_distance = 0.0f;
        if (has_surface) {
          v_distance = add_surface_backward<Primitive>(slot.shape, pixel.direction(), hit, weight, v_surface, v_weight,
                                                       sums.v_shape);
        }
        const float v_log_alpha = composite_backward(hit.alpha, weight, v_weight, behind);
        const Vec3<float> v_point = Texture::place_backward(v_at) * unscale;
        Primitive::intersect_backward(hit, v_log_alpha, v_point, v_distance, sums.v_shape);
        if (args.v_rays && weight > 0.0f) {
          // The sums stay in memory, because registers are scarce. Only the other passes write to this pixel's.
          const RayGradient<float> v_ray = Primitive::ray_backward(slot.shape, hit, sums.v_shape);
          float planes[kRayPlanes];
          memcpy(planes, &v_ray, sizeof planes);
          float* const own = args.v_rays + pixel_indices[threadIdx.x];
          const int64_t pixels = int64_t(frame.rays.width) * frame.rays.height;
          NHT_UNROLL
          for (int plane = 0; plane < kRayPlanes; ++plane) atomicAdd(own + plane * pixels, planes[plane]);
        }
        float floats[kSumFloats];
        memcpy(floats, &sums, sizeof floats);
        float* const total = args.gradients_and_stats + int64_t(slot.primitive) * kSumFloats;
        for_warp_sums(floats, [&](int i, float sum) { atomicAdd(total + i, sum); });
      }
    }
  }
}

}  // namespace nht::cuda
