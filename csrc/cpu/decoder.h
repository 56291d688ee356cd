// The decoder (NHT, section 4.3), forward and backward.
// Lanes are pixels, and a chunk of pixels passes through all layers while it is in cache.
// No activation is ever stored for a whole frame. The gradient by the weights computes them again, and that by the
// harmonics needs only a bit of each.
// Neighbouring pixels are alike, so about half the units of a trained network are 0 all over a chunk. Those are
// skipped.
#pragma once

#include "core/output.h"
#include "core/vector.h"
#include "cpu/kernels.h"
#include "cpu/matmul.h"
#include "cpu/rounded_decoder.h"

namespace nht::NHT_TARGET {

// Real spherical harmonics up to degree 2, as tiny-cuda-nn writes them: `d` need not be a unit vector.
template <class L>
NHT_FN void encode_view(Vec3<L> d, L (&out)[cpu::kViewChannels]) {
  out[0] = 0.28209479f;
  out[1] = -0.48860251f * d.y;
  out[2] = 0.48860251f * d.z;
  out[3] = -0.48860251f * d.x;
  out[4] = 1.09254843f * d.x * d.y;
  out[5] = -1.09254843f * d.y * d.z;
  out[6] = 0.94617470f * d.z * d.z - 0.31539157f;
  out[7] = -1.09254843f * d.x * d.z;
  out[8] = 0.54627422f * (d.x * d.x - d.y * d.y);
}

// Activations are laid out [unit, kChunk].
class ChunkDecoder {
 public:
  static constexpr int kChunk = cpu::kDecoderChunk;

  ChunkDecoder(const cpu::DecoderArgs& args, float* scratch)
      : args_(args), width_(args.width), depth_(args.merged_inputs()) {
    const auto take = [&](int64_t floats) { return (scratch += floats) - floats; };
    input_ = take(args.inputs() * kChunk);
    hidden_ = take(args.layers * width_ * kChunk);
    colours_ = take(16 * kChunk);
    v_ = take(width_ * kChunk);
    v_next_ = take(width_ * kChunk);
    transposed_ = take(width_ * kChunk);
    v_input_ = take(args.inputs() * kChunk);
    for (int i = args.live_inputs() * kChunk; i < depth_ * kChunk; ++i) input_[i] = 1.0f;
  }

  // Decodes `count` <= kChunk pixels. `is_on` [layers, width] may be null.
  void forward(int64_t pixel, int count, uint64_t* is_on = nullptr) {
    read(args_.harmonics, args_.channels, pixel, count, input_);
    if (args_.directions) encode_directions(pixel, count);
    const AllRows units{width_};
    if (args_.rounded_weights) {
      RoundedLayers::run(args_, input_, activations(args_.layers - 1), v_, v_next_);
      return last_layer(units);
    }
    for (int layer = 0; layer < args_.layers; ++layer) {
      float* out = activations(layer);
      const auto relu = [out](int row, int at, Simd sum) { store(out + row * kChunk + at, max(sum, Simd(0.0f))); };
      if (layer == 0) {
        multiply({args_.weights, 1, width_}, input_, units, AllRows{depth_}, kChunk, relu);
      } else {
        multiply({weights_of(layer), width_, 1}, activations(layer - 1), units, active_[layer - 1], kChunk, relu);
      }
      if (is_on) {
        find_bits(out, is_on + layer * width_);
        list_active(is_on + layer * width_, active_[layer]);
      } else {
        find_active(out, active_[layer]);
      }
    }
    last_layer(active_[args_.layers - 1]);
  }

  void write_results(int64_t pixel, int count, const cpu::Decoded<float>& out) const {
    write(colours_, args_.outputs, pixel, count, out.colours);
    if (out.hidden) write(activations(args_.layers - 1), width_, pixel, count, out.hidden);
  }

  void write_probe(int64_t pixel, int count, const cpu::Probe& probe) {
    float *const results = v_, *const squares = v_next_;
    memset(squares, 0, sizeof(float) * kChunk);
    for (int first = 0; first < probe.rows; first += width_) {
      const int rows = probe.rows - first < width_ ? probe.rows - first : width_;
      const float* const matrix = probe.matrix + first * (width_ + 1);
      const auto with_bias = [=](int row, int at, Simd sum) {
        store(results + row * kChunk + at, sum + matrix[row * (width_ + 1) + width_]);
      };
      const int last = args_.layers - 1;
      multiply({matrix, width_ + 1, 1}, activations(last), AllRows{rows}, active_[last], kChunk, with_bias);
      for (int row = 0; row < rows; ++row) {
        const float* const result = results + row * kChunk;
        if (first + row < probe.kept) {
          write(result, 1, pixel, count, probe.out + (first + row) * args_.pixels);
          continue;
        }
        for (int at = 0; at < kChunk; at += kLanes) {
          store(squares + at, load(squares + at) + load(result + at) * load(result + at));
        }
      }
    }
    write(squares, 1, pixel, count, probe.out + probe.kept * args_.pixels);
  }

