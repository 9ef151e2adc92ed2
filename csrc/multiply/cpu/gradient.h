// Gradients of weights and bias: sums over the rows of a panel.
#pragma once

#include "multiply/cpu/micro_kernel.h"
#include "simd/shuffle.h"

namespace torchbutterfly::cpu {
namespace {

// Where the vector that starts at `row` stands within a panel's slot.
template <class T>
TORCHBUTTERFLY_INLINE int64_t offset_of_row(const Panel<T>& panel, int64_t row) {
  return ((row / kSlot<T>)*panel.tile_stride) + (row % kSlot<T>);
}

// Turns a block's inputs row-major, in chunks of one slot's width: [chunk][row][feature].
// The micro-kernel can then sum over rows just as it sums over features going forward.
template <class T>
void pack_inputs(const Panel<T> input, const T* block, int64_t rows, T* pack) {
  for (int64_t k = 0; k < input.size; k += kLanes<T>) {
    T* chunk = pack + ((k - (k % kSlot<T>)) * round_up(rows, kSlot<T>)) + (k % kSlot<T>);
    for (int64_t row = 0; row < rows; row += kLanes<T>) {
      const T* source = block + offset_of_row(input, row);
      Vec<T> square[kLanes<T>];
      TORCHBUTTERFLY_UNROLL
      for (int64_t i = 0; i < kLanes<T>; ++i) {
        square[i] = Vec<T>::loadu(source + (lesser(k + i, input.size - 1) * kSlot<T>));
      }
      transpose<T>(square);
      TORCHBUTTERFLY_UNROLL
      for (int64_t r = 0; r < kLanes<T>; ++r) square[r].store(chunk + ((row + r) * kSlot<T>));
    }
  }
}

// The same for inputs that are row-major already.
template <class T>
void pack_rows(const Panel<T> input, const T* block, int64_t rows, T* pack) {
  const int64_t packed_rows = round_up(rows, kSlot<T>);
  const int64_t whole = input.size - (input.size % kSlot<T>);
  for (int64_t row = 0; row < rows; ++row, block += input.row_stride, pack += kSlot<T>) {
    for (int64_t k = 0; k < whole; k += kSlot<T>) {
      Vec<T>::loadu(block + k).store(pack + (k * packed_rows));
      Vec<T>::loadu(block + k + kLanes<T>).store(pack + (k * packed_rows) + kLanes<T>);
    }
    if (whole == input.size) continue;
    T* rest = pack + (whole * packed_rows);
    std::memset(rest, 0, kSlot<T> * sizeof(T));
    std::memcpy(rest, block + whole, (input.size - whole) * sizeof(T));
  }
}

template <class T, int Height, int Width>
TORCHBUTTERFLY_INLINE void sum_chunk(const T* outputs, int64_t tile_stride, const T* chunk,
                                     int64_t rows, bool fresh, int64_t row_length, T* target) {
  TORCHBUTTERFLY_UNROLL
  for (int j = 0; j < Height; ++j) __builtin_prefetch(target + (j * row_length), 1);
  Sums<T, Height, Width> sums;
  int64_t row = 0;
  for (; row + kSlot<T> <= rows; row += kSlot<T>, outputs += tile_stride) {
    _Pragma("GCC unroll 4") for (int64_t k = 0; k < kSlot<T>; ++k) {
      sums.accumulate(outputs + k, kSlot<T>, chunk + ((row + k) * kSlot<T>), 1);
    }
  }
  sums.accumulate(outputs, kSlot<T>, chunk + (row * kSlot<T>), rows - row);
  TORCHBUTTERFLY_UNROLL
  for (int i = 0; i < Height * Width; ++i) {
    T* at = target + ((i / Width) * row_length) + ((i % Width) * kLanes<T>);
    const Vec<T> sum = sums.at[i / Width][i % Width];
    (fresh ? sum : sum + Vec<T>::loadu(at)).store(at);
  }
}

template <class T, int Height>
void sum_wide_blocks(const Panel<T> output, const Panel<T> input, const Strips strips,
                     int64_t blocks, int64_t rows, bool fresh, int64_t row_length, T* pack,
                     T* sums) {
  const int64_t packed_rows = round_up(rows, kSlot<T>);
  for (int64_t block = 0; block < blocks; ++block) {
    if (input.row_stride > 0) {
      pack_rows(input, input.data + (block * input.pitch), rows, pack);
    } else {
      pack_inputs(input, input.data + (block * input.pitch * kSlot<T>), rows, pack);
    }
    strips.each<Height>(0, [&]<int H>(int64_t j) TORCHBUTTERFLY_LAMBDA_INLINE {
      const T* outputs = output.data + (((block * output.pitch) + j) * kSlot<T>);
      T* target = sums + (((block * output.size) + j) * row_length);
      int64_t k = 0;
      for (; k + kSlot<T> <= row_length; k += kSlot<T>) {
        sum_chunk<T, H, 2>(outputs, output.tile_stride, pack + (k * packed_rows), rows, fresh,
                           row_length, target + k);
      }
      if (k < row_length) {
        sum_chunk<T, H, 1>(outputs, output.tile_stride, pack + (k * packed_rows), rows, fresh,
                           row_length, target + k);
      }
    });
  }
}

// Blocks narrower than a vector: dot products along the rows, 2×2 weights at a time.
template <class T>
void sum_narrow_blocks(const Panel<T> output, const Panel<T> input, int64_t blocks, int64_t rows,
                       bool fresh, T* sums) {
  const int64_t b = output.size;
  const int64_t c = input.size;
  for (int64_t block = 0; block < blocks; ++block) {
    for (int64_t j = 0; j < b; j += 2) {
      for (int64_t k = 0; k < c; k += 2) {
        const T* y = output.data + (((block * output.pitch) + j) * kSlot<T>);
        const T* x = input.data + (((block * input.pitch) + k) * kSlot<T>);
        const int64_t next_y = j + 1 < b ? kSlot<T> : 0;
        const int64_t next_x = k + 1 < c ? kSlot<T> : 0;
        Sums<T, 1, 4> products;
        for (int64_t row = 0; row < rows; row += kLanes<T>) {
          TORCHBUTTERFLY_UNROLL
          for (int i = 0; i < 4; ++i) {
            products.at[0][i] =
                fmadd(Vec<T>::loadu(y + offset_of_row(output, row) + ((i / 2) * next_y)),
                      Vec<T>::loadu(x + offset_of_row(input, row) + ((i % 2) * next_x)),
                      products.at[0][i]);
          }
        }
        T totals[4];
        sum_four<T>(products.at[0], totals);
        TORCHBUTTERFLY_UNROLL
        for (int i = 0; i < 4; ++i) {
          if (j + (i / 2) >= b || k + (i % 2) >= c) continue;
          T& sum = sums[(((block * b) + j + (i / 2)) * c) + k + (i % 2)];
          sum = fresh ? totals[i] : sum + totals[i];
        }
      }
    }
  }
}

// Tiny square blocks: the same with no edges, two whole rows of weights at a time.
template <class T, int Size>
void sum_square_blocks(const Panel<T> output, const Panel<T> input, int64_t blocks, int64_t rows,
                       bool fresh, T* sums) {
  for (int64_t j = 0; j < blocks * Size; j += 2) {
    const T* y = output.data + (j * kSlot<T>);
    const T* x = input.data + ((j & -Size) * kSlot<T>);
    Sums<T, 1, 2 * Size> products;
    const auto add = [&](int64_t row) TORCHBUTTERFLY_LAMBDA_INLINE {
      TORCHBUTTERFLY_UNROLL
      for (int i = 0; i < 2 * Size; ++i) {
        products.at[0][i] =
            fmadd(Vec<T>::loadu(y + ((i / Size) * kSlot<T>)+row),
                  Vec<T>::loadu(x + ((i % Size) * kSlot<T>)+row), products.at[0][i]);
      }
    };
    for (int64_t left = rows; left > 0; left -= kSlot<T>) {
      add(0);
      if (left > kLanes<T>) add(kLanes<T>);
      y += output.tile_stride;
      x += input.tile_stride;
    }
    TORCHBUTTERFLY_UNROLL
    for (int first = 0; first < 2 * Size; first += 4) {
      T totals[4];
      sum_four<T>(products.at[0] + first, totals);
      T* target = sums + (j * Size) + first;
      if (!fresh) {
        for (int i = 0; i < 4; ++i) totals[i] += target[i];
      }
      std::memcpy(target, totals, sizeof(totals));
    }
  }
}

template <class T>
void sum_weight_gradient(const Panel<T>& output, const Panel<T>& input, int64_t blocks,
                         int64_t rows, bool fresh, int64_t row_length, T* pack, T* sums) {
  const bool is_square = input.size == output.size && input.row_stride == 0;
  if (is_square && input.size == 2) {
    return sum_square_blocks<T, 2>(output, input, blocks, rows, fresh, sums);
  }
  if (is_square && input.size == 4) {
    return sum_square_blocks<T, 4>(output, input, blocks, rows, fresh, sums);
  }
  if (input.size < kLanes<T>) return sum_narrow_blocks(output, input, blocks, rows, fresh, sums);
  const Strips strips(output.size, kStrip);
  with_constant<kStrip>(strips.height, [&]<int Height>() {
    sum_wide_blocks<T, Height>(output, input, strips, blocks, rows, fresh, row_length, pack, sums);
  });
}

template <class T>
void sum_bias_gradient(const Panel<T>& output, const int32_t* slots, int64_t features, int64_t rows,
                       bool fresh, T* sums) {
  for (int64_t f = 0; f < features; f += 4) {
    Sums<T, 1, 4> partial;
    const T* tile = output.data;
    for (int64_t left = rows; left > 0; left -= kSlot<T>, tile += output.tile_stride) {
      TORCHBUTTERFLY_UNROLL
      for (int i = 0; i < 4; ++i) {
        const T* slot = tile + (slots[lesser(f + i, features - 1)] * kSlot<T>);
        const Vec<T> first = Vec<T>::loadu(slot);
        partial.at[0][i] =
            partial.at[0][i] + (left > kLanes<T> ? first + Vec<T>::loadu(slot + kLanes<T>) : first);
      }
    }
    T totals[4];
    sum_four<T>(partial.at[0], totals);
    for (int64_t i = 0; i < lesser(4, features - f); ++i) {
      sums[f + i] = fresh ? totals[i] : sums[f + i] + totals[i];
    }
  }
}

}  // namespace
}  // namespace torchbutterfly::cpu
