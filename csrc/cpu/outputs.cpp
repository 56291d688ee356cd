// The images that a caller gets of a frame. nht_nerfstudio/scene/outputs.py has the same in torch.
#include <algorithm>
#include <cmath>
#include <vector>

#include "cpu/engine.h"
#include "cpu/threads.h"

namespace nht::cpu {
namespace {

constexpr int64_t kPixelsPerTask = 8192;

// Writes three planes of so many pixels, which lie `plane` floats apart, pixel by pixel.
template <class Change>
void interleave(const float* __restrict planes, int64_t plane, int64_t count, float* __restrict out, Change change) {
  for (int64_t i = 0; i < count; ++i) {
    for (int channel = 0; channel < 3; ++channel) out[3 * i + channel] = change(planes[channel * plane + i]);
  }
}

void write_normals(const float* __restrict blended, int64_t plane, int64_t count, const float* pose, float* out) {
  float* __restrict const turned = thread_scratch(3 * count);
  float rows[3][4];
  std::copy_n(pose, 12, rows[0]);
  for (int64_t i = 0; i < count; ++i) {
    float normal[3];
    for (int axis = 0; axis < 3; ++axis) {
      normal[axis] =
          rows[axis][0] * blended[i] + rows[axis][1] * blended[plane + i] + rows[axis][2] * blended[2 * plane + i];
    }
    const float squared = normal[0] * normal[0] + normal[1] * normal[1] + normal[2] * normal[2];
    const float inverse_length = 1.0f / std::sqrt(std::max(squared, 1e-24f));
    for (int axis = 0; axis < 3; ++axis) turned[axis * count + i] = normal[axis] * inverse_length;
  }
  interleave(turned, count, count, out, [](float x) { return x; });
}

}  // namespace

void Engine::write_outputs(const OutputArgs& args) const {
  const int64_t pixels = args.pixels;
  std::vector<float> deepest(divide_up(pixels, kPixelsPerTask));
  parallel_ranges(threads, pixels, kPixelsPerTask, [&](int64_t begin, int64_t end) {
    interleave(args.frame.harmonics + begin, pixels, end - begin, args.rgb + 3 * begin,
               [](float colour) { return std::min(std::max(colour, 0.0f), 1.0f); });
    write_normals(args.frame.surface + pixels + begin, pixels, end - begin, args.camera_to_world,
                  args.normals + 3 * begin);
    for (int64_t i = begin; i < end; ++i) args.accumulation[i] = std::min(args.frame.accumulation[i], 1.0f);
    for (int64_t i = begin; i < end; ++i)
      args.depth[i] = args.frame.surface[i] / std::max(args.accumulation[i], 1e-10f);
    deepest[begin / kPixelsPerTask] = *std::max_element(args.depth + begin, args.depth + end);
  });
  const float farthest = *std::max_element(deepest.begin(), deepest.end());
  parallel_ranges(threads, pixels, kPixelsPerTask, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const float depth = args.depth[i];
      args.depth[i] = args.accumulation[i] > 0.0f ? depth : farthest;
    }
  });
}

}  // namespace nht::cpu
