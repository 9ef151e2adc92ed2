// The multiply in plain ATen operators: any device, any dtype, differentiable to any order.
#pragma once

#include "multiply/multiply.h"

namespace torchbutterfly {

at::Tensor multiply_plain(const at::Tensor& input, at::TensorList blocks,
                          const OptionalTensor& bias, const OptionalTensor& rows,
                          const OptionalTensor& cols);

std::vector<at::Tensor> multiply_backward_plain(const at::Tensor& grad_output,
                                                const at::Tensor& input, at::TensorList blocks,
                                                const OptionalTensor& rows,
                                                const OptionalTensor& cols, at::IntArrayRef wanted,
                                                const OptionalTensor& saved);

// Multiplies by the floats that 8-bit factors stand for.
at::Tensor rounded_in_floats(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                             const at::Tensor& gains, const OptionalTensor& bias,
                             const OptionalTensor& rows, const OptionalTensor& cols);
std::vector<at::Tensor> restored_factors(at::TensorList values, at::TensorList scales,
                                         at::ScalarType dtype);

// (..., features) as a matrix.
at::Tensor as_rows(const at::Tensor& tensor);
// A matrix of `size` columns, with column f of `flat` in place map[f] and zeros elsewhere.
at::Tensor through_map(const at::Tensor& flat, const OptionalTensor& map, int64_t size);

// The tensor itself outside an autocast region.
at::Tensor as_autocast_has_it(const at::Tensor& tensor, c10::DeviceType device);

}  // namespace torchbutterfly
