// The CPU back end as Python sees it. Each method validates, fills the arguments and runs without the GIL.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "bindings/module.h"
#include "bindings/raster_args.h"
#include "cpu/engine.h"
#include "cpu/levels.h"

namespace nht::bindings {
namespace {

using DecoderArrays = std::tuple<Array, int, int, int, Array, OptionalArray, OptionalArray>;  // See decoder_args().
using DecodedArrays = std::tuple<Array, OptionalArray>;                                       // colours, hidden
using ProbeArrays = std::optional<std::tuple<Array, Array>>;                                  // matrix, out

cpu::DecoderArgs decoder_args(const DecoderArrays& arrays) {
  const auto& [weights, width, layers, outputs, harmonics, directions, view] = arrays;
  require(width > 0 && width <= 1024 && width % 16 == 0, "width must be a multiple of 16, up to 1024");
  require(layers > 0 && layers <= 16, "layers must be from 1 to 16");
  require(outputs > 0 && outputs <= 16, "outputs must be from 1 to 16");
  require(!directions == !view, "directions and view must be both given or both None");
  const int64_t channels = extent(harmonics, 0, "harmonics"), pixels = extent(harmonics, 1, "harmonics");
  require(channels > 0 && channels <= kMaxFeatures, "harmonics has too few or too many channels");
  require(pixels > 0, "harmonics has no pixels");
  cpu::DecoderArgs args{pixels,
                        int(channels),
                        width,
                        layers,
                        outputs,
                        nullptr,
                        kHost.data<float>(harmonics, "harmonics", {channels, pixels}),
                        kHost.data<float>(directions, "directions", {3, pixels}),
                        kHost.data<float>(view, "view", {3, 4})};
  args.weights = kHost.data<float>(weights, "weights", {args.weight_count()});
  return args;
}

template <class Float>
cpu::Decoded<Float> decoded(const DecodedArrays& arrays, const cpu::DecoderArgs& args) {
  return {kHost.data<float>(std::get<0>(arrays), "colours", {args.outputs, args.pixels}),
          kHost.data<float>(std::get<1>(arrays), "hidden", {args.width, args.pixels})};
}

cpu::Probe probe_args(const ProbeArrays& arrays, const cpu::DecoderArgs& args) {
  if (!arrays) return {};
  const auto& [matrix, out] = *arrays;
  const int64_t rows = extent(matrix, 0, "probe"), kept = extent(out, 0, "probed") - 1;
  require(kept >= 0 && kept <= rows && rows > 0 && rows <= 1 << 16,
          "probed must have from 1 plane to one more than probe has rows");
  return {kHost.data<float>(matrix, "probe", {rows, args.width + 1}), int(rows), int(kept),
          kHost.data<float>(out, "probed", {kept + 1, args.pixels})};
}

const cpu::Kernels& kernels_named(const std::string& name, Kind kind) {
  static const std::vector<cpu::Level> levels = cpu::usable_levels();
  for (const cpu::Level& level : levels) {
    if (level.name == name) return level.kernels[int(kind)];
  }
  throw std::invalid_argument("this processor has no SIMD level named " + name);
}

class Cpu {
 public:
  Cpu(const std::string& level, int threads, int kind)
      : engine_{kernels_named(level, kind_from(kind)), threads}, fill_{kHost, engine_.kernels.layout} {
    require(threads > 0, "threads must be positive");
  }

  int shape_floats() const { return fill_.layout.shape_floats; }
  int feedback_floats() const { return fill_.layout.feedback_floats; }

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

  nb::object bin(const LensArrays& lens, const Array& shapes, const Array& keys, const Array& features,
                 const Array& first_pair_from_tile, const nb::callable& allocate) const {
    const BinArgs args = fill_.bin(lens, shapes, keys, features);
    int64_t* const first = kHost.data<int64_t>(first_pair_from_tile, "first_pair_from_tile", {args.tree.tiles + 1});
    nb::object primitive_from_pair;
    {
      const nb::gil_scoped_release unlocked;
      engine_.bin(args, first, [&](int64_t pairs) {
        const nb::gil_scoped_acquire locked;
        primitive_from_pair = allocate(pairs);
        return kHost.data<int32_t>(nb::cast<Array>(primitive_from_pair), "primitive_from_pair", {pairs});
      });
    }
    return primitive_from_pair;
  }

