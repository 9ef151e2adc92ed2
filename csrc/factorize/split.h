// The optimal two-factor problem, for any pair of patterns.
#pragma once

#include "factorize/truncated_svd.h"

namespace torchbutterfly {

struct Split {
  at::Tensor left, right;
  Side orthonormal;
};

// Splits scale·product, a factor with the pattern of a chainable pair's product.
Split split(const at::Tensor& product, double scale, const Pattern& left, const Pattern& right);

// The best pair for scale·matrix, chainable or not.
std::vector<at::Tensor> split_any_pair(const at::Tensor& matrix, double scale, const Pattern& left,
                                       const Pattern& right);

// What the best pair leaves out of scale·matrix on the support of its product.
SquaredNorm discarded_by_split(const at::Tensor& matrix, double scale, const Pattern& left,
                               const Pattern& right);

// A copy of the matrix with zeros on the support of the pair's product.
at::Tensor off_support(const at::Tensor& matrix, const Pattern& left, const Pattern& right);

}  // namespace torchbutterfly
