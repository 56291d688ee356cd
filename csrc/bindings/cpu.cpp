// The CPU back end as Python sees it. Each method validates, fills the arguments and runs without the GIL.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "bindings/module.h"
#include "bindings/raster_args.h"
#include "cpu/engine.h"
#include "cpu/levels.h"

namespace nht::bindings {
namespace {

using DecoderArrays = std::tuple<Array, int, int, Array, Array, Array>;  // See decoder_args().

cpu::DecoderArgs decoder_args(const DecoderArrays& arrays) {
  const auto& [weights, width, layers, harmonics, directions, view] = arrays;
  require(width > 0 && width <= 1024 && width % 16 == 0, "width must be a multiple of 16, up to 1024");
  require(layers > 0 && layers <= 16, "layers must be from 1 to 16");
  const int64_t channels = extent(harmonics, 0, "harmonics"), pixels = extent(harmonics, 1, "harmonics");
  require(channels > 0 && channels <= kMaxFeatures, "harmonics has too few or too many channels");
  cpu::DecoderArgs args{pixels,
                        int(channels),
                        width,
                        layers,
                        nullptr,
                        kHost.data<float>(harmonics, "harmonics", {channels, pixels}),
                        kHost.data<float>(directions, "directions", {3, pixels}),
                        kHost.data<float>(view, "view", {3, 4})};
  args.weights = kHost.data<float>(weights, "weights", {args.weight_count()});
  return args;
}

const cpu::Kernels& kernels_named(const std::string& name) {
  static const std::vector<cpu::Level> levels = cpu::usable_levels();
  for (const cpu::Level& level : levels) {
    if (level.name == name) return *level.kernels;
  }
  throw std::invalid_argument("this processor has no SIMD level named " + name);
}

class Cpu {
 public:
  Cpu(const std::string& level, int threads)
      : engine_{kernels_named(level), threads},
        fill_{kHost, {engine_.kernels.vertices, engine_.kernels.shape_floats, engine_.kernels.gradient_floats}} {
    require(threads > 0, "threads must be positive");
  }

  int shape_floats() const { return fill_.layout.shape_floats; }
  int gradient_floats() const { return fill_.layout.gradient_floats; }

  void setup(const ParameterArrays& parameters, const Array& features, const Array& camera_to_world,
             bool order_by_distance, float min_weight, const Array& shapes, const Array& keys) const {
    const SetupArgs args =
        fill_.setup(parameters, features, camera_to_world, order_by_distance, min_weight, shapes, keys);
    const nb::gil_scoped_release unlocked;
    engine_.setup(args);
  }

  void setup_backward(const ParameterArrays& parameters, const Array& camera_to_world, const Array& keys,
                      const Array& v_shapes, const ParameterArrays& v_parameters) const {
    const SetupBackwardArgs args = fill_.setup_backward(parameters, camera_to_world, keys, v_shapes, v_parameters);
    const nb::gil_scoped_release unlocked;
    engine_.setup_backward(args);
  }

  nb::object bin(const LensArrays& lens, const Array& shapes, const Array& keys, const Array& first_pair_from_tile,
                 const nb::callable& allocate) const {
    const BinArgs args = fill_.bin(lens, shapes, keys);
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
                      const Array& masks, const Array& v_shapes, const Array& v_features) const {
    const Frame frame = fill_.frame(arrays);
    const auto blended = fill_.blended<const float>(out, frame), v_blended = fill_.blended<const float>(v_out, frame);
    require(blended.surface || !v_blended.surface, "surface has a gradient but no value");
    const cpu::HitMask* const hit_masks = masks_of(arrays, masks);
    const int64_t count = RasterArgs::primitive_count(arrays);
    float* const shapes = kHost.data<float>(v_shapes, "v_shapes", {count, gradient_floats()});
    float* const features = kHost.data<float>(v_features, "v_features", {count, fill_.layout.vertices * frame.latents});
    const nb::gil_scoped_release unlocked;
    engine_.blend_backward(frame, blended, v_blended, hit_masks, count, shapes, features);
  }

  void decode(const DecoderArrays& arrays, const Array& colours) const {
    const cpu::DecoderArgs args = decoder_args(arrays);
    float* const out = kHost.data<float>(colours, "colours", {cpu::kColours, args.pixels});
    const nb::gil_scoped_release unlocked;
    engine_.decode(args, out);
  }

  void decode_backward(const DecoderArrays& arrays, const Array& v_colours, const Array& v_harmonics,
                       const Array& v_weights) const {
    const cpu::DecoderArgs args = decoder_args(arrays);
    const float* const colours = kHost.data<float>(v_colours, "v_colours", {cpu::kColours, args.pixels});
    float* const harmonics = kHost.data<float>(v_harmonics, "v_harmonics", {args.channels, args.pixels});
    float* const weights = kHost.data<float>(v_weights, "v_weights", {args.weight_count()});
    const nb::gil_scoped_release unlocked;
    engine_.decode_backward(args, colours, harmonics, weights);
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
      .def(nb::init<const std::string&, int>())
      .def_prop_ro("shape_floats", &Cpu::shape_floats)
      .def_prop_ro("gradient_floats", &Cpu::gradient_floats)
      .def("setup", &Cpu::setup)
      .def("setup_backward", &Cpu::setup_backward)
      .def("bin", &Cpu::bin)
      .def("blend", &Cpu::blend)
      .def("blend_backward", &Cpu::blend_backward)
      .def("decode", &Cpu::decode)
      .def("decode_backward", &Cpu::decode_backward)
      .def("photometric", &Cpu::photometric, "image"_a, "target"_a, "weights"_a.none(), "v_absolute"_a,
           "v_similarity"_a, "v_image"_a);
}

}  // namespace nht::bindings
