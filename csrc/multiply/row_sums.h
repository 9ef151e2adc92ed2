// The sum of each row of an 8-bit factor. Such factors are frozen, so a thread sums each one once.
#pragma once

#include <ATen/core/Tensor.h>

#include <memory>

namespace torchbutterfly {

// For a contiguous (a, d, b, c) tensor of int8 on the CPU.
std::shared_ptr<const float> row_sums(const at::Tensor& values);

}  // namespace torchbutterfly
