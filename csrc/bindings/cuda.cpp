// The CUDA back end as Python sees it.
#include "bindings/backend.h"
#include "bindings/module.h"
#include "bindings/ray_grid_args.h"
#include "cuda/engine.h"

// The emulator's arrays are on the CPU.
#ifndef NHT_CUDA_ARRAYS
#define NHT_CUDA_ARRAYS cuda
#endif

// Only nvcc sees the definitions of the primitives in this namespace.
namespace nht::cuda {
#define NHT_DECLARE(name, Primitive) struct Primitive;
NHT_KINDS(NHT_DECLARE)
}  // namespace nht::cuda

namespace nht::bindings {
namespace {

cuda::Kernels kernels_named(nb::handle kind) {
#define NHT_KERNELS(name, Primitive) cuda::kernels_for<cuda::Primitive>(),
  static const cuda::Kernels kernels[] = {NHT_KINDS(NHT_KERNELS)};
  return kernels[read_kind(kind)];
}

// Tensor cores need this of a matrix in memory. torch gives it to every tensor that starts its own storage.
template <class T>
T* aligned(const Field& tensor, Field::Shape shape) {
  T* const data = tensor.data<T>(shape);
  if (reinterpret_cast<uintptr_t>(data) % 32 != 0) tensor.fail("must start at a multiple of 32 bytes");
  return data;
}

cuda::Network read_network(const Field& network, int64_t channels) {
  cuda::Network out;
  out.width = network["width"].as<int>();
  out.layers = network["layers"].as<int>();
  out.outputs = network["outputs"].as<int>();
  out.view = network["view"].data_or_null<float>({3, 4});
  const int64_t live_inputs = channels + (out.view ? cuda::kViewChannels : 0);
  require(out.width == cuda::kNarrowNetwork || out.width == cuda::kWideNetwork, "width must be 64 or 128");
  require(out.layers > 0 && out.layers <= cuda::kMaxNetworkLayers, "layers must be from 1 to 3");
  require(out.outputs > 0 && out.outputs <= cuda::kPadding, "outputs must be from 1 to 16");
  require(channels > 0 && live_inputs <= cuda::kMaxNetworkInputs, "the network must have from 1 to 64 inputs");
  out.channels = int(channels);
  out.inputs = int(live_inputs + cuda::kPadding - 1) / cuda::kPadding * cuda::kPadding;
  out.weights = aligned<Half>(network["weights"], {out.weight_count()});
  return out;
}

cuda::DecodeArgs read_decode(const Field& args) {
  const Field harmonics = args["harmonics"];
  cuda::DecodeArgs out;
  out.network = read_network(args["network"], harmonics.extent(0));
  out.pixels = harmonics.extent(1);
  out.harmonics = harmonics.data<float>({out.network.channels, out.pixels});
  const Field directions = args["directions"];
  require(directions.given() == bool(out.network.view), "directions and view must be both given or both None");
  out.directions = directions.data_or_null<float>({3, out.pixels});
  return out;
}

template <class Float>
cuda::Decoded<Float> read_decoded(const Field& decoded, const cuda::DecodeArgs& args) {
  return {decoded["colours"].data<float>({args.network.outputs, args.pixels}),
          decoded["hidden"].data_or_null<float>({args.network.width, args.pixels})};
}

class Cuda : public Backend<cuda::Engine> {
 public:
  Cuda(int device, uintptr_t stream, nb::handle kind)
      : Backend({kernels_named(kind), {device, reinterpret_cast<void*>(stream)}},
                {nb::device::NHT_CUDA_ARRAYS::value, device}, /*half_features=*/true) {}

