// The channels between factors can be rescaled without changing the product. Orthonormalization
// leaves all the scale in one factor, which trains badly and overflows half precision.
#pragma once

#include "factorize/views.h"

namespace torchbutterfly {

// Gives each inner channel the same norm on its two sides, in place.
void balance_pair(const at::Tensor& left, const at::Tensor& right);

// Gives the factors equal norms and balances each pair in turn, in place. The product is also
// multiplied by 2^exponent, shared among the factors.
void balance(at::TensorList factors, int exponent);

}  // namespace torchbutterfly
