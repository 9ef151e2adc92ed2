// A block's result for each sequence's first token alone, which is all that a classifier reads.
#pragma once

#include "fuse/cpu/steps.h"

namespace torchbutterfly::cpu {

// As run_steps, but the output has one row for each sequence.
void run_first_tokens(const Kernels<float>& kernels, const BlockKernels& block_kernels,
                      std::span<const Step> steps, int64_t length, const Rows& output);

}  // namespace torchbutterfly::cpu
