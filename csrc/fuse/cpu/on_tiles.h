// Deals a block's rows to the threads, a group of whole sequences at a time.
#pragma once

#include "fuse/cpu/block.h"

namespace torchbutterfly::cpu {

void run_on_tiles(const Block& block);

}  // namespace torchbutterfly::cpu
