// The mesh's kernels on CUDA. None has shared memory, and gradients are summed with atomic additions.
#include "cuda/launch.cuh"
#include "image/clough_tocher.h"
#include "image/knots.h"

namespace nht::cuda {

using image::FieldArgs;
using image::KnotArgs;
using image::LocateArgs;
using image::Place;

// One point, as clough_tocher.h takes it.
class Sample {
 public:
  using Lane = float;

  NHT_FN Sample(const FieldArgs& args, int64_t i) : args_(args), i_(i) {
    NHT_UNROLL
    for (int k = 0; k < 3; ++k) rows_[k] = patch_vertex(args.corners, args.patches[i], k) * args.size.floats;
  }

  NHT_FN Vec2<float> point() const { return {read(args_.points, 0), read(args_.points, 1)}; }
  NHT_FN float knot(int corner, int column) const { return args_.knots[rows_[corner] + column]; }
  NHT_FN float read(const float* planes, int plane) const { return planes[plane * args_.count + i_]; }
  NHT_FN void write(float* planes, int plane, float value) const { planes[plane * args_.count + i_] = value; }
  __device__ void add_to_knot(float* v_knots, int corner, int column, float value) const {
    atomicAdd(v_knots + rows_[corner] + column, value);
  }

 private:
  const FieldArgs& args_;
  const int64_t i_;
  int64_t rows_[3];
};

// A thread owns a vertex.
__global__ void __launch_bounds__(kThreads) make_knots_kernel(KnotArgs args, float* knots) {
  if (global_thread() < args.size.count) make_knot(args, global_thread(), knots);
}

// A thread owns a vertex, and adds to its neighbours.
__global__ void __launch_bounds__(kThreads)
    make_knots_backward_kernel(KnotArgs args, const float* knots, const float* v_knots, float* v_vertices) {
  if (global_thread() >= args.size.count) return;
  make_knot_backward(args, global_thread(), knots, v_knots,
                     [v_vertices](int64_t at, float value) { atomicAdd(v_vertices + at, value); });
}

// A thread owns a point.
__global__ void __launch_bounds__(kThreads) locate_kernel(LocateArgs args) {
  if (global_thread() < args.count) locate_point(args, global_thread());
}

// A thread owns a point.
__global__ void __launch_bounds__(kThreads) interpolate_kernel(FieldArgs args, float* field) {
  if (global_thread() < args.count) interpolate(Sample(args, global_thread()), args.size.latents, field);
}

// A thread owns a point, and adds to its triangle's knots.
__global__ void __launch_bounds__(kThreads)
    interpolate_backward_kernel(FieldArgs args, const float* v_field, float* v_knots) {
  if (global_thread() >= args.count) return;
  interpolate_backward(Sample(args, global_thread()), args.size.latents, v_field, v_knots);
}

namespace {

Queue queue_at(Place place) { return {place.device, place.stream}; }

void queue_knots(Place place, const KnotArgs& args, float* knots) {
  launch(queue_at(place), "make_knots", make_knots_kernel, blocks_for(args.size.count), args, knots);
}

void queue_knots_backward(Place place, const KnotArgs& args, const float* knots, const float* v_knots,
                          float* v_vertices) {
  clear(queue_at(place), v_vertices, args.size.count * (image::kPlaceFloats + args.size.latents));
  launch(queue_at(place), "make_knots_backward", make_knots_backward_kernel, blocks_for(args.size.count), args, knots,
         v_knots, v_vertices);
}

void queue_locate(Place place, const LocateArgs& args) {
  launch(queue_at(place), "locate", locate_kernel, blocks_for(args.count), args);
}

void queue_field(Place place, const FieldArgs& args, float* field) {
  launch(queue_at(place), "interpolate", interpolate_kernel, blocks_for(args.count), args, field);
}

void queue_field_backward(Place place, const FieldArgs& args, const float* v_field, float* v_knots) {
  clear(queue_at(place), v_knots, args.size.count * args.size.floats);
  launch(queue_at(place), "interpolate_backward", interpolate_backward_kernel, blocks_for(args.count), args, v_field,
         v_knots);
}

}  // namespace
}  // namespace nht::cuda

nht::image::Engine nht::image::cuda_engine() {
  using namespace nht::cuda;
  return {queue_knots, queue_knots_backward, queue_locate, queue_field, queue_field_backward};
}
