#include "core/surfel.h"
#include "cuda/kernels.cuh"

nht::cuda::Kernels nht::cuda::surfel_kernels() { return Launches<Surfel>::table(); }
