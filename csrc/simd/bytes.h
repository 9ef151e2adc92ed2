// Products of unsigned with signed bytes, summed four to a 32-bit lane. For kernel files only.
#pragma once

#include "simd/vector.h"

namespace torchbutterfly {
namespace {

// As wide as Vec<float>. The first also serves as a vector of bytes.
using Ints = RawVector<int32_t, kLanes<float>>::type;
using Bits = RawVector<uint32_t, kLanes<float>>::type;
using Shorts = RawVector<int16_t, 2 * kLanes<float>>::type;
using ShortBits = RawVector<uint16_t, 2 * kLanes<float>>::type;

constexpr int64_t kVectorBytes = sizeof(Ints);

// CMake defines TORCHBUTTERFLY_WITHOUT_... for the instructions that the assembler lacks.
#if defined(CPU_CAPABILITY_AVX512) && !defined(TORCHBUTTERFLY_WITHOUT_AVX512_VNNI)
#define TORCHBUTTERFLY_DOT(sums, x, y) asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(x), "v"(y))
#elif defined(CPU_CAPABILITY_AVX2) && !defined(TORCHBUTTERFLY_WITHOUT_AVX_VNNI)
#define TORCHBUTTERFLY_DOT(sums, x, y) \
  asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(x), "x"(y))
#elif defined(__aarch64__) && !defined(TORCHBUTTERFLY_WITHOUT_SDOT)
#define TORCHBUTTERFLY_DOT(sums, x, y) \
  asm(".arch armv8.2-a+dotprod\n\tsdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(x), "w"(y))
#ifndef TORCHBUTTERFLY_WITHOUT_I8MM
#define TORCHBUTTERFLY_MATRIX_PRODUCT(sums, x, y) \
  asm(".arch armv8.2-a+dotprod+i8mm\n\tsmmla %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(x), "w"(y))
#endif
#endif

#ifdef TORCHBUTTERFLY_DOT
constexpr bool kMayHaveDotProduct = true;
#else
constexpr bool kMayHaveDotProduct = false;
#endif

TORCHBUTTERFLY_INLINE Ints load_bytes(const void* source) {
  Ints bytes;
  std::memcpy(&bytes, source, sizeof(bytes));
  return bytes;
}

// The same four bytes in every lane.
TORCHBUTTERFLY_INLINE Ints repeat_four(const int8_t* source) {
  int32_t four = 0;
  std::memcpy(&four, source, sizeof(four));
  return four - Ints{};
}

// The same sixteen bytes in every four lanes.
TORCHBUTTERFLY_INLINE Ints repeat_sixteen(const int8_t* source) {
#ifdef CPU_CAPABILITY_AVX512
  return Ints(_mm512_broadcast_i32x4(_mm_loadu_si128(reinterpret_cast<const __m128i*>(source))));
#elif defined(CPU_CAPABILITY_AVX2)
  return Ints(
      _mm256_broadcastsi128_si256(_mm_loadu_si128(reinterpret_cast<const __m128i*>(source))));
#else
  int8_t copies[kVectorBytes];
  for (int64_t at = 0; at < kVectorBytes; at += 16) std::memcpy(copies + at, source, 16);
  return load_bytes(copies);
#endif
}

// Bytes of which the first `count` are one, and any others zero.
TORCHBUTTERFLY_INLINE Ints leading_ones(int64_t count) {
  static constexpr Ints kOnesThenZeros[2] = {0x01010101 - Ints{}, Ints{}};
  const int64_t skipped = count < kVectorBytes ? kVectorBytes - count : 0;
  return load_bytes(reinterpret_cast<const char*>(kOnesThenZeros) + skipped);
}

// Two neighbouring products in each 16-bit lane. The caller's weights keep that within range.
TORCHBUTTERFLY_INLINE Shorts pair_products(Ints inputs, Ints weights) {
#ifdef CPU_CAPABILITY_AVX512
  return Shorts(_mm512_maddubs_epi16(__m512i(inputs), __m512i(weights)));
#elif defined(CPU_CAPABILITY_AVX2)
  return Shorts(_mm256_maddubs_epi16(__m256i(inputs), __m256i(weights)));
#else
  const auto x = ShortBits(inputs);
  const Shorts even_weights = Shorts(ShortBits(weights) << 8) >> 8;
  return (Shorts(x & 0xFF) * even_weights) + (Shorts(x >> 8) * (Shorts(weights) >> 8));
#endif
}

TORCHBUTTERFLY_INLINE Ints pair_sums(Shorts values) {
#ifdef CPU_CAPABILITY_AVX512
  return Ints(_mm512_madd_epi16(__m512i(values), _mm512_set1_epi16(1)));
#elif defined(CPU_CAPABILITY_AVX2)
  return Ints(_mm256_madd_epi16(__m256i(values), _mm256_set1_epi16(1)));
#else
  return (Ints(Bits(values) << 16) >> 16) + (Ints(values) >> 16);
#endif
}

// `InOne` takes the processor's own instruction. It is written in assembly, so that one copy of the
// kernels serves processors with and without it.
template <bool InOne>
struct ByteProducts {
#ifdef __aarch64__
  // SDOT takes signed inputs, so these are stored less 128.
  static constexpr int kInputShift = InOne ? 128 : 0;
#else
  static constexpr int kInputShift = 0;
#endif

  TORCHBUTTERFLY_INLINE static Ints add_four(Ints sums, Ints inputs, Ints weights) {
#ifdef TORCHBUTTERFLY_DOT
    if constexpr (InOne) {
      TORCHBUTTERFLY_DOT(sums, inputs, weights);
      return sums;
    }
#endif
    return sums + pair_sums(pair_products(inputs, weights));
  }

  // Widening once for two products saves a quarter of the multiplications.
  TORCHBUTTERFLY_INLINE static Ints add_eight(Ints sums, const Ints* inputs, const Ints* weights) {
    if constexpr (InOne) {
      return add_four(add_four(sums, inputs[0], weights[0]), inputs[1], weights[1]);
    }
    return sums +
           pair_sums(pair_products(inputs[0], weights[0]) + pair_products(inputs[1], weights[1]));
  }
};

}  // namespace
}  // namespace torchbutterfly
