// Compiled once per instruction set. Nothing here may instantiate the standard library's templates: the linker would
// share those copies with code that runs on older processors.
#include "cpu/kernels.h"

#include "core/gaussian.h"
#include "cpu/blend.h"
#include "cpu/decoder.h"
#include "cpu/photometric.h"

namespace nht::NHT_TARGET {
namespace {

template <class Primitive>
constexpr cpu::Kernels kernels_for() {
  return {
      Primitive::kVertices,
      kShapeFloats<Primitive>,
      kGradientFloats<Primitive>,
      [](const SetupArgs& args, int64_t begin, int64_t end) {
        const Pose pose = Pose::read(args.camera_to_world);
        for (int64_t i = begin; i < end; ++i) setup_primitive<Primitive>(args, pose, i);
      },
      [](const SetupBackwardArgs& args, int64_t begin, int64_t end) {
        const Pose pose = Pose::read(args.camera_to_world);
        for (int64_t i = begin; i < end; ++i) setup_primitive_backward<Primitive>(args, pose, i);
      },
      find_tiles<Primitive>,
      [](const Frame& frame, int tile, const Blended<float>& out, cpu::HitMask* masks, float* scratch) {
        with_encoding(frame.encoding,
                      [&](auto encode) { blend_tile<Primitive, decltype(encode)>(frame, tile, out, masks, scratch); });
      },
      [](const Frame& frame, int tile, const Blended<const float>& out, const Blended<const float>& v_out,
         const cpu::HitMask* masks, float* rows, float* scratch) {
        with_encoding(frame.encoding, [&](auto encode) {
          blend_tile_backward<Primitive, decltype(encode)>(frame, tile, out, v_out, masks, rows, scratch);
        });
      },
      decode,
      decode_backward,
      photometric,
  };
}

}  // namespace

extern const cpu::Kernels kKernels;
constexpr cpu::Kernels kKernels = kernels_for<Gaussian>();

}  // namespace nht::NHT_TARGET
