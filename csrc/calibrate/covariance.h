// Algebra on the covariances that calibration measures. They are real and positive definite.
#pragma once

#include <ATen/core/Tensor.h>

namespace torchbutterfly {

// The lower triangle L with L·Lᵀ equal to the covariance, or to each of a batch of them.
// One that rounding has left indefinite is damped until it is not.
at::Tensor cholesky_factor(const at::Tensor& covariance);

// Lᵀ·matrix, for that L. A vector stands for a diagonal covariance.
at::Tensor whiten_rows(const at::Tensor& matrix, const at::Tensor& covariance);

}  // namespace torchbutterfly
