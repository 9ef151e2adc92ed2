// The schemas, and the entry points that go back through the dispatcher.
#include "multiply/multiply.h"

#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/library.h>

namespace torchbutterfly {

at::Tensor multiply(const at::Tensor& input, at::TensorList blocks, const OptionalTensor& bias,
                    const OptionalTensor& rows, const OptionalTensor& cols) {
  static const auto op = c10::Dispatcher::singleton()
                             .findSchemaOrThrow("torchbutterfly::multiply", "")
                             .typed<decltype(multiply)>();
  return op.call(input, blocks, bias, rows, cols);
}

std::tuple<at::Tensor, at::Tensor> multiply_saving(const at::Tensor& input, at::TensorList blocks,
                                                   const OptionalTensor& bias,
                                                   const OptionalTensor& rows,
                                                   const OptionalTensor& cols) {
  static const auto op = c10::Dispatcher::singleton()
                             .findSchemaOrThrow("torchbutterfly::multiply_saving", "")
                             .typed<decltype(multiply_saving)>();
  return op.call(input, blocks, bias, rows, cols);
}

std::vector<at::Tensor> multiply_backward(const at::Tensor& grad_output, const at::Tensor& input,
                                          at::TensorList blocks, const OptionalTensor& rows,
                                          const OptionalTensor& cols, at::IntArrayRef wanted,
                                          const OptionalTensor& saved) {
  static const auto op = c10::Dispatcher::singleton()
                             .findSchemaOrThrow("torchbutterfly::multiply_backward", "")
                             .typed<decltype(multiply_backward)>();
  return op.call(grad_output, input, blocks, rows, cols, wanted, saved);
}

at::Tensor multiply_rounded(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                            const at::Tensor& gains, const OptionalTensor& bias,
                            const OptionalTensor& rows, const OptionalTensor& cols) {
  static const auto op = c10::Dispatcher::singleton()
                             .findSchemaOrThrow("torchbutterfly::multiply_rounded", "")
                             .typed<decltype(multiply_rounded)>();
  return op.call(input, values, scales, gains, bias, rows, cols);
}

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def(
      "multiply(Tensor input, Tensor[] blocks, Tensor? bias=None, Tensor? rows=None, "
      "Tensor? cols=None) -> Tensor",
      {at::Tag::pt2_compliant_tag});
  library.def(
      "multiply_backward(Tensor grad_output, Tensor input, Tensor[] blocks, Tensor? rows, "
      "Tensor? cols, int[] wanted, Tensor? saved=None) -> Tensor[]",
      {at::Tag::pt2_compliant_tag});
  library.def(
      "multiply_saving(Tensor input, Tensor[] blocks, Tensor? bias, Tensor? rows, Tensor? cols) -> "
      "(Tensor, Tensor)",
      {at::Tag::pt2_compliant_tag});
  library.def(
      "multiply_rounded(Tensor input, Tensor[] values, Tensor[] scales, Tensor gains, "
      "Tensor? bias, Tensor? rows, Tensor? cols) -> Tensor",
      {at::Tag::pt2_compliant_tag});
}

}  // namespace torchbutterfly
