// Per-call copies of a factor: widened or transposed.
#pragma once

#include "multiply/cpu/micro_kernel.h"
#include "simd/shuffle.h"

namespace torchbutterfly::cpu {
namespace {

template <class T>
void widen(const void* source, Storage storage, int64_t begin, int64_t end, T* target) {
  with_storage<T>(storage, [=]<class Stored>() {
    const auto* values = static_cast<const Stored*>(source) + begin;
    const int64_t count = end - begin;
    int64_t i = 0;
    _Pragma("GCC unroll 4") for (; i + kLanes<T> <= count; i += kLanes<T>) {
      load_widened<T>(values + i).store(target + i);
    }
    for (; i < count; ++i) target[i] = static_cast<T>(values[i]);
  });
}

// Rows first .. last of one block. Ragged edges are covered by squares that overlap.
template <class T, class Stored>
void transpose_block(const Stored* source, int64_t b, int64_t c, int64_t first, int64_t last,
                     T* target) {
  if (last - first < kLanes<T> || c < kLanes<T>) {
    for (int64_t j = first; j < last; ++j) {
      for (int64_t k = 0; k < c; ++k) target[(k * b) + j] = static_cast<T>(source[(j * c) + k]);
    }
    return;
  }
  for (int64_t next_k = 0; next_k < c; next_k += kLanes<T>) {
    const int64_t k = lesser(next_k, c - kLanes<T>);
    for (int64_t next_j = first; next_j < last; next_j += kLanes<T>) {
      const int64_t j = lesser(next_j, last - kLanes<T>);
      Vec<T> square[kLanes<T>];
      TORCHBUTTERFLY_UNROLL
      for (int64_t i = 0; i < kLanes<T>; ++i)
        square[i] = load_widened<T>(source + ((j + i) * c) + k);
      transpose<T>(square);
      TORCHBUTTERFLY_UNROLL
      for (int64_t i = 0; i < kLanes<T>; ++i) square[i].store(target + ((k + i) * b) + j);
    }
  }
}

template <class T>
void transpose_blocks(const void* source, Storage storage, int64_t b, int64_t c, const Part& part,
                      T* target) {
  with_storage<T>(storage, [&]<class Stored>() {
    if (b == 2 && c == 2) {  // threads share these by whole blocks
      const auto* values = static_cast<const Stored*>(source);
      for (int64_t at = 4 * part.block_begin; at < 4 * part.block_end; at += 4) {
        TORCHBUTTERFLY_UNROLL
        for (int i = 0; i < 4; ++i)
          target[at + i] = static_cast<T>(values[at + (i / 2) + (i % 2 * 2)]);
      }
      return;
    }
    for (int64_t block = part.block_begin; block < part.block_end; ++block) {
      transpose_block(static_cast<const Stored*>(source) + (block * b * c), b, c, part.output_begin,
                      part.output_end, target + (block * b * c));
    }
  });
}

template <class T>
void adjoint_blocks(const T* source, int64_t b, int64_t c, const Part& part, T* target) {
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const int64_t start = 2 * block * b * c;
    for (int64_t k = 0; k < c; ++k) {
      for (int64_t j = part.output_begin; j < part.output_end; ++j) {
        const T* value = source + start + (2 * ((j * c) + k));
        T* copy = target + start + (2 * ((k * b) + j));
        copy[0] = value[0];
        copy[1] = -value[1];
      }
    }
  }
}

}  // namespace
}  // namespace torchbutterfly::cpu
