// A depth-first search over (q, p, r) for each factor, left to right.
#include <algorithm>

#include "architecture/families.h"
#include "support/require.h"

namespace torchbutterfly {
namespace {

// Bounds the time of a search that meets mostly dead ends.
constexpr int64_t kMaxSteps = 200'000'000;

std::vector<int64_t> divisors(int64_t n) {
  std::vector<int64_t> result;
  for (int64_t i = 1; i * i <= n; ++i) {
    if (n % i != 0) continue;
    result.push_back(i);
    if (i * i != n) result.push_back(n / i);
  }
  std::ranges::sort(result);
  return result;
}

class Search {
 public:
  Search(int64_t m, int64_t n, int64_t depth)
      : n_(n), depth_(depth), row_divisors_(divisors(m)), col_divisors_(divisors(n)) {}

  // Counts the architectures, and also stores them if `found` is given.
  void run(int64_t budget, std::vector<Architecture>* found) {
    found_ = found;
    count_ = steps_ = 0;
    extend(row_divisors_.back(), n_, 1, budget);
  }

 private:
  void extend(int64_t rows_left, int64_t cols_left, int64_t rank_before, int64_t budget) {
    const int64_t a = n_ / cols_left;
    if (std::ssize(chain_) + 1 == depth_) {
      finish({a, rows_left * rank_before, cols_left, 1}, budget);
      return;
    }
    for (const int64_t q : row_divisors_) {
      if (q > rows_left) break;
      if (rows_left % q != 0) continue;
      for (const int64_t p : col_divisors_) {
        if (p >= cols_left) break;
        step();
        if (cols_left % p != 0) continue;
        // Non-redundancy: rank_before < p·r, r < q·rank_before, and r below the columns left.
        const int64_t first = chain_.empty() ? 1 : (rank_before / p) + 1;
        for (int64_t r = first; r < std::min(q * rank_before, cols_left / p); ++r) {
          step();
          const Pattern pattern{a, q * rank_before, p * r, rows_left / q};
          if (pattern.cols() > kMaxFeatures || pattern.num_params() >= budget) break;
          chain_.push_back(pattern);
          extend(rows_left / q, cols_left / p, r, budget - pattern.num_params());
          chain_.pop_back();
        }
      }
    }
  }

  void finish(const Pattern& last, int64_t budget) {
    if (last.num_params() > budget) return;
    ++count_;
    if (found_ == nullptr) return;
    found_->push_back(chain_);
    found_->back().push_back(last);
  }

  void step() {
    require(++steps_ <= kMaxSteps && count_ <= kMaxEnumerated,
            "too many architectures to list (the limit is ", kMaxEnumerated,
            "): lower max_params or depth");
  }

  int64_t n_, depth_;
  std::vector<int64_t> row_divisors_, col_divisors_;
  Architecture chain_;
  std::vector<Architecture>* found_ = nullptr;
  int64_t count_ = 0, steps_ = 0;
};

}  // namespace

std::vector<Architecture> enumerate(int64_t m, int64_t n, int64_t depth, int64_t max_params) {
  require(std::min(m, n) >= 1 && std::max(m, n) <= kMaxFeatures, "m and n must be between 1 and ",
          kMaxFeatures, ", got ", m, " and ", n);
  require(depth >= 1 && depth <= kMaxDepth, "depth must be between 1 and ", kMaxDepth, ", got ",
          depth);
  require(max_params >= 0, "max_params must not be negative, got ", max_params);
  Search search(m, n, depth);
  search.run(max_params, nullptr);  // refuses an over-long list before any of it is stored
  std::vector<Architecture> found;
  search.run(max_params, &found);
  std::ranges::stable_sort(found, {}, [](const Architecture& chain) { return num_params(chain); });
  return found;
}

}  // namespace torchbutterfly
