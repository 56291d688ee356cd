// The photometric loss: L1, squared error, SSIM and the gradient of their mix.
// In both kernels a block owns a 16x16 square of one colour, and a thread one window or pixel of it.
// Shared memory holds the square with its halo, and its rows once blurred.
#include "core/loss.h"
#include "cuda/launch.cuh"
#include "cuda/warp.cuh"

namespace nht::cuda {

constexpr int kSide = 16, kPatch = kSide + kHalo;
static_assert(kSide * kSide == kThreads);

// Blurs kPlanes planes over the window at the thread's own place. read(x, y, values) gives them at a point of the
// block's patch.
template <int kPlanes, class Read>
__device__ __forceinline__ void blur_patch(Read read, float (&blurred)[kPlanes]) {
  __shared__ float patch[kPlanes][kPatch][kPatch];
  __shared__ float rows[kPlanes][kPatch][kSide];
  for (int i = threadIdx.x; i < kPatch * kPatch; i += kThreads) {
    float values[kPlanes] = {};
    read(i % kPatch, i / kPatch, values);
    NHT_UNROLL
    for (int plane = 0; plane < kPlanes; ++plane) patch[plane][i / kPatch][i % kPatch] = values[plane];
  }
  __syncthreads();  // The patch is whole.
  for (int i = threadIdx.x; i < kPlanes * kPatch * kSide; i += kThreads) {
    const int plane = i / (kPatch * kSide), y = i / kSide % kPatch, x = i % kSide;
    rows[plane][y][x] = blur<float>([&](int tap) { return patch[plane][y][x + tap]; });
  }
  __syncthreads();  // The rows are whole.
  const int x = threadIdx.x % kSide, y = threadIdx.x / kSide;
  NHT_UNROLL
  for (int plane = 0; plane < kPlanes; ++plane) {
    blurred[plane] = blur<float>([&](int tap) { return rows[plane][y + tap][x]; });
  }
}

// Calls add(i, sum) once for each i, in some thread, with the block's sum of values[i].
// All blocks add to the same three addresses, so it pays that a block does so once, and not once for each warp.
template <int kCount, class Add>
__device__ __forceinline__ void for_block_sums(const float (&values)[kCount], Add add) {
  __shared__ float by_warp[kCount][kThreads / kWarp];
  for_warp_sums(values, [&](int i, float sum) { by_warp[i][warp_index()] = sum; });
  __syncthreads();  // Every warp has written its sums.
  if (threadIdx.x >= kCount) return;
  float sum = 0.0f;
  NHT_UNROLL
  for (int warp = 0; warp < kThreads / kWarp; ++warp) sum += by_warp[threadIdx.x][warp];
  add(int(threadIdx.x), sum);
}

// The block's square and the thread's place in it.
struct Square {
  int left, top, x, y;
  int64_t plane;   // This is the size of one colour's plane.
  int64_t colour;  // The block's own plane starts here.

  __device__ __forceinline__ explicit Square(const LossArgs& args)
      : left(blockIdx.x * kSide),
        top(blockIdx.y * kSide),
        x(left + threadIdx.x % kSide),
        y(top + threadIdx.x / kSide),
        plane(int64_t(args.width) * args.height),
        colour(blockIdx.z * plane) {}
};

__global__ void __launch_bounds__(kThreads) windows_kernel(LossArgs args, float* slopes) {
  const Square own(args);
  float means[4];
  blur_patch(
      [&](int x, int y, float (&values)[4]) {
        if (own.left + x >= args.width || own.top + y >= args.height) return;
        const int64_t at = own.colour + (own.top + y) * args.width + own.left + x;
        const float a = args.image[at], b = args.target[at];
        values[0] = a;
        values[1] = b;
        values[2] = a * a + b * b;
        values[3] = a * b;
      },
      means);

  float sums[1] = {};
  if (own.x + kHalo < args.width && own.y + kHalo < args.height) {
    const int window = own.y * args.width + own.x;
    const float weight = args.weights ? args.weights[window + kHalo / 2 * (args.width + 1)] : 1.0f;
    const auto similarity = Similarity<float>::of(means[0], means[1], means[2], means[3], weight);
    NHT_UNROLL
    for (int k = 0; k < 3; ++k) slopes[3 * own.colour + k * own.plane + window] = similarity.slopes[k];
    sums[0] = similarity.value;
  }
  for_block_sums(sums, [&](int, float sum) { atomicAdd(args.sums.similarity, double(sum)); });
}

__global__ void __launch_bounds__(kThreads) pixels_kernel(LossArgs args, const float* slopes) {
  const Square own(args);
  float blurred[3];
  blur_patch(
      [&](int x, int y, float (&values)[3]) {
        const int column = own.left + x - kHalo, row = own.top + y - kHalo;
        if (column < 0 || row < 0 || column + kHalo >= args.width || row + kHalo >= args.height) return;
        NHT_UNROLL
        for (int k = 0; k < 3; ++k) values[k] = slopes[3 * own.colour + k * own.plane + row * args.width + column];
      },
      blurred);

  enum { kAbsolute, kSquared };
  float sums[2] = {};
  if (own.x < args.width && own.y < args.height) {
    const int pixel = own.y * args.width + own.x;
    const int64_t at = own.colour + pixel;
    const float weight = args.weights ? args.weights[pixel] : 1.0f;
    const auto error =
        PixelError<float>::of(args.image[at], args.target[at], weight, blurred, *args.v_absolute, *args.v_similarity);
    args.v_image[at] = error.gradient;
    sums[kAbsolute] = error.absolute;
    sums[kSquared] = error.squared;
  }
  for_block_sums(
      sums, [&](int i, float sum) { atomicAdd(i == kAbsolute ? args.sums.absolute : args.sums.squared, double(sum)); });
}

void Engine::photometric(const LossArgs& args, float* slopes) const {
  const dim3 blocks((args.width + kSide - 1) / kSide, (args.height + kSide - 1) / kSide, kColours);
  launch(queue, "windows", windows_kernel, blocks, args, slopes);
  launch(queue, "pixels", pixels_kernel, blocks, args, slopes);
}

}  // namespace nht::cuda
