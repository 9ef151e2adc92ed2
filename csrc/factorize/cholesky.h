// Cholesky factors, and what follows from them, in calls that Ctrl-C can leave behind.
#pragma once

#include <ATen/ops/cholesky_inverse.h>
#include <ATen/ops/cholesky_solve.h>
#include <ATen/ops/eye.h>
#include <ATen/ops/linalg_cholesky_ex.h>
#include <ATen/ops/linalg_solve_triangular.h>

#include <cmath>

#include "factorize/interruptible.h"

namespace torchbutterfly {

// For `work` that costs about `columns` products with each of these square matrices.
template <class Work>
auto on_squares(const at::Tensor& squares, int64_t columns, Work work) {
  // It takes as long as the eigenvalues of a matrix of this many rows.
  const double rows = std::cbrt(static_cast<double>(squares.numel() * columns)) / 3;
  return interruptible(squares.is_cpu() ? static_cast<int64_t>(rows) : 0, std::move(work));
}

// A result from another thread is an inference tensor, which its user could not write to.
inline at::Tensor writable(const at::Tensor& result) {
  return result.is_inference() ? result.clone() : result;
}

// The lower triangles, and for each matrix a number that is not zero if it has none.
inline std::pair<at::Tensor, at::Tensor> try_cholesky(const at::Tensor& matrices) {
  const auto [triangles, failed] = on_squares(
      matrices, matrices.size(-1), [matrices] { return at::linalg_cholesky_ex(matrices); });
  return {writable(triangles), failed};
}

inline at::Tensor solved_by(const at::Tensor& triangle, const at::Tensor& columns) {
  return writable(on_squares(triangle, 6 * columns.size(-1),
                             [=] { return at::cholesky_solve(columns, triangle); }));
}

inline at::Tensor inverse_from(const at::Tensor& triangles) {
  if (!triangles.is_cpu()) {  // cholesky_inverse would wait for the device, to check its result
    const at::Tensor identity = at::eye(triangles.size(-1), triangles.options());
    const at::Tensor root = at::linalg_solve_triangular(triangles, identity, /*upper=*/false);
    return root.mH().matmul(root);
  }
  return writable(on_squares(triangles, 2 * triangles.size(-1),
                             [triangles] { return at::cholesky_inverse(triangles); }));
}

}  // namespace torchbutterfly
