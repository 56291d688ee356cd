// Builds a ray grid on the CPU.
#include "bindings/module.h"
#include "bindings/ray_grid_args.h"
#include "cpu/threads.h"

namespace nht::bindings {

void bind_ray_grid(nb::module_& module) {
  module.def("build_ray_grid", [](nb::handle given, int threads) {
    constexpr int64_t kPixelsPerTask = 2048;
    require(threads > 0, "threads must be positive");
    const RayGridArgs args = read_ray_grid(Field(given, "ray_grid"));
    const nb::gil_scoped_release unlocked;
    if (args.coarse.directions) {
      cpu::parallel_ranges(threads, args.width * args.height, kPixelsPerTask, [&](int64_t begin, int64_t end) {
        for (int64_t pixel = begin; pixel < end; ++pixel) NHT_TARGET::interpolate_ray(args, int(pixel));
      });
    }
    each_tree_level(args.width, args.height, [&](TreeLevel level, TreeLevel below) {
      cpu::parallel_ranges(threads, level.nodes() * kFanOut, kPixelsPerTask / kFanOut, [&](int64_t begin, int64_t end) {
        for (int64_t entry = begin; entry < end; ++entry) NHT_TARGET::bound_child(args, level, below, int(entry));
      });
    });
  });
}

}  // namespace nht::bindings
