// Factorizes a matrix that can only be applied (after Li, Yang, Martin, Ho and Ying, 2015).
//
// One split cuts it into a grid of low-rank blocks. Products with random vectors on one group of
// columns give the range of every block there. Products of the adjoint with random vectors on one
// group of rows then give those blocks' coefficients. The caller takes the products, a step at a
// time, so only the split's two sides are ever held.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/linalg_svd.h>
#include <ATen/ops/randn.h>
#include <torch/library.h>

#include <cmath>

#include "factorize/balance.h"
#include "factorize/hierarchy.h"
#include "factorize/plain_mode.h"
#include "factorize/target.h"

namespace torchbutterfly {
namespace {

constexpr int64_t kMaxSketchedValues = int64_t{1} << 31;

// The split at `point` of a chain with no redundant pair. Past its last factor, the right side is
// the identity.
struct SketchedSplit {
  int64_t point;
  Pattern left, right;
  int64_t rank, row_groups, col_groups;  // the groups are those of one dense block of the product
  int64_t width;                         // the vectors in a forward step

  SketchedSplit(Patterns chain, int64_t point, int64_t oversampling)
      : point(point),
        left(product(chain.first(point))),
        right(point < std::ssize(chain) ? product(chain.subspan(point))
                                        : Pattern{left.a * left.c, 1, 1, left.d}),
        rank(torchbutterfly::rank(left, right)),
        row_groups(left.d / right.d),
        col_groups(right.a / left.a),
        width(std::min((2 * rank) + oversampling, right.c)) {}

  // Narrow blocks are read whole, and need no adjoint.
  bool reads_blocks() const { return width == right.c; }
  // A row group with one block is probed by that block's own range, which gives its projection.
  int64_t adjoint_width() const { return col_groups == 1 ? rank : std::min(width, left.b); }
  int64_t forward_steps() const { return left.a * right.d * col_groups; }
  int64_t adjoint_steps() const { return reads_blocks() ? 0 : left.a * right.d * row_groups; }
};

// The split with the fewest groups for its rank. Both the products and the memory follow that.
SketchedSplit cheapest_split(at::IntArrayRef patterns, int64_t oversampling) {
  TORCH_CHECK_VALUE(oversampling >= 0 && oversampling <= kMaxFeatures,
                    "oversampling counts vectors: give one from 0 to ", kMaxFeatures, ", got ",
                    oversampling);
  const Architecture chain = remove_redundancy(unflatten_patterns(patterns)).chain;
  TORCH_CHECK_VALUE(is_chainable(chain), "a sketch needs a chainable architecture");
  const auto cost = [&](const SketchedSplit& split) {
    return (split.col_groups + split.row_groups) * ((2 * split.rank) + oversampling);
  };
  SketchedSplit best(chain, 1, oversampling);
  for (int64_t point = 2; point < std::ssize(chain); ++point) {
    const SketchedSplit split(chain, point, oversampling);
    if (cost(split) < cost(best)) best = split;
  }
  return best;
}

// The blocks of one group of rows or columns, and their part of each tall matrix.
class SketchStep {
 public:
  SketchStep(const at::Tensor& left, const at::Tensor& right, at::IntArrayRef patterns,
             int64_t oversampling, int64_t step)
      : split_(cheapest_split(patterns, oversampling)),
        step_(step),
        is_forward_(step < split_.forward_steps()) {
    TORCH_CHECK_VALUE(left.dim() == 4 && right.dim() == 4 && pattern_of(left) == split_.left &&
                          pattern_of(right) == split_.right && step >= 0 &&
                          step < split_.forward_steps() + split_.adjoint_steps(),
                      "the sides and the step must be those of start_sketch");
    const int64_t groups = is_forward_ ? split_.col_groups : split_.row_groups;
    const int64_t index = is_forward_ ? step : step - split_.forward_steps();
    group_ = index % groups;
    a_ = index / groups / split_.right.d;
    d_ = index / groups % split_.right.d;
    const int64_t across = is_forward_ ? 1 : 0;
    bases_ = left_blocks(left, split_.left, split_.right)[a_][d_].select(across, group_);
    coefficients_ = right_blocks(right, split_.left, split_.right)[a_][d_].select(across, group_);
  }

  at::Tensor probes() const {
    const at::Tensor own = own_probes();
    const at::Tensor all =
        own.new_zeros({is_forward_ ? split_.right.cols() : split_.left.rows(), own.size(1)});
    (is_forward_ ? by_col_group(all) : by_row_group(all))[group_].copy_(own);
    return all;
  }

  void absorb(const at::Tensor& products) const {
    if (is_forward_) {
      const auto [left, sizes, right] = at::linalg_svd(by_row_group(products), false);
      bases_.copy_(left.slice(2, 0, split_.rank));
      if (split_.reads_blocks()) {
        coefficients_.copy_(right.mul(sizes.unsqueeze(2)).slice(1, 0, split_.rank));
      }
      return;
    }
    // The least-squares solution of probesᴴ·basis·coefficients = probesᴴ·block.
    const auto [q, r] = at::linalg_qr(own_probes().mH().matmul(bases_));
    coefficients_.copy_(
        at::linalg_solve_triangular(r, by_col_group(products).matmul(q).mH(), /*upper=*/true));
  }