  void blend(const FrameArrays& arrays, const BlendedArrays& out, const Array& masks) const {
    const Frame frame = fill_.frame(arrays);
    const auto blended = fill_.blended<float>(out, frame);
    cpu::HitMask* const hit_masks = masks_of(arrays, masks);
    const nb::gil_scoped_release unlocked;
    engine_.blend(frame, blended, hit_masks);
  }

  void blend_backward(const FrameArrays& arrays, const BlendedArrays& out, const BlendedArrays& v_out,
                      const Array& masks, const OptionalArray& errors, const Array& feedback,
                      const Array& v_features) const {
    const Frame frame = fill_.frame(arrays);
    const BlendBackwardArgs args = fill_.blend_backward(arrays, frame, out, v_out, errors, feedback, v_features);
    const cpu::HitMask* const hit_masks = masks_of(arrays, masks);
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

  void decode(const DecoderArrays& arrays, const DecodedArrays& results, const ProbeArrays& probe_arrays) const {
    const cpu::DecoderArgs args = decoder_args(arrays);
    const auto out = decoded<float>(results, args);
    const cpu::Probe probe = probe_args(probe_arrays, args);
    const nb::gil_scoped_release unlocked;
    engine_.decode(args, out, probe);
  }

  void decode_backward(const DecoderArrays& arrays, const DecodedArrays& v_results, const Array& v_harmonics,
                       const Array& v_weights) const {
    const cpu::DecoderArgs args = decoder_args(arrays);
    const auto v_out = decoded<const float>(v_results, args);
    float* const harmonics = kHost.data<float>(v_harmonics, "v_harmonics", {args.channels, args.pixels});
    float* const weights = kHost.data<float>(v_weights, "v_weights", {args.weight_count()});
    const nb::gil_scoped_release unlocked;
    engine_.decode_backward(args, v_out, harmonics, weights);
  }

  std::tuple<double, double, double> photometric(const Array& image, const Array& target, const OptionalArray& weights,
                                                 float v_absolute, float v_similarity, const Array& v_image) const {
    const int64_t height = extent(image, 1, "image"), width = extent(image, 2, "image");
    require(width > 0 && height > 0 && width <= kMaxImageSide && height <= kMaxImageSide, "image has a bad size");
    const cpu::LossArgs args{int(width),
                             int(height),
                             kHost.data<float>(image, "image", {cpu::kColours, height, width}),
                             kHost.data<float>(target, "target", {cpu::kColours, height, width}),
                             kHost.data<float>(weights, "weights", {height, width}),
                             v_absolute,
                             v_similarity,
                             kHost.data<float>(v_image, "v_image", {cpu::kColours, height, width})};
    const nb::gil_scoped_release unlocked;
    const cpu::LossSums sums = engine_.photometric(args);
    return {sums.absolute, sums.squared, sums.similarity};
  }

 private:
  static cpu::HitMask* masks_of(const FrameArrays& arrays, const Array& masks) {
    return reinterpret_cast<cpu::HitMask*>(kHost.data<int64_t>(masks, "masks", {RasterArgs::pair_count(arrays)}));
  }

  cpu::Engine engine_;
  RasterArgs fill_;
};

}  // namespace

void bind_cpu(nb::module_& module) {
  using nb::literals::operator""_a;
  module.def("simd_levels", [] {
    std::vector<std::string> names;
    for (const cpu::Level& level : cpu::usable_levels()) names.push_back(level.name);
    return names;
  });
  nb::class_<Cpu>(module, "Cpu")
      .def(nb::init<const std::string&, int, int>())
      .def_prop_ro("shape_floats", &Cpu::shape_floats)
      .def_prop_ro("feedback_floats", &Cpu::feedback_floats)
      .def("setup", &Cpu::setup)
      .def("setup_backward", &Cpu::setup_backward)
      .def("bin", &Cpu::bin)
      .def("blend", &Cpu::blend)
      .def("blend_backward", &Cpu::blend_backward, "frame"_a, "out"_a, "v_out"_a, "masks"_a, "errors"_a.none(),
           "feedback"_a, "v_features"_a)
      .def("update", &Cpu::update, "groups"_a, "seen"_a.none(), "settings"_a, "faults"_a)
      .def("spherical", &Cpu::spherical)
      .def("decode", &Cpu::decode, "decoder"_a, "out"_a, "probe"_a.none())
      .def("decode_backward", &Cpu::decode_backward)
      .def("photometric", &Cpu::photometric, "image"_a, "target"_a, "weights"_a.none(), "v_absolute"_a,
           "v_similarity"_a, "v_image"_a);
}

}  // namespace nht::bindings
