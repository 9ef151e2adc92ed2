// Groups rows and columns at once, so that the blocks where the groups meet have a low rank.
// After Zheng, Puy, Riccietti, Pérez and Gribonval (2023), arXiv 2307.00820.
#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>

namespace torchbutterfly {

struct GridShape {
  int64_t units_per_group, column_groups, rank;
};

// Orders that list the items one group after another.
struct Grid {
  at::Tensor units;    // (units)
  at::Tensor columns;  // (matrices, columns)
};

// `values` is (matrices, units, rows of a unit, columns), in double precision. The rows of a unit
// stay together. The matrices share one grouping of the units, and each groups its own columns.
Grid find_grid(const at::Tensor& values, const GridShape& shape, const at::Generator& generator);

}  // namespace torchbutterfly
