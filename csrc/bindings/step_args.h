// Fills the structs of cpu/step_args.h from the NamedTuples of the same names in nht_nerfstudio/render/step_args.py.
#pragma once

#include "bindings/raster_args.h"
#include "cpu/engine.h"
#include "cpu/step_args.h"

namespace nht::bindings {

inline cpu::DecoderArgs read_sizes(const Field& args) {
  cpu::DecoderArgs out{};
  out.width = args["width"].as<int>();
  out.layers = args["layers"].as<int>();
  out.outputs = args["outputs"].as<int>();
  require(out.width > 0 && out.width <= cpu::kMaxDecoderWidth && out.width % 16 == 0,
          "width must be a multiple of 16, up to 1024");
  require(out.layers > 0 && out.layers <= cpu::kMaxDecoderLayers, "layers must be from 1 to 16");
  require(out.outputs > 0 && out.outputs <= 16, "outputs must be from 1 to 16");
  return out;
}

// Reads a network that decodes a frame's tiles, and so has no pixels of its own.
inline cpu::DecoderArgs read_network(const Field& network, int channels, const Rays& rays) {
  cpu::DecoderArgs out = read_sizes(network);
  out.channels = channels;
  out.directions = rays.directions;
  out.view = network["view"].data<float>({3, 4});
  out.weights = network["weights"].data<float>({out.weight_count()});
  return out;
}

inline int at_least(const Field& number, int least) {
  const int value = number.as<int>();
  if (value < least) number.fail("must be at least " + std::to_string(least));
  return value;
}

inline cpu::StepScene read_step_scene(const Field& scene, const Rays& rays, const Layout& layout) {
  const Field features = scene["features"];
  cpu::StepScene out;
  out.count = features.extent(0);
  require(out.count <= INT32_MAX, "there are more than 2^31 primitives");
  out.feature_count = feature_count(features, layout.vertices);
  out.features = features.data<float>({out.count, out.feature_count});
  out.parameters = read_parameters<const float>(scene["parameters"], out.count, layout.widths);
  out.encoding = Encoding(scene["encoding"].one_of(kEncodingNames));
  require(out.encoding != Encoding::kFlat, "a step needs textures");
  out.min_weight = scene["min_weight"].as<float>();
  const int latents = out.feature_count / layout.vertices;
  out.network = read_network(scene["network"], out.encoding == Encoding::kSinCos ? 2 * latents : latents, rays);
  require(out.network.outputs == kColours, "a step's network must have three outputs");
  return out;
}

inline cpu::StepRenderArgs read_step_render(const Field& args, const Layout& layout) {
  cpu::StepRenderArgs out{};
  out.rays = read_rays(args["rays"]);
  out.tree = read_tree(args["tree"], out.rays);
  out.scene = read_step_scene(args["scene"], out.rays, layout);
  out.camera = read_camera(args["camera"]);
  out.centre_limits = read_centre_limits(args["centre_limits"]);
  if (const Field background = args["background"]; background.given()) {
    out.background = {background["colour"].data<float>({kColours}), at_least(background["side"], 1)};
  }
  out.block_means = args["block_means"].as<bool>();
  out.with_surface = args["with_surface"].as<bool>();
  out.max_pairs = args["max_pairs"].as<int64_t>();
  out.colours = args["colours"].data<float>({kColours, out.rays.height, out.rays.width});
  out.accumulation = args["accumulation"].data<float>({out.rays.height, out.rays.width});
  return out;
}

inline cpu::DepthTerm read_depth_term(const Field& term) {
  if (!term.given()) return {};
  const Field logs = term["logs"];
  cpu::DepthTerm out;
  out.map_height = image_side(logs, 1);
  out.map_width = image_side(logs, 2);
  out.logs = logs.data<float>({2, out.map_height, out.map_width});
  out.map_stride = at_least(term["map_stride"], 1);
  out.stride = at_least(term["stride"], 1);
  out.top = at_least(term["top"], 0);
  out.left = at_least(term["left"], 0);
  require(out.stride <= kMaxImageSide && out.top < out.stride && out.left < out.stride, "the subgrid is not a photo's");
  out.weight = term["weight"].as<float>();
  return out;
}

inline cpu::DirectionTerm read_direction_term(const Field& term) {
  if (!term.given()) return {};
  const Field draws = term["draws"];
  cpu::DirectionTerm out;
  out.count = image_side(draws, 0);
  out.draws = draws.data<int32_t>({out.count});
  out.anywhere = term["anywhere"].data<float>({3, out.count});
  out.unturned = term["unturned"].data<float>({3, 4});
  out.weight = term["weight"].as<float>();
  out.empty_colour = term["empty_colour"].data_or_null<float>({kColours});
  out.empty_count = at_least(term["empty_count"], 1);
  require(out.empty_count <= out.count, "empty_count must be at most the number of draws");
  out.empty_weight = term["empty_weight"].as<float>();
  return out;
}

inline cpu::StepLossArgs read_step_loss(const Field& args, const Rays& rays) {
  cpu::StepLossArgs out;
  out.target = args["target"].data<float>({kColours, rays.height, rays.width});
  out.weights = args["weights"].data_or_null<float>({rays.height, rays.width});
  out.cover = args["cover"].data_or_null<float>({rays.height, rays.width});
  out.ssim_weight = args["ssim_weight"].as<float>();
  out.rmse_weight = args["rmse_weight"].as<float>();
  out.cover_weight = args["cover_weight"].as<float>();
  out.depth = read_depth_term(args["depth"]);
  out.directions = read_direction_term(args["directions"]);
  return out;
}

inline cpu::StepBackwardArgs read_step_backward(const Field& args, const cpu::StepRenderArgs& rendered,
                                                const Layout& layout) {
  const Rays& rays = rendered.rays;
  const cpu::StepScene& scene = rendered.scene;
  cpu::StepBackwardArgs out;
  out.loss = read_step_loss(args["loss"], rays);
  require(rendered.with_surface || !out.loss.depth.logs, "the loss has a term on depth, but the render has no surface");
  out.errors = args["errors"].data_or_null<float>({rays.height, rays.width});
  out.decoder_sampling = at_least(args["decoder_sampling"], 1);
  out.turn = at_least(args["turn"], 0);
  out.zeroes_unseen = args["zeroes_unseen"].as<bool>();
  out.v_parameters = read_parameters<float>(args["v_parameters"], scene.count, layout.widths);
  out.v_features = args["v_features"].data<float>({scene.count, scene.feature_count});
  out.v_weights = args["v_weights"].data<float>({scene.network.weight_count()});
  out.weights = args["weights"].data<float>({scene.count});
  out.primitive_errors = args["primitive_errors"].data<float>({scene.count});
  out.v_colours = args["v_colours"].data<float>({kColours, rays.height, rays.width});
  out.v_rays = args["v_rays"].data_or_null<float>({kRayPlanes, rays.height, rays.width});
  return out;
}

inline cpu::NetworkUpdateArgs read_network_update(const Field& args) {
  const cpu::DecoderArgs sizes = read_sizes(args);
  cpu::NetworkUpdateArgs out;
  out.width = sizes.width;
  out.layers = sizes.layers;
  out.inputs = args["inputs"].as<int>();
  require(out.inputs > 0 && out.inputs <= cpu::kMaxDecoderWidth && out.inputs % 16 == 0,
          "inputs must be a multiple of 16, up to 1024");
  const int rows = out.inputs + (out.layers - 1) * out.width + cpu::kMaxDecoderOutputs;
  const Field weights = args["weights"];
  out.weights = read_group(weights, weights["values"], rows, out.width);
  require(out.weights.gradients, "the weights must have a gradient");
  out.muon_rate = args["muon_rate"].as<float>();
  out.adam = read_adam(args["adam"]);
  return out;
}

}  // namespace nht::bindings
