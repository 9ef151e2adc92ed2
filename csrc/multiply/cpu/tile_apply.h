// One stage on one tile.
#pragma once

#include "multiply/cpu/micro_kernel.h"

namespace torchbutterfly::cpu {
namespace {

template <class T, int Height, int Width>
void apply_blocks(const Pass& pass, const Part& part, const Strips strips, const T* input,
                  T* output) {
  const int64_t c = pass.c;
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const T* weights = static_cast<const T*>(pass.weights) + (block * pass.b * c);
    const T* slots = input + (block * pass.pitch * kSlot<T>);
    const int32_t* destination = pass.destination + (block * pass.b);
    strips.each<Height>(part.output_begin, [&]<int H>(int64_t first) TORCHBUTTERFLY_LAMBDA_INLINE {
      Sums<T, H, Width> sums;
      sums.accumulate(weights + (first * c), c, slots, c);
      TORCHBUTTERFLY_UNROLL
      for (int j = 0; j < H; ++j) {
        T* slot = output + (destination[first + j] * kSlot<T>);
        TORCHBUTTERFLY_UNROLL
        for (int v = 0; v < Width; ++v) sums.at[j][v].store(slot + (v * kLanes<T>));
      }
    });
  }
}

// (upper, lower) becomes block·(upper, lower).
template <class T, int Width>
TORCHBUTTERFLY_INLINE void apply_2x2(const T* block, Vec<T>* upper, Vec<T>* lower) {
  const Vec<T> w00(block[0]);
  const Vec<T> w01(block[1]);
  const Vec<T> w10(block[2]);
  const Vec<T> w11(block[3]);
  TORCHBUTTERFLY_UNROLL
  for (int v = 0; v < Width; ++v) {
    const Vec<T> x = upper[v];
    upper[v] = fmadd(w01, lower[v], w00 * x);
    lower[v] = fmadd(w11, lower[v], w10 * x);
  }
}

// Two factors of 2×2 blocks, four features at a time, with the values between them in registers.
template <class T, int Width>
void apply_pairs(const Pass pass, const Part part, const T* input, T* output) {
  const T* first = static_cast<const T*>(pass.weights);
  const T* second = static_cast<const T*>(pass.second_weights);
  for (int64_t at = 4 * part.block_begin; at < 4 * part.block_end; at += 4) {
    Vec<T> x[4][Width];
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < 4 * Width; ++i) {
      x[i / Width][i % Width] =
          Vec<T>::loadu(input + ((at + (i / Width)) * kSlot<T>)+((i % Width) * kLanes<T>));
    }
    const int32_t* blocks = pass.quartets + at;
    apply_2x2<T, Width>(first + (int64_t{4} * blocks[0]), x[0], x[1]);
    apply_2x2<T, Width>(first + (int64_t{4} * blocks[1]), x[2], x[3]);
    apply_2x2<T, Width>(second + (int64_t{4} * blocks[2]), x[0], x[2]);
    apply_2x2<T, Width>(second + (int64_t{4} * blocks[3]), x[1], x[3]);
    constexpr int kHeldIn[4] = {0, 2, 1, 3};
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < 4; ++j) {
      T* slot = output + (pass.destination[at + j] * kSlot<T>);
      TORCHBUTTERFLY_UNROLL
      for (int v = 0; v < Width; ++v) x[kHeldIn[j]][v].store(slot + (v * kLanes<T>));
    }
  }
}

template <class T>
void apply_to_tile(const Pass& pass, const Part& part, int64_t rows, const T* input, T* output) {
  with_constant<2>(ceil_div(rows, kLanes<T>), [&]<int Width>() {
    if (pass.quartets != nullptr) return apply_pairs<T, Width>(pass, part, input, output);
    constexpr int kMaxHeight = Width == 2 ? kStrip : 8;
    const Strips strips(part.output_end - part.output_begin, kMaxHeight);
    with_constant<kMaxHeight>(strips.height, [&]<int Height>() {
      apply_blocks<T, Height, Width>(pass, part, strips, input, output);
    });
  });
}

}  // namespace
}  // namespace torchbutterfly::cpu
