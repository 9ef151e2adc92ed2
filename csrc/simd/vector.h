// The vector type of the instruction set being compiled. For kernel files only.
//
// Everything here has internal linkage, and kernel files must keep to that: the linker keeps one
// copy of a shared inline function, and if that is the AVX one, older CPUs crash.
#pragma once

#include <c10/util/BFloat16.h>
#include <c10/util/Half.h>

#include <bit>
#include <cstdint>
#include <cstring>
#include <type_traits>

#include "simd/instruction_set.h"

// Without AVX2, at::vec is a plain array on x86, so the baseline takes the portable type.
#if !defined(CPU_CAPABILITY_AVX2) && !defined(CPU_CAPABILITY_AVX512) && !defined(__aarch64__)
#define TORCHBUTTERFLY_PORTABLE_BYTES 16
#endif

#ifdef TORCHBUTTERFLY_PORTABLE_BYTES
#include "simd/portable_vector.h"
#else
#include <ATen/cpu/vec/functional.h>
#include <ATen/cpu/vec/vec.h>
#endif

#define TORCHBUTTERFLY_INLINE [[gnu::always_inline]] inline
#define TORCHBUTTERFLY_LAMBDA_INLINE __attribute__((always_inline))
#define TORCHBUTTERFLY_UNROLL _Pragma("GCC unroll 32")

namespace torchbutterfly {
namespace {

#ifdef CPU_CAPABILITY_AVX512
constexpr InstructionSet kThisSet = InstructionSet::avx512;
#elif defined(CPU_CAPABILITY_AVX2)
constexpr InstructionSet kThisSet = InstructionSet::avx2;
#else
constexpr InstructionSet kThisSet = InstructionSet::baseline;
#endif

#ifdef TORCHBUTTERFLY_PORTABLE_BYTES
template <class T>
using Vec = PortableVector<T, TORCHBUTTERFLY_PORTABLE_BYTES>;
#else
template <class T>
using Vec = at::vec::Vectorized<T>;
#endif

template <class T>
constexpr int64_t kLanes = sizeof(Vec<T>) / sizeof(T);

#ifdef __aarch64__
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = sizeof(Vec<float>) == 64 ? 32 : 16;
#endif

// The compiler's own vector of the same size, for shuffles and bit masks.
template <class T, int64_t Lanes>
struct RawVector {
  // NOLINTNEXTLINE(modernize-use-using): GCC drops the attribute from a dependent alias.
  typedef T type __attribute__((vector_size(Lanes * sizeof(T))));
};
template <class T>
using Raw = typename RawVector<T, kLanes<T>>::type;

template <class T>
TORCHBUTTERFLY_INLINE Raw<T> raw(Vec<T> vector) {
  return __builtin_bit_cast(Raw<T>, vector);
}

template <class T>
TORCHBUTTERFLY_INLINE Vec<T> from_raw(Raw<T> vector) {
  return __builtin_bit_cast(Vec<T>, vector);
}

// One vector of T from memory that holds T or a 16-bit float.
template <class T, class Stored>
TORCHBUTTERFLY_INLINE Vec<T> load_widened(const Stored* source) {
  if constexpr (std::is_same_v<T, Stored>) {
    return Vec<T>::loadu(source);
  } else {
#ifdef TORCHBUTTERFLY_PORTABLE_BYTES
    T values[kLanes<T>];
    for (int64_t i = 0; i < kLanes<T>; ++i) values[i] = static_cast<T>(source[i]);
    return Vec<T>::loadu(values);
#else
    Vec<T> result;
    at::vec::load_to_float<Stored>(source, result);
    return result;
#endif
  }
}

template <class T, class Stored>
TORCHBUTTERFLY_INLINE void store_narrowed(Vec<T> vector, Stored* target) {
  if constexpr (std::is_same_v<T, Stored>) {
    vector.store(target);
  } else {
#ifdef TORCHBUTTERFLY_PORTABLE_BYTES
    for (int64_t i = 0; i < kLanes<T>; ++i) target[i] = static_cast<Stored>(raw<T>(vector)[i]);
#else
    const auto twice = at::vec::convert_from_float<Stored>(vector, vector);
    std::memcpy(static_cast<void*>(target), &twice, kLanes<T> * sizeof(Stored));
#endif
  }
}

// Two neighbouring vectors, which narrow to one.
template <class T, class Stored>
TORCHBUTTERFLY_INLINE void store_narrowed(Vec<T> first, Vec<T> second, Stored* target) {
#ifndef TORCHBUTTERFLY_PORTABLE_BYTES
  if constexpr (!std::is_same_v<T, Stored>) {
    const auto both = at::vec::convert_from_float<Stored>(first, second);
    std::memcpy(static_cast<void*>(target), &both, 2 * kLanes<T> * sizeof(Stored));
    return;
  }
#endif
  store_narrowed<T>(first, target);
  store_narrowed<T>(second, target + kLanes<T>);
}

// Stores that go past the caches, and so do not read a line before they write it. The target is
// aligned to a vector, and finish_streaming() must follow before another thread reads it.
#if defined(CPU_CAPABILITY_AVX2) || defined(CPU_CAPABILITY_AVX512)
constexpr bool kCanStream = true;
#else
constexpr bool kCanStream = false;
#endif

template <class T>
TORCHBUTTERFLY_INLINE void stream(Vec<T> vector, T* target) {
#ifdef CPU_CAPABILITY_AVX512
  _mm512_stream_ps(reinterpret_cast<float*>(target), __builtin_bit_cast(__m512, vector));
#elif defined(CPU_CAPABILITY_AVX2)
  _mm256_stream_ps(reinterpret_cast<float*>(target), __builtin_bit_cast(__m256, vector));
#else
  vector.store(target);
#endif
}

inline void finish_streaming() {
#if defined(CPU_CAPABILITY_AVX2) || defined(CPU_CAPABILITY_AVX512)
  _mm_sfence();
#endif
}

}  // namespace
}  // namespace torchbutterfly
