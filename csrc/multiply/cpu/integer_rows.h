// 8-bit weights on one row, by dot products along the features.
#pragma once

#include "multiply/cpu/integer_apply.h"

namespace torchbutterfly::cpu {
namespace {

// `bytes` is filled up to a whole vector.
template <int InputShift>
Levels round_row(const float* values, int64_t c, uint8_t* bytes) {
  Extremes lanes(repeated(values[0]));
  const int64_t whole = c - (c % kLanes<float>);
  for (int64_t k = 0; k < whole; k += kLanes<float>) lanes.add(load_floats(values + k));
  for (int64_t k = whole; k < c; ++k) lanes.add(repeated(values[k]));
  Extremes all(repeated(values[0]));
  for (int i = 0; i < kLanes<float>; ++i) {
    all.add(repeated(lanes.low[i]), repeated(lanes.high[i]), repeated(lanes.total[i]));
  }
  const Levels levels(all);
  const float low = levels.low[0];
  const float inverse = 1 / levels.step[0];
  std::memset(bytes + round_up(c, kVectorBytes) - kVectorBytes, 0, kVectorBytes);
  for (int64_t k = 0; k < c; ++k) {
    const float level = ((values[k] - low) * inverse) + 0x1p23F;
    bytes[k] = static_cast<uint8_t>(__builtin_bit_cast(uint32_t, level) ^ InputShift);
  }
  return levels;
}

// Of four rows of weights with one row of inputs.
template <bool InOne>
TORCHBUTTERFLY_INLINE Floats dot_integers(const int8_t* weights, int64_t c, const uint8_t* inputs,
                                          const Levels& levels) {
  using Products = ByteProducts<InOne>;
  Ints sums[4] = {};
  Ints weight_sums[4] = {};
  for (int64_t k = 0; k < c; k += kVectorBytes) {
    prefetch<4 * kVectorBytes>(weights, kBytesAhead + (4 * k));
    const Ints ones = leading_ones(c - k);
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < 4; ++j) {
      const Ints some = load_bytes(weights + (j * c) + k);
      sums[j] = Products::add_four(sums[j], load_bytes(inputs + k), some);
      weight_sums[j] = Products::add_four(weight_sums[j], ones, some);
    }
  }
  return levels.product<Products::kInputShift>(
      sum_four_integers(sums), __builtin_convertvector(sum_four_integers(weight_sums), Floats));
}

template <bool InOne>
void apply_integers_by_dots(const Pass pass, const Part part, const float* input, void* work,
                            float* output) {
  auto* bytes = static_cast<uint8_t*>(work);
  auto* spare = reinterpret_cast<int8_t*>(bytes + round_up(pass.c, kVectorBytes));
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const Levels levels =
        round_row<ByteProducts<InOne>::kInputShift>(input + (block * pass.c), pass.c, bytes);
    const auto write = [&](int64_t row, int64_t count) TORCHBUTTERFLY_LAMBDA_INLINE {
      const Floats sums = dot_integers<InOne>(readable(pass, row, 4, spare), pass.c, bytes, levels);
      float scales[4] = {};
      std::memcpy(scales, pass.factor.scales + row, count * sizeof(float));
      for (int j = 0; j < count; ++j) output[row + j] = sums[j] * scales[j];
    };
    int64_t row = (block * pass.b) + part.output_begin;
    const int64_t end = (block * pass.b) + part.output_end;
    for (; row + 4 <= end; row += 4) write(row, 4);
    if (row < end) write(row, end - row);
  }
}

inline void apply_integers_to_row(const Pass& pass, const Part& part, const float* input,
                                  void* work, float* output) {
  with_byte_products(
      [&]<bool InOne>() { apply_integers_by_dots<InOne>(pass, part, input, work, output); });
}

}  // namespace
}  // namespace torchbutterfly::cpu
