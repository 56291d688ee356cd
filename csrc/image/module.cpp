// The module nht_nerfstudio._mesh: the kernels, and the exact work on the host that the file depends on.
#include "image/bindings.h"
#include "image/delaunay.h"
#include "image/prediction.h"

namespace nht::bindings {
namespace {

constexpr int64_t kMaxVertices = 1 << 27;  // Keeps the index of a triangle's side within 31 bits.

int64_t triangulate(const Array& points, const Array& corners, const Array& across, const RingArrays& rings) {
  const int64_t count = extent(points, 0, "points");
  require(count >= 4 && count < kMaxVertices, "there must be 4 to 2^27 points");
  const int32_t* const from = kHost.data<int32_t>(points, "points", {count, 2});
  const image::Triangulation out{kHost.data<int32_t>(corners, "corners", {2 * count, 3}),
                                 kHost.data<int32_t>(across, "across", {2 * count, 3}),
                                 kHost.data<int32_t>(std::get<0>(rings), "starts", {count + 1}),
                                 kHost.data<int32_t>(std::get<1>(rings), "members", {6 * count})};
  const nb::gil_scoped_release unlocked;
  return image::triangulate(from, int32_t(count), out);
}

using Predicted = std::tuple<Array, RingArrays, Array, Array, Array>;  // points, rings, order, steps, codes

image::PredictionArgs prediction_args(const Predicted& arrays) {
  const auto& [points, rings, order, steps, codes] = arrays;
  const int64_t count = extent(steps, 0, "steps"), latents = extent(steps, 1, "steps");
  const image::PredictionArgs args{count,
                                   int(latents),
                                   kHost.data<int32_t>(points, "points", {count, 2}),
                                   rings_from(kHost, rings, count),
                                   kHost.data<int32_t>(order, "order", {count}),
                                   kHost.data<int32_t>(steps, "steps", {count, latents}),
                                   kHost.data<int32_t>(codes, "codes", {count, latents})};
  require(std::all_of(args.steps, args.steps + count * latents, [](int step) { return step > 0; }),
          "steps must be positive");
  return args;
}

void quantise(const Predicted& arrays, const Array& wanted, const Array& dead_zones, const Array& taken,
              const Array& contexts) {
  const image::PredictionArgs args = prediction_args(arrays);
  const float* const values = kHost.data<float>(wanted, "wanted", {args.count, args.latents});
  const float* const zones = kHost.data<float>(dead_zones, "dead_zones", {args.count, args.latents});
  int32_t* next_taken = kHost.data<int32_t>(taken, "taken", {args.count * args.latents});
  int32_t* next_context = kHost.data<int32_t>(contexts, "contexts", {args.count * args.latents});
  image::predict(args, [&](int64_t at, int prediction, int step, int context) {
    *next_context++ = context;
    return *next_taken++ = image::steps_towards(values[at], prediction, step, zones[at]);
  });
}

// Returns false if a context runs out of numbers.
bool restore(const Predicted& arrays, const Array& taken, const Array& counts) {
  const image::PredictionArgs args = prediction_args(arrays);
  const int32_t* const numbers = kHost.data<int32_t>(taken, "taken", {args.count * args.latents});
  const int64_t* const sizes = kHost.data<int64_t>(counts, "counts", {image::kContexts});
  int64_t next[image::kContexts], ends[image::kContexts], end = 0;
  for (int context = 0; context < image::kContexts; ++context) {
    require(sizes[context] >= 0 && sizes[context] <= args.count * args.latents - end, "counts must fit within taken");
    next[context] = end;
    ends[context] = end += sizes[context];
  }
  bool whole = true;
  image::predict(args, [&](int64_t, int, int, int context) {
    whole &= next[context] < ends[context];
    return whole ? std::clamp(numbers[next[context]++], -255, 255) : 0;
  });
  return whole;
}

void bind_mesh(nb::module_& module) {
  using Kernels = MeshKernels<struct OnCpu>;
  Kernels::bind(module, "Cpu").def("__init__", [](Kernels* self, int threads) {
    new (self) Kernels(image::cpu_engine(), {std::max(threads, 1), 0, nullptr}, kHost);
  });
  module.def("triangulate", triangulate).def("quantise", quantise).def("restore", restore);
#if defined(NHT_CUDA_BUILD)
  bind_mesh_cuda(module);
#endif
}

}  // namespace
}  // namespace nht::bindings

NB_MODULE(_mesh, module) {
  nanobind::set_leak_warnings(false);
  nht::bindings::bind_mesh(module);
}
