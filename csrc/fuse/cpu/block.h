// One call, and where its steps' values are kept.
#pragma once

#include "fuse/cpu/kernels.h"

namespace torchbutterfly::cpu {

struct Block {
  const Kernels<float>& kernels;
  const BlockKernels& block_kernels;
  std::span<const Step> steps;
  int64_t length;
  Rows output;
  // Then the last step is the attention, and the output has a row for each sequence.
  bool is_for_first_tokens = false;

  int64_t tokens() const { return output.count * (is_for_first_tokens ? length : 1); }
  // The place of the attention among the steps, or their number if there is none.
  size_t attention() const {
    return std::ranges::find(steps, Kind::attention, &Step::kind) - steps.begin();
  }
  // 0, 1, 2 and so on, for as many features as any step has.
  std::vector<int32_t> slots_in_order() const;
};

// A value takes the slots of one that is no longer needed, so that few are in use.
struct Places {
  struct Place {
    bool is_shared = false;  // it passes to, from or around the attention
    int64_t slot = 0;
  };

  explicit Places(const Block& block);

  std::vector<Place> of_step;
  int64_t shared_slots = 0, own_slots = 0;
};

}  // namespace torchbutterfly::cpu
