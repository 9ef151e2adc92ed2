// Shapes without data, for meta and fake tensors. Every result is contiguous.
#include <torch/library.h>

#include "multiply/operands.h"

namespace torchbutterfly {
namespace {

at::Tensor multiply_meta(const at::Tensor& input, at::TensorList blocks, const OptionalTensor& bias,
                         const OptionalTensor& rows, const OptionalTensor& cols) {
  return input.new_empty_symint(Operands(input, blocks, bias, rows, cols).output_shape(input));
}

at::Tensor rounded_meta(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                        const at::Tensor& gains, const OptionalTensor& bias,
                        const OptionalTensor& rows, const OptionalTensor& cols) {
  return input.new_empty_symint(
      Operands::of_rounded(input, values, scales, gains, bias, rows, cols).output_shape(input));
}

std::tuple<at::Tensor, at::Tensor> multiply_saving_meta(const at::Tensor& input,
                                                        at::TensorList blocks,
                                                        const OptionalTensor& bias,
                                                        const OptionalTensor& rows,
                                                        const OptionalTensor& cols) {
  const Operands operands(input, blocks, bias, rows, cols);
  return {input.new_empty_symint(operands.output_shape(input)),
          input.new_empty({operands.saved_size(input)}, c10::toRealValueType(input.scalar_type()))};
}

std::vector<at::Tensor> multiply_backward_meta(const at::Tensor& grad_output,
                                               const at::Tensor& input, at::TensorList blocks,
                                               const OptionalTensor& rows,
                                               const OptionalTensor& cols, at::IntArrayRef wanted,
                                               const OptionalTensor& /*saved*/) {
  const Operands operands(input, blocks, std::nullopt, rows, cols);
  operands.check_backward(grad_output, input, wanted);
  std::vector<at::Tensor> gradients;
  for (size_t i = 0; i <= blocks.size(); ++i) {
    const at::Tensor& like = i == 0 ? input : blocks[i - 1];
    if (wanted[i] != 0) gradients.push_back(like.new_empty_symint(like.sym_sizes()));
  }
  if (wanted.back() != 0) gradients.push_back(input.new_empty({operands.out_features}));
  return gradients;
}

}  // namespace

TORCH_LIBRARY_IMPL(torchbutterfly, Meta, library) {
  library.impl("multiply", multiply_meta);
  library.impl("multiply_rounded", rounded_meta);
  library.impl("multiply_saving", multiply_saving_meta);
  library.impl("multiply_backward", multiply_backward_meta);
}

}  // namespace torchbutterfly
