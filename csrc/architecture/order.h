// The order in which a chain is split. Point s lies between factors s and s + 1, counted from 1.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace torchbutterfly {

using Order = std::vector<int64_t>;

// "left_to_right", "right_to_left" or "balanced".
Order named_order(const std::string& name, int64_t depth);
// Refuses anything but a permutation of 1 .. depth - 1.
void validate_order(const Order& order, int64_t depth);
// Whether the order runs from one end to the other, which earns the tighter bound.
bool is_monotone(const Order& order);

}  // namespace torchbutterfly
