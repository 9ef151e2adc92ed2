// A chain with 8-bit factors. Its matrix is product[rows][:, cols]·diag(gains).
#pragma once

#include "architecture/architecture.h"
#include "multiply/multiply.h"

namespace torchbutterfly {

// In a row of 8-bit weights, those at 8i + {0, 1, 4, 5} are a quartet, as are those at
// 8i + {2, 3, 6, 7}. Neither its positive nor its negative members add up to more than this, so
// their products with bytes add up within 16 bits.
inline constexpr int kQuartetLimit = 128;
// A row of this many fills the 32 bits of its sum.
inline constexpr int64_t kWidestRoundedBlock = int64_t{1} << 18;

// For each row of (..., c) floats, the greatest such sum.
at::Tensor largest_quartet_sums(const at::Tensor& weights);

// `values` are (a, d, b, c) tensors of int8 or float16. `scales` has one (a, d, b) tensor of
// float32 for each of the first kind. Returns the factors that they stand for.
std::vector<at::Tensor> restored_factors(at::TensorList values, at::TensorList scales,
                                         at::ScalarType dtype);

// (input·gains)·productᵀ + bias.
at::Tensor multiply_rounded(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                            const at::Tensor& gains, const OptionalTensor& bias,
                            const OptionalTensor& rows, const OptionalTensor& cols);

}  // namespace torchbutterfly
