// One stage on one tile.
#pragma once

#include "multiply/cpu/micro_kernel.h"

namespace torchbutterfly::cpu {
namespace {

template <class T, int Width>
TORCHBUTTERFLY_INLINE void load_slot(const T* tile, int64_t slot, Vec<T>* values) {
  TORCHBUTTERFLY_UNROLL
  for (int v = 0; v < Width; ++v)
    values[v] = Vec<T>::loadu(tile + (slot * kSlot<T>)+(v * kLanes<T>));
}

template <class T, int Width>
TORCHBUTTERFLY_INLINE void store_slot(const Vec<T>* values, int64_t slot, T* tile) {
  TORCHBUTTERFLY_UNROLL
  for (int v = 0; v < Width; ++v) values[v].store(tile + (slot * kSlot<T>)+(v * kLanes<T>));
}

// Depth is the blocks' inputs, or 0 if that is known only at run time.
template <class T, int Height, int Width, int Depth = 0>
void apply_blocks(const Pass& pass, const Part& part, const Strips strips, const T* input,
                  T* output) {
  const int64_t c = Depth > 0 ? Depth : pass.c;
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const int64_t row = (block * pass.b) - pass.first_row;
    const T* slots = input + (block * pass.pitch * kSlot<T>);
    const int32_t* destination = pass.slots + (block * pass.b);
    strips.each<Height>(part.output_begin, [&]<int H>(int64_t first) TORCHBUTTERFLY_LAMBDA_INLINE {
      TORCHBUTTERFLY_UNROLL
      for (int j = 0; j < H; ++j)
        __builtin_prefetch(output + (destination[first + j] * kSlot<T>), 1);
      for (int64_t at = 0; pass.next_piece != nullptr && at < H * c; at += 32) {
        prefetch<32>(pass.next_piece, ((row + first) * c) + at);
      }
      Sums<T, H, Width> sums;
      const T* rows = static_cast<const T*>(pass.factor.values) + ((row + first) * c);
      if constexpr (Depth > 0) {
        sums.template accumulate_rows<Depth>(rows, slots);
      } else {
        sums.accumulate_rows(rows, slots, c);
      }
      TORCHBUTTERFLY_UNROLL
      for (int j = 0; j < H; ++j) store_slot<T, Width>(sums.at[j], destination[first + j], output);
    });
  }
}

// Only the strips that take most of the time, the tall ones, get fixed depths.
template <class T, int Height, int Width, size_t Index = 0>
constexpr auto blocks_kernel(int64_t c) {
  constexpr bool kIsTall = Width == 2 ? 2 * Height > kStrip : Height == kUse.half_strip;
  if constexpr (kIsTall && Index < kFixedDepths.size()) {
    constexpr int kDepth = kFixedDepths[Index];
    return c == kDepth ? &apply_blocks<T, Height, Width, kDepth>
                       : blocks_kernel<T, Height, Width, Index + 1>(c);
  } else {
    return &apply_blocks<T, Height, Width>;
  }
}

// On one vector of rows. A strip's two sums for each output are its real and imaginary parts.
template <class T, int Height>
void apply_complex_blocks(const Pass& pass, const Part& part, const Strips strips, int64_t vectors,
                          const T* input, T* output) {
  const int64_t c = pass.c;
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const T* weights = static_cast<const T*>(pass.factor.values) + (block * pass.b * c);
    const T* slots = input + (block * pass.pitch * kSlot<T>);
    const int32_t* destination = pass.slots + (2 * block * pass.b);
    strips.each<Height>(part.output_begin, [&]<int H>(int64_t first) TORCHBUTTERFLY_LAMBDA_INLINE {
      for (int64_t row = 0; row < vectors * kLanes<T>; row += kLanes<T>) {
        Sums<T, H, 2> sums;
        sums.accumulate_complex(weights + (first * c), c, slots + row, c);
        TORCHBUTTERFLY_UNROLL
        for (int i = 0; i < 2 * H; ++i) {
          store_slot<T, 1>(&sums.at[i / 2][i % 2], destination[(2 * first) + i], output + row);
        }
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

// Tiny square blocks, without the loops of the general case. They have no gaps between them.
template <class T, int Size, int Width>
void apply_squares(const Pass pass, const Part part, const T* input, T* output) {
  const T* weights = static_cast<const T*>(pass.factor.values);
  for (int64_t at = Size * part.block_begin; at < Size * part.block_end; at += Size) {
    Vec<T> x[Size][Width];
    TORCHBUTTERFLY_UNROLL
    for (int k = 0; k < Size; ++k) load_slot<T, Width>(input, at + k, x[k]);
    const T* block = weights + ((at - pass.first_row) * Size);
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < Size; ++j) {
      Vec<T> y[Width];
      TORCHBUTTERFLY_UNROLL
      for (int i = 0; i < Size * Width; ++i) {
        const int k = i / Width;
        const int v = i % Width;
        const Vec<T> weight(block[(j * Size) + k]);
        y[v] = k == 0 ? weight * x[k][v] : fmadd(weight, x[k][v], y[v]);
      }
      store_slot<T, Width>(y, pass.slots[at + j], output);
    }
  }
}

// Two factors of 2×2 blocks, four features at a time, with the values between them in registers.
template <class T, int Width>
void apply_pairs(const Pass pass, const Part part, T* tile) {
  const T* first = static_cast<const T*>(pass.factor.values);
  const T* second = static_cast<const T*>(pass.second_weights);
  for (int64_t at = 4 * part.block_begin; at < 4 * part.block_end; at += 4) {
    const int32_t slots[4] = {pass.slots[at], pass.slots[at + 1], pass.slots[at + 2],
                              pass.slots[at + 3]};
    Vec<T> x[4][Width];
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < 4; ++i) load_slot<T, Width>(tile, slots[i], x[i]);
    const int32_t* blocks = pass.quartets + at;
    apply_2x2<T, Width>(first + (int64_t{4} * blocks[0]), x[0], x[1]);
    apply_2x2<T, Width>(first + (int64_t{4} * blocks[1]), x[2], x[3]);
    apply_2x2<T, Width>(second + (int64_t{4} * blocks[2]), x[0], x[2]);
    apply_2x2<T, Width>(second + (int64_t{4} * blocks[3]), x[1], x[3]);
    constexpr int kHeldIn[4] = {0, 2, 1, 3};
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < 4; ++j) store_slot<T, Width>(x[kHeldIn[j]], slots[j], tile);
  }
}

template <class T>
void apply_to_tile(const Pass& pass, const Part& part, int64_t rows, const T* input, T* output) {
  const int64_t outputs = part.output_end - part.output_begin;
  const int64_t vectors = ceil_div(rows, kLanes<T>);
  if (pass.is_complex) {
    const Strips strips(outputs, kStrip);
    return with_constant<kStrip>(strips.height, [&]<int Height>() {
      apply_complex_blocks<T, Height>(pass, part, strips, vectors, input, output);
    });
  }
  with_constant<2>(vectors, [&]<int Width>() {
    if (pass.quartets != nullptr) return apply_pairs<T, Width>(pass, part, output);
    if (pass.b == 2 && pass.c == 2) return apply_squares<T, 2, Width>(pass, part, input, output);
    if (pass.b == 4 && pass.c == 4) return apply_squares<T, 4, Width>(pass, part, input, output);
    constexpr int kMaxHeight = Width == 2 ? kStrip : kUse.half_strip;
    const Strips strips(outputs, kMaxHeight);
    with_constant<kMaxHeight>(strips.height, [&]<int Height>() {
      blocks_kernel<T, Height, Width>(pass.c)(pass, part, strips, input, output);
    });
  });
}

}  // namespace
}  // namespace torchbutterfly::cpu
