// The named architectures. Where its blocks do not divide m or n, a family rounds the size up.
#pragma once

#include <array>
#include <vector>

#include "architecture/architecture.h"

namespace torchbutterfly {

// The chainable architecture of a dense Π rows × Π cols matrix, with the given inner ranks.
Architecture from_factors(const std::vector<int64_t>& rows, const std::vector<int64_t>& cols,
                          const std::vector<int64_t>& ranks);
Architecture low_rank(int64_t m, int64_t n, int64_t rank);
// A grid of p × q blocks, each of its own rank-`rank` matrix. Block rows are interleaved.
Architecture monarch(int64_t m, int64_t n, int64_t p, int64_t q, int64_t rank);
// A grid of p × q blocks U_i·diag(D_ij)·V_j.
Architecture shared_bases(int64_t m, int64_t n, int64_t p, int64_t q, int64_t rank);
Architecture square_dyadic(int64_t n);
Architecture kaleidoscope(int64_t n);
// From (rows, cols, r, s, t) tuples.
Architecture deformable(const std::vector<std::array<int64_t, 5>>& tuples);

bool is_shared_bases(Patterns chain);

inline constexpr int64_t kMaxEnumerated = 1'000'000;

// Every non-redundant from_factors architecture of that depth within the budget, smallest first.
std::vector<Architecture> enumerate(int64_t m, int64_t n, int64_t depth, int64_t max_params);

}  // namespace torchbutterfly
