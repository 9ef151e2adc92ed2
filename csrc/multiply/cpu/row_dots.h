// A few rows on blocks that are a vector wide or more: dot products along the features.
#pragma once

#include "multiply/cpu/micro_kernel.h"
#include "simd/shuffle.h"

namespace torchbutterfly::cpu {
namespace {

// Zeroes all but the last `count` lanes, by bits: an infinity must not survive as NaN.
template <class T>
TORCHBUTTERFLY_INLINE Vec<T> keep_last(Vec<T> vector, int64_t count) {
  Raw<T> lane{};
  TORCHBUTTERFLY_UNROLL
  for (int i = 0; i < kLanes<T>; ++i) lane[i] = static_cast<T>(i);
  return from_raw<T>(lane >= static_cast<T>(kLanes<T> - count) ? raw<T>(vector) : Raw<T>{});
}

struct SwapPairs {
  static constexpr int source(int lane) { return lane ^ 1; }
};

// A complex row is two real ones: its dot product with (re, -im) gives the real part of an output,
// and that with (im, re) the imaginary part.
template <class T>
TORCHBUTTERFLY_INLINE void as_two_real_rows(Vec<T> values, Vec<T>* rows) {
  Raw<T> signs{};
  TORCHBUTTERFLY_UNROLL
  for (int i = 0; i < kLanes<T>; ++i) signs[i] = i % 2 == 0 ? 1 : -1;
  rows[0] = values * from_raw<T>(signs);
  rows[1] = shuffle<T, SwapPairs>(values, values);
}

// Four outputs of a block, `step` weights apart, on Count rows or on one complex row.
// c is at least one vector.
template <class T, class Stored, int Count, bool IsComplex>
TORCHBUTTERFLY_INLINE void dot_four(const Stored* weights, int64_t step, int64_t c, int64_t stride,
                                    const T* input, T (&totals)[Count][4]) {
  Sums<T, Count, 4> sums;
  const auto add = [&](int64_t k, const auto& mask) TORCHBUTTERFLY_LAMBDA_INLINE {
    Vec<T> x[Count];
    if constexpr (IsComplex) {
      as_two_real_rows<T>(mask(Vec<T>::loadu(input + k)), x);
    } else {
      TORCHBUTTERFLY_UNROLL
      for (int r = 0; r < Count; ++r) x[r] = mask(Vec<T>::loadu(input + (r * stride) + k));
    }
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < 4; ++j) {
      const Vec<T> weight = mask(load_widened<T>(weights + (j * step) + k));
      TORCHBUTTERFLY_UNROLL
      for (int r = 0; r < Count; ++r) sums.at[r][j] = fmadd(weight, x[r], sums.at[r][j]);
    }
  };
  int64_t k = 0;
  for (; k + kLanes<T> <= c; k += kLanes<T>) {
    prefetch<4 * kLanes<T>>(weights, 4 * (c + k));  // the next four outputs'
    add(k, [](Vec<T> whole) { return whole; });
  }
  if (k < c) add(c - kLanes<T>, [&](Vec<T> overlap) { return keep_last<T>(overlap, c - k); });
  TORCHBUTTERFLY_UNROLL
  for (int r = 0; r < Count; ++r) sum_four<T>(sums.at[r], totals[r]);
}

// `Outputs` is 4, or 1 where a part has fewer than four.
template <class T, class Stored, int Count, bool IsComplex, int Outputs>
TORCHBUTTERFLY_INLINE void write_dots(const Stored* weights, int64_t c, int64_t stride,
                                      const T* input, T* output) {
  T totals[Count][4];
  dot_four<T, Stored, Count, IsComplex>(weights, Outputs == 4 ? c : 0, c, stride, input, totals);
  TORCHBUTTERFLY_UNROLL
  for (int i = 0; i < Count * Outputs; ++i) {
    const int r = i / Outputs;
    const int j = i % Outputs;
    output[IsComplex ? (2 * j) + r : (r * stride) + j] = totals[r][j];
  }
}

// Rows are taken Count at a time, then fewer; the four weight rows stay in L1 meanwhile.
template <class T, class Stored, int Count, bool IsComplex, int Outputs>
[[gnu::noinline]] void apply_wide_blocks(const Pass pass, const Part part, const Strips groups,
                                         int64_t stride, const T* input, T* output) {
  constexpr int kParts = IsComplex ? 2 : 1;
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    for (int64_t j = part.output_begin; j < part.output_end; j += Outputs) {
      // The last four overlap those before them.
      const int64_t at = (block * pass.b) + lesser(j, part.output_end - Outputs);
      const auto group = [&]<int C>(int64_t row) TORCHBUTTERFLY_LAMBDA_INLINE {
        write_dots<T, Stored, C * kParts, IsComplex, Outputs>(
            static_cast<const Stored*>(pass.factor.values) + (at * pass.c), pass.c, stride,
            input + (row * stride) + (block * pass.c), output + (row * stride) + (at * kParts));
      };
      if constexpr (Count == 1 && !IsComplex) {
        group.template operator()<1>(0);
      } else {
        groups.each<Count>(0, group);
      }
    }
  }
}

// Blocks of a few whole vectors, on one row: the inputs stay in registers, and a whole vector of
// outputs is summed at once. The part's outputs are whole vectors too.
template <class T, int Vectors>
void apply_short_blocks(const Pass pass, const Part part, const T* input, T* output) {
  constexpr int64_t c = Vectors * kLanes<T>;
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    Vec<T> x[Vectors];
    TORCHBUTTERFLY_UNROLL
    for (int v = 0; v < Vectors; ++v) x[v] = Vec<T>::loadu(input + (block * c) + (v * kLanes<T>));
    const int64_t first = block * pass.b;
    for (int64_t at = first + part.output_begin; at < first + part.output_end; at += kLanes<T>) {
      const T* weights = static_cast<const T*>(pass.factor.values) + (at * c);
      Vec<T> sums[kLanes<T>];
      TORCHBUTTERFLY_UNROLL
      for (int j = 0; j < kLanes<T>; ++j, weights += c) {
        sums[j] = Vec<T>::loadu(weights) * x[0];
        TORCHBUTTERFLY_UNROLL
        for (int v = 1; v < Vectors; ++v)
          sums[j] = fmadd(Vec<T>::loadu(weights + (v * kLanes<T>)), x[v], sums[j]);
      }
      sum_each<T>(sums).store(output + at);
    }
  }
}

template <class T, class Stored, bool IsComplex>
void apply_by_dots(const Pass& pass, const Part& part, int64_t rows, int64_t stride, const T* input,
                   T* output) {
  if (part.output_end - part.output_begin < 4) {
    for (int64_t r = 0; r < rows; ++r) {
      apply_wide_blocks<T, Stored, 1, IsComplex, 1>(pass, part, Strips(1, 1), stride,
                                                    input + (r * stride), output + (r * stride));
    }
    return;
  }
  constexpr int kMaxCount = IsComplex ? 1 : kUse.rows_at_once;
  const Strips groups(rows, kMaxCount);
  with_constant<kMaxCount>(groups.height, [&]<int Count>() {
    apply_wide_blocks<T, Stored, Count, IsComplex, 4>(pass, part, groups, stride, input, output);
  });
}

}  // namespace
}  // namespace torchbutterfly::cpu
