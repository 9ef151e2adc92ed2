// The hierarchical algorithm of Le, Zheng, Riccietti and Gribonval, "Butterfly factorization with
// error guarantees" (SIAM J. Matrix Anal. Appl., 2025).
#pragma once

#include "architecture/order.h"
#include "factorize/views.h"

namespace torchbutterfly {

struct Method {
  Order order;
  bool orthonormalize;
};

// Whether project() takes it: once redundant pairs are merged, it or its transpose is chainable,
// or at most two factors are left.
bool has_guarantee(Patterns chain);

// Factors of exactly these patterns whose product approximates scale·matrix.
std::vector<at::Tensor> project(const at::Tensor& matrix, double scale, Patterns chain,
                                const Method& method);

// The same, once the first split is made: `left` and `right` are its two sides, and are used up.
// Without its redundant pairs the chain is chainable, and `point` is a split point of that.
std::vector<at::Tensor> project_halves(const at::Tensor& left, const at::Tensor& right,
                                       int64_t point, Patterns chain, const Method& method);

}  // namespace torchbutterfly
