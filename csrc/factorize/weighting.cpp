#include "factorize/weighting.h"

#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/real.h>

#include <cmath>

#include "factorize/cholesky.h"

namespace torchbutterfly {
namespace {

// A covariance summed in float32 can have eigenvalues a little below zero. More than this share of
// the mean diagonal is no rounding error.
constexpr double kMaxDamping = 1e-2;

bool is_positive_definite(const at::Tensor& matrix) {
  if (matrix.dim() == 1) return matrix.gt(0).all().item<bool>();
  return try_cholesky(matrix).second.item<int>() == 0;
}

// S with S·Sᴴ equal to the diagonal blocks that meet the factor's inputs.
at::Tensor whitening(const at::Tensor& covariance, const Pattern& factor) {
  const auto [triangles, failed] =
      try_cholesky(diagonal_blocks(covariance, factor.a, factor.c, factor.d));
  TORCH_CHECK_VALUE(!failed.any().item<bool>(), "a block of a covariance is not positive definite");
  return triangles;
}

at::Tensor whiten(const at::Tensor& matrix, const at::Tensor& square_factor) {
  return torchbutterfly::multiply(matrix, {square_factor.mT()});
}

at::Tensor divided(const at::Tensor& factor, const at::Tensor& triangles) {
  return at::linalg_solve_triangular(triangles, factor, /*upper=*/false, /*left=*/false);
}

}  // namespace

at::Tensor prepare_covariance(const OptionalTensor& covariance, const Placement& placement,
                              const at::Tensor& matrix, const char* name) {
  if (!covariance || !covariance->defined()) return {};
  const int64_t count = placement.count;
  TORCH_CHECK_VALUE(
      covariance->sizes().equals({count, count}) || covariance->sizes().equals({count}), name,
      " has shape ", covariance->sizes(), " but must be [", count, ", ", count, "], or [", count,
      "] for a diagonal");
  TORCH_CHECK_TYPE(matrix.is_complex() || !covariance->is_complex(), name,
                   " is complex but A is real: pass its real part");
  const bool is_diagonal = covariance->dim() == 1;
  at::Tensor given = working_matrix(is_diagonal ? covariance->unsqueeze(1) : *covariance, name);
  given = scaled(given, std::ldexp(1.0, -checked_exponent(given, name)))
              .to(matrix.device(), matrix.scalar_type());

  const auto largest = given.abs().max().item<double>();
  if (largest == 0) return {};  // it tells nothing, so every direction counts alike
  const at::Tensor adjoint = is_diagonal ? given.conj() : given.mH();
  TORCH_CHECK_VALUE(given.sub(adjoint).abs().max().item<double>() <= 1e-2 * largest, name,
                    " is not symmetric: pass a covariance such as x.T @ x / len(x)");
  const auto diagonal_of = [&](const at::Tensor& x) { return is_diagonal ? x : x.diagonal(); };
  const auto mean = at::real(diagonal_of(given)).mean().item<double>();
  if (mean > 0) {
    const Placement one(std::nullopt, 1, 1, matrix.device(), name);
    at::Tensor result =
        place(given.add(adjoint).div_(2 * mean), placement, is_diagonal ? one : placement);
    if (is_diagonal) result = at::real(result).flatten();
    double damping = precision_of(matrix).is_double ? 1e-10 : 1e-6;
    diagonal_of(result).add_(damping);
    while (damping <= kMaxDamping) {
      if (!is_positive_definite(result)) {
        diagonal_of(result).add_(3 * damping);
        damping *= 4;
        continue;
      }
      diagonal_of(result).add_(damping);  // a margin for the factorizations of its blocks
      return result;
    }
  }
  C10_THROW_ERROR(
      ValueError,
      c10::str(name, " is not positive semi-definite: pass a covariance such as x.T @ x / len(x)"));
}

at::Tensor compensated(const at::Tensor& matrix, const Placement& cols,
                       const OptionalTensor& covariance, const char* name) {
  if (!cols.drops) return matrix;
  const Placement all(std::nullopt, cols.count, cols.count, matrix.device(), name);
  const at::Tensor whole = prepare_covariance(covariance, all, matrix, name);
  if (!whole.defined() || whole.dim() == 1) return matrix;
  const at::Tensor kept = cols.kept();
  const at::Tensor dropped = cols.dropped();
  const at::Tensor of_kept = whole.index_select(0, kept);
  const at::Tensor triangle = try_cholesky(of_kept.index_select(1, kept)).first;
  const at::Tensor lost = of_kept.index_select(1, dropped).mm(matrix.index_select(1, dropped).mH());
  return matrix.index_add(1, kept, solved_by(triangle, lost).mH().resolve_conj());
}

at::Tensor diagonal_blocks(const at::Tensor& matrix, int64_t a, int64_t size, int64_t d) {
  return on_support(matrix, {a, size, size, d});
}

std::vector<at::Tensor> project_weighted(const at::Tensor& matrix, double scale, Patterns chain,
                                         const Method& method, const Weighting& weighting) {
  if (!weighting.input.defined() && !weighting.output.defined()) {
    return project(matrix, scale, chain, method);
  }
  // ‖E‖ is the Frobenius norm of Tᵀ·E·S, where S·Sᴴ = H and T·Tᴴ = Gᵀ.
  at::Tensor whitened = scaled(matrix, scale);
  at::Tensor s;
  at::Tensor t;
  if (weighting.output.defined()) {
    t = whitening(weighting.output.t(), chain.front().transposed());
    whitened = whiten(whitened.t(), t).t();
  }
  if (weighting.input.defined()) {
    s = whitening(weighting.input, chain.back());
    whitened = whiten(whitened, s);
  }
  std::vector<at::Tensor> factors = project(whitened, 1, chain, method);
  if (t.defined()) factors.front() = divided(factors.front().mT(), t).mT().contiguous();
  if (s.defined()) factors.back() = divided(factors.back(), s).contiguous();
  return factors;
}

}  // namespace torchbutterfly
