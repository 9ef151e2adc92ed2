#include "calibrate/covariance.h"

#include <ATen/ops/linalg_eigvalsh.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/linalg_svd.h>
#include <torch/library.h>

#include "factorize/cholesky.h"
#include "factorize/plain_mode.h"
#include "multiply/dense.h"

namespace torchbutterfly {

at::Tensor cholesky_factor(const at::Tensor& covariance) {
  constexpr int kTries = 8;
  at::Tensor damped = covariance;
  double damping = 1e-6;
  for (int attempt = 0; attempt < kTries; ++attempt, damping *= 10) {
    const auto [triangle, failed] = try_cholesky(damped);
    if (!failed.any().item<bool>()) return triangle;
    const at::Tensor mean = covariance.diagonal(0, -2, -1).abs().mean(-1, true);
    damped = covariance.clone();
    damped.diagonal(0, -2, -1).add_(mean.clamp_min(1e-30), damping);
  }
  C10_THROW_ERROR(ValueError, "a covariance is not positive semi-definite, or not finite");
}

at::Tensor whiten_rows(const at::Tensor& matrix, const at::Tensor& covariance) {
  if (covariance.dim() == 1) return matrix.mul(covariance.sqrt().unsqueeze(1));
  return dense_product(cholesky_factor(covariance).t(), matrix);
}

namespace {

// Adds rowsᵀ·rows to the lower triangle, by bands: that skips nearly half the work. What it leaves
// above the diagonal means nothing.
void add_gram(const at::Tensor& gram, const at::Tensor& rows) {
  const PlainMode plain_mode;
  const int64_t size = gram.size(0);
  const int64_t band = std::max<int64_t>(192, size / 8);
  // Our kernel reads along the sum, so one copy here spares one for each band.
  const at::Tensor features = suits_kernel(rows) ? rows.t().contiguous() : rows.t();
  for (int64_t first = 0; first < size; first += band) {
    check_interrupt();
    add_product(gram.slice(0, first).slice(1, first, first + band), features.slice(0, first),
                features.slice(0, first, first + band).t());
  }
}

// The matrix that best predicts y from x, given the covariance of x and that of y with x.
at::Tensor regression(const at::Tensor& covariance, const at::Tensor& cross_covariance) {
  const PlainMode plain_mode;
  return solved_by(cholesky_factor(covariance), cross_covariance.t()).t().contiguous();
}

// The squared singular values in the norm tr(G·E·H·Eᵀ), largest first.
at::Tensor weighted_spectrum(const at::Tensor& matrix, const at::Tensor& output_cov,
                             const at::Tensor& input_cov) {
  const PlainMode plain_mode;
  at::Tensor whitened = whiten_rows(whiten_rows(matrix, output_cov).t(), input_cov);
  if (whitened.size(0) > whitened.size(1)) whitened = whitened.t();
  const at::Tensor scale = whitened.abs().max().clamp_min(1e-30);
  whitened = whitened.div(scale);
  const at::Tensor gram = dense_product(whitened, whitened.t());
  return interruptible(gram.is_cpu() ? gram.size(0) : 0,
                       [gram] { return at::linalg_eigvalsh(gram); })
      .flip(0)
      .clamp_min(0)
      .mul(scale.square());
}

// For a batch of products xᵀ·y, where x and y have these covariances: bases A and B with Aᵀ·B = I,
// in which the first r terms of (A·x)ᵀ·(B·y) are the best r. Also returns what each term is worth.
std::tuple<at::Tensor, at::Tensor, at::Tensor> paired_bases(const at::Tensor& x_cov,
                                                            const at::Tensor& y_cov) {
  const PlainMode plain_mode;
  const at::Tensor x_root = cholesky_factor(x_cov.to(at::kCPU, at::kDouble));
  const at::Tensor y_root = cholesky_factor(y_cov.to(at::kCPU, at::kDouble));
  const auto [u, values, v_transposed] = at::linalg_svd(x_root.mT().matmul(y_root));
  const auto basis = [](const at::Tensor& root, const at::Tensor& vectors) {
    return at::linalg_solve_triangular(root, vectors, /*upper=*/false, /*left=*/false);
  };
  const at::Tensor a = basis(x_root, u.mT());
  const at::Tensor b = basis(y_root, v_transposed).mul(values.unsqueeze(-1));
  // Each term's scale is free. Rows of equal length keep both sides near their own size.
  const at::Tensor balance = b.norm(2, -1, true).div(a.norm(2, -1, true)).sqrt();
  return {a.mul(balance).to(x_cov.options()), b.div(balance).to(x_cov.options()),
          values.square().to(x_cov.options())};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def("add_gram(Tensor(a!) gram, Tensor rows) -> ()");
  library.def("whiten_rows(Tensor matrix, Tensor covariance) -> Tensor");
  library.def("regression(Tensor covariance, Tensor cross_covariance) -> Tensor");
  library.def("weighted_spectrum(Tensor matrix, Tensor output_cov, Tensor input_cov) -> Tensor");
  library.def("paired_bases(Tensor x_cov, Tensor y_cov) -> (Tensor, Tensor, Tensor)");
  define_without_gradient(library, "add_gram", add_gram);
  define_without_gradient(library, "whiten_rows", whiten_rows);
  define_without_gradient(library, "regression", regression);
  define_without_gradient(library, "weighted_spectrum", weighted_spectrum);
  define_without_gradient(library, "paired_bases", paired_bases);
}

}  // namespace torchbutterfly
