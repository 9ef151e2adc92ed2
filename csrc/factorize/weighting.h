// The norm ‖E‖² = tr(G·E·H·Eᴴ), with H the covariance of a layer's inputs and G that of the
// gradients at its outputs.
#pragma once

#include "factorize/hierarchy.h"
#include "factorize/target.h"

namespace torchbutterfly {

// A checked covariance in the product's size: Hermitian, of mean diagonal 1, and damped just enough
// to be positive definite. A vector stands for a diagonal, and stays one. Undefined if none was
// given.
at::Tensor prepare_covariance(const OptionalTensor& covariance, const Placement& placement,
                              const at::Tensor& matrix, const char* name);

// The matrix whose kept columns also do the work of those that the placement drops, as far as the
// covariance predicts those from them. Fitting it minimizes the error over all the columns.
at::Tensor compensated(const at::Tensor& matrix, const Placement& cols,
                       const OptionalTensor& covariance, const char* name);

// Square matrices. An undefined one is the identity.
struct Weighting {
  at::Tensor output, input;
};

// The diagonal blocks (a, d, size, size) of a square matrix.
at::Tensor diagonal_blocks(const at::Tensor& matrix, int64_t a, int64_t size, int64_t d);

// As project(), in the norm of the covariances' diagonal blocks that the end factors can absorb.
// Every bound holds in that norm.
std::vector<at::Tensor> project_weighted(const at::Tensor& matrix, double scale, Patterns chain,
                                         const Method& method, const Weighting& weighting);

}  // namespace torchbutterfly
