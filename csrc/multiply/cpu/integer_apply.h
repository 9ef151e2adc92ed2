// One stage with 8-bit weights. docs/kernel.md gives the arithmetic.
//
// Each row's inputs to a block are rounded to 256 levels between their least and their greatest.
// A row of weights is read in whole groups, into the next row, where it meets inputs of zero.
#pragma once

#include "multiply/cpu/integer_sums.h"
#include "simd/dot_product.h"

namespace torchbutterfly::cpu {
namespace {

using Floats = Raw<float>;
constexpr int64_t kRowsInAVector = kLanes<float>;

TORCHBUTTERFLY_INLINE Floats load_floats(const float* source) { return Floats(load_bytes(source)); }

// The least and the greatest in each lane. `poison` is NaN after a NaN, which those two miss.
struct Extremes {
  Floats low, high, poison;

  TORCHBUTTERFLY_INLINE explicit Extremes(Floats first) : low(first), high(first), poison{} {}

  TORCHBUTTERFLY_INLINE void add(Floats values) { add(values, values, values * 0); }
  TORCHBUTTERFLY_INLINE void add(const Extremes& more) { add(more.low, more.high, more.poison); }
  TORCHBUTTERFLY_INLINE void add(Floats lower, Floats higher, Floats more_poison) {
    low = low < lower ? low : lower;
    high = high > higher ? high : higher;
    poison += more_poison;
  }
};

// Level q stands for low + q·step.
struct Levels {
  Floats low, step, inverse;

  Levels() = default;
  TORCHBUTTERFLY_INLINE explicit Levels(const Extremes& extremes) : low(extremes.low) {
    const Floats tiny = 1e-35F - Floats{};
    const Floats range = extremes.high - low;
    step = ((range > tiny ? range : tiny) / 255) + extremes.poison;
    inverse = 1 / step;
  }

  // In the lowest byte. Adding 2²³ leaves no bits for a fraction.
  TORCHBUTTERFLY_INLINE Bits of(Floats values) const {
    return Bits(((values - low) * inverse) + 0x1p23F);
  }

