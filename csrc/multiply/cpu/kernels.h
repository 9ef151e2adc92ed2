// The hot loops of the multiply, as tables of functions on pointers and sizes.
// docs/kernel.md gives the design and the micro-kernel's contract.
//
// T is the type that sums are taken in. A tile holds up to 2·lanes rows of activations,
// feature-major: its slot s is the 2·lanes numbers from s·2·lanes on.
#pragma once

#include <cstdint>

namespace torchbutterfly::cpu {

// How a tensor's numbers are stored: as T itself, or as 16-bit floats when T is float.
enum class Storage : std::uint8_t { native, bfloat16, float16 };

// A strided matrix in a tensor's memory, one activation a row. Strides count stored numbers.
struct Rows {
  void* data;
  Storage storage;
  int64_t count, features, row_stride, feature_stride;
};

// A stage of a plan together with its weights, which are [blocks][b][c]. If they are complex, c
// counts real numbers, and each of the b outputs takes two slots.
struct Pass {
  const void* weights;
  Storage storage;
  bool is_complex;
  int64_t b, c, pitch;
  const int32_t* slots;  // as in Stage; null if that is empty
  // For a pair of 2×2 factors, whose input is its output, and null otherwise.
  const void* second_weights;
  const int32_t* quartets;
  // Of the blocks·b rows of weights, the one that `weights` points to. Only a widened piece skips
  // any.
  int64_t first_row = 0;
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
};

// Tiles that a gradient sums in registers before it touches memory.
inline constexpr int64_t kPanelTiles = 4;

template <class T>
struct TileKernels {
  int64_t lanes;
  // Feature f goes to slots[f]. Missing rows are zero, up to a whole vector.
  void (*load)(const Rows& source, const int32_t* slots, T* tile);
  // Feature f is slots[f] plus bias[f]; the bias may be null.
  // `streaming` says that the whole result is too large to stay in any cache.
  void (*store)(const T* tile, const int32_t* slots, const T* bias, const Rows& target,
                bool streaming);
  // Takes native weights.
  void (*apply)(const Pass& pass, const Part& part, int64_t rows, const T* input, T* output);
};

// For a few rows. Activations are row-major, with `stride` slots of one number to a row.
template <class T>
struct RowKernels {
  void (*load)(const Rows& source, const int32_t* slots, int64_t stride, T* rows);
  void (*store)(const T* rows, const int32_t* slots, int64_t stride, const T* bias,
                const Rows& target);
  // `work` is as large as `input`, and the caller's own.
  void (*apply)(const Pass& pass, const Part& part, int64_t rows, int64_t stride, const T* input,
                T* work, T* output);
};

template <class T>
struct GradientKernels {
  // sums[block][j][k] gains Σ_rows output[block][j]·input[block][k], or is set to it if `fresh`.
  // Rows of sums are `row_length` long: input.size rounded up to whole vectors, if it is at least
  // one. `pack` has room for kPanelTiles tiles of input.size slots rounded up to two vectors.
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
  GradientKernels<T> gradient;
  PackKernels<T> pack;
};

}  // namespace torchbutterfly::cpu