 private:
  at::Tensor own_probes() const {
    if (!is_forward_ && split_.col_groups == 1) return bases_[0];
    const int64_t length = is_forward_ ? split_.right.c : split_.left.b;
    const int64_t count = is_forward_ ? split_.width : split_.adjoint_width();
    if (count == length) return bases_.new_ones({count}).diag();
    return std::get<0>(at::linalg_qr(
        at::randn({length, count}, at::detail::createCPUGenerator(step_), bases_.options())));
  }

  at::Tensor by_row_group(const at::Tensor& tall) const {
    const Pattern& left = split_.left;
    return tall.unflatten(0, {left.a, left.b, -1, split_.right.d})[a_].select(2, d_).transpose(0,
                                                                                               1);
  }

  at::Tensor by_col_group(const at::Tensor& tall) const {
    const Pattern& right = split_.right;
    return tall.unflatten(0, {split_.left.a, -1, right.c, right.d})[a_].select(2, d_);
  }

  SketchedSplit split_;
  int64_t step_;
  bool is_forward_;
  int64_t group_ = 0, a_ = 0, d_ = 0;
  at::Tensor bases_, coefficients_;
};

// Returns the two sides, still empty, and the numbers of forward and of adjoint steps.
std::tuple<at::Tensor, at::Tensor, int64_t, int64_t> start_sketch(const at::Tensor& like,
                                                                  at::IntArrayRef patterns,
                                                                  int64_t oversampling) {
  const SketchedSplit split = cheapest_split(patterns, oversampling);
  const int64_t values = split.left.num_params() + split.right.num_params();
  TORCH_CHECK_VALUE(values <= kMaxSketchedValues,
                    "this operator is too large for that architecture: "
                    "its first split would hold ",
                    values, " values, and the limit is ", kMaxSketchedValues,
                    ". Take lower ranks, or a split nearer the middle");
  return {new_factor(split.left, like), new_factor(split.right, like), split.forward_steps(),
          split.adjoint_steps()};
}

at::Tensor sketch_probes(const at::Tensor& left, const at::Tensor& right, at::IntArrayRef patterns,
                         int64_t oversampling, int64_t step) {
  const PlainMode plain_mode;
  return SketchStep(left, right, patterns, oversampling, step).probes();
}

void absorb_sketch(const at::Tensor& left, const at::Tensor& right, at::IntArrayRef patterns,
                   int64_t oversampling, int64_t step, const at::Tensor& products) {
  const PlainMode plain_mode;
  SketchStep(left, right, patterns, oversampling, step).absorb(products);
}

std::vector<at::Tensor> finish_sketch(const at::Tensor& left, const at::Tensor& right,
                                      at::IntArrayRef patterns, int64_t oversampling,
                                      at::IntArrayRef order, bool orthonormalize) {
  const PlainMode plain_mode;
  const Architecture chain = unflatten_patterns(patterns);
  const SketchedSplit split = cheapest_split(patterns, oversampling);
  validate_order(order.vec(), std::ssize(chain));
  TORCH_CHECK_VALUE(left.dim() == 4 && right.dim() == 4 && pattern_of(left) == split.left &&
                        pattern_of(right) == split.right,
                    "the sides must be those of start_sketch");
  const int exponent = checked_exponent(right.flatten(0, 2), "the operator");
  right.mul_(std::ldexp(1.0, -exponent / 2)).mul_(std::ldexp(1.0, -exponent / 2));
  if (split.point == std::ssize(remove_redundancy(chain).chain)) {
    left.mul_(right.view({split.left.a, -1, split.left.d, 1}).permute({0, 2, 3, 1}));
  }
  std::vector<at::Tensor> factors =
      project_halves(left, right, split.point, chain, {order.vec(), orthonormalize});
  for (at::Tensor& factor : factors) {
    if (factor.is_same(left) || factor.is_same(right)) factor = factor.clone();
  }
  balance(factors, exponent);
  return factors;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def(
      "start_sketch(Tensor like, int[] patterns, int oversampling) -> (Tensor, Tensor, int, int)");
  library.def(
      "sketch_probes(Tensor left, Tensor right, int[] patterns, int oversampling, int step) "
      "-> Tensor");
  library.def(
      "absorb_sketch(Tensor(a!) left, Tensor(b!) right, int[] patterns, int oversampling, "
      "int step, Tensor products) -> ()");
  library.def(
      "finish_sketch(Tensor(a!) left, Tensor(b!) right, int[] patterns, int oversampling, "
      "int[] order, bool orthonormalize) -> Tensor[]");
  define_without_gradient(library, "start_sketch", start_sketch);
  define_without_gradient(library, "sketch_probes", sketch_probes);
  define_without_gradient(library, "absorb_sketch", absorb_sketch);
  define_without_gradient(library, "finish_sketch", finish_sketch);
}

}  // namespace torchbutterfly
