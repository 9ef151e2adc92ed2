#pragma once

#include "simd/instruction_set.h"

namespace torchbutterfly {

// Whether this processor adds four products of bytes in one instruction, on that set's vectors:
// VNNI on x86-64, and SDOT on AArch64.
bool has_byte_dot_product(InstructionSet set);

}  // namespace torchbutterfly
