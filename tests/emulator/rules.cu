// Small kernels that keep or break the rules that the emulator enforces.
#include "cuda/launch.cuh"
#include "cuda/warp.cuh"

namespace nht::cuda {

enum Case { kUnwrittenShared, kTwoBarriers, kSkippedBarrier, kForeignLane, kArrivalOrder, kWarpSums };

__global__ void rules_kernel(int which, float* out) {
  __shared__ float shared[kThreads];
  __shared__ int arrivals;
  float& own = out[global_thread()];
  if (which == kUnwrittenShared) {
    own = shared[threadIdx.x];
    shared[threadIdx.x] = 1.0f;
  } else if (which == kTwoBarriers && threadIdx.x < 100) {
    __syncthreads();
  } else if (which == kTwoBarriers || (which == kSkippedBarrier && threadIdx.x != 77)) {
    __syncthreads();
  } else if (which == kForeignLane && lane_index() < 16) {
    own = __shfl_sync(0xFFFFu, own, 20);
  } else if (which == kArrivalOrder) {
    if (threadIdx.x == 0) arrivals = 0;
    __syncthreads();
    own = arrivals++;
  } else if (which == kWarpSums) {
    float values[19];
    for (int i = 0; i < 19; ++i) values[i] = i * threadIdx.x;
    for_warp_sums(values, [&](int i, float sum) { atomicAdd(out + i, sum); });
  }
}

void run_rules(int which, int blocks, float* out) { launch({}, "rules", rules_kernel, dim3(blocks), which, out); }

}  // namespace nht::cuda
