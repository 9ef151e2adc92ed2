// The error of a butterfly matrix, and the bounds that the theory gives for its architecture.
// In double precision, on the device of the matrix that is approximated.
#include "factorize/certificate.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/tensor.h>
#include <torch/library.h>

#include <cfloat>
#include <cmath>

#include "factorize/hierarchy.h"
#include "factorize/plain_mode.h"
#include "factorize/split.h"
#include "factorize/target.h"
#include "multiply/operands.h"
#include "support/interrupt.h"

namespace torchbutterfly {
namespace {

// Covers the rounding of a long sum of squares.
constexpr double kSumSlack = 1e-13;

OptionalTensor beside(const at::Tensor& matrix, const OptionalTensor& map) {
  return map && map->defined() ? OptionalTensor(map->to(matrix.device())) : std::nullopt;
}

// The squared norm of scale·matrix outside the support of the chain's product.
double squared_norm_outside(const at::Tensor& matrix, double scale, Patterns chain) {
  if (!is_chainable(chain)) return squared_norm(off_support(matrix, chain[0], chain[1]), scale);
  if (product(chain).blocks() == 1) return 0;
  const at::Tensor rest = matrix.clone();
  on_support(rest, product(chain)).zero_();
  return squared_norm(rest, scale);
}

// The squared error of each two-factor problem, or of the one-factor problem at depth 1.
std::vector<SquaredNorm> split_errors(const at::Tensor& matrix, double scale, Patterns chain) {
  if (!is_chainable(chain) && chain.size() > 2) {
    const Reduction reduction = remove_redundancy(chain);
    if (is_chainable(transposed(chain)) ||
        (reduction.chain.size() > 2 && !is_chainable(reduction.chain))) {
      std::vector<SquaredNorm> errors = split_errors(matrix.t(), scale, transposed(chain));
      std::ranges::reverse(errors);
      return errors;
    }
    // A split that merging removes is never solved: it counts as what lies outside the support.
    const std::vector<SquaredNorm> kept = split_errors(matrix, scale, reduction.chain);
    const double outside = squared_norm_outside(matrix, scale, reduction.chain);
    std::vector<SquaredNorm> errors(chain.size() - 1, SquaredNorm::exactly(outside));
    for (size_t i = 0; i < reduction.splits.size(); ++i) errors[reduction.splits[i] - 1] = kept[i];
    return errors;
  }
  const double outside = squared_norm_outside(matrix, scale, chain);
  std::vector<SquaredNorm> errors(std::max<size_t>(1, chain.size() - 1),
                                  SquaredNorm::exactly(outside));
  for (size_t point = 1; point < chain.size(); ++point) {
    errors[point - 1] =
        errors[point - 1] + discarded_by_split(matrix, scale, product(chain.first(point)),
                                               product(chain.subspan(point)));
  }
  return errors;
}

// Returns a scale and, for scale·matrix, its norm, the lower bound, the upper bound and each
// split's error: the plain norm may be beyond the range of a double. Returns nothing beyond the
// guarantee.
at::Tensor bounds(const at::Tensor& matrix, at::IntArrayRef patterns, at::IntArrayRef order,
                  const OptionalTensor& rows, const OptionalTensor& cols) {
  const PlainMode plain_mode;
  const Architecture chain = unflatten_patterns(patterns);
  validate_order(order.vec(), std::ssize(chain));
  const at::Tensor given = where_float64_is(matrix);
  const Target target(given, chain, beside(given, rows), beside(given, cols));
  const double norm = std::sqrt(squared_norm(target.given, target.scale()));
  if (!has_guarantee(chain)) return at::empty({0}, at::kDouble);

  std::vector<double> figures{target.scale(), norm, 0, 0};
  double sum = 0;
  double sum_of_squares = 0;
  const SquaredNorm dropped = SquaredNorm::exactly(target.squared_norm_dropped());
  for (const SquaredNorm& split : split_errors(target.matrix, target.scale(), chain)) {
    const SquaredNorm error = split + dropped;
    figures[2] = std::max(figures[2], std::sqrt(error.at_least) * (1 - kSumSlack));
    sum += std::sqrt(error.at_most);
    sum_of_squares += error.at_most;
    if (chain.size() > 1) figures.push_back(std::sqrt(error.estimate));
  }
  figures[3] =
      (is_monotone(order.vec()) ? std::sqrt(sum_of_squares) : sum) +
      (rounding_allowance(matrix.scalar_type()) * static_cast<double>(chain.size()) * norm);
  return at::tensor(figures, at::kDouble);
}

}  // namespace

double rounding_allowance(at::ScalarType dtype) {
  switch (c10::toRealValueType(dtype)) {
    case at::kDouble:
      return 1e-13;
    case at::kFloat:
      return 4 * FLT_EPSILON;
    case at::kHalf:
      return 0x1p-10;
    default:
      return 0x1p-7;
  }
}

at::Tensor distance(const at::Tensor& matrix, at::TensorList blocks, const OptionalTensor& rows,
                    const OptionalTensor& cols) {
  const PlainMode plain_mode;
  const at::Tensor given = working_matrix(where_float64_is(matrix), "A");
  const int64_t columns_at_once = given.is_cpu() ? 256 : 4096;
  const Architecture chain = architecture_of(blocks);
  const int64_t m = mapped_size(rows, chain.front().rows(), blocks[0].device(), "rows");
  const int64_t n = mapped_size(cols, chain.back().cols(), blocks[0].device(), "cols");
  TORCH_CHECK_VALUE(given.sizes().equals({m, n}), "A has shape ", given.sizes(),
                    " but B has shape [", m, ", ", n, "]: they must be equal");
  const double scale = std::ldexp(1.0, -checked_exponent(given, "A"));

  const at::ScalarType dtype = wide_dtype(given.is_complex() ? given : blocks[0]);
  std::vector<at::Tensor> factors;
  for (const at::Tensor& factor : blocks) {
    factors.push_back(factor.detach().to(given.device()).to(dtype).resolve_conj().contiguous());
    checked_exponent(factors.back().flatten(0, 2), "every factor of B");
  }
  double squared_error = 0;
  for (int64_t first = 0; first < n; first += columns_at_once) {
    check_interrupt();
    const at::Tensor part = given.slice(1, first, first + columns_at_once).t();
    const at::Tensor unit_vectors = factors[0].new_zeros({part.size(0), n});
    unit_vectors.diagonal(first).fill_(std::sqrt(scale));
    const at::Tensor columns =
        multiply(unit_vectors, factors, {}, beside(given, rows), beside(given, cols));
    squared_error += squared_norm(columns.sub_(part, std::sqrt(scale)), std::sqrt(scale));
  }
  return at::tensor({std::sqrt(squared_error), std::sqrt(squared_norm(given, scale)), scale},
                    at::kDouble);
}

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def(
      "bounds(Tensor matrix, int[] patterns, int[] order, Tensor? rows=None, Tensor? cols=None) "
      "-> Tensor");
  library.def(
      "distance(Tensor matrix, Tensor[] blocks, Tensor? rows=None, Tensor? cols=None) -> Tensor");
  define_without_gradient(library, "bounds", bounds);
  define_without_gradient(library, "distance", distance);
}

}  // namespace torchbutterfly
