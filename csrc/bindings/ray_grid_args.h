// Fills RayGridArgs from the NamedTuple of that name in nht_nerfstudio/render/kernel_args.py.
#pragma once

#include "bindings/raster_args.h"
#include "core/ray_grid.h"

namespace nht::bindings {

inline void read_coarse_grid(const Field& args, RayGridArgs& out) {
  out.coarse = read_rays(args["coarse"]);
  out.step = args["step"].as<int>();
  out.stride = args["stride"].as<int>();
  out.top = args["top"].as<int>();
  out.left = args["left"].as<int>();
  const auto is_covered = [&](int first, int count, int coarse_count) {
    const int64_t last = first + int64_t(count - 1) * out.stride;
    return first >= 0 && last < kMaxImageSide && last / out.step + 1 < coarse_count;
  };
  require(out.step > 0 && out.stride > 0 && is_covered(out.left, out.width, out.coarse.width) &&
              is_covered(out.top, out.height, out.coarse.height),
          "the coarse grid must reach past the last pixel");
  require(!out.origins == !out.coarse.origins, "both grids or neither must have origins");
}

inline RayGridArgs read_ray_grid(const Field& args) {
  const Rays rays = read_rays(args["rays"]);
  RayGridArgs out{};
  out.width = rays.width;
  out.height = rays.height;
  out.directions = const_cast<float*>(rays.directions);
  out.origins = const_cast<float*>(rays.origins);
  if (args["coarse"].given()) read_coarse_grid(args, out);

  int64_t nodes = 0;
  each_tree_level(out.width, out.height, [&](TreeLevel level, TreeLevel) { nodes += level.nodes(); });
  const Field tree = args["tree"];
  out.cones = tree["cones"].data<float>({nodes, kConeFloats, kFanOut});
  out.children = tree["children"].data<int32_t>({nodes, kFanOut});
  return out;
}

}  // namespace nht::bindings
