// The order in which to drop a layer's inputs, after Optimal Brain Surgeon (Hassibi and Stork,
// 1993).
//
// With W whitened by the outputs' covariance and P the inverse of the inputs', dropping input j and
// refitting the others costs ‖W_j‖² / P_jj. The cheapest goes, and W and P change by rank one.
// Those changes are made one by one only among a few cheap candidates, and to the whole matrices a
// round at a time, which turns them into matrix products. Those stay on the matrix's device.
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/tensor.h>
#include <torch/library.h>

#include <limits>
#include <numeric>

#include "calibrate/covariance.h"
#include "factorize/cholesky.h"
#include "factorize/plain_mode.h"
#include "factorize/views.h"
#include "support/interrupt.h"

namespace torchbutterfly {
namespace {

constexpr int64_t kEliminationRounds = 32;
constexpr int64_t kCandidatesPerDrop = 3;

// Returns the places of the `count` candidates to drop, in order, and appends what each costs.
// Both matrices, Wᵀ·W and P, are on the candidates alone and are overwritten.
std::vector<int64_t> drop_one_by_one(const at::Tensor& gram, const at::Tensor& inverse,
                                     int64_t count, std::vector<double>& losses) {
  auto m = gram.accessor<double, 2>();
  auto p = inverse.accessor<double, 2>();
  std::vector<int64_t> left(gram.size(0));
  std::iota(left.begin(), left.end(), 0);
  const auto cost = [&](int64_t j) {
    return std::max(m[j][j], 0.0) / std::max(p[j][j], std::numeric_limits<double>::min());
  };
  std::vector<int64_t> dropped;
  std::vector<double> share(left.size());
  while (std::ssize(dropped) < count) {
    const auto cheapest = std::ranges::min_element(left, {}, cost);
    const int64_t j = *cheapest;
    left.erase(cheapest);
    dropped.push_back(j);
    losses.push_back(cost(j));
    for (const int64_t i : left) share[i] = p[j][i] / p[j][j];
    for (const int64_t i : left) {
      const double rest = m[j][i] - (share[i] * m[j][j]);
      for (const int64_t k : left) {
        m[i][k] -= (share[i] * m[j][k]) + (share[k] * rest);
        p[i][k] -= share[i] * p[j][k];
      }
    }
  }
  return dropped;
}

at::Tensor on_both_sides(const at::Tensor& matrix, const at::Tensor& indices) {
  return matrix.index_select(0, indices).index_select(1, indices);
}

// Returns the inputs, the first to go first, and what each adds to tr(G·E·H·Eᵀ).
std::tuple<at::Tensor, at::Tensor> elimination_order(const at::Tensor& matrix,
                                                     const at::Tensor& output_cov,
                                                     const at::Tensor& input_cov) {
  const PlainMode plain_mode;
  const auto wide = [](const at::Tensor& x) { return where_float64_is(x).to(at::kDouble); };
  at::Tensor columns = wide(whiten_rows(matrix, output_cov).t()).contiguous();
  at::Tensor inverse = inverse_from(cholesky_factor(wide(input_cov))).contiguous();
  at::Tensor remaining = at::arange(matrix.size(1), columns.options().dtype(at::kLong));
  const int64_t per_round = std::max<int64_t>(8, matrix.size(1) / kEliminationRounds);
  std::vector<at::Tensor> order;
  std::vector<double> losses;
  while (remaining.numel() > 0) {
    check_interrupt();
    const at::Tensor costs = columns.square().sum(1).div(inverse.diagonal());
    const at::Tensor candidates =
        costs.argsort(/*stable=*/true, 0, false).slice(0, 0, kCandidatesPerDrop * per_round);
    const at::Tensor few = columns.index_select(0, candidates);
    const std::vector<int64_t> places =
        drop_one_by_one(few.mm(few.t()).cpu(), on_both_sides(inverse, candidates).cpu(),
                        std::min(per_round, remaining.numel()), losses);
    const at::Tensor dropped =
        candidates.index_select(0, at::tensor(places, at::kLong).to(columns.device()));
    const at::Tensor kept = remaining.new_zeros(remaining.sizes())
                                .index_fill_(0, dropped, 1)
                                .argsort(/*stable=*/true, 0, false)
                                .slice(0, 0, -dropped.numel());

    const at::Tensor triangle = cholesky_factor(on_both_sides(inverse, dropped));
    const auto solved = [&](const at::Tensor& rows) {
      return at::linalg_solve_triangular(triangle, rows, /*upper=*/false);
    };
    const at::Tensor shares = solved(inverse.index_select(0, dropped).index_select(1, kept));
    const at::Tensor lost = solved(columns.index_select(0, dropped));
    columns = columns.index_select(0, kept).addmm_(shares.t(), lost, 1, -1);
    inverse = on_both_sides(inverse, kept).addmm_(shares.t(), shares, 1, -1);
    order.push_back(remaining.index_select(0, dropped));
    remaining = remaining.index_select(0, kept);
  }
  return {at::cat(order).to(matrix.device()), at::tensor(losses, at::kDouble).to(matrix.options())};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def(
      "elimination_order(Tensor matrix, Tensor output_cov, Tensor input_cov) -> (Tensor, Tensor)");
  define_without_gradient(library, "elimination_order", elimination_order);
}

}  // namespace torchbutterfly
