#include "bindings/module.h"

#include "core/args.h"

NB_MODULE(_native, module) {
  // Daemon threads, such as the viewer's, may hold our objects when Python exits.
  nanobind::set_leak_warnings(false);
  module.attr("MAX_FEATURES") = nht::kMaxFeatures;
  module.attr("MAX_IMAGE_SIDE") = nht::kMaxImageSide;
  nht::bindings::bind_cpu(module);
}
