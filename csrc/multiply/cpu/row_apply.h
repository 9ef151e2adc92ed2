// The route for a few rows: dot products, vectorized along the features.
#pragma once

#include "multiply/cpu/micro_kernel.h"
#include "simd/shuffle.h"

namespace torchbutterfly::cpu {
namespace {

template <class T>
void load_rows(const Rows& source, const int32_t* slots, const T* gains, int64_t stride, T* rows) {
  with_storage<T>(source.storage, [&, source]<class Stored>() {
    for (int64_t r = 0; r < source.count; ++r) {
      const Stored* row = static_cast<const Stored*>(source.data) + (r * source.row_stride);
      T* target = rows + (r * stride);
      int64_t f = 0;
      if (slots == nullptr && source.feature_stride == 1) {
        for (; f + kLanes<T> <= source.features; f += kLanes<T>) {
          const Vec<T> values = load_widened<T>(row + f);
          (gains != nullptr ? values * Vec<T>::loadu(gains + f) : values).store(target + f);
        }
      }
      _Pragma("GCC unroll 4") for (; f < source.features; ++f) {
        const T value = static_cast<T>(row[f * source.feature_stride]);
        target[slots != nullptr ? slots[f] : f] = gains != nullptr ? value * gains[f] : value;
      }
    }
  });
}

// Built in registers: a vector load cannot take its value from several recent scalar stores.
template <class T>
TORCHBUTTERFLY_INLINE Vec<T> gathered(const T* row, const int32_t* slots) {
  return [&]<int... Lane>(std::integer_sequence<int, Lane...>) TORCHBUTTERFLY_LAMBDA_INLINE {
    return from_raw<T>(Raw<T>{row[slots[Lane]]...});
  }(std::make_integer_sequence<int, kLanes<T>>{});
}

template <class T, class Stored>
void gather_row(const T* row, const int32_t* slots, int64_t count, const T* bias, int64_t step,
                Stored* target) {
  int64_t f = 0;
  for (; step == 1 && f + kLanes<T> <= count; f += kLanes<T>) {
    const Vec<T> values = slots != nullptr ? gathered(row, slots + f) : Vec<T>::loadu(row + f);
    store_narrowed<T>(bias != nullptr ? values + Vec<T>::loadu(bias + f) : values, target + f);
  }
  for (; f < count; ++f) {
    const T value = row[slots != nullptr ? slots[f] : f];
    target[f * step] = static_cast<Stored>(value + (bias != nullptr ? bias[f] : T{0}));
  }
}

template <class T>
void store_rows(const T* rows, const int32_t* slots, int64_t stride, const T* bias,
                const Rows& target) {
  with_storage<T>(target.storage, [&]<class Stored>() {
    for (int64_t r = 0; r < target.count; ++r) {
      gather_row(rows + (r * stride), slots, target.features, bias, target.feature_stride,
                 static_cast<Stored*>(target.data) + (r * target.row_stride));
    }
  });
}

template <class T>
void gather_inputs(const Pass& pass, const Part& part, const T* row, T* ordered) {
  const int64_t first = part.block_begin * pass.c;
  gather_row<T>(row, pass.slots + first, (part.block_end * pass.c) - first, nullptr, 1,
                ordered + first);
}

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

// Blocks narrower than a vector, on one row. A Width of 0 is read from the pass.
template <class T, class Stored, int Width>
void apply_narrow_blocks(const Pass pass, const Part part, const T* input, T* output) {
  const int64_t c = Width > 0 ? Width : pass.c;
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const T* x = input + (block * c);
    const int64_t first = block * pass.b;
    for (int64_t at = first + part.output_begin; at < first + part.output_end; ++at) {
      const Stored* weights = static_cast<const Stored*>(pass.factor.values) + (at * c);
      T sum = static_cast<T>(weights[0]) * x[0];
      for (int64_t k = 1; k < c; ++k) sum += static_cast<T>(weights[k]) * x[k];
      output[at] = sum;
    }
  }
}

template <class T>
void apply_narrow_complex_blocks(const Pass pass, const Part part, const T* input, T* output) {
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const T* x = input + (block * pass.c);
    const int64_t first = block * pass.b;
    for (int64_t at = first + part.output_begin; at < first + part.output_end; ++at) {
      const T* weights = static_cast<const T*>(pass.factor.values) + (at * pass.c);
      T re = 0;
      T im = 0;
      for (int64_t k = 0; k < pass.c; k += 2) {
        re += (weights[k] * x[k]) - (weights[k + 1] * x[k + 1]);
        im += (weights[k] * x[k + 1]) + (weights[k + 1] * x[k]);
      }
      output[2 * at] = re;
      output[(2 * at) + 1] = im;
    }
  }
}

// Lane i of the result is entry `Offset` of the i-th run of Size lanes, in x and y end to end.
template <int Size, int Offset>
struct EveryNth {
  static constexpr int source(int lane) { return (Size * lane) + Offset; }
};

template <int Offset>
struct RepeatInPairs {
  static constexpr int source(int lane) { return (lane & ~1) + Offset; }
};

// Whole 2×2 blocks, a vector of outputs at a time.
template <class T, class Stored>
void apply_2x2_blocks(const Pass pass, Part part, const T* input, T* output) {
  const auto* weights = static_cast<const Stored*>(pass.factor.values);
  for (; part.block_begin + (kLanes<T> / 2) <= part.block_end; part.block_begin += kLanes<T> / 2) {
    const int64_t at = 2 * part.block_begin;
    const Vec<T> first = load_widened<T>(weights + (2 * at));
    const Vec<T> second = load_widened<T>(weights + (2 * at) + kLanes<T>);
    const Vec<T> x = Vec<T>::loadu(input + at);
    fmadd(shuffle<T, EveryNth<2, 1>>(first, second), shuffle<T, RepeatInPairs<1>>(x, x),
          shuffle<T, EveryNth<2, 0>>(first, second) * shuffle<T, RepeatInPairs<0>>(x, x))
        .store(output + at);
  }
  apply_narrow_blocks<T, Stored, 2>(pass, part, input, output);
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

template <class T>
void apply_to_rows(const Pass& pass, const Part& part, int64_t rows, int64_t stride, const T* input,
                   T* output) {
  if (pass.is_complex && pass.c >= kLanes<T>) {
    return apply_by_dots<T, T, true>(pass, part, rows, stride, input, output);
  }
  constexpr int kMostVectors = kUse.held_inputs;
  if (rows == 1 && !pass.is_complex && pass.factor.storage == Storage::native &&
      pass.c % kLanes<T> == 0 && pass.c <= kMostVectors * kLanes<T> &&
      (part.output_end - part.output_begin) % kLanes<T> == 0) {
    return with_constant<kMostVectors>(pass.c / kLanes<T>, [&]<int Vectors>() {
      apply_short_blocks<T, Vectors>(pass, part, input, output);
    });
  }
  with_storage<T>(pass.factor.storage, [&]<class Stored>() {
    if (pass.c >= kLanes<T>) {
      return apply_by_dots<T, Stored, false>(pass, part, rows, stride, input, output);
    }
    auto apply =
        pass.c == 4 ? apply_narrow_blocks<T, Stored, 4> : apply_narrow_blocks<T, Stored, 0>;
    if (pass.b == 2 && pass.c == 2) apply = apply_2x2_blocks<T, Stored>;
    if (pass.is_complex) apply = apply_narrow_complex_blocks<T>;
    for (int64_t r = 0; r < rows; ++r) {
      apply(pass, part, input + (r * stride), output + (r * stride));
    }
  });
}

}  // namespace
}  // namespace torchbutterfly::cpu
