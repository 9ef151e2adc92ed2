// Products of 16-bit integers, summed two to a 32-bit lane. For kernel files only.
#pragma once

#include "simd/bytes.h"
#include "simd/dot_product.h"
#include "simd/floats.h"

namespace torchbutterfly {
namespace {

// Whether they come at twice the rate of floats.
inline bool has_quick_short_products() {
#ifdef CPU_CAPABILITY_AVX512
  return kMayHaveDotProduct && has_byte_dot_product(kThisSet);
#elif defined(CPU_CAPABILITY_AVX2)
  return true;
#else
  return false;
#endif
}

// Only where that is so.
TORCHBUTTERFLY_INLINE Ints add_two(Ints sums, Ints x, Ints y) {
#if defined(CPU_CAPABILITY_AVX512) && defined(TORCHBUTTERFLY_DOT)
  asm("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(x), "v"(y));
  return sums;
#elif defined(CPU_CAPABILITY_AVX2)
  return sums + Ints(_mm256_madd_epi16(__m256i(x), __m256i(y)));
#else
  const auto lower = [](Ints pairs) { return Ints(Bits(pairs) << 16) >> 16; };
  return sums + (lower(x) * lower(y)) + ((x >> 16) * (y >> 16));
#endif
}

// The nearest whole numbers are in the lower 16 bits.
TORCHBUTTERFLY_INLINE Bits rounded_to_shorts(Floats values) { return Bits(values + 0x1.8p23F); }

TORCHBUTTERFLY_INLINE Floats rounded_pairs(Floats lower, Floats upper) {
  return Floats((rounded_to_shorts(lower) & 0xFFFF) | (rounded_to_shorts(upper) << 16));
}

// It writes half a vector.
TORCHBUTTERFLY_INLINE void store_rounded(Floats values, void* target) {
  using Half = RawVector<uint16_t, kLanes<float>>::type;
  const Half shorts = __builtin_convertvector(rounded_to_shorts(values), Half);
  std::memcpy(target, &shorts, sizeof(shorts));
}

}  // namespace
}  // namespace torchbutterfly
