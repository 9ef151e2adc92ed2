#pragma once

#include "multiply/multiply.h"

namespace torchbutterfly {

using OptionalTensors = c10::List<OptionalTensor>;

// Through the dispatcher. operator.cpp describes the lists, and `width` is that of the last step.
// With `first_tokens`, the result has only the first token of each sequence.
at::Tensor run_block(const OptionalTensors& tensors, at::IntArrayRef integers,
                     at::ArrayRef<double> numbers, int64_t width, bool first_tokens);

}  // namespace torchbutterfly
