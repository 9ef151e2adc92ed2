#pragma once

#include "simd/instruction_set.h"

namespace torchbutterfly {

// Whether this processor adds four products of bytes in one instruction, on that set's vectors:
// VNNI on x86-64, and SDOT on AArch64.
bool has_byte_dot_product(InstructionSet set);

// Whether it also multiplies 2×8 by 8×2 bytes in one: AArch64's i8mm.
bool has_byte_matrix_product();

}  // namespace torchbutterfly
