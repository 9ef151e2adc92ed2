// The route for a few rows: dot products, vectorized along the features.
#pragma once

#include "multiply/cpu/micro_kernel.h"
#include "simd/shuffle.h"

namespace torchbutterfly::cpu {
namespace {

// Rows that share one reading of the weights: 4×3 sums, three inputs and a weight make 16
// registers.
constexpr int kRowsAtOnce = 3;

template <class T>
void load_rows(const Rows& source, const int32_t* slots, int64_t stride, T* rows) {
  with_storage<T>(source.storage, [&, source]<class Stored>() {
    for (int64_t r = 0; r < source.count; ++r) {
      const Stored* row = static_cast<const Stored*>(source.data) + (r * source.row_stride);
      for (int64_t f = 0; f < source.features; ++f) {
        rows[(r * stride) + slots[f]] = static_cast<T>(row[f * source.feature_stride]);
      }
    }
  });
}

template <class T>
void store_rows(const T* rows, const int32_t* slots, int64_t stride, const T* bias,
                const Rows& target) {
  with_storage<T>(target.storage, [&, target]<class Stored>() {
    for (int64_t r = 0; r < target.count; ++r) {
      Stored* row = static_cast<Stored*>(target.data) + (r * target.row_stride);
      for (int64_t f = 0; f < target.features; ++f) {
        const T shift = bias != nullptr ? bias[f] : T{0};
        row[f] = static_cast<Stored>(rows[(r * stride) + slots[f]] + shift);
      }
    }
  });
}

// Zeroes all but the last `count` lanes, by bits: an infinity must not survive as NaN.
template <class T>
TORCHBUTTERFLY_INLINE Vec<T> keep_last(Vec<T> vector, int64_t count) {
  Raw<T> lane{};
  TORCHBUTTERFLY_UNROLL
  for (int i = 0; i < kLanes<T>; ++i) lane[i] = static_cast<T>(i);
  return from_raw<T>(lane >= static_cast<T>(kLanes<T> - count) ? raw<T>(vector) : Raw<T>{});
}

// Up to four outputs of a block, on Count rows. c is at least one vector.
template <class T, class Stored, int Count>
TORCHBUTTERFLY_INLINE void dot_four(const Stored* weights, int64_t outputs, int64_t c,
                                    const int32_t* destination, int64_t stride, const T* input,
                                    T* output) {
  const Stored* weight_rows[4];  // missing outputs repeat the last one
  TORCHBUTTERFLY_UNROLL
  for (int j = 0; j < 4; ++j) weight_rows[j] = weights + (lesser(j, outputs - 1) * c);
  Sums<T, Count, 4> sums;
  const auto step = [&](int64_t k, const auto& mask) TORCHBUTTERFLY_LAMBDA_INLINE {
    Vec<T> x[Count];
    TORCHBUTTERFLY_UNROLL
    for (int r = 0; r < Count; ++r) x[r] = mask(Vec<T>::loadu(input + (r * stride) + k));
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < 4; ++j) {
      const Vec<T> weight = mask(load_widened<T>(weight_rows[j] + k));
      TORCHBUTTERFLY_UNROLL
      for (int r = 0; r < Count; ++r) sums.at[r][j] = fmadd(weight, x[r], sums.at[r][j]);
    }
  };
  int64_t k = 0;
  for (; k + kLanes<T> <= c; k += kLanes<T>) step(k, [](Vec<T> whole) { return whole; });
  if (k < c) step(c - kLanes<T>, [&](Vec<T> overlap) { return keep_last<T>(overlap, c - k); });

  TORCHBUTTERFLY_UNROLL
  for (int r = 0; r < Count; ++r) {
    T totals[4];
    sum_four<T>(sums.at[r], totals);
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < 4; ++j) {
      if (j < outputs) output[(r * stride) + destination[j]] = totals[j];
    }
  }
}

// Rows are taken Count at a time, then fewer; the four weight rows stay in L1 meanwhile.
template <class T, class Stored, int Count>
void apply_wide_blocks(const Pass pass, const Part part, const Strips groups, int64_t stride,
                       const T* input, T* output) {
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    for (int64_t j = part.output_begin; j < part.output_end; j += 4) {
      const int64_t at = (block * pass.b) + j;
      groups.each<Count>(0, [&]<int C>(int64_t row) TORCHBUTTERFLY_LAMBDA_INLINE {
        dot_four<T, Stored, C>(static_cast<const Stored*>(pass.weights) + (at * pass.c),
                               part.output_end - j, pass.c, pass.destination + at, stride,
                               input + (row * stride) + (block * pass.pitch),
                               output + (row * stride));
      });
    }
  }
}

// Blocks narrower than a vector, on one row. A Width of 0 is read from the pass.
template <class T, class Stored, int Width>
void apply_narrow_blocks(const Pass pass, const Part part, const T* input, T* output) {
  const int64_t c = Width > 0 ? Width : pass.c;
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const T* x = input + (block * pass.pitch);
    const int64_t first = block * pass.b;
    for (int64_t at = first + part.output_begin; at < first + part.output_end; ++at) {
      const Stored* weights = static_cast<const Stored*>(pass.weights) + (at * c);
      T sum = static_cast<T>(weights[0]) * x[0];
      for (int64_t k = 1; k < c; ++k) sum += static_cast<T>(weights[k]) * x[k];
      output[pass.destination[at]] = sum;
    }
  }
}

template <class T>
void apply_to_rows(const Pass& pass, const Part& part, int64_t rows, int64_t stride, const T* input,
                   T* output) {
  with_storage<T>(pass.storage, [&]<class Stored>() {
    if (pass.c >= kLanes<T>) {
      const Strips groups(rows, kRowsAtOnce);
      return with_constant<kRowsAtOnce>(groups.height, [&]<int Count>() {
        apply_wide_blocks<T, Stored, Count>(pass, part, groups, stride, input, output);
      });
    }
    const auto apply = pass.c == 2   ? apply_narrow_blocks<T, Stored, 2>
                       : pass.c == 4 ? apply_narrow_blocks<T, Stored, 4>
                                     : apply_narrow_blocks<T, Stored, 0>;
    for (int64_t r = 0; r < rows; ++r)
      apply(pass, part, input + (r * stride), output + (r * stride));
  });
}

}  // namespace
}  // namespace torchbutterfly::cpu
