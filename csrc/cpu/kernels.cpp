// Compiled once per instruction set. Nothing here may instantiate the standard library's templates: the linker would
// share those copies with code that runs on older processors.
#include "cpu/kernels.h"

#include "core/kinds.h"
#include "core/spherical.h"
#include "cpu/blend.h"
#include "cpu/blend_backward.h"
#include "cpu/decoded_tile.h"
#include "cpu/decoder.h"
#include "cpu/muon.h"
#include "cpu/photometric.h"
#include "cpu/setup.h"
#include "cpu/update.h"

namespace nht::NHT_TARGET {
namespace {

template <class Primitive>
constexpr cpu::Kernels kernels_for() {
  Layout layout = kLayout<Primitive>;
  if (std::is_same_v<Primitive, Gaussian>) layout.outline_floats = cpu::kOutlineFloats;
  return {
      layout,
      setup_in_view<Primitive>,
      setup_backward<Primitive>,
      [](const BinArgs& args, const cpu::NodeVisit* visits, int64_t count, uint16_t* masks) {
        with_tracer<Primitive>(args.outlines,
                               [&](auto tracer) { test_nodes<decltype(tracer)>(args, visits, count, masks); });
      },
      list_children,
      [](const BinArgs& args, int64_t primitive) { return has_finite_features(args, primitive); },
      blend_to_image<Primitive>,
      blend_and_decode<Primitive>,
      blend_tile_backward<Primitive>,
      blend_and_decode_backward<Primitive>,
      add_rows<Primitive>,
      [](const float* values, int count) { return all_within(values, count, kMaxFinite); },
      retire_faulty,
      update<Primitive>,
      muon,
      [](const SphericalArgs& args, int64_t begin, int64_t end) {
        for (int64_t i = begin; i < end; ++i) spherical_colour(args, i);
      },
      decode,
      decode_backward,
      photometric,
  };
}

}  // namespace

#define NHT_KERNELS(name, Primitive) kernels_for<Primitive>(),
extern const cpu::Kernels kKernels[kKinds];
constexpr cpu::Kernels kKernels[kKinds] = {NHT_KINDS(NHT_KERNELS)};

}  // namespace nht::NHT_TARGET
