// The 8-bit micro-kernels: the integer sums of a strip of outputs, on Width vectors of rows.
//
// Each lane of `bytes` holds four neighbouring inputs of its row, and the vectors for the next four
// are a slot further on. The rows of weights are c long, and are read in whole groups of eight.
#pragma once

#include "multiply/cpu/micro_kernel.h"
#include "simd/bytes.h"

namespace torchbutterfly::cpu {
namespace {

template <bool InOne, int Height, int Width>
TORCHBUTTERFLY_INLINE void sum_by_dots(const int8_t* weights, int64_t c, const Ints* bytes,
                                       Ints (&sums)[Height][Width]) {
  const int8_t* next_strip = weights + (Height * c);
  for (int64_t k = 0; k < c; k += 8, bytes += 4) {
    prefetch<8 * Height>(next_strip, Height * k);
    Ints inputs[Width][2];
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < 2 * Width; ++i) inputs[i / 2][i % 2] = bytes[(2 * (i % 2)) + (i / 2)];
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < Height; ++j) {
      const int8_t* row = weights + (j * c) + k;
      const Ints eight[2] = {repeat_four(row), repeat_four(row + 4)};
      TORCHBUTTERFLY_UNROLL
      for (int v = 0; v < Width; ++v)
        sums[j][v] = ByteProducts<InOne>::add_eight(sums[j][v], inputs[v], eight);
    }
  }
}

#ifdef TORCHBUTTERFLY_MATRIX_PRODUCT
// Each instruction takes two outputs on two rows. So until the end, sums[j] has a vector's first
// two rows for outputs j and j + 1, and sums[j + 1] has its other two.
template <int Height, int Width>
TORCHBUTTERFLY_INLINE void sum_by_matrices(const int8_t* weights, int64_t c, const Ints* bytes,
                                           Ints (&sums)[Height][Width]) {
  for (int64_t k = 0; k < c; k += 8, bytes += 4) {
    Ints rows[Width][2];
    TORCHBUTTERFLY_UNROLL
    for (int v = 0; v < Width; ++v) {
      rows[v][0] = vzip1q_s32(bytes[v], bytes[2 + v]);
      rows[v][1] = vzip2q_s32(bytes[v], bytes[2 + v]);
    }
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < Height; j += 2) {
      const int8_t* row = weights + (j * c) + k;
      const int8x16_t pair = vcombine_s8(vld1_s8(row), vld1_s8(row + c));
      TORCHBUTTERFLY_UNROLL
      for (int i = 0; i < 2 * Width; ++i) {
        TORCHBUTTERFLY_MATRIX_PRODUCT(sums[j + (i % 2)][i / 2], pair, rows[i / 2][i % 2]);
      }
    }
  }
  TORCHBUTTERFLY_UNROLL
  for (int i = 0; i < Height / 2 * Width; ++i) {
    Ints& upper = sums[2 * (i / Width)][i % Width];
    Ints& lower = sums[(2 * (i / Width)) + 1][i % Width];
    const Ints first = upper;
    upper = vcombine_s32(vget_low_s32(first), vget_low_s32(lower));
    lower = vcombine_s32(vget_high_s32(first), vget_high_s32(lower));
  }
}
#endif

// `sums` must be zero.
template <bool InOne, int Height, int Width>
TORCHBUTTERFLY_INLINE void sum_strip(const int8_t* weights, int64_t c, const Ints* bytes,
                                     [[maybe_unused]] bool by_matrices,
                                     Ints (&sums)[Height][Width]) {
#ifdef TORCHBUTTERFLY_MATRIX_PRODUCT
  if constexpr (InOne && Height % 2 == 0) {
    if (by_matrices) return sum_by_matrices(weights, c, bytes, sums);
  }
#endif
  sum_by_dots<InOne>(weights, c, bytes, sums);
}

}  // namespace
}  // namespace torchbutterfly::cpu
