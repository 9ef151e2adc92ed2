// The multiplies follow the dtype of the enclosing autocast region, as nn.Linear does. A torch.func
// transform takes a call before autocast can, so its casts are made here too.
#include <ATen/autocast_mode.h>
#include <torch/library.h>

#include "multiply/plain.h"

namespace torchbutterfly {
namespace {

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

at::Tensor multiply_transformed(const at::Tensor& input, at::TensorList blocks,
                                const OptionalTensor& bias, const OptionalTensor& rows,
                                const OptionalTensor& cols) {
  const c10::DeviceType device = input.device().type();
  const auto cast = [device](const at::Tensor& tensor) {
    return as_autocast_has_it(tensor, device);
  };
  std::vector<at::Tensor> factors(blocks.size());
  std::ranges::transform(blocks, factors.begin(), cast);
  return multiply_plain(cast(input), factors, bias ? cast(*bias) : bias, rows, cols);
}

template <auto Multiply>
at::Tensor rounded_autocast(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                            const at::Tensor& gains, const OptionalTensor& bias,
                            const OptionalTensor& rows, const OptionalTensor& cols) {
  const c10::DeviceType device = input.device().type();
  const at::Tensor x = as_autocast_has_it(input, device);
  const at::Tensor cast_gains = as_autocast_has_it(gains, device);
  const OptionalTensor shift = bias ? as_autocast_has_it(*bias, device) : bias;
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  return Multiply(x, values, scales, cast_gains, shift, rows, cols);
}

template <c10::DeviceType... Devices>
void follow_autocast(torch::Library& library) {
  const auto add = [&library](c10::DeviceType device, auto* in_floats) {
    const c10::DispatchKey key = at::autocast::get_autocast_dispatch_key_from_device_type(device);
    library.impl("multiply", torch::dispatch(key, in_floats));
    library.impl("multiply_rounded", torch::dispatch(key, rounded_autocast<multiply_rounded>));
  };
  (add(Devices, multiply_autocast<Devices>), ...);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  follow_autocast<at::kCPU, at::kCUDA, at::kMPS, at::kXPU, at::kPrivateUse1>(library);
}

// torch.func transforms see through plain operators, and cannot see through a C++ autograd node.
TORCH_LIBRARY_IMPL(torchbutterfly, FuncTorchDynamicLayerFrontMode, library) {
  library.impl("multiply", multiply_transformed);
  library.impl("multiply_rounded", rounded_autocast<rounded_in_floats>);
  library.impl("multiply_backward", multiply_backward_plain);
}

}  // namespace torchbutterfly
