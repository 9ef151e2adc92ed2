#include "permute/clustering.h"

#include <ATen/ops/arange.h>
#include <ATen/ops/imag.h>
#include <ATen/ops/linalg_eigh.h>
#include <ATen/ops/real.h>

#include "factorize/interruptible.h"
#include "permute/cpu/assignment.h"

namespace torchbutterfly {
namespace {

// Smaller groups are decided by their best pairs alone.
constexpr int64_t kLeastPooledGroup = 4;

std::span<int64_t> row_of(const at::Tensor& orders, int64_t row) {
  return {orders[row].data_ptr<int64_t>(), static_cast<size_t>(orders.size(1))};
}

at::Tensor without_diagonal(const at::Tensor& matrices) {
  at::Tensor copy = matrices.clone(at::MemoryFormat::Contiguous);
  copy.diagonal(0, 1, 2).zero_();
  return copy;
}

// Spectral clustering's embedding (Ng, Jordan and Weiss, 2001), as a likeness again.
at::Tensor pooled_likeness(const at::Tensor& likeness, int64_t groups) {
  const at::Tensor weights = likeness.sum(2, true).clamp_min(kNegligible).rsqrt();
  const at::Tensor vectors =
      interruptible(likeness.size(1), [even = likeness.mul(weights).mul_(weights.mT())] {
        return std::get<1>(at::linalg_eigh(even));
      });
  const at::Tensor points = unit_length(vectors.slice(2, -groups), 2);
  return without_diagonal(points.matmul(points.mT()));
}

}  // namespace

at::Tensor squared_magnitudes(const at::Tensor& values) {
  if (!values.is_complex()) return values.square();
  return at::real(values).square().addcmul_(at::imag(values), at::imag(values));
}

at::Tensor unit_length(const at::Tensor& values, at::IntArrayRef dims) {
  return values.mul(squared_magnitudes(values).sum(dims, true).clamp_min(kNegligible).rsqrt());
}

at::Tensor whitened_rows(const at::Tensor& matrices, double ridge) {
  const auto [energies, axes] = at::linalg_eigh(matrices.matmul(matrices.mH()));
  const at::Tensor padded = energies.clamp_min(0).add(energies.slice(-1, -1), ridge);
  return axes.mH().matmul(matrices).mul_(padded.clamp_min(kNegligible).rsqrt().unsqueeze(-1));
}

at::Tensor overlaps(const at::Tensor& one, const at::Tensor& other) {
  const at::Tensor left = one.flatten(2, 3);
  const at::Tensor right = other.flatten(2, 3).mH().resolve_conj();
  at::Tensor sums;
  for (int64_t piece = 0; piece < one.size(1); ++piece) {
    check_interrupt();
    const at::Tensor more = squared_magnitudes(left.select(1, piece).bmm(right.select(1, piece)));
    sums = piece == 0 ? more : sums.add_(more);
  }
  return sums.view({-1, one.size(2), one.size(3), other.size(2), other.size(3)}).sum({2, 4});
}

at::Tensor likeness_of(const at::Tensor& pieces) {
  // Noise turns a short piece further, so it counts for less.
  const at::Tensor weights = squared_magnitudes(pieces).sum({3, 4}).pow(0.25);
  const int64_t rows = pieces.size(3);
  const at::Tensor bases = rows > 1 ? whitened_rows(pieces, 1e-9) : unit_length(pieces, 4);
  const at::Tensor weighted = bases.mul(weights.sqrt().unsqueeze(3).unsqueeze(4));
  const at::Tensor most = weights.mT().matmul(weights).mul_(rows).clamp_min_(kNegligible);
  // The logarithm sets parallel apart from nearly parallel.
  return overlaps(weighted, weighted).div_(most).neg_().add_(1).clamp_(1e-14, 1).log_().neg_();
}

at::Tensor best_assignment(const at::Tensor& gains) {
  const at::Tensor finite = gains.nan_to_num(0, 0, 0).contiguous();
  at::Tensor orders = gains.new_empty({gains.size(0), gains.size(1)}, at::kLong);
  for (int64_t row = 0; row < gains.size(0); ++row) {
    cpu::assign_evenly(finite[row].const_data_ptr<double>(), gains.size(2), row_of(orders, row));
  }
  return orders;
}

at::Tensor even_clusters(const at::Tensor& likeness, int64_t size, bool is_noisy) {
  const int64_t count = likeness.size(1);
  at::Tensor orders = at::arange(count).repeat({likeness.size(0), 1});
  if (size == 1 || size == count) return orders;
  at::Tensor pairs = without_diagonal(likeness);
  if (is_noisy && size >= kLeastPooledGroup) pairs = pooled_likeness(pairs, count / size);
  const at::Tensor nearness = std::get<0>(pairs.topk(size - 1)).mean(2);
  const at::Tensor seeds = nearness.argsort(/*stable=*/true, 1, /*descending=*/true);
  for (int64_t row = 0; row < orders.size(0); ++row) {
    cpu::grow_groups(pairs[row].const_data_ptr<double>(), seeds[row].const_data_ptr<int64_t>(),
                     size, row_of(orders, row));
  }
  if (size < kLeastPooledGroup) return orders;
  pairs.diagonal(0, 1, 2).copy_(nearness);  // or an item's own group would count one member less
  for (int round = 0; round < 2; ++round) {
    const at::Tensor sorted = pairs.gather(2, orders.unsqueeze(1).expand_as(pairs));
    orders = best_assignment(sorted.unflatten(2, {-1, size}).sum(3));
  }
  return orders;
}

}  // namespace torchbutterfly
