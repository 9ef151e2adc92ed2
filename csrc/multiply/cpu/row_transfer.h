// Between a tensor's rows and a few rows of scratch memory.
#pragma once

#include "multiply/cpu/micro_kernel.h"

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

}  // namespace
}  // namespace torchbutterfly::cpu