  // Follows forward() on the same pixels, and adds to `v_weights`.
  void backward(int64_t pixel, int count, const cpu::Decoded<const float>& v_out, float* v_harmonics,
                float* v_weights) {
    float *v = v_, *v_next = v_next_;
    logits_backward(v_out.colours, pixel, count, v);
    for (int layer = args_.layers; layer > 0; --layer) {
      const float* below = activations(layer - 1);
      const bool given = layer == args_.layers && v_out.hidden;
      if (given) read(v_out.hidden, width_, pixel, count, v_next);
      const auto through_relu = [=](int row, int column, Simd sum) {
        const int at = row * kChunk + column;
        store(v_next + at, select(load(below + at) > 0.0f, given ? sum + load(v_next + at) : sum, Simd(0.0f)));
      };
      with_units_of(layer, [&](const auto& units) {
        add_outer_products(v, units, below, v_weights + offset(layer));
        multiply({weights_of(layer), 1, width_}, v, active_[layer - 1], units, kChunk, through_relu);
      });
      float* const spare = v;
      v = v_next;
      v_next = spare;
    }
    clear_inactive(v, active_[0]);
    add_outer_products(input_, AllRows{depth_}, v, v_weights);
    first_layer_backward(v, pixel, count, v_harmonics);
  }

  // Gives the gradient by a whole chunk's harmonics alone, from the `colours` and `is_on` of its forward pass.
  void backward_to_harmonics(int64_t pixel, const float* colours, const uint64_t* is_on, const float* v_colours,
                             float* v_harmonics) {
    float *v = v_, *v_next = v_next_;
    read(colours, args_.outputs, pixel, kChunk, colours_);
    logits_backward(v_colours, pixel, kChunk, v);
    for (int layer = args_.layers; layer > 0; --layer) {
      const uint64_t* const below = is_on + (layer - 1) * width_;
      list_active(below, active_[layer - 1]);
      const auto through_relu = [=](int row, int at, Simd sum) {
        store(v_next + row * kChunk + at, keep_bits(sum, uint32_t(below[row] >> at)));
      };
      with_units_of(layer, [&](const auto& units) {
        multiply({weights_of(layer), 1, width_}, v, active_[layer - 1], units, kChunk, through_relu);
      });
      float* const spare = v;
      v = v_next;
      v_next = spare;
    }
    first_layer_backward(v, pixel, kChunk, v_harmonics);
  }

 private:
  float* activations(int layer) const { return hidden_ + layer * width_ * kChunk; }

  // Returns where the weights of a layer after the first start.
  int offset(int layer) const { return width_ * (args_.inputs() + (layer - 1) * width_); }
  const float* weights_of(int layer) const { return args_.weights + offset(layer); }

  template <class RowList>
  void last_layer(const RowList& units) {
    multiply({weights_of(args_.layers), width_, 1}, activations(args_.layers - 1), AllRows{args_.outputs}, units,
             kChunk, [out = colours_](int row, int at, Simd sum) { store(out + row * kChunk + at, sigmoid(sum)); });
  }

  // Calls `visit` with the rows of a layer's output that have a gradient. The last layer is number args_.layers.
  template <class Visit>
  void with_units_of(int layer, Visit visit) const {
    if (layer == args_.layers) return visit(AllRows{args_.outputs});
    visit(active_[layer]);
  }

  void find_active(const float* units, SomeRows& active) const {
    int count = 0;
    for (int unit = 0; unit < width_; ++unit, units += kChunk) {
      Simd most = load(units);
      for (int at = kLanes; at < kChunk; at += kLanes) most = max(most, load(units + at));
      active.listed[count] = uint16_t(unit);
      count += bits(most > 0.0f) != 0;
    }
    active.count = count;
  }

  void find_bits(const float* units, uint64_t* is_on) const {
    for (int unit = 0; unit < width_; ++unit, units += kChunk) {
      uint64_t all = 0;
      NHT_UNROLL
      for (int at = 0; at < kChunk; at += kLanes) all |= uint64_t(bits(load(units + at) > 0.0f)) << at;
      is_on[unit] = all;
    }
  }

  void list_active(const uint64_t* is_on, SomeRows& active) const {
    int count = 0;
    for (int unit = 0; unit < width_; ++unit) {
      active.listed[count] = uint16_t(unit);
      count += is_on[unit] != 0;
    }
    active.count = count;
  }

  void clear_inactive(float* units, const SomeRows& active) const {
    for (int i = 0, unit = 0; i <= active.count; ++i, ++unit) {
      const int end = i < active.count ? active[i] : width_;
      for (; unit < end; ++unit) memset(units + unit * kChunk, 0, sizeof(float) * kChunk);
    }
  }

