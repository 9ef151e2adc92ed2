// One call's weights, as the kernels take them.
#pragma once

#include <vector>

#include "multiply/cpu/fused.h"
#include "support/memory.h"

namespace torchbutterfly::cpu {

enum class Direction : std::uint8_t { forward, adjoint };

// One of `parts` even shares of a stage: whole blocks where they divide well, else their outputs.
Part share_of(int64_t blocks, int64_t outputs, int64_t index, int64_t parts);

// They are copied only for the adjoint, and then only the first `count` factors to be applied.
// `for_tiles` asks for what many rows repay: 16-bit floats widened.
template <class T>
class Weights {
 public:
  Weights(const Kernels<T>& kernels, const Chain& chain, Direction direction, bool for_tiles,
          size_t count);

  const Factor& operator[](size_t factor) const { return factors_[factor]; }

 private:
  Scratch<T> derived_;
  std::vector<Factor> factors_;
};

}  // namespace torchbutterfly::cpu
