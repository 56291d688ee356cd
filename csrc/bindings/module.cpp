#include "bindings/module.h"

NB_MODULE(_native, module) {
  // Daemon threads, such as the viewer's, may hold our objects when Python exits.
  nanobind::set_leak_warnings(false);
  nht::bindings::bind_cpu(module);
}
