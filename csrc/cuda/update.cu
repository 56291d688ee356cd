// The work on the primitives that is the same for every kind.
#include "core/update.h"

#include "core/spherical.h"
#include "cuda/launch.cuh"

namespace nht::cuda {

// A thread owns a primitive.
__global__ void __launch_bounds__(kThreads) retire_faulty_kernel(UpdateArgs args) {
  const int64_t i = global_thread();
  if (i < args.count && retire_if_faulty(args, i)) atomicExch(args.fault_in_primitive, 1.0f);
}

// A thread owns one latent of one primitive, at all its vertices.
// The features' gradients are most of all, and are read only here. So a fault in one of them alone cannot skip the
// step, as it does on the CPU. It retires its primitive, and the others go on.
__global__ void __launch_bounds__(kThreads) update_features_kernel(UpdateArgs args) {
  const ParameterGroup features = args.groups[kFeatures];
  const int latents = features.width / args.vertices;
  const int64_t i = global_thread() / latents;
  if (i >= args.count || *args.fault_in_loss != 0.0f || !takes_step(args, i)) return;
  const int latent = int(global_thread() - i * latents);

  float gradients[kPackedVertices] = {};
  NHT_UNROLL
  for (int vertex = 0; vertex < kPackedVertices; ++vertex) {
    if (vertex < args.vertices) gradients[vertex] = features.gradients[i * features.width + vertex * latents + latent];
  }
  if (!all_within(gradients, kPackedVertices, kMaxFinite)) {
    atomicExch(args.groups[kOpacities].values + i, kRetiredLogit);
    return;
  }
  if (step_is_skipped(args)) return;

  float stepped[kPackedVertices] = {};
  float mean_variation = 0.0f;
  NHT_UNROLL
  for (int vertex = 0; vertex < kPackedVertices; ++vertex) {
    if (vertex >= args.vertices) continue;
    const int column = vertex * latents + latent;
    const int64_t at = i * features.width + column;
    const float value = features.values[at];
    const float step = adam_step(args.adam, gradients[vertex], features.exp_avg[at], features.exp_avg_sq[at]);
    const float variation = variation_step(args, step, value);
    stepped[vertex] = value - feature_rate(args, column) * step - variation;
    mean_variation += variation / float(args.vertices);
  }
  NHT_UNROLL
  for (int vertex = 0; vertex < kPackedVertices; ++vertex) {
    if (vertex >= args.vertices) continue;
    features.values[i * features.width + vertex * latents + latent] = stepped[vertex] + mean_variation;
  }
}

// A thread owns a primitive.
__global__ void __launch_bounds__(kThreads) spherical_kernel(SphericalArgs args) {
  const int64_t i = global_thread();
  if (i < args.count) spherical_colour(args, i);
}

void Engine::update(const UpdateArgs& args) const {
  UpdateArgs geometry = args;
  geometry.groups[kFeatures].gradients = nullptr;
  launch(queue, "retire_faulty", retire_faulty_kernel, blocks_for(args.count), geometry);
  kernels.update_geometry(queue, args);
  const int latents = args.groups[kFeatures].width / args.vertices;
  launch(queue, "update_features", update_features_kernel, blocks_for(args.count * latents), args);
}

void Engine::spherical(const SphericalArgs& args) const {
  launch(queue, "spherical", spherical_kernel, blocks_for(args.count), args);
}

}  // namespace nht::cuda
