// The CPU back end as Python sees it.
#include <nanobind/stl/optional.h>
#include <nanobind/stl/vector.h>

#include "bindings/backend.h"
#include "bindings/module.h"
#include "bindings/step_args.h"
#include "cpu/engine.h"
#include "cpu/levels.h"
#include "cpu/step.h"
#include "cpu/threads.h"

namespace nht::bindings {
namespace {

cpu::DecoderArgs read_decoder(const Field& args) {
  cpu::DecoderArgs out = read_sizes(args);
  const Field harmonics = args["harmonics"];
  if (harmonics.extent(0) <= 0 || harmonics.extent(0) > kMaxFeatures) {
    harmonics.fail("has too few or too many channels");
  }
  out.channels = int(harmonics.extent(0));
  out.pixels = harmonics.extent(1);
  if (out.pixels == 0) harmonics.fail("has no pixels");
  out.harmonics = harmonics.data<float>({out.channels, out.pixels});

  out.directions = args["directions"].data_or_null<float>({3, out.pixels});
  out.view = args["view"].data_or_null<float>({3, 4});
  require(!out.directions == !out.view, "directions and view must be both given or both None");
  out.weights = args["weights"].data<float>({out.weight_count()});
  return out;
}

template <class Float>
cpu::Decoded<Float> read_decoded(const Field& decoded, const cpu::DecoderArgs& args) {
  cpu::Decoded<Float> out;
  out.colours = decoded["colours"].data<float>({args.outputs, args.pixels});
  out.hidden = decoded["hidden"].data_or_null<float>({args.width, args.pixels});
  return out;
}

cpu::Probe read_probe(const Field& probe, const cpu::DecoderArgs& args) {
  if (!probe.given()) return {};
  const Field matrix = probe["matrix"];
  const Field results = probe["out"];
  const int64_t rows = matrix.extent(0);
  const int64_t kept = results.extent(0) - 1;
  if (rows <= 0 || rows > 1 << 16) matrix.fail("must have from 1 to 65536 rows");
  if (kept < 0 || kept > rows) results.fail("must have from 1 plane to one more than the matrix has rows");
  cpu::Probe out;
  out.matrix = matrix.data<float>({rows, args.width + 1});
  out.rows = int(rows);
  out.kept = int(kept);
  out.out = results.data<float>({kept + 1, args.pixels});
  return out;
}

cpu::OutputArgs read_outputs(const Field& args) {
  const Field rgb = args["rgb"];
  Frame sizes{};
  sizes.channels = kColours;
  const int height = sizes.rays.height = image_side(rgb, 0);
  const int width = sizes.rays.width = image_side(rgb, 1);
  cpu::OutputArgs out;
  out.pixels = int64_t(height) * width;
  out.frame = read_blended<const float>(args["frame"], sizes);
  require(out.frame.surface, "the frame must have a surface");
  out.camera_to_world = args["camera_to_world"].data<float>({3, 4});
  out.rgb = rgb.data<float>({height, width, kColours});
  out.depth = args["depth"].data<float>({height, width, 1});
  out.accumulation = args["accumulation"].data<float>({height, width, 1});
  out.normals = args["normals"].data<float>({height, width, 3});
  return out;
}

const cpu::Level& level_named(const std::string& level_name) {
  for (const cpu::Level& level : cpu::usable_levels()) {
    if (level.name == level_name) return level;
  }
  throw std::invalid_argument("this processor has no SIMD level named " + level_name);
}

// A step's memory. Between the two passes it holds the render's arguments, so that their tensors live on.
struct Workspace {
  cpu::Step step;
  nb::object rendered;
  const cpu::Kernels* kernels = nullptr;
};

class Cpu : public Backend<cpu::Engine> {
 public:
  Cpu(const std::string& level, int threads, nb::handle kind)
      : Backend({level_named(level).kernels[read_kind(kind)], threads}, kHost, /*half_features=*/false),
        bfloat16_(level_named(level).bfloat16) {
    require(threads > 0, "threads must be positive");
  }

  nb::object bin(nb::handle given_setup, nb::handle given, int64_t max_pairs, nb::handle first_pair_from_tile,
                 const nb::callable& allocate) const {
    const BinArgs args = read_bin(field(given, "bin"), layout());
    const SetupArgs setup = read_setup(field(given_setup, "setup"), layout());
    require(setup.count == args.count, "set-up and binning must have as many primitives");
    int64_t* const first = field(first_pair_from_tile, "first_pair_from_tile").data<int64_t>({args.tree.tiles + 1});
    nb::object primitive_from_pair;
    {
      const nb::gil_scoped_release unlocked;
      const auto allocate_pairs = [&](int64_t pairs) {
        const nb::gil_scoped_acquire locked;
        primitive_from_pair = allocate(pairs);
        return field(primitive_from_pair, "primitive_from_pair").data<int32_t>({pairs});
      };
      engine_.bin(setup, args, max_pairs, first, allocate_pairs);
    }
    return primitive_from_pair;
  }

