#include "permute/grid.h"

#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/linalg_svd.h>
#include <ATen/ops/linalg_svdvals.h>
#include <ATen/ops/rand.h>
#include <ATen/ops/tensor.h>

#include <cmath>

#include "permute/clustering.h"
#include "support/interrupt.h"

namespace torchbutterfly {
namespace {

class GridSearch {
 public:
  GridSearch(const at::Tensor& values, const GridShape& shape, at::Generator generator)
      : values_(values.contiguous()),
        shape_(shape),
        generator_(std::move(generator)),
        matrices_(values.size(0)),
        units_(values.size(1)),
        height_(values.size(2)),
        columns_(values.size(3)),
        width_(columns_ / shape.column_groups),
        energy_(squared_magnitudes(values).sum().item<double>()) {}

  // From several starts, until one is exact or three agree on the best.
  Grid run() const {
    Scored best;
    int agreeing = 0;
    for (int start = shape_.rank == 1 ? 0 : 1; start < kStarts && agreeing < 3; ++start) {
      const Scored found = descend(starting_columns(start));
      if (found.residual < best.residual * kProgress) agreeing = 0;
      if (found.residual * kProgress <= best.residual) ++agreeing;
      if (found.residual < best.residual) best = found;
      if (is_exact(best)) break;
    }
    return best.grid;
  }

 private:
  static constexpr int kStarts = 6;
  static constexpr int kRounds = 12;
  static constexpr double kProgress = 0.999;

  struct Scored {
    Grid grid;
    double residual = INFINITY;  // the squared error of the blocks' best approximations
  };

  // But for the rounding of single precision.
  bool is_exact(const Scored& found) const { return found.residual <= 1e-13 * energy_; }

  // Clustering afresh can take long steps. Reassigning then settles the last few items.
  Scored descend(const at::Tensor& columns) const {
    Scored best = scored(clustered(columns));
    for (const bool afresh : {true, false}) {
      for (int round = 0; round < kRounds && !is_exact(best); ++round) {
        const Scored next = scored(afresh ? clustered(best.grid.columns) : reassigned(best.grid));
        if (next.residual >= best.residual * kProgress) break;
        best = next;
      }
    }
    return best;
  }

  // (matrices, row groups, rows of one, columns)
  at::Tensor strips(const at::Tensor& units) const {
    return values_.index_select(1, units).view(
        {matrices_, -1, shape_.units_per_group * height_, columns_});
  }

  // (matrices, row groups, column groups, rows of one, columns of one)
  at::Tensor cut(const at::Tensor& strips, const at::Tensor& columns) const {
    return strips.gather(3, columns.view({matrices_, 1, 1, columns_}).expand_as(strips))
        .unflatten(3, {shape_.column_groups, width_})
        .transpose(2, 3);
  }

  // Such blocks, with the row groups as the items of one batch.
  static at::Tensor by_rows(const at::Tensor& blocks) {
    return blocks.transpose(1, 2).flatten(0, 1).unsqueeze(0);
  }

  Scored scored(const Grid& grid) const {
    const at::Tensor spectra = at::linalg_svdvals(cut(strips(grid.units), grid.columns));
    return {grid, spectra.slice(-1, shape_.rank).square().sum().item<double>()};
  }

  Grid clustered(const at::Tensor& columns) const {
    const at::Tensor likeness = likeness_of(by_rows(cut(values_, columns)));
    const at::Tensor units =
        even_clusters(likeness, shape_.units_per_group, shape_.rank > height_)[0];
    return {units, columns_for(units)};
  }

  at::Tensor columns_for(const at::Tensor& units) const {
    // Whitening makes independent subspaces orthogonal (Costeira and Kanade, 1998).
    const at::Tensor pieces = shape_.rank > 1 ? whitened_rows(strips(units), 1e-6) : strips(units);
    return even_clusters(likeness_of(pieces.mT().unsqueeze(3)), width_, shape_.rank > 1);
  }

