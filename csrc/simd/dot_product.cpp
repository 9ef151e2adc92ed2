#include "simd/dot_product.h"

#ifdef __x86_64__
#include <cpuid.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <asm/hwcap.h>
#include <sys/auxv.h>
#elif defined(__aarch64__) && defined(__APPLE__)
#include <sys/sysctl.h>
#endif

namespace torchbutterfly {

bool has_byte_dot_product([[maybe_unused]] InstructionSet set) {
#ifdef __x86_64__
  static const bool has_avx_vnni = [] {
    unsigned a = 0;
    unsigned others = 0;
    return __get_cpuid_count(7, 0, &a, &others, &others, &others) != 0 && a >= 1 &&
           __get_cpuid_count(7, 1, &a, &others, &others, &others) != 0 && (a & (1U << 4)) != 0;
  }();
  if (set == InstructionSet::avx512) return __builtin_cpu_supports("avx512vnni") != 0;
  return set == InstructionSet::avx2 && has_avx_vnni;
#elif defined(__aarch64__) && defined(__linux__)
  static const bool has_sdot = (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0;
  return has_sdot;
#elif defined(__aarch64__) && defined(__APPLE__)
  return true;  // every Mac with an ARM processor has it
#else
  return false;
#endif
}

bool has_byte_matrix_product() {
#if defined(__aarch64__) && defined(HWCAP2_I8MM)
  static const bool has_i8mm = (getauxval(AT_HWCAP2) & HWCAP2_I8MM) != 0;
  return has_i8mm;
#elif defined(__aarch64__) && defined(__APPLE__)
  static const bool has_i8mm = [] {
    int found = 0;
    size_t size = sizeof(found);
    return sysctlbyname("hw.optional.arm.FEAT_I8MM", &found, &size, nullptr, 0) == 0 && found != 0;
  }();
  return has_i8mm;
#else
  return false;
#endif
}

}  // namespace torchbutterfly
