// What a training step on the CPU takes. Python fills these from nht_nerfstudio/render/step_args.py, which describes
// them.
#pragma once

#include "cpu/kernels.h"

namespace nht::cpu {

struct StepScene {
  int64_t count;
  Parameters<const float> parameters;
  const float* features;  // [count, feature_count]
  int feature_count;
  Encoding encoding;
  float min_weight;
  DecoderArgs network;  // This has no pixels of its own.
};

struct Background {
  const float* colour;  // [3], or null to leave empty space to the decoder
  int side;             // The colour of empty space is decoded at no more than this many pixels a side.
};

struct StepRenderArgs {
  StepScene scene;
  Camera camera;
  CentreLimits centre_limits;
  Rays rays;
  ConeTree tree;
  Background background;
  bool block_means;
  bool with_surface;
  int64_t max_pairs;
  float* colours;       // out [kColours, height, width]
  float* accumulation;  // out [height, width]
};

struct DepthTerm {
  const float* logs;  // [2, map_height, map_width], or null for no such term
  int map_height, map_width, map_stride;
  int stride, top, left;
  float weight;
};

struct DirectionTerm {
  int count;              // With 0 there is no such term.
  const int32_t* draws;   // [count]
  const float* anywhere;  // [3, count]
  const float* unturned;  // [3, 4]
  float weight;
  const float* empty_colour;  // [3], or null to leave empty space free
  int empty_count;
  float empty_weight;
};

struct StepLossArgs {
  const float* target;   // [kColours, height, width]
  const float* weights;  // [height, width], or null for ones
  const float* cover;    // [height, width], or null for ones
  float ssim_weight;
  float rmse_weight;
  float cover_weight;
  DepthTerm depth;
  DirectionTerm directions;
};

struct StepBackwardArgs {
  StepLossArgs loss;
  const float* errors;  // [height, width], or null
  int decoder_sampling;
  int turn;
  bool zeroes_unseen;
  Parameters<float> v_parameters;  // out
  float* v_features;               // out [count, feature_count]
  float* v_weights;                // out, in the layout of the decoder's weights
  float* weights;                  // out [count]
  float* primitive_errors;         // out [count]
  float* v_colours;                // out [kColours, height, width]
  float* v_rays;                   // out [kRayPlanes, height, width], zeroed by the caller, or null
};

// The weighted terms of the loss, and what else the backward pass tells.
struct StepResult {
  double image, rmse, coverage, depth, directions, empty_space;
  double mse;
  bool loss_is_finite;  // The decoder's gradient counts as part of the loss.
  bool gradients_are_finite;
};

}  // namespace nht::cpu
