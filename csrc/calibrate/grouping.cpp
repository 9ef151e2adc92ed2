// Sorts a matrix's rows into equal groups that each lie near a subspace. A factor that has a block
// for each group then holds more of the matrix.
//
// It alternates between how well each group explains each row, and a balanced assignment. A row is
// scored in its own group as if it were left out, or it would never move.
#include <ATen/ops/arange.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/tensor.h>
#include <torch/library.h>

#include <span>

#include "factorize/cholesky.h"
#include "factorize/plain_mode.h"
#include "support/integers.h"
#include "support/interrupt.h"

namespace torchbutterfly {
namespace {

constexpr int64_t kGroupingRounds = 8;
// As a share of a row's mean square. It favours a group's leading directions, and makes every
// Gram matrix definite.
constexpr double kGroupingRidge = 0.5;

// As explained(), by a matrix that is square in the columns, for a group with more rows than those.
at::Tensor explained_by_columns(const at::Tensor& matrix, const at::Tensor& members) {
  const at::Tensor own = matrix.index_select(0, members);
  const at::Tensor squares = matrix.square().sum(1);
  const at::Tensor ridge =
      squares.index_select(0, members).mean().clamp_min(1e-20).mul(kGroupingRidge);
  const at::Tensor gram = own.t().mm(own);
  gram.diagonal().add_(ridge);
  const at::Tensor leverages =
      at::linalg_solve_triangular(try_cholesky(gram).first, matrix.t(), /*upper=*/false)
          .square()
          .sum(0);
  const at::Tensor of_members = leverages.index_select(0, members);
  leverages.index_copy_(0, members, of_members.div(of_members.neg().add(1).clamp_min(1e-6)));
  return squares.sub(leverages.mul(ridge));
}

// How much of each row's square a ridge regression on the members accounts for.
at::Tensor explained(const at::Tensor& matrix, const at::Tensor& members) {
  if (members.numel() == 0) return matrix.new_zeros({matrix.size(0)});
  if (members.numel() > matrix.size(1)) return explained_by_columns(matrix, members);
  const at::Tensor products = matrix.index_select(0, members).mm(matrix.t());
  const at::Tensor gram = products.index_select(1, members);
  gram.diagonal().add_(gram.diagonal().mean().clamp_min(1e-20), kGroupingRidge);
  const at::Tensor triangle = try_cholesky(gram).first;
  const at::Tensor left_out = gram.diagonal().sub(inverse_from(triangle).diagonal().reciprocal());
  return at::linalg_solve_triangular(triangle, products, /*upper=*/false)
      .square()
      .sum(0)
      .index_copy_(0, members, left_out);
}

// Each row's place, on the CPU. The strongest preferences are met first, while their groups have
// room.
at::Tensor assigned(const at::Tensor& scores, int64_t room) {
  const int64_t groups = scores.size(1);
  const at::Tensor scaled = scores.div(scores.sum(1, true).clamp_min(1e-30).sqrt());
  const at::Tensor order =
      scaled.sub(scaled.mean(1, true)).flatten().argsort(/*stable=*/true, 0, true).cpu();
  std::vector<int64_t> places(scores.size(0), -1);
  std::vector<int64_t> filled(groups);
  for (const int64_t pair : std::span(order.const_data_ptr<int64_t>(), order.numel())) {
    const int64_t group = pair % groups;
    if (places[pair / groups] < 0 && filled[group] < room) {
      places[pair / groups] = (group * room) + filled[group]++;
    }
  }
  return at::tensor(places, at::kLong);
}

// Returns an index map: group g has the places from g·room on, where room is rows/groups rounded
// up.
at::Tensor group_rows(const at::Tensor& matrix, int64_t groups) {
  const PlainMode plain_mode;
  TORCH_CHECK_VALUE(matrix.dim() == 2 && matrix.numel() > 0 && groups >= 1,
                    "grouping needs a matrix and at least one group");
  const at::Tensor unit = matrix.div(matrix.abs().max().clamp_min(1e-30));
  TORCH_CHECK_VALUE(unit.isfinite().all().item<bool>(), "the rows to group are not finite");
  const int64_t room = ceil_div(matrix.size(0), groups);
  const at::Tensor rows = at::arange(matrix.size(0), matrix.device());
  at::Tensor places = at::arange(matrix.size(0));
  for (int64_t round = 0; round < kGroupingRounds; ++round) {
    // The groups' sizes are counted on the CPU, so that a device is not waited for in each.
    const at::Tensor numbers = places.div(room, "floor");
    const at::Tensor sizes = numbers.bincount({}, groups);
    const at::Tensor group_of = numbers.to(matrix.device());
    const std::vector<at::Tensor> members_of =
        group_of.argsort(/*stable=*/true, 0, false)
            .split_with_sizes({sizes.const_data_ptr<int64_t>(), static_cast<size_t>(groups)});
    std::vector<at::Tensor> columns;
    columns.reserve(groups);
    for (const at::Tensor& members : members_of) {
      check_interrupt();
      columns.push_back(explained(unit, members));
    }
    const at::Tensor scores = at::stack(columns, 1).clamp_min(0);
    // Half the rows hold on to their groups, or two that attract each other would swap for ever.
    const at::Tensor stays = rows.bitwise_right_shift(round / 2).add(round).remainder(2);
    const at::Tensor bonus = scores.sum(1).mul(stays).unsqueeze(1);
    places = assigned(scores.scatter_add(1, group_of.unsqueeze(1), bonus), room);
  }
  return places.to(matrix.device());
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def("group_rows(Tensor matrix, int groups) -> Tensor");
  define_without_gradient(library, "group_rows", group_rows);
}

}  // namespace torchbutterfly
