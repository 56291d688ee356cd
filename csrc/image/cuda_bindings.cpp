#include "image/bindings.h"

#ifndef NHT_CUDA_ARRAYS
#define NHT_CUDA_ARRAYS cuda  // The emulator says cpu.
#endif

namespace nht::bindings {

void bind_mesh_cuda(nb::module_& module) {
  using Kernels = MeshKernels<struct OnCuda>;
  Kernels::bind(module, "Cuda").def("__init__", [](Kernels* self, int device, uintptr_t stream) {
    new (self) Kernels(image::cuda_engine(), {1, device, reinterpret_cast<void*>(stream)},
                       {nb::device::NHT_CUDA_ARRAYS::value, device});
  });
}

}  // namespace nht::bindings
