// The 8-bit micro-kernels: the integer sums of a strip of outputs, on Width vectors of rows.
//
// Each lane of `bytes` holds four neighbouring inputs of its row, and the vectors for the next four
// are a slot further on. The rows of weights are c long, and are read in whole groups of eight.
#pragma once

#include "multiply/cpu/micro_kernel.h"
#include "simd/bytes.h"
#include "simd/dot_product.h"
#include "simd/floats.h"
#include "simd/shuffle.h"

namespace torchbutterfly::cpu {
namespace {

template <bool InOne>
constexpr int kIntegerStrip = InOne ? kUse.dot_product_strip : kUse.integer_strip;

// Calls body.operator()<whether to use the processor's dot product>().
template <class Body>
TORCHBUTTERFLY_INLINE void with_byte_products(const Body& body) {
  if constexpr (kMayHaveDotProduct) {
    if (has_byte_dot_product(kThisSet)) return body.template operator()<kMayHaveDotProduct>();
  }
  body.template operator()<false>();
}

TORCHBUTTERFLY_INLINE Vec<float> as_floats(Ints bits) { return from_raw<float>(Floats(bits)); }
TORCHBUTTERFLY_INLINE Ints as_integers(Vec<float> bits) { return Ints(raw<float>(bits)); }

// For shuffle.h, whose vectors are floats by name.
constexpr auto kAddIntegers = [](Vec<float> x, Vec<float> y) TORCHBUTTERFLY_LAMBDA_INLINE {
  return as_floats(as_integers(x) + as_integers(y));
};

// The first four lanes get the sums of the lanes of four vectors.
TORCHBUTTERFLY_INLINE Ints sum_four_integers(const Ints* vectors) {
  Vec<float> group[4];
  TORCHBUTTERFLY_UNROLL
  for (int i = 0; i < 4; ++i) group[i] = as_floats(vectors[i]);
  return as_integers(sum_group<float>(group, kAddIntegers));
}

// The sum of each row of weights, in whole fours of rows.
template <bool InOne, int Height>
TORCHBUTTERFLY_INLINE void sum_weights(const int8_t* weights, int64_t c, float* sums) {
  constexpr int kRows = round_up(Height, 4);
  Ints lanes[kRows] = {};
  for (int64_t k = 0; k < c; k += kVectorBytes) {
    const Ints ones = leading_ones(c - k);
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < kRows; ++j) {
      lanes[j] = ByteProducts<InOne>::add_four(lanes[j], ones, load_bytes(weights + (j * c) + k));
    }
  }
  TORCHBUTTERFLY_UNROLL
  for (int j = 0; j < kRows; j += 4) {
    const Floats four = __builtin_convertvector(sum_four_integers(lanes + j), Floats);
    std::memcpy(sums + j, &four, 4 * sizeof(float));
  }
}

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

// A few rows would leave most lanes idle. So they are cut into quarters of a vector's rows, and
// each quarter gets a vector of its own, with 16 inputs of each of its rows.
constexpr int kRowsInAQuarter = kLanes<float> / 4;

// Each takes a register for each output and one for its inputs.
template <bool InOne>
constexpr int kMostQuarters = lesser((kRegisters - 3) / (kIntegerStrip<InOne> + 1), 3);

// The quarters that those rows take, or 0 if they are better left in their lanes.
template <bool InOne>
TORCHBUTTERFLY_INLINE int quarters_for(int64_t rows, int64_t c) {
  const int64_t quarters = ceil_div(rows, kRowsInAQuarter);
  const bool gains =
      quarters <= kMostQuarters<InOne> && (4 - quarters) * c >= kLeastSavedByQuarters;
  return gains ? static_cast<int>(quarters) : 0;
}

struct RowsToQuarters {
  static constexpr int source(int lane) { return (lane % 4 * kRowsInAQuarter) + (lane / 4); }
};
struct QuartersToRows {
  static constexpr int source(int row) {
    return (row % kRowsInAQuarter * 4) + (row / kRowsInAQuarter);
  }
};

inline void into_quarters(Ints* bytes, int64_t c) {
  for (int64_t k = 0; k < c; k += 16, bytes += 8) {
    Vec<float> group[4];
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < 4; ++i) {
      group[i] = shuffle<float, RowsToQuarters>(as_floats(bytes[2 * i]), as_floats(bytes[2 * i]));
    }
    transpose_groups<float>(group);
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < 4; ++i) bytes[2 * i] = as_integers(group[i]);
  }
}

template <bool InOne, int Height, int Quarters>
TORCHBUTTERFLY_INLINE void sum_by_quarters(const int8_t* weights, int64_t c, const Ints* bytes,
                                           Ints (&sums)[Height][1]) {
  Ints parts[Height][Quarters] = {};
  for (int64_t k = 0; k < c; k += 16, bytes += 8) {
    prefetch<16 * Height>(weights, kBytesAhead + (Height * k));
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < Height; ++j) {
      const Ints sixteen = repeat_sixteen(weights + (j * c) + k);
      TORCHBUTTERFLY_UNROLL
      for (int i = 0; i < Quarters; ++i) {
        parts[j][i] = ByteProducts<InOne>::add_four(parts[j][i], bytes[2 * i], sixteen);
      }
    }
  }
  TORCHBUTTERFLY_UNROLL
  for (int j = 0; j < Height; ++j) {
    Vec<float> group[4];
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < 4; ++i) group[i] = as_floats(i < Quarters ? parts[j][i] : Ints{});
    const Vec<float> totals = sum_within_groups<float>(group, kAddIntegers);
    sums[j][0] = as_integers(shuffle<float, QuartersToRows>(totals, totals));
  }
}

}  // namespace
}  // namespace torchbutterfly::cpu
