// Numbers that hold one value for each of several blocks, so that scalar code solves them together.
#pragma once

#include "simd/vector.h"

namespace torchbutterfly::cpu {
namespace {

using Real = Raw<double>;
constexpr int64_t kBlocksAtOnce = kLanes<double>;
constexpr double kEpsilon = 0x1p-52;

TORCHBUTTERFLY_INLINE Real all(double value) { return value - Real{}; }
TORCHBUTTERFLY_INLINE Real magnitude(Real x) { return x < 0 ? -x : x; }
TORCHBUTTERFLY_INLINE Real root(Real x) {
  TORCHBUTTERFLY_UNROLL
  for (int lane = 0; lane < kBlocksAtOnce; ++lane) x[lane] = __builtin_sqrt(x[lane]);
  return x;
}

struct Complex {
  Real re, im;

  TORCHBUTTERFLY_INLINE Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
  TORCHBUTTERFLY_INLINE Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
  TORCHBUTTERFLY_INLINE Complex operator*(Real x) const { return {re * x, im * x}; }
  TORCHBUTTERFLY_INLINE Complex operator*(Complex z) const {
    return {(re * z.re) - (im * z.im), (re * z.im) + (im * z.re)};
  }
};

TORCHBUTTERFLY_INLINE Real conjugate(Real x) { return x; }
TORCHBUTTERFLY_INLINE Complex conjugate(Complex z) { return {z.re, -z.im}; }
TORCHBUTTERFLY_INLINE Real real_part(Real x) { return x; }
TORCHBUTTERFLY_INLINE Real real_part(Complex z) { return z.re; }
TORCHBUTTERFLY_INLINE Real squared(Real x) { return x * x; }
TORCHBUTTERFLY_INLINE Real squared(Complex z) { return (z.re * z.re) + (z.im * z.im); }

template <class Number>
TORCHBUTTERFLY_INLINE Number from_real(Real x) {
  if constexpr (std::is_same_v<Number, Complex>) {
    return {x, Real{}};
  } else {
    return x;
  }
}

// Where row i starts in a lower triangle packed by rows.
constexpr int64_t triangle(int64_t i) { return i * (i + 1) / 2; }

}  // namespace
}  // namespace torchbutterfly::cpu
