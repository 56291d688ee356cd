#include "core/gaussian.h"
#include "cuda/kernels.cuh"

nht::cuda::Kernels nht::cuda::gaussian_kernels() { return Launches<Gaussian>::table(); }
