// Builds a ray grid on the CPU. A step there takes so few pixels that one thread is enough.
#include "bindings/module.h"
#include "bindings/ray_grid_args.h"

namespace nht::bindings {

void bind_ray_grid(nb::module_& module) {
  module.def("build_ray_grid", [](nb::handle given) {
    const RayGridArgs args = read_ray_grid(Field(given, "ray_grid"));
    const nb::gil_scoped_release unlocked;
    if (args.coarse.directions) {
      for (int pixel = 0; pixel < args.width * args.height; ++pixel) NHT_TARGET::interpolate_ray(args, pixel);
    }
    each_tree_level(args.width, args.height, [&](TreeLevel level, TreeLevel below) {
      for (int entry = 0; entry < level.nodes() * kFanOut; ++entry) NHT_TARGET::bound_child(args, level, below, entry);
    });
  });
}

}  // namespace nht::bindings
