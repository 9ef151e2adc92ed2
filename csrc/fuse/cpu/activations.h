// Steps that treat each number by itself. Each is right to a few roundings of float32, or to
// 10⁻⁴ if it is rough.
#pragma once

#include "fuse/cpu/kernels.h"
#include "simd/bytes.h"
#include "simd/floats.h"

namespace torchbutterfly::cpu {
namespace {

constexpr float kLog2E = 1.44269504F;

// The highest coefficient comes first.
template <class... Rest>
TORCHBUTTERFLY_INLINE Floats polynomial(Floats x, float highest, Rest... rest) {
  Floats sum = repeated(highest);
  ((sum = (sum * x) + rest), ...);
  return sum;
}

// For x from -126 to 127.
template <bool IsRough = false>
TORCHBUTTERFLY_INLINE Floats power_of_two(Floats x) {
  // Adding this leaves the nearest whole number, with an exponent's bias, in the lowest bits.
  constexpr float kShift = 0x1.8p23F + 127;
  const Floats shifted = x + kShift;
  const Floats rest = x - (shifted - kShift);
  return Floats(Bits(shifted) << 23) *
         (IsRough ? polynomial(rest, 0.0551717696F, 0.242611417F, 0.693260973F, 0.999928019F)
                  : polynomial(rest, 0.00132764872F, 0.00967554669F, 0.0555071328F, 0.240221196F,
                               0.693146967F, 1.0F));
}

// For x up to 0. Tiny results become 0, since products with them could be denormal, and so slow.
template <bool IsRough = false>
TORCHBUTTERFLY_INLINE Floats exponential(Floats x) {
  return x < -64 ? Floats{} : power_of_two<IsRough>(x * kLog2E);
}

// x·Φ(x) = max(x, 0) - |x|·Φ(-|x|). The polynomials are minimax fits of log₂ Φ(-|x|).
template <bool IsRough>
TORCHBUTTERFLY_INLINE Floats gelu(Floats x) {
  const Floats size = lesser_lanes(Floats(Bits(x) & 0x7FFFFFFF), repeated(8));
  const Floats logarithm =
      IsRough ? polynomial(size, -0.0269567268F, -0.490770169F, -1.1382653F, -1.00074429F)
              : polynomial(size, 2.90412373e-05F, -0.000732311998F, 0.00795374811F, -0.053205051F,
                           -0.458934868F, -1.15114493F, -0.999999098F);
  return greater_lanes(Floats{}, x) - (size * power_of_two<IsRough>(logarithm));
}

TORCHBUTTERFLY_INLINE Floats logistic(Floats x, float alpha, float beta) {
  const Floats exponent = x * ((x * (x * (-kLog2E * beta))) + (-kLog2E * alpha));
  return x /
         (1 + power_of_two(greater_lanes(lesser_lanes(exponent, repeated(100)), repeated(-100))));
}

inline void map_vectors(const Step& step, Vectors vectors, const float* x, const float* y,
                        float* output) {
  const auto each = [=](const auto& function) TORCHBUTTERFLY_LAMBDA_INLINE {
    _Pragma("GCC unroll 4") for (int64_t i = 0; i < vectors.count; ++i) {
      const int64_t at = i * vectors.stride;
      store_floats(function(load_floats(x + at), at), output + at);
    }
  };
  switch (step.kind) {
    case Kind::gelu:
      if (step.is_rough) return each([](Floats value, int64_t) { return gelu<true>(value); });
      return each([](Floats value, int64_t) { return gelu<false>(value); });
    case Kind::relu:
      return each([](Floats value, int64_t) { return greater_lanes(Floats{}, value); });
    case Kind::logistic:
      return each([alpha = step.alpha, beta = step.beta](Floats value, int64_t) {
        return logistic(value, alpha, beta);
      });
    case Kind::add:
      return each([y](Floats value, int64_t at) { return value + load_floats(y + at); });
    default:
      return each([y](Floats value, int64_t at) { return value * load_floats(y + at); });
  }
}

}  // namespace
}  // namespace torchbutterfly::cpu
