// Alternating least squares on any chain, under the full covariances.
#pragma once

#include "factorize/weighting.h"

namespace torchbutterfly {

// Runs up to `sweeps` sweeps, and fewer once they stop paying. The objective never rises,
// even with the factors rounded to `stored`. The matrix and the factors should be scaled to entries
// of about 1.
std::vector<at::Tensor> refine(const at::Tensor& matrix, std::vector<at::Tensor> factors,
                               const Weighting& weighting, int64_t sweeps, at::ScalarType stored);

}  // namespace torchbutterfly
