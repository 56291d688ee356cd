// One view of a training step, over memory that is kept from step to step.
// nht_nerfstudio/training/native_descent.py calls it, and the step in torch is its oracle.
#pragma once

#include "cpu/engine.h"
#include "cpu/memory.h"
#include "cpu/picture_stages.h"
#include "cpu/step_args.h"

namespace nht::cpu {

class Step {
 public:
  // Sets up, bins, blends and decodes. Returns false, with nothing drawn, if there are more than args.max_pairs.
  bool render(const Engine& engine, const StepRenderArgs& args);

  // Finds the loss of the last render, and all its gradients. That render's arrays must be as they were.
  StepResult backward(const Engine& engine, const StepBackwardArgs& args);

  const StepRenderArgs& rendered() const { return args_; }

 private:
  DecodedTile decoded_tile(int tile) const;
  void direction_prior(const Kernels& kernels, const DirectionTerm& term, float* v_weights, StepResult& result) const;
  bool tiles_backward(const Engine& engine, const StepBackwardArgs& args, const BlendBackwardArgs& blending);
  bool primitives_backward(const Engine& engine, const StepBackwardArgs& args) const;

  StepRenderArgs args_{};
  Frame frame_{};
  HitLists hits_;
  BackgroundStage background_;
  Kept<float> shapes_, keys_, surface_, tile_planes_;
  Kept<float> outlines_then_sums_;  // The backward pass needs no outlines, and keeps its GradientAndStats there.
  Kept<int64_t> first_pair_from_tile_;
  Kept<int32_t> primitive_from_pair_;
  Kept<uint64_t> is_on_;
  Kept<float> loss_memory_, v_decoded_, v_accumulation_, v_surface_, v_weights_by_tile_;
  Kept<uint8_t> has_row_;
};

}  // namespace nht::cpu
