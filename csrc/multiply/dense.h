// Products of dense matrices, by BLAS or by our own kernel where that is the faster.
#pragma once

#include <ATen/core/Tensor.h>

namespace torchbutterfly {

// On AMD's processors our kernel is a sixth faster than MKL with AVX2, and twice as fast with
// AVX-512. The choice rests on the kind of processor and on no timing, so that results repeat.
bool kernel_outruns_blas();

// left·right, with no gradient.
at::Tensor dense_product(const at::Tensor& left, const at::Tensor& right);

// sum += left·right
void add_product(const at::Tensor& sum, const at::Tensor& left, const at::Tensor& right);

// Whether those two take our kernel for such a matrix, if it is large.
bool suits_kernel(const at::Tensor& matrix);

}  // namespace torchbutterfly
