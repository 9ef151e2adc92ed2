#pragma once

#include "factorize/weighting.h"

namespace torchbutterfly {

// Where refinement starts for a chain beyond the guarantee. Repeatable.
std::vector<at::Tensor> starting_point(const at::Tensor& matrix, double scale, Patterns chain,
                                       const Method& method, const Weighting& weighting);

}  // namespace torchbutterfly
