// One row on blocks that are narrower than a vector.
#pragma once

#include "multiply/cpu/micro_kernel.h"
#include "simd/shuffle.h"

namespace torchbutterfly::cpu {
namespace {

// A Width of 0 is read from the pass.
template <class T, class Stored, int Width>
void apply_narrow_blocks(const Pass pass, const Part part, const T* input, T* output) {
  const int64_t c = Width > 0 ? Width : pass.c;
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const T* x = input + (block * c);
    const int64_t first = block * pass.b;
    for (int64_t at = first + part.output_begin; at < first + part.output_end; ++at) {
      const Stored* weights = static_cast<const Stored*>(pass.factor.values) + (at * c);
      T sum = static_cast<T>(weights[0]) * x[0];
      for (int64_t k = 1; k < c; ++k) sum += static_cast<T>(weights[k]) * x[k];
      output[at] = sum;
    }
  }
}

template <class T>
void apply_narrow_complex_blocks(const Pass pass, const Part part, const T* input, T* output) {
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const T* x = input + (block * pass.c);
    const int64_t first = block * pass.b;
    for (int64_t at = first + part.output_begin; at < first + part.output_end; ++at) {
      const T* weights = static_cast<const T*>(pass.factor.values) + (at * pass.c);
      T re = 0;
      T im = 0;
      for (int64_t k = 0; k < pass.c; k += 2) {
        re += (weights[k] * x[k]) - (weights[k + 1] * x[k + 1]);
        im += (weights[k] * x[k + 1]) + (weights[k + 1] * x[k]);
      }
      output[2 * at] = re;
      output[(2 * at) + 1] = im;
    }
  }
}

// Lane i of the result is entry `Offset` of the i-th run of Size lanes, in x and y end to end.
template <int Size, int Offset>
struct EveryNth {
  static constexpr int source(int lane) { return (Size * lane) + Offset; }
};

template <int Offset>
struct RepeatInPairs {
  static constexpr int source(int lane) { return (lane & ~1) + Offset; }
};

// Whole 2×2 blocks, a vector of outputs at a time.
template <class T, class Stored>
void apply_2x2_blocks(const Pass pass, Part part, const T* input, T* output) {
  const auto* weights = static_cast<const Stored*>(pass.factor.values);
  for (; part.block_begin + (kLanes<T> / 2) <= part.block_end; part.block_begin += kLanes<T> / 2) {
    const int64_t at = 2 * part.block_begin;
    const Vec<T> first = load_widened<T>(weights + (2 * at));
    const Vec<T> second = load_widened<T>(weights + (2 * at) + kLanes<T>);
    const Vec<T> x = Vec<T>::loadu(input + at);
    fmadd(shuffle<T, EveryNth<2, 1>>(first, second), shuffle<T, RepeatInPairs<1>>(x, x),
          shuffle<T, EveryNth<2, 0>>(first, second) * shuffle<T, RepeatInPairs<0>>(x, x))
        .store(output + at);
  }
  apply_narrow_blocks<T, Stored, 2>(pass, part, input, output);
}

}  // namespace
}  // namespace torchbutterfly::cpu
