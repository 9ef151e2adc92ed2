// Memory for results, which are tensors that the caller keeps.
#pragma once

#include <ATen/core/Tensor.h>

namespace torchbutterfly {

// An uninitialized, contiguous CPU tensor. A few large buffers are kept for reuse when their
// tensors die, because the system would clear their pages again, which can cost more than a
// product.
at::Tensor new_result(at::IntArrayRef shape, at::ScalarType dtype);

}  // namespace torchbutterfly
