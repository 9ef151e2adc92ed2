#include "factorize/factorize.h"

#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/isfinite.h>
#include <torch/library.h>

#include <cmath>
#include <utility>

#include "architecture/families.h"
#include "factorize/balance.h"
#include "factorize/plain_mode.h"
#include "factorize/refine.h"
#include "factorize/start.h"
#include "multiply/operands.h"

namespace torchbutterfly {
namespace {

// Takes a diagonal covariance out of the weighting, and returns its roots. Undefined for any other.
at::Tensor take_roots(at::Tensor& covariance) {
  if (!covariance.defined() || covariance.dim() != 1) return {};
  return std::exchange(covariance, {}).sqrt();
}

// The values for the chain's rows, in the shape that meets its first factor.
at::Tensor on_rows(const at::Tensor& values, const Pattern& first) {
  return values.view({first.a, first.b, first.d, 1}).transpose(1, 2);
}

std::vector<at::Tensor> factorize_operator(const at::Tensor& matrix, at::IntArrayRef patterns,
                                           at::IntArrayRef order, bool orthonormalize,
                                           const OptionalTensor& input_cov,
                                           const OptionalTensor& output_cov, int64_t sweeps,
                                           const OptionalTensor& rows, const OptionalTensor& cols) {
  const PlainMode plain_mode;
  if (!has_float64(matrix.device())) {
    std::vector<at::Tensor> factors =
        factorize_operator(matrix.cpu(), patterns, order, orthonormalize, on_cpu(input_cov),
                           on_cpu(output_cov), sweeps, on_cpu(rows), on_cpu(cols));
    for (at::Tensor& factor : factors) factor = factor.to(matrix.device());
    return factors;
  }
  const Architecture chain = unflatten_patterns(patterns);
  const Method method{order.vec(), orthonormalize};
  validate_order(method.order, std::ssize(chain));
  TORCH_CHECK_VALUE(sweeps >= 0, "refine counts sweeps and must not be negative, got ", sweeps);
  const bool guaranteed = has_guarantee(chain);
  TORCH_CHECK_VALUE(guaranteed || sweeps > 0 || is_shared_bases(chain),
                    "this architecture is beyond the guarantee: ", why_not_chainable(chain),
                    ", and its transpose is not chainable either. Pass refine=20, say, to fit it "
                    "with no bound, or take a chainable one such as Architecture.from_factors");
  if (sweeps > 0) check_refinable(chain);

  Target target(matrix, chain, rows, cols);
  if (target.rows.drops || target.cols.drops) {
    const at::Tensor right = compensated(target.given, target.cols, input_cov, "input_cov");
    const at::Tensor both = compensated(right.mH(), target.rows, output_cov, "output_cov").mH();
    target = Target(both.contiguous(), chain, rows, cols);
  }
  Weighting weighting{prepare_covariance(output_cov, target.rows, target.matrix, "output_cov"),
                      prepare_covariance(input_cov, target.cols, target.matrix, "input_cov")};
  // A diagonal only scales rows or columns, which the end factors undo exactly.
  const at::Tensor row_roots = take_roots(weighting.output);
  const at::Tensor col_roots = take_roots(weighting.input);
  at::Tensor aim = target.matrix;
  double scale = target.scale();
  if (row_roots.defined()) aim = scaled(aim, std::exchange(scale, 1)).mul(row_roots.unsqueeze(1));
  if (col_roots.defined()) aim = scaled(aim, std::exchange(scale, 1)).mul(col_roots);
  const auto start = guaranteed ? project_weighted : starting_point;
  std::vector<at::Tensor> factors = start(aim, scale, chain, method, weighting);
  if (sweeps > 0) {
    factors = refine(scaled(aim, scale), factors, weighting, sweeps, matrix.scalar_type());
  }
  if (row_roots.defined()) factors.front() = factors.front().div(on_rows(row_roots, chain.front()));
  if (col_roots.defined()) {
    factors.back() = factors.back().div(on_rows(col_roots, chain.back().transposed()).mT());
  }
  balance(factors, target.exponent);
  for (at::Tensor& factor : factors) {
    const bool narrowed = factor.scalar_type() != matrix.scalar_type();
    factor = factor.to(matrix.scalar_type()).contiguous();
    TORCH_CHECK_VALUE(!narrowed || at::isfinite(factor).all().item<bool>(), "the factors overflow ",
                      matrix.scalar_type(), ": factorize A.float() instead");
  }
  return factors;
}

}  // namespace

std::vector<at::Tensor> factorize(const at::Tensor& matrix, Patterns chain,
                                  const FactorizeOptions& options) {
  static const auto op = c10::Dispatcher::singleton()
                             .findSchemaOrThrow("torchbutterfly::factorize", "")
                             .typed<decltype(factorize_operator)>();
  validate(chain);
  std::vector<int64_t> sizes;
  for (const auto [a, b, c, d] : chain) sizes.insert(sizes.end(), {a, b, c, d});
  const Order order =
      options.order.empty() ? named_order("left_to_right", std::ssize(chain)) : options.order;
  return op.call(matrix, sizes, order, options.orthonormalize, options.input_cov,
                 options.output_cov, options.refine, options.rows, options.cols);
}

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def(
      "factorize(Tensor matrix, int[] patterns, int[] order, bool orthonormalize=True, "
      "Tensor? input_cov=None, Tensor? output_cov=None, int refine=0, Tensor? rows=None, "
      "Tensor? cols=None) -> Tensor[]");
  define_without_gradient(library, "factorize", factorize_operator);
}

}  // namespace torchbutterfly
