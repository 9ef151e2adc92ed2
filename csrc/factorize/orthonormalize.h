#pragma once

#include "factorize/truncated_svd.h"

namespace torchbutterfly {

// Makes the blocks on one side of a chainable, non-redundant pair orthonormal, in place.
// The product stays as it is.
void orthonormalize(const at::Tensor& left, const at::Tensor& right, Side side);

}  // namespace torchbutterfly
