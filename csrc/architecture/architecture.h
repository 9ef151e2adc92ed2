// Chains of patterns, leftmost first: the last factor meets the input first.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "architecture/pattern.h"

namespace torchbutterfly {

inline constexpr int64_t kMaxDepth = 64;

using Architecture = std::vector<Pattern>;
using Patterns = std::span<const Pattern>;

// Refuses an empty or over-long chain, a bad pattern, and neighbours whose sizes do not fit.
void validate(Patterns chain);

int64_t num_params(Patterns chain);
Architecture transposed(Patterns chain);
bool is_chainable(Patterns chain);
// The first pair that is not chainable and the condition that it fails.
std::string why_not_chainable(Patterns chain);
// The rank of every pair. Refuses a chain that is not chainable.
std::vector<int64_t> ranks(Patterns chain);
// The pattern of the product of a chainable chain.
Pattern product(Patterns chain);

// Whether the normal equations of refinement fit in memory.
bool is_refinable(Patterns chain);
// Refuses a chain for which they do not.
void check_refinable(Patterns chain);

// One merge of a redundant pair, which stood at `position` and the place after it.
struct Merge {
  size_t position;
  Pattern left, right;
};

// A chain with the same set of matrices and no redundant pair.
struct Reduction {
  Architecture chain;
  std::vector<Merge> merges;    // in the order they were made
  std::vector<int64_t> splits;  // the original split point, from 1, of each pair that is left
};

Reduction remove_redundancy(Patterns chain);

struct ChainableForm {
  Architecture chain;  // with no redundant pair
  bool is_transposed;
};

// Of the chain, or else of its transpose. If neither has one, `work` names what is refused.
ChainableForm chainable_form(Patterns chain, const char* work);

}  // namespace torchbutterfly
