#include "factorize/hierarchy.h"

#include <algorithm>
#include <utility>

#include "factorize/balance.h"
#include "factorize/orthonormalize.h"
#include "factorize/split.h"
#include "support/interrupt.h"

namespace torchbutterfly {
namespace {

// The product of the factors first .. last - 1, not yet split.
struct Span {
  int64_t first, last;
  at::Tensor factor;
  // Known to be orthonormal already, as the left or the right member of a pair.
  bool as_left = false, as_right = false;
};

void orthonormalize_around(std::vector<Span>& spans, size_t centre) {
  for (size_t i = 0; i < centre; ++i) {
    if (spans[i].as_left) continue;
    orthonormalize(spans[i].factor, spans[i + 1].factor, Side::left);
    spans[i].as_left = true;
    spans[i].as_right = spans[i + 1].as_left = spans[i + 1].as_right = false;
  }
  for (size_t i = spans.size() - 1; i > centre; --i) {
    if (spans[i].as_right) continue;
    orthonormalize(spans[i - 1].factor, spans[i].factor, Side::right);
    spans[i].as_right = true;
    spans[i].as_left = spans[i - 1].as_left = spans[i - 1].as_right = false;
  }
}

// For a chainable chain with no redundant pair. `scale` multiplies the first span to be split.
std::vector<at::Tensor> split_spans(std::vector<Span> spans, double scale, Patterns chain,
                                    const Method& method) {
  for (const int64_t point : method.order) {
    check_interrupt();
    const auto span = std::ranges::find_if(spans, [&](const Span& s) { return point < s.last; });
    if (method.orthonormalize) orthonormalize_around(spans, span - spans.begin());
    const int64_t first = span->first;
    const int64_t last = span->last;
    const auto [left, right, side] =
        split(span->factor, std::exchange(scale, 1.0), product(chain.subspan(first, point - first)),
              product(chain.subspan(point, last - point)));
    // The older algorithm shares each singular value evenly between the two sides.
    if (!method.orthonormalize) balance_pair(left, right);
    *span = {point, last, right, false, side == Side::right};
    spans.insert(span, {first, point, left, side == Side::left, false});
  }
  std::vector<at::Tensor> factors;
  factors.reserve(spans.size());
  for (const Span& span : spans) factors.push_back(span.factor);
  return factors;
}

std::vector<at::Tensor> split_in_order(const at::Tensor& matrix, double scale, Patterns chain,
                                       const Method& method) {
  const at::Tensor whole = on_support(matrix, product(chain));
  if (chain.size() == 1) return {scaled(whole, scale).contiguous()};
  return split_spans({{0, std::ssize(chain), whole}}, scale, chain, method);
}

std::vector<at::Tensor> unmerged(std::vector<at::Tensor> factors, const Reduction& reduction) {
  for (auto merge = reduction.merges.rbegin(); merge != reduction.merges.rend(); ++merge) {
    const auto place = factors.begin() + static_cast<ptrdiff_t>(merge->position);
    const Split parts = split(*place, 1, merge->left, merge->right);
    *place = parts.right;
    factors.insert(place, parts.left);
  }
  return factors;
}

// The same splits, counted from the other end.
Method mirrored(Method method, int64_t depth) {
  for (int64_t& point : method.order) point = depth - point;
  return method;
}

// Without the split points that merging removed, and renumbered.
Method reduced(Method method, const Reduction& reduction) {
  Order order;
  for (const int64_t point : method.order) {
    const auto kept = std::ranges::find(reduction.splits, point);
    if (kept != reduction.splits.end()) order.push_back(kept - reduction.splits.begin() + 1);
  }
  method.order = order;
  return method;
}

bool is_solved_directly(Patterns chain) {
  const Architecture merged = remove_redundancy(chain).chain;
  return merged.size() <= 2 || is_chainable(merged);
}

}  // namespace

bool has_guarantee(Patterns chain) {
  return is_solved_directly(chain) || is_solved_directly(transposed(chain));
}

std::vector<at::Tensor> project(const at::Tensor& matrix, double scale, Patterns chain,
                                const Method& method) {
  if (!is_solved_directly(chain)) {
    return transposed(
        project(matrix.t(), scale, transposed(chain), mirrored(method, std::ssize(chain))));
  }
  const Reduction reduction = remove_redundancy(chain);
  const Architecture& merged = reduction.chain;
  return unmerged(is_chainable(merged)
                      ? split_in_order(matrix, scale, merged, reduced(method, reduction))
                      : split_any_pair(matrix, scale, merged[0], merged[1]),
                  reduction);
}

std::vector<at::Tensor> project_halves(const at::Tensor& left, const at::Tensor& right,
                                       int64_t point, Patterns chain, const Method& method) {
  const Reduction reduction = remove_redundancy(chain);
  const int64_t depth = std::ssize(reduction.chain);
  Method rest = reduced(method, reduction);
  std::erase(rest.order, point);
  std::vector<Span> spans{{0, point, left}};
  if (point < depth) spans.push_back({point, depth, right});
  return unmerged(split_spans(std::move(spans), 1, reduction.chain, rest), reduction);
}

}  // namespace torchbutterfly
