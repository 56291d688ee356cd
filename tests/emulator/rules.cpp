#include "bindings/arrays.h"

namespace nht::cuda {
void run_rules(int which, int blocks, float* out);
}

namespace nht::bindings {
void bind_rules(nb::module_& module) {
  module.def("run", [](int which, const Array& out) {
    const int64_t blocks = extent(out, 0, "out");
    cuda::run_rules(which, int(blocks), kHost.data<float>(out, "out", {blocks, 256}));
  });
}
}  // namespace nht::bindings
