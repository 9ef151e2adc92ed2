#include "architecture/families.h"

#include "support/integers.h"
#include "support/require.h"

namespace torchbutterfly {
namespace {

void require_size(int64_t value, const char* name) {
  require(value >= 1 && value <= kMaxFeatures, name, " must be between 1 and ", kMaxFeatures,
          ", got ", value);
}

void require_grid(int64_t m, int64_t n, int64_t p, int64_t q, int64_t rank) {
  require_size(m, "m");
  require_size(n, "n");
  require_size(p, "blocks[0]");
  require_size(q, "blocks[1]");
  require_size(rank, "rank");
}

Architecture validated(Architecture chain) {
  validate(chain);
  return chain;
}

}  // namespace

Architecture from_factors(const std::vector<int64_t>& rows, const std::vector<int64_t>& cols,
                          const std::vector<int64_t>& ranks) {
  require(rows.size() == cols.size() && ranks.size() + 1 == rows.size(),
          "from_factors takes L row factors, L column factors and L - 1 ranks, got ", rows.size(),
          ", ", cols.size(), " and ", ranks.size());
  for (const int64_t q : rows) require_size(q, "every row factor");
  for (const int64_t p : cols) require_size(p, "every column factor");
  for (const int64_t r : ranks) require_size(r, "every rank");

  int64_t a = 1;
  int64_t d = 1;
  for (const int64_t q : rows) d = size_product(d, q);
  Architecture chain;
  for (size_t l = 0; l < rows.size(); ++l) {
    const int64_t rank_before = l > 0 ? ranks[l - 1] : 1;
    const int64_t rank_after = l < ranks.size() ? ranks[l] : 1;
    d /= rows[l];
    chain.push_back({a, rows[l] * rank_before, cols[l] * rank_after, d});
    a = size_product(a, cols[l]);
  }
  return validated(chain);
}

Architecture low_rank(int64_t m, int64_t n, int64_t rank) { return monarch(m, n, 1, 1, rank); }

Architecture monarch(int64_t m, int64_t n, int64_t p, int64_t q, int64_t rank) {
  require_grid(m, n, p, q, rank);
  return from_factors({ceil_div(m, p), p}, {q, ceil_div(n, q)}, {rank});
}

Architecture shared_bases(int64_t m, int64_t n, int64_t p, int64_t q, int64_t rank) {
  require_grid(m, n, p, q, rank);
  return validated({{p, ceil_div(m, p), rank, 1}, {1, p, q, rank}, {q, rank, ceil_div(n, q), 1}});
}

Architecture square_dyadic(int64_t n) {
  require_size(n, "n");
  int64_t size = 2;
  while (size < n) size *= 2;
  Architecture chain;
  for (int64_t a = 1; a < size; a *= 2) chain.push_back({a, 2, 2, size / (2 * a)});
  return chain;
}

Architecture kaleidoscope(int64_t n) {
  Architecture chain = square_dyadic(n);
  const Architecture mirror = transposed(chain);
  chain.insert(chain.end(), mirror.begin(), mirror.end());
  return chain;
}

Architecture deformable(const std::vector<std::array<int64_t, 5>>& tuples) {
  Architecture chain;
  for (const auto& tuple : tuples) {
    for (const int64_t size : tuple) require_size(size, "every size of a deformable factor");
    const auto [rows, cols, r, s, t] = tuple;
    const int64_t a = rows / (r * t);
    require(a * r * t == rows && a * s * t == cols, "deformable factor ", chain.size() + 1, " is (",
            rows, ", ", cols, ", ", r, ", ", s, ", ", t,
            "): rows / (r*t) and cols / (s*t) must be the same whole number");
    chain.push_back({a, r, s, t});
  }
  return validated(chain);
}

bool is_shared_bases(Patterns chain) {
  if (chain.size() != 3) return false;
  const int64_t rank = chain[0].c;
  return chain[0].d == 1 && chain[2].d == 1 && chain[2].b == rank &&
         chain[1] == Pattern{1, chain[0].a, chain[2].a, rank};
}

}  // namespace torchbutterfly