  void logits_backward(const float* v_colours, int64_t pixel, int count, float* v_logits) const {
    read(v_colours, args_.outputs, pixel, count, v_logits);
    for (int at = 0; at < args_.outputs * kChunk; at += kLanes) {
      store(v_logits + at, output_backward(load(colours_ + at), load(v_logits + at)));
    }
  }

  void first_layer_backward(const float* v, int64_t pixel, int count, float* v_harmonics) {
    multiply({args_.weights, width_, 1}, v, AllRows{args_.channels}, active_[0], kChunk,
             [out = v_input_](int row, int at, Simd sum) { store(out + row * kChunk + at, sum); });
    write(v_input_, args_.channels, pixel, count, v_harmonics);
  }

  // sums[i, j] += the dot product over the pixels of a[i] and b[j], for those `rows` of a and the width_ rows of b.
  template <class RowList>
  void add_outer_products(const float* a, const RowList& rows, const float* b, float* sums) {
    transpose_block(b, kChunk, width_, kChunk, transposed_, width_);
    multiply({a, kChunk, 1}, transposed_, rows, AllRows{kChunk}, width_,
             [sums, width = width_](int row, int at, Simd sum) {
               store(sums + row * width + at, load(sums + row * width + at) + sum);
             });
  }

  void encode_directions(int64_t pixel, int count) {
    float* const out = input_ + args_.channels * kChunk;
    read(args_.directions, 3, pixel, count, out);
    const Pose view = Pose::read(args_.view);
    for (int at = 0; at < kChunk; at += kLanes) {
      const Vec3<Simd> direction{load(out + at), load(out + kChunk + at), load(out + 2 * kChunk + at)};
      Simd encoded[cpu::kViewChannels];
      encode_view(view.rotation * direction + view.position, encoded);
      for (int i = 0; i < cpu::kViewChannels; ++i) store(out + i * kChunk + at, encoded[i]);
    }
  }

  void read(const float* image, int planes, int64_t pixel, int count, float* chunk) const {
    if (count < kChunk) memset(chunk, 0, sizeof(float) * planes * kChunk);
    for (int plane = 0; plane < planes; ++plane) {
      const float* from = image + plane * args_.pixels + pixel;
      copy(from, count, chunk + plane * kChunk);
      if (pixel + 2 * kChunk > args_.pixels) continue;
      for (int ahead = kChunk; ahead < 2 * kChunk; ahead += 16) prefetch(from + ahead);
    }
  }

  void write(const float* chunk, int planes, int64_t pixel, int count, float* image) const {
    for (int plane = 0; plane < planes; ++plane) {
      copy(chunk + plane * kChunk, count, image + plane * args_.pixels + pixel);
    }
  }

  static NHT_FN void copy(const float* from, int count, float* to) {
    if (count < kChunk) return void(memcpy(to, from, sizeof(float) * count));
    NHT_UNROLL
    for (int at = 0; at < kChunk; at += kLanes) store(to + at, load(from + at));
  }

  const cpu::DecoderArgs& args_;
  const int width_;
  const int depth_;  // The first layer has this many inputs.
  SomeRows active_[cpu::kMaxDecoderLayers];
  float *input_, *hidden_, *colours_, *v_, *v_next_, *transposed_, *v_input_;
};

inline int chunk_size(int64_t pixel, int64_t end) {
  return end - pixel < ChunkDecoder::kChunk ? int(end - pixel) : ChunkDecoder::kChunk;
}

inline void decode(const cpu::DecoderArgs& args, int64_t begin, int64_t end, const cpu::Decoded<float>& out,
                   const cpu::Probe& probe, float* scratch) {
  ChunkDecoder decoder(args, scratch);
  for (int64_t pixel = begin; pixel < end; pixel += ChunkDecoder::kChunk) {
    decoder.forward(pixel, chunk_size(pixel, end));
    decoder.write_results(pixel, chunk_size(pixel, end), out);
    if (probe.matrix) decoder.write_probe(pixel, chunk_size(pixel, end), probe);
  }
}

inline void decode_backward(const cpu::DecoderArgs& args, int64_t begin, int64_t end,
                            const cpu::Decoded<const float>& v_out, float* v_harmonics, float* v_weights,
                            float* scratch) {
  ChunkDecoder decoder(args, scratch);
  memset(v_weights, 0, sizeof(float) * args.weight_count());
  for (int64_t pixel = begin; pixel < end; pixel += ChunkDecoder::kChunk) {
    decoder.forward(pixel, chunk_size(pixel, end));
    decoder.backward(pixel, chunk_size(pixel, end), v_out, v_harmonics, v_weights);
  }
}

}  // namespace nht::NHT_TARGET
