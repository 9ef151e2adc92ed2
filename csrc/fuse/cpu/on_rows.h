// A block on so few rows that its chains are faster by dot products along the features.
#pragma once

#include "fuse/cpu/block.h"

namespace torchbutterfly::cpu {

bool suits_rows(const Block& block);
void run_on_rows(const Block& block);

}  // namespace torchbutterfly::cpu
