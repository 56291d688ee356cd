// The CPU back end as Python sees it.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "bindings/backend.h"
#include "bindings/module.h"
#include "cpu/engine.h"
#include "cpu/levels.h"

namespace nht::bindings {
namespace {

using DecoderArrays = std::tuple<Array, int, int, int, Array, OptionalArray, OptionalArray>;  // See decoder_args().
using DecodedArrays = std::tuple<Array, OptionalArray>;                                       // colours, hidden
using ProbeArrays = std::optional<std::tuple<Array, Array>>;                                  // matrix, out

cpu::DecoderArgs decoder_args(const DecoderArrays& arrays) {
  const auto& [weights, width, layers, outputs, harmonics, directions, view] = arrays;
  require(width > 0 && width <= cpu::kMaxDecoderWidth && width % 16 == 0, "width must be a multiple of 16, up to 1024");
  require(layers > 0 && layers <= cpu::kMaxDecoderLayers, "layers must be from 1 to 16");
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

class Cpu : public Backend<cpu::Engine> {
 public:
  Cpu(const std::string& level, int threads, int kind)
      : Backend({kernels_named(level, kind_from(kind)), threads}, kHost, false) {
    require(threads > 0, "threads must be positive");
  }

  nb::object bin(const BinArrays& arrays, int64_t max_pairs, const Array& first_pair_from_tile,
                 const nb::callable& allocate) const {
    const BinArgs args = fill_.bin(arrays);
    int64_t* const first = kHost.data<int64_t>(first_pair_from_tile, "first_pair_from_tile", {args.tree.tiles + 1});
    nb::object primitive_from_pair;
    {
      const nb::gil_scoped_release unlocked;
      engine_.bin(args, max_pairs, first, [&](int64_t pairs) {
        const nb::gil_scoped_acquire locked;
        primitive_from_pair = allocate(pairs);
        return kHost.data<int32_t>(nb::cast<Array>(primitive_from_pair), "primitive_from_pair", {pairs});
      });
    }
    return primitive_from_pair;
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

  void photometric(const LossArrays& arrays) const {
    const LossArgs args = fill_.loss(arrays);
    const nb::gil_scoped_release unlocked;
    engine_.photometric(args);
  }
};

}  // namespace

void bind_cpu(nb::module_& module) {
  using nb::literals::operator""_a;
  module.def("simd_levels", [] {
    std::vector<std::string> names;
    for (const cpu::Level& level : cpu::usable_levels()) names.push_back(level.name);
    return names;
  });
  Backend<cpu::Engine>::bind(module, "_CpuKernels");
  nb::class_<Cpu, Backend<cpu::Engine>>(module, "Cpu")
      .def(nb::init<const std::string&, int, int>())
      .def("bin", &Cpu::bin)
      .def("decode", &Cpu::decode, "decoder"_a, "out"_a, "probe"_a.none())
      .def("decode_backward", &Cpu::decode_backward)
      .def("photometric", &Cpu::photometric);
}

}  // namespace nht::bindings
