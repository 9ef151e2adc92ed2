// Clustering into groups of one size, on the CPU in double precision. Every function takes a batch.
// An order lists the items, one group after another.
#pragma once

#include <ATen/core/Tensor.h>

namespace torchbutterfly {

// Keeps a division by the size of something that is zero finite.
inline constexpr double kNegligible = 1e-30;

at::Tensor squared_magnitudes(const at::Tensor& values);

// Divides by the norm over these dimensions.
at::Tensor unit_length(const at::Tensor& values, at::IntArrayRef dims);

// Orthonormal rows with the same span. Directions with less than `ridge` of the strongest one's
// energy fade out.
at::Tensor whitened_rows(const at::Tensor& matrices, double ridge);

// For (batch, pieces, items, rows, length) tensors: the squared products of each item of one with
// each of the other, summed over pieces and rows, as (batch, items, other items).
at::Tensor overlaps(const at::Tensor& one, const at::Tensor& other);

// How nearly the pieces of two such items span the same space: 0 if orthogonal, and large if equal.
at::Tensor likeness_of(const at::Tensor& pieces);

// The order with the greatest sum of (batch, items, groups) gains.
at::Tensor best_assignment(const at::Tensor& gains);

// From a (batch, items, items) likeness that is not negative. If single entries of it say little,
// `is_noisy` pools them through its leading eigenvectors first.
at::Tensor even_clusters(const at::Tensor& likeness, int64_t size, bool is_noisy);

}  // namespace torchbutterfly
