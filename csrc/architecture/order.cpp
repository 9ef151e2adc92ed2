#include "architecture/order.h"

#include <algorithm>
#include <functional>
#include <numeric>

#include "support/require.h"

namespace torchbutterfly {
namespace {

Order ascending(int64_t depth) {
  Order order(depth - 1);
  std::iota(order.begin(), order.end(), 1);
  return order;
}

void append_balanced(int64_t first, int64_t count, Order& order) {
  if (count < 2) return;
  const int64_t half = count / 2;
  order.push_back(first + half - 1);
  append_balanced(first, half, order);
  append_balanced(first + half, count - half, order);
}

}  // namespace

Order named_order(const std::string& name, int64_t depth) {
  Order order = ascending(depth);
  if (name == "right_to_left") {
    std::ranges::reverse(order);
  } else if (name == "balanced") {
    order.clear();
    append_balanced(1, depth, order);
  } else {
    require(name == "left_to_right", "unknown order '", name,
            "': use 'left_to_right', 'right_to_left', 'balanced' or a list of split points");
  }
  return order;
}

void validate_order(const Order& order, int64_t depth) {
  if (std::ranges::is_permutation(order, ascending(depth))) return;
  std::string listed;
  for (const int64_t point : order) listed += text(listed.empty() ? "" : ", ", point);
  refuse("order must list each of the ", depth - 1, " split points of ", depth,
         " factors once, counted from 1; got [", listed, "]");
}

bool is_monotone(const Order& order) {
  return std::ranges::is_sorted(order) || std::ranges::is_sorted(order, std::greater{});
}

}  // namespace torchbutterfly
