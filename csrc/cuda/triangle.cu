#include "core/triangle.h"
#include "cuda/kernels.cuh"

nht::cuda::Kernels nht::cuda::triangle_kernels() { return Launches<Triangle>::table(); }
