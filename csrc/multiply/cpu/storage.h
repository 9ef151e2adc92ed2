// One record for each way to store a factor: its size, its cost and its kernels. The code that
// plans and runs a product asks the record, so a new storage needs a new one and its kernels.
#pragma once

#include <array>

#include "multiply/cpu/kernels.h"

namespace torchbutterfly::cpu {

// Rough cycle counts, for a core that starts two vector FMAs a cycle.
struct Cycles {
  int64_t per_row = 0;      // one row by dot products
  int64_t per_vector = 0;   // `lanes` rows in a tile
  int64_t per_quarter = 0;  // what each idle quarter of a vector saves of that
};

template <class T>
struct Tiles {
  T* data;
  int64_t stride;  // numbers from one tile to the next
};

// A stage on consecutive tiles, and where it writes.
template <class T>
struct TileTask {
  const Kernels<T>& kernels;
  Pass pass;
  int64_t rows;
  Tiles<T> output;
  // For quantized weights, as in IntegerOutputs.
  T* sums = nullptr;
  bool has_sums = false;
  Shifts<T> shifts = {};

  // Without the blocks before that one.
  TileTask from_block(int64_t block) const;
};

template <class T>
struct StorageRecord {
  int64_t bytes;  // of one number
  // Tiles meet a copy of the weights in T, which is made by pieces or once for the call.
  bool is_widened;
  // Each row of weights has a scale and a sum. The kernels round their inputs, apply the index
  // maps and add the bias themselves.
  bool is_quantized;

  // Of `outputs` rows of c weights.
  Cycles (*cycles)(int64_t outputs, int64_t c, int64_t lanes);

  // The inputs are in order, and each row is `stride` numbers after the last.
  void (*apply_to_rows)(const Kernels<T>& kernels, const Pass& pass, const Part& part, int64_t rows,
                        int64_t stride, const T* input, T* output);
  // `prepared` is null, or what `prepare` made of these inputs.
  void (*apply_to_tiles)(const TileTask<T>& task, const Part& part, const Inputs<T>& inputs,
                         T* prepared);
  // Does once what several parts of a stage would each do to its inputs.
  void (*prepare)(const TileTask<T>& task, const Inputs<T>& inputs, T* prepared);
  int64_t (*prepared_size)(const TileTask<T>& task);
};

template <class T>
struct StorageRecords {
  static const std::array<StorageRecord<T>, 4> all;  // in the order of Storage
};
extern template struct StorageRecords<float>;
extern template struct StorageRecords<double>;

// Only the size and the kernels depend on T.
template <class T = float>
const StorageRecord<T>& record_of(Storage storage) {
  return StorageRecords<T>::all[static_cast<size_t>(storage)];
}

}  // namespace torchbutterfly::cpu
