// Best low-rank approximations of a batch of blocks: tensors of four batch dimensions and two more.
// `scale` multiplies the blocks as they are read, and should bring their largest entry near 1.
#pragma once

#include "factorize/views.h"

namespace torchbutterfly {

enum class Side : std::uint8_t { left, right };

// Fills left·right ≈ scale·blocks at the rank that their shapes give.
// Returns the side that is orthonormal, provided that the rank is within the blocks' size.
Side truncated_svd(const at::Tensor& blocks, double scale, const at::Tensor& left,
                   const at::Tensor& right);

// A squared Frobenius norm: the best estimate, and the range in which it certainly lies.
struct SquaredNorm {
  double estimate = 0, at_least = 0, at_most = 0;

  static SquaredNorm exactly(double value) { return {value, value, value}; }

  SquaredNorm operator+(const SquaredNorm& other) const {
    return {estimate + other.estimate, at_least + other.at_least, at_most + other.at_most};
  }
};

// What the best approximation of that rank leaves out of scale·blocks.
// The range also holds what truncated_svd leaves out, but for the rounding of its factors.
SquaredNorm discarded_by_truncation(const at::Tensor& blocks, double scale, int64_t rank);

}  // namespace torchbutterfly
