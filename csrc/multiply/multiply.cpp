// The schemas, and the entry points that go back through the dispatcher.
#include "multiply/multiply.h"

#include <ATen/autocast_mode.h>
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

namespace {

// Follows the dtype of the enclosing autocast region, as nn.Linear does.
template <c10::DeviceType Device>
at::Tensor multiply_autocast(const at::Tensor& input, at::TensorList blocks,
                             const OptionalTensor& bias, const OptionalTensor& rows,
                             const OptionalTensor& cols) {
  using at::autocast::cached_cast;
  const c10::impl::ExcludeDispatchKeyGuard guard(
      at::autocast::get_autocast_dispatch_key_from_device_type(Device));
  const at::ScalarType dtype = at::autocast::get_autocast_dtype(Device);
  return multiply(cached_cast(dtype, input, Device), cached_cast(dtype, blocks, Device),
                  cached_cast(dtype, bias, Device), rows, cols);
}

}  // namespace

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
  using c10::DeviceType, c10::DispatchKey;
  library.impl("multiply",
               torch::dispatch(DispatchKey::AutocastCPU, multiply_autocast<DeviceType::CPU>));
  library.impl("multiply",
               torch::dispatch(DispatchKey::AutocastCUDA, multiply_autocast<DeviceType::CUDA>));
  library.impl("multiply",
               torch::dispatch(DispatchKey::AutocastMPS, multiply_autocast<DeviceType::MPS>));
  library.impl("multiply",
               torch::dispatch(DispatchKey::AutocastXPU, multiply_autocast<DeviceType::XPU>));
  library.impl("multiply", torch::dispatch(DispatchKey::AutocastPrivateUse1,
                                           multiply_autocast<DeviceType::PrivateUse1>));
}

}  // namespace torchbutterfly
