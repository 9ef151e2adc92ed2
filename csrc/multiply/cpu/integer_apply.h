// One stage with 8-bit weights, on tiles whose inputs have been rounded.
//
// A row of weights is read in whole groups, into the next row, where it meets inputs of zero.
#pragma once

#include "multiply/cpu/integer_levels.h"

namespace torchbutterfly::cpu {
namespace {

// Rows of weights that may be read a vector past their end: in `spare`, if they are the last.
TORCHBUTTERFLY_INLINE const int8_t* readable(const Pass& pass, int64_t first, int64_t count,
                                             int8_t* spare) {
  const int8_t* rows = static_cast<const int8_t*>(pass.factor.values) + (first * pass.c);
  const int64_t wanted = (count * pass.c) + kVectorBytes;
  const int64_t left = ((pass.blocks * pass.b) - first) * pass.c;
  if (__builtin_expect(wanted <= left, 1) != 0) return rows;
  std::memset(spare + left, 0, wanted - left);
  return static_cast<const int8_t*>(std::memcpy(spare, rows, left));
}

// A few neighbouring rows of weights. Those past `count` are computed, and not stored.
struct Strip {
  const int8_t* weights;
  int64_t c, count;
  const float *sums, *scales, *shifts;
  const int32_t* slots;
};

template <bool InOne, int Height, int Width>
TORCHBUTTERFLY_INLINE void store_strip(const Strip& strip, const Ints (&sums)[Height][Width],
                                       const Rounded& inputs, float* output) {
  Levels levels[Width];
  TORCHBUTTERFLY_UNROLL
  for (int v = 0; v < Width; ++v) levels[v] = inputs.levels[v];
  TORCHBUTTERFLY_UNROLL
  for (int j = 0; j < Height; ++j) {
    if (j >= strip.count) break;
    const Floats weight_sum = repeated(strip.sums[j]);
    const Floats scale = repeated(strip.scales[j]);
    const Floats shift = repeated(strip.shifts[j]);
    float* slot = output + (strip.slots[j] * kSlot<float>);
    TORCHBUTTERFLY_UNROLL
    for (int v = 0; v < Width; ++v) {
      const Floats product =
          levels[v].template product<ByteProducts<InOne>::kInputShift>(sums[j][v], weight_sum);
      store_floats((product * scale) + shift, slot + (v * kLanes<float>));
    }
  }
}

template <bool InOne, int Height, int Width>
TORCHBUTTERFLY_INLINE void apply_strip(const Strip& strip, const Rounded& inputs, bool by_matrices,
                                       float* output) {
  Ints sums[Height][Width] = {};
  sum_strip<InOne>(strip.weights, strip.c, inputs.bytes(), by_matrices, sums);
  store_strip<InOne>(strip, sums, inputs, output);
}

template <bool InOne, int Height>
[[gnu::noinline]] void apply_by_quarters(const Strip& strip, const Rounded& inputs, int quarters,
                                         float* output) {
  with_constant<kMostQuarters<InOne>>(quarters, [&]<int Quarters>() TORCHBUTTERFLY_LAMBDA_INLINE {
    Ints sums[Height][1];
    sum_by_quarters<InOne, Height, Quarters>(strip.weights, strip.c, inputs.bytes(), sums);
    store_strip<InOne>(strip, sums, inputs, output);
  });
}

// For a tile with a vector of rows at most.
template <bool InOne, int Height>
TORCHBUTTERFLY_INLINE void apply_narrow_strip(const Strip& strip, const Rounded& inputs,
                                              int quarters, bool by_matrices, float* output) {
  if (quarters == 0) return apply_strip<InOne, Height, 1>(strip, inputs, by_matrices, output);
  apply_by_quarters<InOne, Height>(strip, inputs, quarters, output);
}

template <bool InOne>
void apply_integer_blocks(const Pass pass, const Part part, int64_t rows, const float* rounded,
                          const IntegerOutputs<float> outputs) {
  constexpr int kHeight = kIntegerStrip<InOne>;
  const bool by_matrices = InOne && has_byte_matrix_product();
  const int64_t size = rounded_size(pass.c, kLanes<float>);
  const int64_t tiles = ceil_div(rows, kSlot<float>);
  const int64_t wide_tiles = ceil_div(rows, kLanes<float>) / 2;
  const int quarters = quarters_for<InOne>(rows - ((tiles - 1) * kSlot<float>), pass.c);

  float shifts[kHeight] = {};
  const auto apply = [&]<int Height>(int64_t row, int64_t count) TORCHBUTTERFLY_LAMBDA_INLINE {
    for (int64_t j = 0; outputs.shifts.values != nullptr && j < lesser(Height, count); ++j) {
      shifts[j] = outputs.shifts.values[lesser(pass.slots[row + j], outputs.shifts.last)];
    }
    const Strip strip{readable(pass, row, round_up(Height, 4), outputs.spare),
                      pass.c,
                      count,
                      outputs.sums + row,
                      pass.factor.scales + row,
                      shifts,
                      pass.slots + row};
    if (!outputs.has_sums) sum_weights<InOne, Height>(strip.weights, pass.c, outputs.sums + row);
    const auto inputs = [&](int64_t tile) TORCHBUTTERFLY_LAMBDA_INLINE {
      return reinterpret_cast<const Rounded*>(rounded + (tile * size));
    };
    float* output = outputs.data;
    for (int64_t tile = 0; tile < wide_tiles; ++tile, output += outputs.stride) {
      apply_strip<InOne, Height, 2>(strip, *inputs(tile), by_matrices, output);
    }
    if (wide_tiles < tiles) {
      apply_narrow_strip<InOne, Height>(strip, *inputs(wide_tiles), quarters, by_matrices, output);
    }
  };
  for (int64_t block = part.block_begin; block < part.block_end; ++block, rounded += tiles * size) {
    int64_t row = (block * pass.b) + part.output_begin;
    const int64_t end = (block * pass.b) + part.output_end;
    for (; row + kHeight <= end; row += kHeight) apply.template operator()<kHeight>(row, kHeight);
    // A single row would have too few sums in flight.
    constexpr int kLower = (kHeight + 1) / 2;
    for (; row < end; row += kLower) apply.template operator()<kLower>(row, end - row);
  }
}

inline void apply_integers_to_tiles(const Pass& pass, const Part& part, int64_t rows,
                                    const float* rounded, const IntegerOutputs<float>& outputs) {
  with_byte_products(
      [&]<bool InOne>() { apply_integer_blocks<InOne>(pass, part, rows, rounded, outputs); });
}

}  // namespace
}  // namespace torchbutterfly::cpu
