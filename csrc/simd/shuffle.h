// Transposition and sums across lanes, at any vector width.
//
// Both work in two phases, because shuffles within 128 bits are the cheap ones everywhere:
// interleave inside each 128-bit group, then exchange whole groups.
#pragma once

#include <utility>

#include "simd/vector.h"

namespace torchbutterfly {
namespace {

template <class T>
constexpr int kGroup = 16 / sizeof(T);

// Lane i of the result is lane Rule::source(i) of x and y laid end to end.
template <class T, class Rule, int... Lane>
TORCHBUTTERFLY_INLINE Vec<T> shuffle(Vec<T> x, Vec<T> y, std::integer_sequence<int, Lane...>) {
#if __has_builtin(__builtin_shufflevector)
  return from_raw<T>(__builtin_shufflevector(raw<T>(x), raw<T>(y), Rule::source(Lane)...));
#else
  using Mask = decltype(raw<T>(x) < raw<T>(y));
  return from_raw<T>(__builtin_shuffle(raw<T>(x), raw<T>(y), Mask{Rule::source(Lane)...}));
#endif
}

template <class T, class Rule>
TORCHBUTTERFLY_INLINE Vec<T> shuffle(Vec<T> x, Vec<T> y) {
  return shuffle<T, Rule>(x, y, std::make_integer_sequence<int, kLanes<T>>{});
}

// Zips the lower (Half = 0) or upper halves of each group.
template <class T, int Half>
struct Interleave {
  static constexpr int source(int lane) {
    const int within = lane % kGroup<T>;
    return lane - within + (Half * kGroup<T> / 2) + (within / 2) + ((within % 2) * kLanes<T>);
  }
};

// Zips the even (Half = 0) or odd runs of Size lanes.
template <class T, int Size, int Half>
struct Exchange {
  static constexpr int source(int lane) {
    const int from_y = (lane / Size) % 2;
    return lane + ((Half - from_y) * Size) + (from_y * kLanes<T>);
  }
};

// Transposes each group of kGroup vectors as a square.
template <class T>
TORCHBUTTERFLY_INLINE void transpose_groups(Vec<T>* vectors) {
  constexpr int half = kGroup<T> / 2;
  TORCHBUTTERFLY_UNROLL
  for (int round = 0; round < half; ++round) {
    Vec<T> zipped[kGroup<T>];
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < half; ++i) {
      zipped[2 * i] = shuffle<T, Interleave<T, 0>>(vectors[i], vectors[i + half]);
      zipped[(2 * i) + 1] = shuffle<T, Interleave<T, 1>>(vectors[i], vectors[i + half]);
    }
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < kGroup<T>; ++i) vectors[i] = zipped[i];
  }
}

template <class T, int Size>
TORCHBUTTERFLY_INLINE void exchange_runs(Vec<T>* vectors) {
  if constexpr (Size < kLanes<T>) {
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < kLanes<T>; ++i) {
      if ((i & Size) != 0) continue;
      const Vec<T> x = vectors[i];
      vectors[i] = shuffle<T, Exchange<T, Size, 0>>(x, vectors[i + Size]);
      vectors[i + Size] = shuffle<T, Exchange<T, Size, 1>>(x, vectors[i + Size]);
    }
    exchange_runs<T, 2 * Size>(vectors);
  }
}

// Transposes a square of kLanes vectors in place.
template <class T>
TORCHBUTTERFLY_INLINE void transpose(Vec<T>* vectors) {
  TORCHBUTTERFLY_UNROLL
  for (int i = 0; i < kLanes<T>; i += kGroup<T>) transpose_groups<T>(vectors + i);
  exchange_runs<T, kGroup<T>>(vectors);
}

template <class T, int Size, class Add>
TORCHBUTTERFLY_INLINE Vec<T> sum_runs(Vec<T> vector, const Add& add) {
  if constexpr (Size < kLanes<T>) {
    return sum_runs<T, 2 * Size>(add(vector, shuffle<T, Exchange<T, Size, 1>>(vector, vector)),
                                 add);
  }
  return vector;
}

// Lane i of each group gets the sum of that group's lanes in group[i], for kGroup vectors, which it
// overwrites.
template <class T, class Add>
TORCHBUTTERFLY_INLINE Vec<T> sum_within_groups(Vec<T>* group, const Add& add) {
  TORCHBUTTERFLY_UNROLL
  for (int half = kGroup<T> / 2; half > 0; half /= 2) {
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < half; ++i) {
      group[i] = add(shuffle<T, Interleave<T, 0>>(group[i], group[i + half]),
                     shuffle<T, Interleave<T, 1>>(group[i], group[i + half]));
    }
  }
  return group[0];
}

// Lane i gets the sum of all the lanes of group[i].
template <class T, class Add>
TORCHBUTTERFLY_INLINE Vec<T> sum_group(Vec<T>* group, const Add& add) {
  return sum_runs<T, kGroup<T>>(sum_within_groups<T>(group, add), add);
}

// The same for Count vectors, in each run of Count lanes.
template <class T, int Count = kLanes<T>>
TORCHBUTTERFLY_INLINE Vec<T> sum_each(Vec<T>* vectors) {
  if constexpr (Count == kGroup<T>) {
    return sum_within_groups<T>(
        vectors, [](Vec<T> x, Vec<T> y) TORCHBUTTERFLY_LAMBDA_INLINE { return x + y; });
  } else {
    constexpr int half = Count / 2;
    const Vec<T> x = sum_each<T, half>(vectors);
    const Vec<T> y = sum_each<T, half>(vectors + half);
    return shuffle<T, Exchange<T, half, 0>>(x, y) + shuffle<T, Exchange<T, half, 1>>(x, y);
  }
}

// sums[i] is the sum of the lanes of vectors[i], for four vectors, which it overwrites.
template <class T>
TORCHBUTTERFLY_INLINE void sum_four(Vec<T>* vectors, T* sums) {
  const auto add = [](Vec<T> x, Vec<T> y) TORCHBUTTERFLY_LAMBDA_INLINE { return x + y; };
  TORCHBUTTERFLY_UNROLL
  for (int first = 0; first < 4; first += kGroup<T>) {
    const Raw<T> total = raw<T>(sum_group<T>(vectors + first, add));
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < kGroup<T>; ++i) sums[first + i] = total[i];
  }
}

}  // namespace
}  // namespace torchbutterfly
