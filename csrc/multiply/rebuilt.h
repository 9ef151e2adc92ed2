// A chain's dense weight, built for one call. Its index maps then act on the weight and not on the
// rows, and all else is a dense layer's own products.
#pragma once

#include "architecture/architecture.h"
#include "multiply/multiply.h"

namespace torchbutterfly {

// For tensors that neither autograd nor a transform follows.
class RebuiltWeight {
 public:
  RebuiltWeight(at::TensorList blocks, const OptionalTensor& rows, const OptionalTensor& cols);

  // (out, in), in the dtype of the factors.
  at::Tensor matrix() const;

  // Those of the factors whose flag is set, from two matrices of rows.
  std::vector<at::Tensor> factor_gradients(const at::Tensor& grad_output, const at::Tensor& input,
                                           at::IntArrayRef wanted) const;

 private:
  at::Tensor transposed_product() const;
  c10::List<OptionalTensor> places() const;

  bool is_transposed_;  // if so, the rest describes the transposed chain
  std::vector<at::Tensor> blocks_;
  Architecture chain_;
  OptionalTensor rows_, cols_;
};

}  // namespace torchbutterfly
