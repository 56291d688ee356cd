// What Python sees of every back end alike. Each method validates, fills the arguments and runs without the GIL.
#pragma once

#include "bindings/raster_args.h"

namespace nht::bindings {

template <class Engine>
class Backend {
 public:
  Backend(const Engine& engine, Device device, bool half_features)
      : engine_(engine), device_(device), half_features_(half_features) {}

  static nb::class_<Backend> bind(nb::module_& module, const char* name) {
    nb::class_<Backend> type(module, name);
    type.def_prop_ro("shape_floats", [](const Backend& self) { return self.layout().shape_floats; })
        .def_prop_ro("outline_floats", [](const Backend& self) { return self.layout().outline_floats; })
        .def_prop_ro("gradient_and_stats_floats",
                     [](const Backend& self) { return self.layout().gradient_and_stats_floats; })
        .def("setup_backward", &Backend::setup_backward)
        .def("blend", &Backend::blend)
        .def("blend_backward", &Backend::blend_backward)
        .def("update", &Backend::update)
        .def("spherical", &Backend::spherical);
    return type;
  }

 protected:
  const Layout& layout() const { return engine_.kernels.layout; }
  Field field(nb::handle value, const char* name) const { return {value, name, device_}; }

  Engine engine_;

 private:
  using Mask = typename Engine::Mask;

  void setup_backward(nb::handle given) const {
    const SetupBackwardArgs args = read_setup_backward(field(given, "setup_backward"), layout());
    const nb::gil_scoped_release unlocked;
    engine_.setup_backward(args);
  }

  void blend(nb::handle given_frame, nb::handle given_out) const {
    const Field frame = field(given_frame, "frame");
    const SizedFrame sized = read_frame(frame, layout(), half_features_);
    const Blended<float> out = read_blended<float>(field(given_out, "out"), sized.frame);
    Mask* const masks = read_masks(frame["masks"], sized.pairs);
    const nb::gil_scoped_release unlocked;
    engine_.blend(sized.frame, out, masks);
  }

  void blend_backward(nb::handle given_frame, nb::handle given) const {
    const Field frame = field(given_frame, "frame");
    const SizedFrame sized = read_frame(frame, layout(), half_features_);
    const BlendBackwardArgs args = read_blend_backward(field(given, "blend_backward"), sized, layout());
    const Mask* const masks = read_masks(frame["masks"], sized.pairs);
    const nb::gil_scoped_release unlocked;
    engine_.blend_backward(sized.frame, args, masks);
  }

  void update(nb::handle given) const {
    const UpdateArgs args = read_update(field(given, "update"), layout());
    const nb::gil_scoped_release unlocked;
    engine_.update(args);
  }

  void spherical(nb::handle given) const {
    const SphericalArgs args = read_spherical(field(given, "spherical"));
    const nb::gil_scoped_release unlocked;
    engine_.spherical(args);
  }

  // CUDA has a mask for each pair, which torch stores as a signed integer. The CPU has one object, or none.
  static Mask* read_masks(const Field& masks, [[maybe_unused]] int64_t pairs) {
    if constexpr (std::is_integral_v<Mask>) {
      return reinterpret_cast<Mask*>(masks.data<std::make_signed_t<Mask>>({pairs}));
    } else {
      return masks.given() ? masks.as<Mask*>() : nullptr;
    }
  }

  Device device_;
  bool half_features_;  // Whether this back end fetches a frame's features in half precision.
};

}  // namespace nht::bindings
