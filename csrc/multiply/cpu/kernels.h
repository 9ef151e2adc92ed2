// The hot loops of the multiply, as tables of functions on pointers and sizes.
// docs/kernel.md gives the design and the micro-kernel's contract.
//
// T is the type that sums are taken in. A tile holds up to 2·lanes rows of activations,
// feature-major: its slot s is the 2·lanes numbers from s·2·lanes on.
#pragma once

#include <cstdint>

#include "multiply/cpu/tuning.h"

namespace torchbutterfly::cpu {

// How a tensor's numbers are stored: as T itself, or when T is float, in fewer bits.
enum class Storage : std::uint8_t { native, bfloat16, float16, int8 };

// A strided matrix in a tensor's memory, one activation a row. Strides count stored numbers.
struct Rows {
  void* data;
  Storage storage;
  int64_t count, features, row_stride, feature_stride;
};

struct Factor {
  const void* values;  // [blocks][b][c]
  Storage storage;
  // Of 8-bit values, [blocks][b]: what each row is to be multiplied by.
  const float* scales = nullptr;
};

// A stage of a plan together with its weights. If they are complex, c counts real numbers, and each
// of the b outputs takes two slots.
struct Pass {
  Factor factor;
  bool is_complex;
  int64_t blocks, b, c, pitch;
  const int32_t* slots;  // as in Stage; null if that is empty
  // For a pair of 2×2 factors, whose input is its output, and null otherwise.
  const void* second_weights;
  const int32_t* quartets;
  // Of the blocks·b rows of weights, the one that `factor` starts at. Only a widened piece skips
  // any.
  int64_t first_row = 0;
  // Of a widened piece: the 16-bit numbers that follow it, which may be fetched meanwhile.
  const uint16_t* next_piece = nullptr;
};

// The same outputs of each of a run of blocks.
struct Part {
  int64_t block_begin, block_end, output_begin, output_end;
};

// Consecutive tiles of one side of a stage.
template <class T>
struct Panel {
  const T* data;
  int64_t tile_stride;  // numbers from one tile to the next
  int64_t pitch;        // slots from one block to the next
  int64_t size;         // features in a block
  // If positive, these are not tiles but rows that far apart, and the pitch counts numbers.
  int64_t row_stride = 0;
};

// Consecutive tiles, as a stage reads them.
template <class T>
struct Inputs {
  const T* data;
  int64_t stride;  // numbers from one tile to the next
  // If given, slot s is read from slot sources[s] and multiplied by that one's gain, if there are
  // any. It is zero where that is -1.
  const int32_t* sources = nullptr;
  const T* gains = nullptr;
};

template <class T>
struct TileKernels {
  int64_t lanes;
  // Feature f, times gains[f] if there are any, goes to slots[f]. Missing rows are zero, up to a
  // whole vector.
  void (*load)(const Rows& source, const int32_t* slots, const T* gains, T* tile);
  // Feature f is slots[f] plus bias[f]; the bias may be null.
  // `streaming` says that the whole result is too large to stay in any cache.
  void (*store)(const T* tile, const int32_t* slots, const T* bias, const Rows& target,
                bool streaming);
  // Copies that many slots of the first tile through its sources, and adds shifts[slot] if given.
  void (*gather)(const Inputs<T>& inputs, int64_t count, const T* shifts, int64_t rows, T* tile);
  // Each of those slots gets its value, or zero if there are no values.
  void (*fill)(const int32_t* slots, int64_t count, const T* values, T* tile);
  // Takes native weights.
  void (*apply)(const Pass& pass, const Part& part, int64_t rows, const T* input, T* output);
};

// For a few rows. Activations are row-major, with `stride` slots of one number to a row.
// Null `slots` stand for features in order.
template <class T>
struct RowKernels {
  void (*load)(const Rows& source, const int32_t* slots, const T* gains, int64_t stride, T* rows);
  void (*store)(const T* rows, const int32_t* slots, int64_t stride, const T* bias,
                const Rows& target);
  // Brings the inputs of those blocks into order, for a pass that has `slots`.
  void (*gather)(const Pass& pass, const Part& part, const T* row, T* ordered);
  // Takes inputs in order, and weights that are floats.
  void (*apply)(const Pass& pass, const Part& part, int64_t rows, int64_t stride, const T* input,
                T* output);
};

// What is added to the output in each slot. Slots past the last, which nobody wants, take its own.
template <class T>
struct Shifts {
  const T* values = nullptr;
  int64_t last = 0;
};

// Where a stage puts the results of its 8-bit weights, and what it needs for each of their rows.
template <class T>
struct IntegerOutputs {
  T* data;
  int64_t stride;  // numbers from one tile to the next
  Shifts<T> shifts;
  // Of the weights. The kernel fills them in as it goes unless `has_sums`, and may write a strip
  // past the last.
  T* sums;
  bool has_sums;
  int8_t* spare;  // integer_work_size(c) numbers
};

// For 8-bit weights; null where T is double.
template <class T>
struct IntegerKernels {
  // For each of the part's blocks and each tile, it writes rounded_size numbers.
  void (*round)(const Pass& pass, const Part& part, int64_t rows, const Inputs<T>& inputs,
                T* rounded);
  void (*apply_to_tiles)(const Pass& pass, const Part& part, int64_t rows, const T* rounded,
                         const IntegerOutputs<T>& outputs);
  // `work` has room for integer_work_size(c) numbers.
  void (*apply_to_row)(const Pass& pass, const Part& part, const T* input, void* work, T* output);
};

// Two vectors' levels, and their bytes in whole groups of 16.
static constexpr int64_t rounded_size(int64_t c, int64_t lanes) {
  return (4 + ((c + 15) / 16 * 8)) * lanes;
}

// A row of bytes, and a strip of weights.
static constexpr int64_t integer_work_size(int64_t c) {
  return (1 + RegisterUse::kTallest) * (c + 64) / 4;
}

template <class T>
struct GradientKernels {
  // sums[block][j][k] gains Σ_rows output[block][j]·input[block][k], or is set to it if `fresh`.
  // Rows of sums are `row_length` long: input.size rounded up to whole vectors, if it is at least
  // one. `pack` has room for those rows' tiles of input.size slots rounded up to two vectors.
  // The input may be rows, if its size is a vector or more.
  void (*weights)(const Panel<T>& output, const Panel<T>& input, int64_t blocks, int64_t rows,
                  bool fresh, int64_t row_length, T* pack, T* sums);
  // sums[f] gains the sum over the rows of slots[f], or is set to it if `fresh`.
  void (*bias)(const Panel<T>& output, const int32_t* slots, int64_t features, int64_t rows,
               bool fresh, T* sums);
};

// Copies of a factor in native numbers.
template <class T>
struct PackKernels {
  // The numbers from `begin` up to `end` go to the start of the target.
  void (*widen)(const void* source, Storage storage, int64_t begin, int64_t end, T* target);
  // Each b×c block becomes c×b.
  void (*transpose)(const void* source, Storage storage, int64_t b, int64_t c, const Part& part,
                    T* target);
  // The same for complex blocks, which are conjugated too.
  void (*adjoint)(const T* source, int64_t b, int64_t c, const Part& part, T* target);
};

template <class T>
struct Kernels {
  TileKernels<T> tile;
  RowKernels<T> row;
  IntegerKernels<T> integer;
  GradientKernels<T> gradient;
  PackKernels<T> pack;
};

}  // namespace torchbutterfly::cpu
