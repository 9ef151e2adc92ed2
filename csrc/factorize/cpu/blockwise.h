// Threaded loops over a batch of small blocks, on pointers and sizes.
#pragma once

#include "factorize/cpu/kernels.h"

namespace torchbutterfly::cpu {

inline int64_t count_of(const Blocks& blocks) {
  const auto& sizes = blocks.batch_sizes;
  return sizes[0] * sizes[1] * sizes[2] * sizes[3];
}

// The result does not depend on the thread count.
void truncate_blocks(const SvdKernels& kernels, const Truncation& job);

// With left = Q·R, in place: left becomes Q and right becomes R·right. Left blocks are not wide.
void move_triangles(Precision precision, const Blocks& left, const Blocks& right);

}  // namespace torchbutterfly::cpu