  void list_tiles(nb::handle given, nb::handle given_list) const {
    const BinArgs args = read_bin(field(given, "bin"), layout());
    const Field fields = field(given_list, "list");
    cuda::ListArgs list{};
    list.primitive_from_rank = fields["primitive_from_rank"].data<int64_t>({args.count});
    list.ends = fields["ends"].data<int64_t>({args.count});
    list.first_tiles = fields["first_tiles"].data<int32_t>({args.count, cuda::kRememberedTiles});
    const Field half_features = fields["half_features"];
    list.latents = int(half_features.extent(1));
    list.half_features = half_features.data<Half>({args.count, list.latents, kPackedVertices});
    if (list.latents * kPackedVertices < args.feature_count) half_features.fail("has too few latents");
    if (const Field primitive_from_pair = fields["primitive_from_pair"]; primitive_from_pair.given()) {
      const int64_t pairs = primitive_from_pair.extent(0);
      require(pairs <= 1 << 30, "there are more than 2^30 pairs");  // The blend counts them in an int.
      list.primitive_from_pair = primitive_from_pair.data<int32_t>({pairs});
      if (fields["short_tiles"].as<bool>()) {
        require(args.tree.tiles <= INT16_MAX, "there are too many tiles for int16");
        list.short_tile_from_pair = fields["tile_from_pair"].data<int16_t>({pairs});
      } else {
        list.tile_from_pair = fields["tile_from_pair"].data<int32_t>({pairs});
      }
      if (pairs == 0) return;  // An empty tensor may have a null pointer, which would ask for the first pass again.
    }
    const nb::gil_scoped_release unlocked;
    engine_.list_tiles(args, list);
  }

  void setup(nb::handle given) const {
    const SetupArgs args = read_setup(field(given, "setup"), layout());
    const nb::gil_scoped_release unlocked;
    engine_.setup(args);
  }

  void build_ray_grid(nb::handle given) const {
    const RayGridArgs args = read_ray_grid(field(given, "ray_grid"));
    const nb::gil_scoped_release unlocked;
    engine_.build_ray_grid(args);
  }

  void blend_and_decode(nb::handle given_frame, nb::handle given_network, nb::handle given_out) const {
    const Frame frame = read_frame(field(given_frame, "frame"), layout(), /*half_features=*/true).frame;
    require(frame.encoding == Encoding::kSinCos && frame.latents <= cuda::kMaxDecodedLatents,
            "only sincos with up to 20 latents is blended and decoded at once");
    const cuda::Network network = read_network(field(given_network, "network"), frame.channels);
    Frame as_decoded = frame;
    as_decoded.channels = network.outputs;
    const Blended<float> out = read_blended<float>(field(given_out, "out"), as_decoded);
    const nb::gil_scoped_release unlocked;
    engine_.blend_and_decode(frame, network, out);
  }

  void decode(nb::handle given, nb::handle given_out) const {
    const cuda::DecodeArgs args = read_decode(field(given, "decode"));
    const auto out = read_decoded<float>(field(given_out, "out"), args);
    const nb::gil_scoped_release unlocked;
    engine_.decode(args, out);
  }

  void decode_backward(nb::handle given, nb::handle given_backward) const {
    const cuda::DecodeArgs args = read_decode(field(given, "decode"));
    const Field fields = field(given_backward, "decode_backward");
    const Field v_weights = fields["v_weights"];
    cuda::DecodeBackwardArgs backward;
    backward.colours = fields["colours"].data<float>({args.network.outputs, args.pixels});
    backward.v_out = read_decoded<const float>(fields["v_out"], args);
    backward.largest = fields["largest"].data<float>({});
    backward.v_harmonics = fields["v_harmonics"].data<float>({args.network.channels, args.pixels});
    backward.blocks = int(v_weights.extent(0));
    if (backward.blocks < 1) v_weights.fail("must have a row for each block, and at least one");
    backward.v_weights = aligned<float>(v_weights, {backward.blocks, args.network.weight_count()});
    const nb::gil_scoped_release unlocked;
    engine_.decode_backward(args, backward);
  }

  void photometric(nb::handle given, nb::handle slopes) const {
    const LossArgs args = read_loss(field(given, "loss"));
    float* const scratch = field(slopes, "slopes").data<float>({kColours, 3, args.height, args.width});
    const nb::gil_scoped_release unlocked;
    engine_.photometric(args, scratch);
  }
};

}  // namespace

void bind_cuda(nb::module_& module) {
  Backend<cuda::Engine>::bind(module, "_CudaKernels");
  nb::class_<Cuda, Backend<cuda::Engine>>(module, "Cuda")
      .def(nb::init<int, uintptr_t, nb::handle>())
      .def("setup", &Cuda::setup)
      .def("list_tiles", &Cuda::list_tiles)
      .def("build_ray_grid", &Cuda::build_ray_grid)
      .def("blend_and_decode", &Cuda::blend_and_decode)
      .def("decode", &Cuda::decode)
      .def("decode_backward", &Cuda::decode_backward)
      .def("photometric", &Cuda::photometric);
}

}  // namespace nht::bindings
