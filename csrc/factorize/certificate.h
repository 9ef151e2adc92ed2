// The error of a butterfly matrix.
#pragma once

#include "multiply/multiply.h"

namespace torchbutterfly {

// What rounding may add to the error of each factor, as a share of the matrix's norm.
double rounding_allowance(at::ScalarType dtype);

// Returns ‖matrix - product[rows][:, cols]‖ and ‖matrix‖, both times a scale, and that scale.
at::Tensor distance(const at::Tensor& matrix, at::TensorList blocks, const OptionalTensor& rows,
                    const OptionalTensor& cols);

}  // namespace torchbutterfly
