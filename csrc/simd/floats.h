// Arithmetic on the compiler's own vectors of floats. For kernel files only.
#pragma once

#include "simd/vector.h"

namespace torchbutterfly {
namespace {

using Floats = Raw<float>;

// Subtracting zero broadcasts, and keeps the sign of -0.
TORCHBUTTERFLY_INLINE Floats repeated(float value) { return value - Floats{}; }

TORCHBUTTERFLY_INLINE Floats load_floats(const float* source) {
  return raw<float>(Vec<float>::loadu(source));
}

TORCHBUTTERFLY_INLINE void store_floats(Floats values, float* target) {
  from_raw<float>(values).store(target);
}

TORCHBUTTERFLY_INLINE Floats square_roots(Floats values) {
  for (int lane = 0; lane < kLanes<float>; ++lane) values[lane] = __builtin_sqrtf(values[lane]);
  return values;
}

// Both give y where either is NaN. Compilers do not always find x86's one instruction for that.
TORCHBUTTERFLY_INLINE Floats lesser_lanes(Floats x, Floats y) {
#ifdef CPU_CAPABILITY_AVX512
  return _mm512_min_ps(x, y);
#elif defined(CPU_CAPABILITY_AVX2)
  return _mm256_min_ps(x, y);
#else
  return x < y ? x : y;
#endif
}

TORCHBUTTERFLY_INLINE Floats greater_lanes(Floats x, Floats y) {
#ifdef CPU_CAPABILITY_AVX512
  return _mm512_max_ps(x, y);
#elif defined(CPU_CAPABILITY_AVX2)
  return _mm256_max_ps(x, y);
#else
  return x > y ? x : y;
#endif
}

}  // namespace
}  // namespace torchbutterfly
