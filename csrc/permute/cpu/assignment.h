// Items into groups of one size. A result lists the items, one group after another.
#pragma once

#include <cstdint>
#include <span>

namespace torchbutterfly::cpu {

// Makes the sum of gains[item][its group] greatest. The gains must be finite.
void assign_evenly(const double* gains, int64_t groups, std::span<int64_t> order);

// Grows each group from the first of `seeds` that is free, by the free item that is most like its
// members. `likeness` is [items][items].
void grow_groups(const double* likeness, const int64_t* seeds, int64_t size,
                 std::span<int64_t> order);

}  // namespace torchbutterfly::cpu
