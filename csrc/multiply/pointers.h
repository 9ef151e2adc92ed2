// From CPU tensors to the fused kernel's pointers and sizes.
#pragma once

#include "multiply/cpu/fused.h"
#include "multiply/multiply.h"

namespace torchbutterfly {

// Nothing for a dtype that the kernels do not take.
std::optional<cpu::Storage> storage_of(at::ScalarType dtype);

// Keeps alive whatever copies the kernel's pointers lead to.
class Pointers {
 public:
  Pointers(Architecture patterns, at::TensorList blocks, const OptionalTensor& rows,
           const OptionalTensor& cols);

  const cpu::Chain& chain() const { return chain_; }
  // For a chain with 8-bit factors: float32 scales for each of those, and gains for the inputs.
  void add_scales(at::TensorList scales, const at::Tensor& gains);
  // The kernel does this itself, where it runs.
  void check_maps() const;

  const void* contiguous(const at::Tensor& tensor);
  const void* contiguous(const OptionalTensor& tensor);
  cpu::Rows rows_of(const at::Tensor& tensor);

 private:
  cpu::Chain chain_;
  c10::SmallVector<at::Tensor, 4> copies_;
};

}  // namespace torchbutterfly
