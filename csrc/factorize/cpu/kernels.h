// Truncated SVD of many small blocks, on pointers and sizes. docs/factorization.md has the method.
#pragma once

#include <cstdint>

namespace torchbutterfly::cpu {

// A four-dimensional batch of strided matrices. Strides count entries, complex or real.
struct Blocks {
  void* data;
  int64_t batch_sizes[4], batch_strides[4];
  int64_t rows, cols, row_stride, col_stride;
};

struct Precision {
  bool is_double, is_complex;
};

// Where matrix `index` of the batch starts.
static constexpr int64_t offset_of(const Blocks& blocks, int64_t index) {
  int64_t offset = 0;
  for (int dim = 3; dim >= 0 && index > 0; --dim) {
    if (blocks.batch_sizes[dim] == 1) continue;
    offset += (index % blocks.batch_sizes[dim]) * blocks.batch_strides[dim];
    index /= blocks.batch_sizes[dim];
  }
  return offset;
}

// A Gram matrix in double precision resolves float32 data completely. For float64 data it is good
// enough only if the last kept value or the discarded part is not tiny. Both are shares of the
// block's squared norm.
inline constexpr double kResolvedEigenvalue = 1e-3;
inline constexpr double kResolvedTail = 1e-4;

// scale·source ≈ basis·coefficients, for blocks with rank < rows <= cols.
struct Truncation {
  Precision precision;
  Blocks source;
  double scale;
  int64_t rank;
  // Orthonormal columns, and the projection on them. Null data asks for the figures alone.
  Blocks basis, coefficients;
  // For each block: its squared norm, the squared error of the optimum, and whether the basis
  // passed its check. A block that did not must be done again by other means.
  double* squared_norms;
  double* discarded;
  bool* verified;
};

struct SvdKernels {
  // Blocks that are solved side by side.
  int64_t (*group_size)(const Truncation& job);
  int64_t (*scratch_doubles)(const Truncation& job);
  // Takes one group, or what is left of the batch.
  void (*truncate)(const Truncation& job, int64_t first, int64_t count, double* scratch);
  // The largest magnitude among contiguous real numbers; not finite if any of them is not.
  double (*largest)(const void* data, bool is_double, int64_t count);
  // The sum of the squares of scale times each of them.
  double (*sum_of_squares)(const void* data, bool is_double, int64_t count, double scale);
};

}  // namespace torchbutterfly::cpu
