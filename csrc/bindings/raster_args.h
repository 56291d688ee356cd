// Fills the structs of core/args.h from the NamedTuples of the same names in nht_nerfstudio/render/kernel_args.py.
#pragma once

#include "bindings/field.h"
#include "core/args.h"
#include "core/kinds.h"

namespace nht::bindings {

// Returns the position in core/kinds.h of the kind of this name.
inline int read_kind(nb::handle name) { return Field(name, "kind").one_of(kKindNames); }

inline int feature_count(const Field& features, int vertices = 1) {
  const int64_t count = features.extent(1);
  if (count <= 0 || count > kMaxFeatures || count % vertices != 0) {
    features.fail("must have a multiple of " + std::to_string(vertices) + " columns, up to " +
                  std::to_string(kMaxFeatures) + ", not " + std::to_string(count));
  }
  return int(count);
}

inline int image_side(const Field& image, size_t axis) {
  const int64_t side = image.extent(axis);
  if (side <= 0 || side > kMaxImageSide) {
    image.fail("must have from 1 to " + std::to_string(kMaxImageSide) + " pixels a side");
  }
  return int(side);
}

template <class Float>
Parameters<Float> read_parameters(const Field& parameters, int64_t count, Widths widths) {
  Parameters<Float> out;
  out.means = parameters["means"].data<float>({count, widths.means});
  out.quats = parameters["quats"].data<float>({count, widths.quats});
  out.scales = parameters["scales"].data<float>({count, widths.scales});
  out.opacities = parameters["opacities"].data<float>({count});
  return out;
}

inline Camera read_camera(const Field& camera) {
  Camera out;
  out.camera_to_world = camera["camera_to_world"].data<float>({3, 4});
  out.order_by_distance = camera["order_by_distance"].as<bool>();
  out.pixel_angle = camera["pixel_angle"].as<float>();
  out.pixel_size = camera["pixel_size"].as<float>();
  return out;
}

inline CentreLimits read_centre_limits(const Field& limits) {
  if (!limits.given()) return {};
  const auto read = [&](const char* name) { return limits[name].as<float>(); };
  return {true, read("min_depth"), read("left"), read("right"), read("bottom"), read("top")};
}

inline SetupArgs read_setup(const Field& args, const Layout& layout) {
  const Field keys = args["keys"];
  SetupArgs out;
  out.count = keys.extent(0);
  require(out.count <= INT32_MAX, "there are more than 2^31 primitives");
  out.parameters = read_parameters<const float>(args["parameters"], out.count, layout.widths);
  out.camera = read_camera(args["camera"]);
  out.min_weight = args["min_weight"].as<float>();
  out.pixel_filter = args["pixel_filter"].as<float>();
  out.shapes = args["shapes"].data<float>({out.count, layout.shape_floats});
  out.keys = keys.data<float>({out.count});
  out.centre_limits = read_centre_limits(args["centre_limits"]);
  return out;
}

inline SetupBackwardArgs read_setup_backward(const Field& args, const Layout& layout) {
  const Field sums = args["gradients_and_stats"];
  SetupBackwardArgs out;
  out.count = sums.extent(0);
  out.parameters = read_parameters<const float>(args["parameters"], out.count, layout.widths);
  out.camera = read_camera(args["camera"]);
  out.gradients_and_stats = sums.data<float>({out.count, layout.gradient_and_stats_floats});
  out.v_parameters = read_parameters<float>(args["v_parameters"], out.count, layout.widths);
  out.weights = args["weights"].data<float>({out.count});
  out.errors = args["errors"].data<float>({out.count});
  return out;
}

inline Rays read_rays(const Field& rays) {
  const Field directions = rays["directions"];
  Rays out;
  out.height = image_side(directions, 1);
  out.width = image_side(directions, 2);
  out.directions = directions.data<float>({3, out.height, out.width});
  out.origins = rays["origins"].data_or_null<float>({3, out.height, out.width});
  return out;
}

inline ConeTree read_tree(const Field& tree, const Rays& rays) {
  const Field cones = tree["cones"];
  ConeTree out;
  out.tiles = ((rays.width + kTileSide - 1) / kTileSide) * ((rays.height + kTileSide - 1) / kTileSide);
  out.nodes = int32_t(cones.extent(0));
  if (out.nodes <= out.tiles) cones.fail("must have a node for each tile, and a root");
  out.cones = cones.data<float>({out.nodes, kConeFloats, kFanOut});
  out.children = tree["children"].data<int32_t>({out.nodes, kFanOut});
  return out;
}

inline float* read_outlines(const Field& outlines, int64_t count, const Rays& rays, const Layout& layout) {
  if (!outlines.given()) return nullptr;
  if (layout.outline_floats == 0 || rays.origins) outlines.fail("must be None for this kind or these rays");
  return outlines.data<float>({count, layout.outline_floats});
}

inline BinArgs read_bin(const Field& args, const Layout& layout) {
  const Field shapes = args["shapes"];
  const Field features = args["features"];
  BinArgs out;
  out.count = shapes.extent(0);
  out.feature_count = feature_count(features);
  out.shapes = shapes.data<float>({out.count, layout.shape_floats});
  out.keys = args["keys"].data<float>({out.count});
  out.features = features.data<float>({out.count, out.feature_count});
  const Rays rays = read_rays(args["rays"]);
  out.outlines = read_outlines(args["outlines"], out.count, rays, layout);
  out.tree = read_tree(args["tree"], rays);
  return out;
}

// A frame, with the sizes that the other arguments of a blend are checked against.
struct SizedFrame {
  Frame frame;
  int64_t primitives;
  int64_t pairs;
};

inline SizedFrame read_frame(const Field& frame, const Layout& layout, bool half_features) {
  const Field shapes = frame["shapes"];
  const Field features = frame["features"];
  const Field primitive_from_pair = frame["primitive_from_pair"];
  const int64_t count = shapes.extent(0);
  const int64_t pairs = primitive_from_pair.extent(0);
  Frame out{};
  out.rays = read_rays(frame["rays"]);
  out.tree = read_tree(frame["tree"], out.rays);
  out.shapes = shapes.data<float>({count, layout.shape_floats});
  out.outlines = read_outlines(frame["outlines"], count, out.rays, layout);
  out.encoding = Encoding(frame["encoding"].one_of(kEncodingNames));
  out.vertices = out.encoding == Encoding::kFlat ? 1 : layout.vertices;
  if (half_features) {
    out.latents = int(features.extent(1));
    out.half_features = features.data<Half>({count, out.latents, kPackedVertices});
  } else {
    out.latents = feature_count(features, out.vertices) / out.vertices;
    out.features = features.data<float>({count, out.vertices * out.latents});
  }
  out.channels = out.encoding == Encoding::kSinCos ? 2 * out.latents : out.latents;
  out.min_weight = frame["min_weight"].as<float>();
  out.filtered = frame["filtered"].as<bool>();
  out.median = frame["median"].as<bool>();
  out.first_pair_from_tile = frame["first_pair_from_tile"].data<int64_t>({out.tree.tiles + 1});
  out.primitive_from_pair = primitive_from_pair.data<int32_t>({pairs});
  return {out, count, pairs};
}

template <class Float>
Blended<Float> read_blended(const Field& blended, const Frame& frame) {
  const Rays& rays = frame.rays;
  Blended<Float> out;
  out.harmonics = blended["harmonics"].data<float>({frame.channels, rays.height, rays.width});
  out.accumulation = blended["accumulation"].data<float>({rays.height, rays.width});
  out.surface = blended["surface"].data_or_null<float>({kSurfacePlanes, rays.height, rays.width});
  return out;
}

inline BlendBackwardArgs read_blend_backward(const Field& args, const SizedFrame& sized, const Layout& layout) {
  const Frame& frame = sized.frame;
  require(!frame.filtered, "a frame with a pixel filter has no gradient");
  require(!frame.median, "a frame with a median surface has no gradient");
  BlendBackwardArgs out;
  out.count = sized.primitives;
  out.out = read_blended<const float>(args["out"], frame);
  out.v_out = read_blended<const float>(args["v_out"], frame);
  require(out.out.surface || !out.v_out.surface, "surface has a gradient but no value");
  out.errors = args["errors"].data_or_null<float>({frame.rays.height, frame.rays.width});
  out.gradients_and_stats = args["gradients_and_stats"].data<float>({out.count, layout.gradient_and_stats_floats});
  out.v_features = args["v_features"].data<float>({out.count, frame.vertices * frame.latents});
  out.v_rays = args["v_rays"].data_or_null<float>({kRayPlanes, frame.rays.height, frame.rays.width});
  return out;
}

inline SphericalArgs read_spherical(const Field& args) {
  const Field offsets = args["offsets"];
  const Field v_colours = args["v_colours"];
  SphericalArgs out{};
  out.count = offsets.extent(0);
  out.features = args["features"].data<float>({out.count, kSphericalFeatures});
  out.offsets = offsets.data<float>({out.count, 3});
  out.colours = args["colours"].data<float>({out.count, 3});
  if (v_colours.given()) {
    out.v_colours = v_colours.data<float>({out.count, 3});
    out.v_features = args["v_features"].data<float>({out.count, kSphericalFeatures});
    out.v_offsets = args["v_offsets"].data<float>({out.count, 3});
  }
  return out;
}

inline LossArgs read_loss(const Field& args) {
  const Field image = args["image"];
  const Field sums = args["sums"];
  LossArgs out;
  out.height = image_side(image, 1);
  out.width = image_side(image, 2);
  out.image = image.data<float>({kColours, out.height, out.width});
  out.target = args["target"].data<float>({kColours, out.height, out.width});
  out.weights = args["weights"].data_or_null<float>({out.height, out.width});
  out.v_absolute = args["v_absolute"].data<float>({});
  out.v_similarity = args["v_similarity"].data<float>({});
  out.sums.absolute = sums["absolute"].data<double>({});
  out.sums.squared = sums["squared"].data<double>({});
  out.sums.similarity = sums["similarity"].data<double>({});
  out.v_image = args["v_image"].data<float>({kColours, out.height, out.width});
  return out;
}

inline ParameterGroup read_group(const Field& group, const Field& values, int64_t count, int width) {
  ParameterGroup out;
  out.values = values.data<float>({count, width});
  out.gradients = group["gradients"].data_or_null<float>({count, width});
  out.exp_avg = group["exp_avg"].data<float>({count, width});
  out.exp_avg_sq = group["exp_avg_sq"].data<float>({count, width});
  out.width = width;
  out.rate = group["rate"].as<float>();
  return out;
}

inline Adam read_adam(const Field& adam) {
  Adam out;
  out.beta1 = adam["beta1"].as<float>();
  out.beta2 = adam["beta2"].as<float>();
  out.first_correction = adam["first_correction"].as<float>();
  out.second_correction = adam["second_correction"].as<float>();
  out.epsilon = adam["epsilon"].as<float>();
  return out;
}

inline UpdateArgs read_update(const Field& args, const Layout& layout) {
  const Field features = args["features"];
  const Field feature_values = features["values"];
  require(features["gradients"].given(), "features must have a gradient");
  UpdateArgs out;
  out.count = feature_values.extent(0);
  out.groups[kFeatures] = read_group(features, feature_values, out.count, feature_count(feature_values));

  const bool geometry_learns = args["means"]["gradients"].given();
  const auto read_geometry = [&](const char* name, int width) {
    const Field group = args[name];
    require(group["gradients"].given() == geometry_learns, "geometry must be frozen as a whole");
    return read_group(group, group["values"], out.count, width);
  };
  out.groups[kMeans] = read_geometry("means", layout.widths.means);
  out.groups[kQuats] = read_geometry("quats", layout.widths.quats);
  out.groups[kScales] = read_geometry("scales", layout.widths.scales);
  out.groups[kOpacities] = read_geometry("opacities", 1);

  out.leading_features = args["leading_features"].as<int>();
  out.leading_rate = args["leading_rate"].as<float>();
  out.extra_variation_rate = args["extra_variation_rate"].as<float>();
  out.variation_decay = args["variation_decay"].as<float>();
  out.vertices = out.extra_variation_rate == 0.0f && out.variation_decay == 0.0f ? 1 : layout.vertices;
  require(out.groups[kFeatures].width % out.vertices == 0, "features must have as many columns for each vertex");
  out.means_rate_per_radius = args["means_rate_per_radius"].as<float>();
  out.seen = args["seen"].data_or_null<float>({out.count});
  out.adam = read_adam(args["adam"]);
  out.opacity_weight = args["opacity_weight"].as<float>();
  out.scale_weight = args["scale_weight"].as<float>();
  out.needle_decay = args["needle_decay"].as<float>();
  out.noise = args["noise"].as<float>();
  out.seed = args["seed"].as<uint32_t>();
  out.gradients_are_finite = args["gradients_are_finite"].as<bool>();
  out.fault_in_loss = args["fault_in_loss"].data<float>({});
  out.fault_in_primitive = args["fault_in_primitive"].data<float>({});
  return out;
}

}  // namespace nht::bindings
