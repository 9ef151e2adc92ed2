// Factorization as LibTorch programs call it. Factors are (a, d, b, c) tensors, leftmost first.
#pragma once

#include "architecture/architecture.h"
#include "architecture/order.h"
#include "multiply/multiply.h"

namespace torchbutterfly {

struct FactorizeOptions {
  Order order;  // empty for left to right
  bool orthonormalize = true;
  OptionalTensor input_cov, output_cov;
  int64_t refine = 0;
  OptionalTensor rows, cols;
};

// Balanced factors whose product, at [rows][:, cols], approximates the matrix.
// A smaller matrix without a map stands in the product's top left corner.
std::vector<at::Tensor> factorize(const at::Tensor& matrix, Patterns chain,
                                  const FactorizeOptions& options = {});

}  // namespace torchbutterfly
