// The orders of rows and columns under which a matrix is nearest to an architecture.
//
// Each split of a chain cuts the matrix into a grid of low-rank blocks. From one split to the next,
// row groups merge and column groups divide. So one grid is found first, and each other within its
// neighbour.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/linalg_svd.h>
#include <torch/library.h>

#include <numeric>

#include "factorize/certificate.h"
#include "factorize/factorize.h"
#include "factorize/plain_mode.h"
#include "factorize/target.h"
#include "factorize/views.h"
#include "permute/clustering.h"
#include "permute/grid.h"

namespace torchbutterfly {
namespace {

constexpr int64_t kMaxPermutedSide = 4096;

// Row indices as (groups, size), and column indices likewise.
struct Groups {
  at::Tensor rows, cols;
};

// A split of a chain whose product is dense.
struct Cut {
  int64_t height, width, rank;  // of each block
};

Groups next_groups(const at::Tensor& matrix, const Groups& groups, const Cut& from, const Cut& to,
                   const at::Generator& generator) {
  const at::Tensor blocks = matrix.index(
      {groups.rows.view({1, -1, from.height, 1}), groups.cols.view({-1, 1, 1, from.width})});
  // Truncation takes most of the noise out.
  const auto [left, sizes, right] = at::linalg_svd(blocks, false);
  const Grid grid = find_grid(right.mul(sizes.unsqueeze(3)).slice(2, 0, from.rank),
                              {to.height / from.height, from.width / to.width, to.rank}, generator);
  return {groups.rows.index_select(0, grid.units).view({-1, to.height}),
          groups.cols.gather(1, grid.columns).view({-1, to.width})};
}

// Both orders keep the groups of that size whole. `merged` arranges them, and `divided` their
// items.
at::Tensor nested(const at::Tensor& merged, const at::Tensor& divided, int64_t size) {
  const at::Tensor groups = merged.view({-1, size});
  return groups.gather(1, divided.flatten().argsort().take(groups).argsort()).flatten();
}

// For each place of the product, the row or column that goes there.
Groups dense_orders(const at::Tensor& matrix, const std::vector<Cut>& cuts, size_t start,
                    const at::Generator& generator) {
  const Cut& first = cuts[start];
  const Grid grid = find_grid(matrix.unsqueeze(1).unsqueeze(0),
                              {first.height, matrix.size(1) / first.width, first.rank}, generator);
  Groups rightward{grid.units.view({-1, first.height}), grid.columns.view({-1, first.width})};
  Groups leftward{rightward.cols, rightward.rows};
  for (size_t s = start; s + 1 < cuts.size(); ++s) {
    rightward = next_groups(matrix, rightward, cuts[s], cuts[s + 1], generator);
  }
  const auto turned = [&](size_t s) { return Cut{cuts[s].width, cuts[s].height, cuts[s].rank}; };
  for (size_t s = start; s > 0; --s) {
    leftward = next_groups(matrix.t(), leftward, turned(s), turned(s - 1), generator);
  }
  // A row group of the product is interleaved with the others, and a column group is contiguous.
  at::Tensor rows = nested(rightward.rows, leftward.cols, first.height).unsqueeze(0);
  for (auto cut = cuts.rbegin(); cut != cuts.rend(); ++cut) {
    rows = rows.unflatten(1, {-1, cut->height}).transpose(0, 1).flatten(0, 1);
  }
  return {rows.t().flatten(), nested(leftward.rows, rightward.cols, first.width)};
}

// If the product has several dense blocks: their rows and columns, which hold the most energy.
Groups dense_parts(const at::Tensor& matrix, const Pattern& whole) {
  if (whole.blocks() == 1)
    return {at::arange(whole.b).view({1, -1}), at::arange(whole.c).view({1, -1})};
  const at::Tensor energy = squared_magnitudes(matrix);
  const at::Tensor profiles = unit_length(energy.pow(0.25), 1);
  Groups parts{even_clusters(profiles.mm(profiles.t()).unsqueeze(0), whole.b, true), {}};
  const auto following = [&](const at::Tensor& energies, const at::Tensor& others) {
    const at::Tensor gains = energies.index_select(1, others.flatten());
    return best_assignment(gains.view({1, energies.size(0), whole.blocks(), -1}).sum(3))
        .view({whole.blocks(), -1});
  };
  for (int round = 0; round < 4; ++round) {
    parts.cols = following(energy.t(), parts.rows);
    parts.rows = following(energy, parts.cols);
  }
  return parts;
}

// Index maps, for a chain with no redundant pair. Attempts start from the middle outward.
Groups searched_maps(const at::Tensor& matrix, Patterns chain, int64_t attempt) {
  const at::Generator generator = at::detail::createCPUGenerator(attempt);
  std::vector<Cut> cuts;
  for (size_t s = 1; s < chain.size(); ++s) {
    cuts.push_back(
        {product(chain.first(s)).b, product(chain.subspan(s)).c, rank(chain[s - 1], chain[s])});
  }
  std::vector<size_t> starts(cuts.size());
  std::iota(starts.begin(), starts.end(), 0);
  std::ranges::stable_sort(starts, std::greater{},
                           [&](size_t s) { return std::min(cuts[s].height, cuts[s].width); });
  const Pattern whole = product(chain);
  const Groups parts = dense_parts(matrix, whole);
  for (int64_t part = 0; part < whole.blocks() && !cuts.empty(); ++part) {
    const at::Tensor rows = parts.rows[part];
    const at::Tensor cols = parts.cols[part];
    const Groups orders = dense_orders(matrix.index({rows.unsqueeze(1), cols}), cuts,
                                       starts[attempt % starts.size()], generator);
    rows.copy_(rows.take(orders.rows));
    cols.copy_(cols.take(orders.cols));
  }
  const auto places = [&](const at::Tensor& side) {
    return side.view({whole.a, whole.d, -1}).mT().flatten().argsort();
  };
  return {places(parts.rows), places(parts.cols)};
}

std::tuple<at::Tensor, at::Tensor> find_permutations(const at::Tensor& matrix,
                                                     at::IntArrayRef patterns) {
  const PlainMode plain_mode;
  const Architecture chain = unflatten_patterns(patterns);
  const auto [merged, is_transposed] = chainable_form(chain, "a search for permutations");
  TORCH_CHECK_VALUE(std::max(chain.front().rows(), chain.back().cols()) <= kMaxPermutedSide,
                    "a search for permutations takes at most ", kMaxPermutedSide,
                    " rows and columns, since its time grows with their cube");
  const Target target(matrix.cpu(), chain, {}, {});
  const at::Tensor given = target.given;
  const at::Tensor wide = scaled(target.matrix.to(wide_dtype(given)), target.scale());
  const auto error_of = [&](const Groups& maps) {
    FactorizeOptions options;
    options.rows = maps.rows;
    options.cols = maps.cols;
    const at::Tensor figures =
        distance(given, factorize(given, chain, options), maps.rows, maps.cols);
    return figures[0].div(figures[1].clamp_min(kNegligible)).item<double>();
  };

  Groups best{at::arange(given.size(0)), at::arange(given.size(1))};
  double least = error_of(best);
  const double rounding =
      rounding_allowance(given.scalar_type()) * static_cast<double>(chain.size());
  // Small problems have the most local minima, and cost the least.
  const int64_t attempts = std::clamp<int64_t>((int64_t{1} << 17) / wide.numel(), 1, 8);
  for (int64_t attempt = 0; attempt < attempts && least > rounding; ++attempt) {
    Groups maps = searched_maps(is_transposed ? wide.t() : wide, merged, attempt);
    if (is_transposed) std::swap(maps.rows, maps.cols);
    maps = {maps.rows.slice(0, 0, given.size(0)), maps.cols.slice(0, 0, given.size(1))};
    if (const double error = error_of(maps); error < least - rounding) {
      best = maps;
      least = error;
    }
  }
  return {best.rows.to(matrix.device()), best.cols.to(matrix.device())};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def("find_permutations(Tensor matrix, int[] patterns) -> (Tensor, Tensor)");
  define_without_gradient(library, "find_permutations", find_permutations);
}

}  // namespace torchbutterfly