  // From Σ weight·q and Σ weight.
  template <int InputShift>
  TORCHBUTTERFLY_INLINE Floats product(Ints sums, Floats weight_sums, Floats scales) const {
    if constexpr (InputShift != 0) sums += InputShift * __builtin_convertvector(weight_sums, Ints);
    return ((__builtin_convertvector(sums, Floats) * step) + (low * weight_sums)) * scales;
  }
};

// Rows of weights that may be read `slack` bytes past their end: in `spare`, if they are the last.
TORCHBUTTERFLY_INLINE const int8_t* readable(const Pass& pass, int64_t first, int64_t count,
                                             int64_t slack, int8_t* spare) {
  const int8_t* rows = static_cast<const int8_t*>(pass.factor.values) + (first * pass.c);
  if ((first + count) * pass.c + slack <= pass.blocks * pass.b * pass.c) return rows;
  std::memset(spare + (count * pass.c), 0, slack);
  return static_cast<const int8_t*>(std::memcpy(spare, rows, count * pass.c));
}

// One vector of a block's rows, as integer_sums.h takes them.
template <int InputShift>
Levels round_slots(const float* slots, int64_t c, Ints* bytes) {
  const auto at = [slots](int64_t k) { return load_floats(slots + (k * kSlot<float>)); };
  Extremes first(at(0));
  Extremes second = first;
  for (int64_t k = 0; k + 1 < c; k += 2) {
    first.add(at(k));
    second.add(at(k + 1));
  }
  first.add(at(c - 1));
  first.add(second);
  const Levels levels(first);
  constexpr uint32_t kFlip = InputShift * 0x01010101U;
  int64_t k = 0;
  for (; k + 4 <= c; k += 4) {
    bytes[k / 2] = Ints(((levels.of(at(k)) & 0xFF) | (levels.of(at(k + 1)) << 8) |
                         (levels.of(at(k + 2)) << 16) | (levels.of(at(k + 3)) << 24)) ^
                        kFlip);
  }
  for (; k < round_up(c, 8); k += 4) {
    Bits four{};
    for (int64_t i = 0; k + i < c; ++i) four |= ((levels.of(at(k + i)) ^ kFlip) & 0xFF) << (8 * i);
    bytes[k / 2] = Ints(four);
  }
  return levels;
}

template <bool InOne, int Height, int Width>
TORCHBUTTERFLY_INLINE void apply_integer_strip(const Pass& pass, int64_t row, const Ints* bytes,
                                               const Levels* levels, bool by_matrices,
                                               int8_t* spare, float* output) {
  using Products = ByteProducts<InOne>;
  const int64_t c = pass.c;
  const int8_t* weights = readable(pass, row, Height, round_up(c, 8) - c, spare);
  Ints sums[Height][Width] = {};
  TORCHBUTTERFLY_UNROLL
  for (int j = 0; j < Height; ++j) {
    __builtin_prefetch(output + (pass.slots[row + j] * kSlot<float>), 1);
  }
  sum_strip<InOne>(weights, c, bytes, by_matrices, sums);
  TORCHBUTTERFLY_UNROLL
  for (int j = 0; j < Height; ++j) {
    const Floats weight_sum = pass.factor.sums[row + j] - Floats{};
    const Floats scale = pass.factor.scales[row + j] - Floats{};
    float* slot = output + (pass.slots[row + j] * kSlot<float>);
    TORCHBUTTERFLY_UNROLL
    for (int v = 0; v < Width; ++v) {
      from_raw<float>(levels[v].product<Products::kInputShift>(sums[j][v], weight_sum, scale))
          .store(slot + (v * kRowsInAVector));
    }
  }
}

template <bool InOne, int Width>
void apply_integer_blocks(const Pass pass, const Part part, const float* input, void* work,
                          float* output) {
  constexpr int kHeight = InOne ? kUse.dot_product_strip : kUse.integer_strip;
  const bool by_matrices = InOne && has_byte_matrix_product();
  auto* bytes = static_cast<Ints*>(work);
  auto* spare = reinterpret_cast<int8_t*>(bytes + (round_up(pass.c, 8) / 2));
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const float* slots = input + (block * pass.pitch * kSlot<float>);
    Levels levels[Width];
    for (int v = 0; v < Width; ++v) {
      levels[v] = round_slots<ByteProducts<InOne>::kInputShift>(slots + (v * kRowsInAVector),
                                                                pass.c, bytes + v);
    }
    int64_t row = (block * pass.b) + part.output_begin;
    const int64_t end = (block * pass.b) + part.output_end;
    for (; row + kHeight <= end; row += kHeight) {
      apply_integer_strip<InOne, kHeight, Width>(pass, row, bytes, levels, by_matrices, spare,
                                                 output);
    }
    for (; row < end; ++row) {
      apply_integer_strip<InOne, 1, Width>(pass, row, bytes, levels, by_matrices, spare, output);
    }
  }
}

// Calls body.operator()<whether to use the processor's dot product>().
template <class Body>
TORCHBUTTERFLY_INLINE void with_byte_products(const Body& body) {
  if constexpr (kMayHaveDotProduct) {
    if (has_byte_dot_product(kThisSet)) return body.template operator()<kMayHaveDotProduct>();
  }
  body.template operator()<false>();
}

inline void apply_integers_to_tile(const Pass& pass, const Part& part, int64_t rows,
                                   const float* input, void* work, float* output) {
  with_byte_products([&]<bool InOne>() {
    with_constant<2>(ceil_div(rows, kRowsInAVector), [&]<int Width>() {
      apply_integer_blocks<InOne, Width>(pass, part, input, work, output);
    });
  });
}

}  // namespace
}  // namespace torchbutterfly::cpu