  // Each column, and then each unit, goes to the group whose blocks explain it best.
  Grid reassigned(const Grid& grid) const {
    const at::Tensor rows = strips(grid.units);
    const at::Tensor left = std::get<0>(at::linalg_svd(cut(rows, grid.columns), false));
    const at::Tensor columns =
        best_assignment(overlaps(rows.mT().unsqueeze(3), left.slice(4, 0, shape_.rank).mT()));
    const at::Tensor right = std::get<2>(at::linalg_svd(cut(rows, columns), false));
    const at::Tensor gains =
        overlaps(by_rows(cut(values_, columns)), by_rows(right.slice(3, 0, shape_.rank)));
    return {best_assignment(gains)[0], columns};
  }

  at::Tensor starting_columns(int start) const {
    if (start % 2 == 0) return columns_for(group_around_a_pivot());
    if (start == 1) return columns_for(units_by_magnitude());
    return random({matrices_, columns_}).argsort();
  }

  // The units of a group are large in the same columns, whatever the rank.
  at::Tensor units_by_magnitude() const {
    const at::Tensor bases = height_ > 1 ? whitened_rows(values_, 1e-3) : values_;
    const at::Tensor sizes = squared_magnitudes(unit_length(bases, {2, 3})).sum(2);
    at::Tensor logs = sizes.mul(columns_).add(1e-3).log();
    logs = logs.sub(logs.mean(2, true));
    const at::Tensor profiles = unit_length(logs.sub(logs.mean(1, true)).transpose(0, 1), {1, 2});
    const at::Tensor likeness = profiles.flatten(1).mm(profiles.flatten(1).t()).clamp_min(0);
    return even_clusters(likeness.unsqueeze(0), shape_.units_per_group, true)[0];
  }

  // One group, for entries that are all of a size, as the DFT's are. In a block of rank one, every
  // 2×2 minor with the pivot is zero. So it adds the unit that leaves the most columns with zeros.
  at::Tensor group_around_a_pivot() const {
    std::vector<int64_t> group{random({units_}).argmax().item<int64_t>()};
    const at::Tensor rows = unit_length(values_, {2, 3});
    const at::Tensor first = rows.narrow(1, group[0], 1);
    const at::Tensor pivots =
        squared_magnitudes(first).sum(2, true).mul(random({columns_}).add(1)).argmax(3, true);
    const at::Tensor pairs = unit_length(at::cat({first.expand_as(rows), rows}, 2), 2);
    const at::Tensor pivot = pairs.gather(3, pivots.expand({-1, units_, 2 * height_, 1}));
    const at::Tensor minors = squared_magnitudes(pairs.mul(pivot.conj()).sum(2)).neg_().add_(1);
    const at::Tensor tie_breaks = random({units_}).mul(1e-5 * static_cast<double>(width_));
    at::Tensor so_far = minors.new_zeros({matrices_, 1, columns_});
    while (std::ssize(group) < shape_.units_per_group) {
      check_interrupt();
      tie_breaks[group.back()].fill_(INFINITY);
      const at::Tensor least = std::get<0>(minors.add(so_far).topk(width_, 2, false, false));
      group.push_back(least.sum(2).mean(0).add(tie_breaks).argmin().item<int64_t>());
      so_far = so_far.add(minors.narrow(1, group.back(), 1));
    }
    return at::tensor(group, at::kLong);
  }

  at::Tensor random(at::IntArrayRef sizes) const {
    return at::rand(sizes, generator_, at::kDouble);
  }

  at::Tensor values_;
  GridShape shape_;
  at::Generator generator_;
  int64_t matrices_, units_, height_, columns_, width_;
  double energy_;
};

}  // namespace

Grid find_grid(const at::Tensor& values, const GridShape& shape, const at::Generator& generator) {
  return GridSearch(values, shape, generator).run();
}

}  // namespace torchbutterfly
