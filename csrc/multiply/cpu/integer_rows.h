// 8-bit weights by dot products along the features: for a few rows, and for the weights' own sums.
#pragma once

#include "multiply/cpu/integer_apply.h"
#include "simd/shuffle.h"

namespace torchbutterfly::cpu {
namespace {

// The first four lanes get the sums of the lanes of four vectors.
TORCHBUTTERFLY_INLINE Ints sum_four_integers(const Ints* vectors) {
  const auto add = [](Vec<float> x, Vec<float> y) TORCHBUTTERFLY_LAMBDA_INLINE {
    return from_raw<float>(Floats(Ints(raw<float>(x)) + Ints(raw<float>(y))));
  };
  Vec<float> group[4];
  TORCHBUTTERFLY_UNROLL
  for (int i = 0; i < 4; ++i) group[i] = from_raw<float>(Floats(vectors[i]));
  return Ints(raw<float>(sum_group<float>(group, add)));
}

// `bytes` is filled up to a whole vector.
template <int InputShift>
Levels round_row(const float* values, int64_t c, uint8_t* bytes) {
  Extremes lanes(values[0] - Floats{});
  const int64_t whole = c - (c % kRowsInAVector);
  for (int64_t k = 0; k < whole; k += kRowsInAVector) lanes.add(load_floats(values + k));
  for (int64_t k = whole; k < c; ++k) lanes.add(values[k] - Floats{});
  Extremes all(values[0] - Floats{});
  for (int i = 0; i < kRowsInAVector; ++i) {
    all.add(lanes.low[i] - Floats{}, lanes.high[i] - Floats{}, lanes.poison[i] - Floats{});
  }
  const Levels levels(all);
  const float low = levels.low[0];
  const float inverse = levels.inverse[0];
  std::memset(bytes + round_up(c, kVectorBytes) - kVectorBytes, 0, kVectorBytes);
  for (int64_t k = 0; k < c; ++k) {
    const float level = ((values[k] - low) * inverse) + 0x1p23F;
    bytes[k] = static_cast<uint8_t>(__builtin_bit_cast(uint32_t, level) ^ InputShift);
  }
  return levels;
}

// Of four rows of weights, `step` apart, with one row of inputs.
template <bool InOne>
TORCHBUTTERFLY_INLINE Ints dot_integers(const int8_t* weights, int64_t step, const uint8_t* inputs,
                                        int64_t length) {
  Ints sums[4] = {};
  for (int64_t k = 0; k < length; k += kVectorBytes) {
    prefetch<4 * kVectorBytes>(weights, 4 * (step + k));  // the next four outputs'
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < 4; ++j) {
      sums[j] = ByteProducts<InOne>::add_four(sums[j], load_bytes(inputs + k),
                                              load_bytes(weights + (j * step) + k));
    }
  }
  return sum_four_integers(sums);
}

template <bool InOne>
void apply_integers_by_dots(const Pass pass, const Part part, const float* input, void* work,
                            float* output) {
  constexpr int kShift = ByteProducts<InOne>::kInputShift;
  const int64_t length = round_up(pass.c, kVectorBytes);
  auto* bytes = static_cast<uint8_t*>(work);
  auto* spare = reinterpret_cast<int8_t*>(bytes + length);
  const auto write = [&]<int Outputs>(int64_t row,
                                      const Levels& levels) TORCHBUTTERFLY_LAMBDA_INLINE {
    const Ints totals = dot_integers<InOne>(readable(pass, row, Outputs, length - pass.c, spare),
                                            Outputs == 4 ? pass.c : 0, bytes, length);
    const auto each = [row](const float* values) TORCHBUTTERFLY_LAMBDA_INLINE {
      Floats lanes{};
      TORCHBUTTERFLY_UNROLL
      for (int j = 0; j < Outputs; ++j) lanes[j] = values[row + j];
      return lanes;
    };
    const Floats results =
        levels.product<kShift>(totals, each(pass.factor.sums), each(pass.factor.scales));
    std::memcpy(output + row, &results, Outputs * sizeof(float));
  };
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const Levels levels = round_row<kShift>(input + (block * pass.c), pass.c, bytes);
    int64_t row = (block * pass.b) + part.output_begin;
    const int64_t end = (block * pass.b) + part.output_end;
    for (; row + 4 <= end; row += 4) write.template operator()<4>(row, levels);
    for (; row < end; ++row) write.template operator()<1>(row, levels);
  }
}

inline void apply_integers_to_row(const Pass& pass, const Part& part, const float* input,
                                  void* work, float* output) {
  with_byte_products(
      [&]<bool InOne>() { apply_integers_by_dots<InOne>(pass, part, input, work, output); });
}

template <class T>
void sum_integer_rows(const int8_t* weights, int64_t c, int64_t first, int64_t end, T* sums) {
  const Ints ones = 0x01010101 - Ints{};
  uint8_t in_row[kVectorBytes];
  for (int64_t k = 0; k < kVectorBytes; ++k) in_row[k] = k < c % kVectorBytes ? 1 : 0;
  const int64_t whole = c - (c % kVectorBytes);
  int64_t row = first;
  for (; ((row + 4) * c) + kVectorBytes <= end * c; row += 4) {
    Ints four[4];
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < 4; ++j) {
      const int8_t* values = weights + ((row + j) * c);
      four[j] = pair_sums(pair_products(load_bytes(in_row), load_bytes(values + whole)));
      for (int64_t k = 0; k < whole; k += kVectorBytes) {
        four[j] += pair_sums(pair_products(ones, load_bytes(values + k)));
      }
    }
    const Ints totals = sum_four_integers(four);
    for (int j = 0; j < 4; ++j) sums[row + j] = static_cast<T>(totals[j]);
  }
  for (; row < end; ++row) {
    int32_t total = 0;
    for (int64_t k = 0; k < c; ++k) total += weights[(row * c) + k];
    sums[row] = static_cast<T>(total);
  }
}

}  // namespace
}  // namespace torchbutterfly::cpu
