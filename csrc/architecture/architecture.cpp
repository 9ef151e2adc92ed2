#include "architecture/architecture.h"

#include <numeric>

#include "support/require.h"

namespace torchbutterfly {
namespace {

constexpr int64_t kMostRefinedEntries = int64_t{1} << 30;

// Refinement holds a square matrix for each side of every factor.
int64_t refined_entries(Patterns chain) {
  int64_t entries = chain.front().rows() * chain.front().rows();
  for (const Pattern& pattern : chain) entries += pattern.cols() * pattern.cols();
  return entries;
}

// The left member of the first pair that is not chainable, or the last position if all are.
size_t first_break(Patterns chain) {
  size_t i = 0;
  while (i + 1 < chain.size() && is_chainable(chain[i], chain[i + 1])) ++i;
  return i;
}

}  // namespace

void validate(Patterns chain) {
  require(!chain.empty(), "an architecture needs at least one factor");
  require(std::ssize(chain) <= kMaxDepth, "an architecture may have at most ", kMaxDepth,
          " factors, got ", chain.size());
  for (const Pattern& pattern : chain) validate(pattern);
  for (size_t i = 0; i + 1 < chain.size(); ++i) {
    require(
        chain[i].cols() == chain[i + 1].rows(), "factors ", i + 1, " and ", i + 2,
        " do not fit: ", chain[i], " has ", chain[i].cols(), " columns but ", chain[i + 1], " has ",
        chain[i + 1].rows(),
        " rows. List the factors leftmost first, with a*c*d of each equal to a*b*d of the next");
  }
}

int64_t num_params(Patterns chain) {
  int64_t total = 0;
  for (const Pattern& pattern : chain) total += pattern.num_params();
  return total;
}

bool is_refinable(Patterns chain) { return refined_entries(chain) <= kMostRefinedEntries; }

void check_refinable(Patterns chain) {
  require(is_refinable(chain),
          "this architecture is too large to refine: a square matrix for each side of every "
          "factor makes ",
          refined_entries(chain), " entries, and the limit is ", kMostRefinedEntries,
          ". Use refine=0");
}

Architecture transposed(Patterns chain) {
  Architecture result(chain.rbegin(), chain.rend());
  for (Pattern& pattern : result) pattern = pattern.transposed();
  return result;
}

bool is_chainable(Patterns chain) { return first_break(chain) + 1 == chain.size(); }

std::string why_not_chainable(Patterns chain) {
  const size_t i = first_break(chain);
  return text("factors ", i + 1, " and ", i + 2, ", ", chain[i], " and ", chain[i + 1],
              ", are not chainable: ", why_not_chainable(chain[i], chain[i + 1]));
}

std::vector<int64_t> ranks(Patterns chain) {
  if (!is_chainable(chain)) {
    refuse("only a chainable architecture has ranks (see is_chainable), and ",
           why_not_chainable(chain));
  }
  std::vector<int64_t> result;
  for (size_t i = 0; i + 1 < chain.size(); ++i) result.push_back(rank(chain[i], chain[i + 1]));
  return result;
}

Pattern product(Patterns chain) {
  Pattern result = chain.front();
  for (const Pattern& next : chain.subspan(1)) result = product(result, next);
  return result;
}

Reduction remove_redundancy(Patterns chain) {
  Reduction result{{chain.begin(), chain.end()}, {}, std::vector<int64_t>(chain.size() - 1)};
  std::iota(result.splits.begin(), result.splits.end(), 1);
  for (size_t i = 0; i + 1 < result.chain.size();) {
    const Pattern left = result.chain[i];
    const Pattern right = result.chain[i + 1];
    if (!is_chainable(left, right) || !is_redundant(left, right)) {
      ++i;
      continue;
    }
    const auto offset = static_cast<ptrdiff_t>(i);
    result.merges.push_back({i, left, right});
    result.chain[i] = product(left, right);
    result.chain.erase(result.chain.begin() + offset + 1);
    result.splits.erase(result.splits.begin() + offset);
    if (i > 0) --i;  // the merged factor may be redundant with its left neighbour
  }
  return result;
}

ChainableForm chainable_form(Patterns chain, const char* work) {
  const Architecture merged = remove_redundancy(chain).chain;
  if (is_chainable(merged)) return {merged, false};
  const Architecture turned = remove_redundancy(transposed(chain)).chain;
  require(is_chainable(turned), work, " needs a chainable architecture, but ",
          why_not_chainable(chain), ". Take one such as Architecture.from_factors or monarch");
  return {turned, true};
}

}  // namespace torchbutterfly
