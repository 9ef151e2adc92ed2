// The multiply as LibTorch programs call it: through the dispatcher, with autograd.
#pragma once

#include <ATen/core/Tensor.h>

#include <optional>
#include <tuple>
#include <vector>

namespace torchbutterfly {

using OptionalTensor = std::optional<at::Tensor>;

// input·Wᵀ + bias, where W = (blocks[0] ⋯ blocks[L-1])[rows][:, cols].
// Each of `blocks` is one factor as an (a, d, b, c) tensor; the maps are int64, without repeats.
// With one factor in braces, qualify the call: an unqualified one may find at::multiply instead.
at::Tensor multiply(const at::Tensor& input, at::TensorList blocks, const OptionalTensor& bias = {},
                    const OptionalTensor& rows = {}, const OptionalTensor& cols = {});

// The same for 8-bit factors: (input·gains)·Wᵀ + bias. `values` are int8 or float16, and `scales`
// has an (a, d, b) tensor of float32 for each of the first kind.
at::Tensor multiply_rounded(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                            const at::Tensor& gains, const OptionalTensor& bias,
                            const OptionalTensor& rows, const OptionalTensor& cols);

// As `multiply`, with the values between the factors in the CPU kernel's own layout.
std::tuple<at::Tensor, at::Tensor> multiply_saving(const at::Tensor& input, at::TensorList blocks,
                                                   const OptionalTensor& bias,
                                                   const OptionalTensor& rows,
                                                   const OptionalTensor& cols);

// `wanted` has a flag for the input, for each factor and for the bias, in that order.
// Returns the gradients whose flag is not zero.
std::vector<at::Tensor> multiply_backward(const at::Tensor& grad_output, const at::Tensor& input,
                                          at::TensorList blocks, const OptionalTensor& rows,
                                          const OptionalTensor& cols, at::IntArrayRef wanted,
                                          const OptionalTensor& saved = {});

}  // namespace torchbutterfly
