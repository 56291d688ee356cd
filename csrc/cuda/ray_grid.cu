// Builds a ray grid: core/ray_grid.h. A thread owns a pixel, and then one child of a node of the cone tree.
#include "core/ray_grid.h"

#include "cuda/launch.cuh"

namespace nht::cuda {

__global__ void __launch_bounds__(kThreads) interpolate_rays_kernel(RayGridArgs args) {
  if (global_thread() < args.width * args.height) interpolate_ray(args, int(global_thread()));
}

__global__ void __launch_bounds__(kThreads) bound_rays_kernel(RayGridArgs args, TreeLevel level, TreeLevel below) {
  if (global_thread() < level.nodes() * kFanOut) bound_child(args, level, below, int(global_thread()));
}

void Engine::build_ray_grid(const RayGridArgs& args) const {
  if (args.coarse.directions) {
    launch(queue, "interpolate_rays", interpolate_rays_kernel, blocks_for(args.width * args.height), args);
  }
  each_tree_level(args.width, args.height, [&](TreeLevel level, TreeLevel below) {
    launch(queue, "bound_rays", bound_rays_kernel, blocks_for(level.nodes() * kFanOut), args, level, below);
  });
}

}  // namespace nht::cuda
