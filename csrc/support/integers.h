#pragma once

#include <cstdint>

namespace torchbutterfly {

// Static, so that a copy compiled for a wider instruction set is never shared.
static constexpr int64_t ceil_div(int64_t value, int64_t step) { return (value + step - 1) / step; }
static constexpr int64_t round_up(int64_t value, int64_t step) {
  return ceil_div(value, step) * step;
}
static constexpr int64_t lesser(int64_t x, int64_t y) { return x < y ? x : y; }

}  // namespace torchbutterfly
