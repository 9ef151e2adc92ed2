// Where a tensor's features enter and leave a plan, given the chain's index maps.
#pragma once

#include <span>

#include "multiply/cpu/plan.h"

namespace torchbutterfly::cpu {

using Map = std::span<const int64_t>;

// Refuses values out of range and repeats. Any number may be -1, for a row or column of zeros.
void check_map(Map map, int64_t size, const char* name);

struct Ends {
  std::shared_ptr<const Plan> plan;
  std::vector<int64_t> inputs, outputs;  // the maps; an empty one keeps everything
  std::vector<int32_t> entry, exit;      // the slot of each of the tensors' features
  std::vector<int32_t> unfed;            // padding, which must be zero before the first stage
  // The other way round, for features that are in tiles already: the feature of each of the first
  // stage's slots, or -1, and that of each of the last stage's rows, or one past the last feature.
  std::vector<int32_t> sources, targets;
  std::vector<int32_t> constants;  // outputs whose index is -1
  std::vector<int32_t> outlets;    // as `exit`, with -1 for those
  int64_t slots = 0;               // the plan's, then those of features whose index is -1
  int64_t entry_slots = 0;         // of those, the ones that loading may write
  int64_t zero_slot = 0;           // what outputs whose index is -1 read
  bool enters_in_order = false, exits_in_order = false;

  int64_t bytes() const {
    return 512 + (12 * std::ssize(entry)) + (12 * std::ssize(exit)) + (8 * slots);
  }
};

// Checks the maps. The result is cached by their values, so a known map costs one comparison.
// The adjoint takes the plan of the transposed chain, and the same `rows` and `cols`.
std::shared_ptr<const Ends> ends_for(std::shared_ptr<const Plan> plan, Map rows, Map cols,
                                     bool is_adjoint);

}  // namespace torchbutterfly::cpu
