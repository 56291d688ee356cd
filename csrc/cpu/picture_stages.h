// What a step may do to its decoded colours before the loss sees them, and the gradients of that.
#pragma once

#include <vector>

#include "cpu/engine.h"
#include "cpu/step_args.h"

namespace nht::cpu {

// Trades the decoder's colour for empty space for a flat background, as nht_nerfstudio/training/forward.py does.
class BackgroundStage {
 public:
  // Changes args.colours in place.
  void forward(const Engine& engine, const StepRenderArgs& args);

  // Changes `v_colours` into the gradient by the decoded colours, and adds to the other two.
  void backward(const Engine& engine, const StepRenderArgs& args, float* v_colours, float* v_accumulation,
                float* v_weights);

 private:
  // A pixel lies between two samples of the coarse picture along one axis.
  struct Between {
    int before, after;
    float share;  // This is the share of the sample `after`.
  };

  DecoderArgs coarse_decoder(const StepRenderArgs& args) const;
  // Calls visit(colour, y, row) with each row of the picture of empty space. One thread has all colours of a row.
  template <class Visit>
  void for_empty_rows(int threads, Visit visit) const;
  // Writes one colour of empty space for each pixel of row y. As many floats again after those are scratch.
  void empty_row(int colour, int y, float* row) const;

  int coarse_width_ = 0, coarse_height_ = 0;
  std::vector<Between> across_, down_;
  std::vector<float> directions_, no_harmonics_, coarse_, v_rows_;
};

// Gives each pixel of so many planes the mean of its block of 2x2, in place. This map is its own transpose.
void take_block_means(float* planes, int count, int height, int width);

}  // namespace nht::cpu
