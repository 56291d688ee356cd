// What Python sees of every back end alike. Each method validates, fills the arguments and runs without the GIL.
#pragma once

#include "bindings/raster_args.h"

namespace nht::bindings {

template <class Engine>
class Backend {
 public:
  Backend(const Engine& engine, Device device, bool half_features)
      : engine_(engine), fill_{device, engine.kernels.layout, half_features} {}

  static nb::class_<Backend> bind(nb::module_& module, const char* name) {
    using nb::literals::operator""_a;
    nb::class_<Backend> type(module, name);
    type.def_prop_ro("shape_floats", [](const Backend& self) { return self.fill_.layout.shape_floats; })
        .def_prop_ro("feedback_floats", [](const Backend& self) { return self.fill_.layout.feedback_floats; })
        .def("setup", &Backend::setup)
        .def("setup_backward", &Backend::setup_backward)
        .def("blend", &Backend::blend)
        .def("blend_backward", &Backend::blend_backward, "frame"_a, "out"_a, "v_out"_a, "masks"_a, "errors"_a.none(),
             "feedback"_a, "v_features"_a)
        .def("update", &Backend::update, "groups"_a, "seen"_a.none(), "settings"_a, "faults"_a)
        .def("spherical", &Backend::spherical);
    return type;
  }

 protected:
  Engine engine_;
  RasterArgs fill_;

 private:
  using Mask = typename Engine::Mask;

  void setup(const ParameterArrays& parameters, const CameraArrays& camera, float min_weight, const Array& shapes,
             const Array& keys) const {
    const SetupArgs args = fill_.setup(parameters, camera, min_weight, shapes, keys);
    const nb::gil_scoped_release unlocked;
    engine_.setup(args);
  }

  void setup_backward(const ParameterArrays& parameters, const CameraArrays& camera, const Array& feedback,
                      const ParameterArrays& v_parameters) const {
    const SetupBackwardArgs args = fill_.setup_backward(parameters, camera, feedback, v_parameters);
    const nb::gil_scoped_release unlocked;
    engine_.setup_backward(args);
  }

  void blend(const FrameArrays& arrays, const BlendedArrays& out, const Array& masks) const {
    const Frame frame = fill_.frame(arrays);
    const auto blended = fill_.blended<float>(out, frame);
    Mask* const hit_masks = masks_of(arrays, masks);
    const nb::gil_scoped_release unlocked;
    engine_.blend(frame, blended, hit_masks);
  }

  void blend_backward(const FrameArrays& arrays, const BlendedArrays& out, const BlendedArrays& v_out,
                      const Array& masks, const OptionalArray& errors, const Array& feedback,
                      const Array& v_features) const {
    const Frame frame = fill_.frame(arrays);
    const BlendBackwardArgs args = fill_.blend_backward(arrays, frame, out, v_out, errors, feedback, v_features);
    const Mask* const hit_masks = masks_of(arrays, masks);
    const nb::gil_scoped_release unlocked;
    engine_.blend_backward(frame, args, hit_masks);
  }

  void update(const std::array<TrainedArrays, kGroups>& groups, const OptionalArray& seen,
              const UpdateSettings& settings, const Array& faults) const {
    const UpdateArgs args = fill_.update(groups, seen, settings, faults);
    const nb::gil_scoped_release unlocked;
    engine_.update(args);
  }

  void spherical(const Array& coefficients, const Array& offsets, const Array& colours,
                 const SphericalGradients& gradients) const {
    const SphericalArgs args = fill_.spherical(coefficients, offsets, colours, gradients);
    const nb::gil_scoped_release unlocked;
    engine_.spherical(args);
  }

  Mask* masks_of(const FrameArrays& arrays, const Array& masks) const {
    using Stored = std::make_signed_t<Mask>;
    return reinterpret_cast<Mask*>(fill_.device.data<Stored>(masks, "masks", {RasterArgs::pair_count(arrays)}));
  }
};

}  // namespace nht::bindings
