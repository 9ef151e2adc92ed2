// Files that end in "kernels.cpp" are compiled once per instruction set; one copy runs.
#pragma once

#include <cstdint>

namespace torchbutterfly {

// The baseline is what every CPU of the family has: SSE2 on x86-64, NEON on AArch64.
enum class InstructionSet : std::uint8_t { baseline, avx2, avx512 };

// Follows PyTorch's own choice, and so ATEN_CPU_CAPABILITY.
InstructionSet active_instruction_set();
const char* active_instruction_set_name();

// Each copy of a kernel file specializes this for its table of function pointers.
template <class Table, InstructionSet Set>
const Table& kernels_for();

template <class Table>
const Table& active_kernels() {
#ifdef TORCHBUTTERFLY_ONLY
  return kernels_for<Table, InstructionSet::TORCHBUTTERFLY_ONLY>();
#else
#ifdef __x86_64__
  if (active_instruction_set() == InstructionSet::avx512) {
    return kernels_for<Table, InstructionSet::avx512>();
  }
  if (active_instruction_set() == InstructionSet::avx2) {
    return kernels_for<Table, InstructionSet::avx2>();
  }
#endif
  return kernels_for<Table, InstructionSet::baseline>();
#endif
}

}  // namespace torchbutterfly
