// Between a tensor's rows and a feature-major tile. Index maps, bias and dtype are handled here.
#pragma once

#include "multiply/cpu/micro_kernel.h"
#include "simd/shuffle.h"

namespace torchbutterfly::cpu {
namespace {

// One vector's worth of rows; Full says that none is missing. Returns the features done.
template <class T, class Stored, bool Full>
int64_t load_squares(const Stored* source, int64_t stride, int64_t rows, int64_t features,
                     const int32_t* slots, const T* gains, T* tile) {
  int64_t f = 0;
  for (; f + kLanes<T> <= features; f += kLanes<T>) {
    Vec<T> square[kLanes<T>];
    TORCHBUTTERFLY_UNROLL
    for (int64_t r = 0; r < kLanes<T>; ++r) {
      square[r] = Full || r < rows ? load_widened<T>(source + (r * stride) + f) : Vec<T>(T{0});
    }
    if (gains != nullptr) {
      TORCHBUTTERFLY_UNROLL
      for (int64_t r = 0; r < kLanes<T>; ++r) square[r] = square[r] * Vec<T>::loadu(gains + f);
    }
    transpose<T>(square);
    TORCHBUTTERFLY_UNROLL
    for (int64_t i = 0; i < kLanes<T>; ++i) square[i].store(tile + (slots[f + i] * kSlot<T>));
  }
  return f;
}

template <class T, class Stored>
void load_vector_of_rows(const Rows source, int64_t first, const int32_t* slots, const T* gains,
                         T* tile) {
  const int64_t rows = lesser(kLanes<T>, source.count - first);
  const int64_t stride = source.row_stride;
  const Stored* data = static_cast<const Stored*>(source.data) + (first * stride);
  const bool full = rows == kLanes<T>;
  int64_t f = 0;
  if (source.feature_stride == 1) {
    f = full
            ? load_squares<T, Stored, true>(data, stride, rows, source.features, slots, gains, tile)
            : load_squares<T, Stored, false>(data, stride, rows, source.features, slots, gains,
                                             tile);
  }
  for (; f < source.features; ++f) {
    const Stored* column = data + (f * source.feature_stride);
    T* slot = tile + (slots[f] * kSlot<T>);
    if (full && stride == 1) {  // batch last: already feature-major
      __builtin_prefetch(column + kSlot<T>, 0, 2);
      load_widened<T>(column).store(slot);
    } else if (full && stride == 0) {  // the gradient of a sum
      Vec<T>(static_cast<T>(*column)).store(slot);
    } else {
      Vec<T>(T{0}).store(slot);
      for (int64_t r = 0; r < rows; ++r) slot[r] = static_cast<T>(column[r * stride]);
    }
    if (gains != nullptr) (Vec<T>::loadu(slot) * Vec<T>(gains[f])).store(slot);
  }
}

template <class T>
void load_tile(const Rows& source, const int32_t* slots, const T* gains, T* tile) {
  with_storage<T>(source.storage, [&]<class Stored>() {
    for (int64_t first = 0; first < source.count; first += kLanes<T>) {
      load_vector_of_rows<T, Stored>(source, first, slots, gains, tile + first);
    }
  });
}

// The rows of a square of features, with their bias.
template <class T>
TORCHBUTTERFLY_INLINE void read_square(const T* tile, const int32_t* slots, const T* bias,
                                       int64_t f, Vec<T>* square) {
  TORCHBUTTERFLY_UNROLL
  for (int64_t i = 0; i < kLanes<T>; ++i)
    square[i] = Vec<T>::loadu(tile + (slots[f + i] * kSlot<T>));
  transpose<T>(square);
  const Vec<T> shift = bias != nullptr ? Vec<T>::loadu(bias + f) : Vec<T>(T{0});
  TORCHBUTTERFLY_UNROLL
  for (int64_t r = 0; r < kLanes<T>; ++r) square[r] = square[r] + shift;
}

// Two squares at a time, so that a row gets a whole cache line at once: with a stride that is a
// power of two, the rows would push each other's half-written lines out. Returns the features done.
template <class T, class Stored, bool Streaming>
int64_t store_lines(const T* tile, const int32_t* slots, const T* bias, int64_t features,
                    int64_t stride, Stored* data) {
  int64_t f = 0;
  for (; f + kSlot<T> <= features; f += kSlot<T>) {
    Vec<T> squares[2][kLanes<T>];
    read_square(tile, slots, bias, f, squares[0]);
    read_square(tile, slots, bias, f + kLanes<T>, squares[1]);
    TORCHBUTTERFLY_UNROLL
    for (int64_t r = 0; r < kLanes<T>; ++r) {
      Stored* line = data + (r * stride) + f;
      if constexpr (Streaming) {
        stream<T>(squares[0][r], line);
        stream<T>(squares[1][r], line + kLanes<T>);
      } else {
        store_narrowed<T>(squares[0][r], squares[1][r], line);
      }
    }
  }
  if constexpr (Streaming) finish_streaming();
  return f;
}

template <class T, class Stored>
void store_vector_of_rows(const T* tile, const int32_t* slots, const T* bias, const Rows target,
                          int64_t first, bool streaming) {
  const int64_t rows = lesser(kLanes<T>, target.count - first);
  const int64_t stride = target.row_stride;
  Stored* data = static_cast<Stored*>(target.data) + (first * stride);
  int64_t f = 0;
  if (rows == kLanes<T>) {
    auto store = store_lines<T, Stored, false>;
    if constexpr (kCanStream && std::is_same_v<T, Stored>) {
      const bool is_aligned = (reinterpret_cast<uintptr_t>(data) | (stride * sizeof(T))) % 64 == 0;
      if (streaming && is_aligned) store = store_lines<T, Stored, true>;
    }
    f = store(tile, slots, bias, target.features, stride, data);
  }
  for (; f + kLanes<T> <= target.features; f += kLanes<T>) {
    Vec<T> square[kLanes<T>];
    read_square(tile, slots, bias, f, square);
    TORCHBUTTERFLY_UNROLL
    for (int64_t r = 0; r < kLanes<T>; ++r) {
      if (r < rows) store_narrowed<T>(square[r], data + (r * stride) + f);
    }
  }
  for (; f < target.features; ++f) {
    const T shift = bias != nullptr ? bias[f] : T{0};
    for (int64_t r = 0; r < rows; ++r) {
      data[(r * target.row_stride) + f] =
          static_cast<Stored>(tile[(slots[f] * kSlot<T>)+r] + shift);
    }
  }
}

// For a target whose rows are neighbours in memory, as an image's pixels are.
template <class T, class Stored>
void store_columns(const T* tile, const int32_t* slots, const T* bias, const Rows target) {
  for (int64_t f = 0; f < target.features; ++f) {
    const T* slot = tile + (slots[f] * kSlot<T>);
    const T shift = bias != nullptr ? bias[f] : T{0};
    Stored* column = static_cast<Stored*>(target.data) + (f * target.feature_stride);
    __builtin_prefetch(column + (2 * kSlot<T>)-1, 1, 2);
    int64_t r = 0;
    for (; r + kLanes<T> <= target.count; r += kLanes<T>) {
      store_narrowed<T>(Vec<T>::loadu(slot + r) + Vec<T>(shift), column + r);
    }
    for (; r < target.count; ++r) column[r] = static_cast<Stored>(slot[r] + shift);
  }
}

template <class T>
void store_tile(const T* tile, const int32_t* slots, const T* bias, const Rows& target,
                bool streaming) {
  with_storage<T>(target.storage, [&]<class Stored>() {
    if (target.feature_stride != 1) return store_columns<T, Stored>(tile, slots, bias, target);
    for (int64_t first = 0; first < target.count; first += kLanes<T>) {
      store_vector_of_rows<T, Stored>(tile + first, slots, bias, target, first, streaming);
    }
  });
}

template <class T>
void fill_slots(const int32_t* slots, int64_t count, const T* values, T* tile) {
  for (const int32_t* slot = slots; slot < slots + count; ++slot) {
    const Vec<T> value(values != nullptr ? values[*slot] : T{0});
    value.store(tile + (*slot * kSlot<T>));
    value.store(tile + (*slot * kSlot<T>)+kLanes<T>);
  }
}

template <class T>
void gather_slots(const Inputs<T>& inputs, int64_t count, const T* shifts, int64_t rows, T* tile) {
  with_constant<2>(ceil_div(rows, kLanes<T>), [=]<int Width>() {
    for (int64_t slot = 0; slot < count; ++slot) {
      const int64_t source = inputs.sources[slot];
      const Vec<T> gain(inputs.gains != nullptr && source >= 0 ? inputs.gains[source] : T{1});
      const Vec<T> shift(shifts != nullptr ? shifts[slot] : T{0});
      TORCHBUTTERFLY_UNROLL
      for (int64_t lane = 0; lane < Width * kLanes<T>; lane += kLanes<T>) {
        const Vec<T> value =
            source < 0 ? shift
                       : fmadd(Vec<T>::loadu(inputs.data + (source * kSlot<T>)+lane), gain, shift);
        value.store(tile + (slot * kSlot<T>)+lane);
      }
    }
  });
}

}  // namespace
}  // namespace torchbutterfly::cpu
