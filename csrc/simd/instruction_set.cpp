#include "simd/instruction_set.h"

#include <ATen/Version.h>

#include <string>

namespace torchbutterfly {
namespace {

InstructionSet detect() {
#ifdef __x86_64__
  // PyTorch believes ATEN_CPU_CAPABILITY unchecked, so ask the CPU as well.
  const std::string capability = at::get_cpu_capability();
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool has_avx512 = __builtin_cpu_supports("avx512vl") &&
                          __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
  if (capability == "AVX512" && has_avx512) return InstructionSet::avx512;
  if ((capability == "AVX512" || capability == "AVX2") && has_avx2) return InstructionSet::avx2;
#endif
  return InstructionSet::baseline;
}

}  // namespace

InstructionSet active_instruction_set() {
  static const InstructionSet set = detect();
  return set;
}

const char* active_instruction_set_name() {
  if (active_instruction_set() == InstructionSet::avx512) return "avx512";
  if (active_instruction_set() == InstructionSet::avx2) return "avx2";
#ifdef __aarch64__
  return "neon";
#else
  return "baseline";
#endif
}

}  // namespace torchbutterfly
