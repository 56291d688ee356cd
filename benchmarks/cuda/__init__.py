"""The CUDA kernels, without a GPU."""
