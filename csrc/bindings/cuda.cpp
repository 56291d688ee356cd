// The CUDA back end as Python sees it.
#include "bindings/backend.h"
#include "bindings/module.h"
#include "cuda/engine.h"

// The emulator's arrays are on the CPU.
#ifndef NHT_CUDA_ARRAYS
#define NHT_CUDA_ARRAYS cuda
#endif

namespace nht::bindings {
namespace {

cuda::Kernels kernels_of(Kind kind) {
  if (kind == Kind::kSurfel) return cuda::surfel_kernels();
  return kind == Kind::kTriangle ? cuda::triangle_kernels() : cuda::gaussian_kernels();
}

class Cuda : public Backend<cuda::Engine> {
 public:
  Cuda(int device, uintptr_t stream, int kind)
      : Backend({kernels_of(kind_from(kind)), {device, reinterpret_cast<void*>(stream)}},
                {nb::device::NHT_CUDA_ARRAYS::value, device}, true) {}

  void list_tiles(const BinArrays& arrays, const Array& primitive_from_rank, const Array& ends,
                  const OptionalArray& pairs) const {
    const BinArgs args = fill_.bin(arrays);
    const Device device = fill_.device;
    const int64_t count = pairs ? extent(*pairs, 1, "pairs") : 0;
    int32_t* const lists = device.data<int32_t>(pairs, "pairs", {2, count});
    const cuda::ListArgs list{device.data<int64_t>(primitive_from_rank, "primitive_from_rank", {args.count}),
                              device.data<int64_t>(ends, "ends", {args.count}), lists, lists + count};
    if (pairs && count == 0) return;
    const nb::gil_scoped_release unlocked;
    engine_.list_tiles(args, list);
  }

  void photometric(const LossArrays& arrays, const Array& slopes) const {
    const LossArgs args = fill_.loss(arrays);
    float* const scratch = fill_.device.data<float>(slopes, "slopes", {kColours, 3, args.height, args.width});
    const nb::gil_scoped_release unlocked;
    engine_.photometric(args, scratch);
  }
};

}  // namespace

void bind_cuda(nb::module_& module) {
  using nb::literals::operator""_a;
  Backend<cuda::Engine>::bind(module, "_CudaKernels");
  nb::class_<Cuda, Backend<cuda::Engine>>(module, "Cuda")
      .def(nb::init<int, uintptr_t, int>())
      .def("list_tiles", &Cuda::list_tiles, "binned"_a, "primitive_from_rank"_a, "ends"_a, "pairs"_a.none())
      .def("photometric", &Cuda::photometric);
}

}  // namespace nht::bindings