  void blend_and_decode(nb::handle given_frame, nb::handle given_network, nb::handle given_out,
                        std::optional<bool> rounds) const {
    const Frame frame = read_frame(field(given_frame, "frame"), layout(), /*half_features=*/false).frame;
    const cpu::DecoderArgs network = read_network(field(given_network, "network"), frame.channels, frame.rays);
    Frame of_colours = frame;
    of_colours.channels = network.outputs;
    const Blended<float> out = read_blended<float>(field(given_out, "out"), of_colours);
    const nb::gil_scoped_release unlocked;
    const bool wants_to_round = rounds.value_or(bfloat16_ == cpu::Bfloat16::kFaster);
    engine_.blend_and_decode(frame, network, out, wants_to_round && bfloat16_ != cpu::Bfloat16::kMissing);
  }

  void write_outputs(nb::handle given) const {
    const cpu::OutputArgs args = read_outputs(field(given, "outputs"));
    const nb::gil_scoped_release unlocked;
    engine_.write_outputs(args);
  }

  void decode(nb::handle given, nb::handle given_out, nb::handle given_probe) const {
    const cpu::DecoderArgs args = read_decoder(field(given, "decoder"));
    const auto out = read_decoded<float>(field(given_out, "out"), args);
    const cpu::Probe probe = read_probe(field(given_probe, "probe"), args);
    const nb::gil_scoped_release unlocked;
    engine_.decode(args, out, probe);
  }

  void decode_backward(nb::handle given, nb::handle given_gradients) const {
    const cpu::DecoderArgs args = read_decoder(field(given, "decoder"));
    const Field gradients = field(given_gradients, "gradients");
    const auto v_out = read_decoded<const float>(gradients["v_out"], args);
    float* const v_harmonics = gradients["v_harmonics"].data<float>({args.channels, args.pixels});
    float* const v_weights = gradients["v_weights"].data<float>({args.weight_count()});
    const nb::gil_scoped_release unlocked;
    engine_.decode_backward(args, v_out, v_harmonics, v_weights);
  }

  void photometric(nb::handle given) const {
    const LossArgs args = read_loss(field(given, "loss"));
    const nb::gil_scoped_release unlocked;
    engine_.photometric(args);
  }

  bool render_step(Workspace& workspace, nb::handle given) const {
    workspace.rendered.reset();
    const cpu::StepRenderArgs args = read_step_render(field(given, "render"), layout());
    {
      const nb::gil_scoped_release unlocked;
      if (!workspace.step.render(engine_, args)) return false;
    }
    workspace.rendered = nb::borrow(given);
    workspace.kernels = &engine_.kernels;
    return true;
  }

  nb::tuple backward_step(Workspace& workspace, nb::handle given) const {
    const nb::object rendered = std::move(workspace.rendered);
    require(rendered.is_valid() && workspace.kernels == &engine_.kernels, "these kernels have not rendered a step");
    const cpu::StepBackwardArgs args =
        read_step_backward(field(given, "backward"), workspace.step.rendered(), layout());
    cpu::StepResult result;
    {
      const nb::gil_scoped_release unlocked;
      result = workspace.step.backward(engine_, args);
    }
    return nb::make_tuple(result.image, result.rmse, result.coverage, result.depth, result.directions,
                          result.empty_space, result.mse, result.loss_is_finite, result.gradients_are_finite);
  }

  void update_network(nb::handle given) const {
    const cpu::NetworkUpdateArgs args = read_network_update(field(given, "update"));
    const nb::gil_scoped_release unlocked;
    engine_.update_network(args);
  }

 private:
  cpu::Bfloat16 bfloat16_;
};

}  // namespace

void bind_cpu(nb::module_& module) {
  using nb::literals::operator""_a;
  module.def("simd_levels", [] {
    std::vector<std::string> names;
    for (const cpu::Level& level : cpu::usable_levels()) names.push_back(level.name);
    return names;
  });
  module.def("parallel_seconds", cpu::parallel_seconds);
  nb::class_<cpu::HitLists>(module, "HitLists").def(nb::init<>()).def("hits_by_pair", &cpu::HitLists::hits_by_pair);
  nb::class_<Workspace>(module, "Workspace").def(nb::init<>());
  Backend<cpu::Engine>::bind(module, "_CpuKernels");
  nb::class_<Cpu, Backend<cpu::Engine>>(module, "Cpu")
      .def(nb::init<const std::string&, int, nb::handle>())
      .def("bin", &Cpu::bin)
      .def("write_outputs", &Cpu::write_outputs)
      .def("blend_and_decode", &Cpu::blend_and_decode, "frame"_a, "network"_a, "out"_a, "rounds"_a.none())
      .def("decode", &Cpu::decode, "decoder"_a, "out"_a, "probe"_a.none())
      .def("decode_backward", &Cpu::decode_backward)
      .def("photometric", &Cpu::photometric)
      .def("render_step", &Cpu::render_step)
      .def("backward_step", &Cpu::backward_step)
      .def("update_network", &Cpu::update_network);
}

}  // namespace nht::bindings
