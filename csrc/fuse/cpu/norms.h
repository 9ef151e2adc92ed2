// Layer norms, root-mean-square norms, and a scale and shift for each feature.
#pragma once

#include "fuse/cpu/kernels.h"
#include "multiply/cpu/micro_kernel.h"
#include "simd/floats.h"

namespace torchbutterfly::cpu {
namespace {

// An input becomes (x - mean)·scale.
struct Standard {
  Floats mean{}, scale = repeated(1);
};

// In one pass, about a guess at the mean, so that the variance does not cancel.
template <int Width>
TORCHBUTTERFLY_INLINE void measure(const Step& step, const float* tile, Standard* standards) {
  const auto at = [tile](int64_t k, int v) TORCHBUTTERFLY_LAMBDA_INLINE {
    return load_floats(tile + (k * kSlot<float>)+(v * kLanes<float>));
  };
  const int64_t sampled = step.subtracts_mean ? lesser(step.width, 32) : 0;
  Floats guess[Width] = {};
  for (int64_t k = 0; k < sampled; ++k) {
    for (int v = 0; v < Width; ++v) guess[v] += at(k, v) * (1.0F / static_cast<float>(sampled));
  }
  Floats sums[4][Width] = {};
  Floats squares[4][Width] = {};
  for (int64_t k = 0; k < step.width; k += 4) {
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < 4 * Width; ++i) {
      if (k + (i / Width) >= step.width) break;
      const Floats value = at(k + (i / Width), i % Width) - guess[i % Width];
      sums[i / Width][i % Width] += value;
      squares[i / Width][i % Width] += value * value;
    }
  }
  for (int v = 0; v < Width; ++v) {
    const auto mean_of = [&](const Floats(&parts)[4][Width]) TORCHBUTTERFLY_LAMBDA_INLINE {
      return (parts[0][v] + parts[1][v] + parts[2][v] + parts[3][v]) /
             static_cast<float>(step.width);
    };
    const Floats offset = step.subtracts_mean ? mean_of(sums) : Floats{};
    const Floats spread =
        greater_lanes(Floats{}, mean_of(squares) - (offset * offset)) + step.epsilon;
    standards[v] = {guess[v] + offset, 1 / square_roots(spread)};
  }
}

inline void normalize_tile(const Step& step, int64_t rows, const float* input, float* output) {
  const int64_t width = step.width;
  const float* weights = step.weight;
  const float* biases = step.bias;
  with_constant<2>(ceil_div(rows, kLanes<float>), [&]<int Width>() TORCHBUTTERFLY_LAMBDA_INLINE {
    Standard standards[Width];
    if (step.kind == Kind::norm) measure<Width>(step, input, standards);
    for (int64_t k = 0; k < width; ++k) {
      const Floats weight = repeated(weights != nullptr ? weights[k] : 1);
      const Floats bias = repeated(biases != nullptr ? biases[k] : 0);
      TORCHBUTTERFLY_UNROLL
      for (int v = 0; v < Width; ++v) {
        const int64_t at = (k * kSlot<float>)+(v * kLanes<float>);
        const Floats standard = (load_floats(input + at) - standards[v].mean) * standards[v].scale;
        store_floats((standard * weight) + bias, output + at);
      }
    }
  });
}

// The mean of function(x), which takes a vector or a number.
template <class Function>
TORCHBUTTERFLY_INLINE float mean_of_row(const float* row, int64_t width, const Function& function) {
  Floats lanes{};
  float sum = 0;
  int64_t k = 0;
  for (; k + kLanes<float> <= width; k += kLanes<float>) lanes += function(load_floats(row + k));
  for (; k < width; ++k) sum += function(row[k]);
  for (int lane = 0; lane < kLanes<float>; ++lane) sum += lanes[lane];
  return sum / static_cast<float>(width);
}

inline void normalize_row(const Step& step, const float* input, float* output) {
  const int64_t width = step.width;
  float mean = 0;
  float scale = 1;
  if (step.kind == Kind::norm) {
    if (step.subtracts_mean) mean = mean_of_row(input, width, [](auto x) { return x; });
    const auto square = [mean](auto x) { return (x - mean) * (x - mean); };
    scale = 1 / __builtin_sqrtf(mean_of_row(input, width, square) + step.epsilon);
  }
  for (int64_t k = 0; k < width; ++k) output[k] = (input[k] - mean) * scale;
  if (const float* weights = step.weight) {
    for (int64_t k = 0; k < width; ++k) output[k] *= weights[k];
  }
  if (const float* biases = step.bias) {
    for (int64_t k = 0; k < width; ++k) output[k] += biases[k];
  }
}

}  // namespace
}  // namespace torchbutterfly::cpu
