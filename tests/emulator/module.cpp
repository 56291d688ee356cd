// The product's CUDA bindings in a module of their own. The build names the function that adds them.
#include <nanobind/nanobind.h>

namespace nht::bindings {
void NHT_BIND(nanobind::module_& module);
}

NB_MODULE(emulated, module) {
  nanobind::set_leak_warnings(false);
  nht::bindings::NHT_BIND(module);
}
