// The multiply with 8-bit factors: in integers on the CPU, and in floats elsewhere.
#include "quantize/rounded.h"

#include <ATen/autocast_mode.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/library.h>

#include "multiply/operands.h"
#include "multiply/pointers.h"
#include "multiply/portable.h"
#include "multiply/results.h"
#include "simd/instruction_set.h"

namespace torchbutterfly {
namespace {

Operands rounded_operands(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                          const at::Tensor& gains, const OptionalTensor& bias,
                          const OptionalTensor& rows, const OptionalTensor& cols) {
  TORCH_CHECK_TYPE(gains.is_floating_point(), "a quantized layer must have a floating-point dtype");
  Operands operands(input, patterns_of(values), gains, bias, rows, cols);
  TORCH_CHECK_VALUE(gains.dim() == 1 && gains.sym_size(0) == operands.in_features,
                    "gains must have one entry for each input, got shape ", gains.sym_sizes());
  const auto* scale = scales.begin();
  for (const at::Tensor& factor : values) {
    TORCH_CHECK(factor.device() == gains.device(), "a factor is on ", factor.device(),
                " but the input is on ", gains.device(), ": move one with .to(device)");
    if (factor.scalar_type() == at::kHalf) continue;
    TORCH_CHECK_TYPE(factor.scalar_type() == at::kChar,
                     "a quantized factor must be int8 or float16, got ", factor.scalar_type());
    TORCH_CHECK_VALUE(scale != scales.end() && scale->scalar_type() == at::kFloat &&
                          scale->device() == gains.device() &&
                          scale->sym_sizes() == factor.sym_sizes().slice(0, 3),
                      "each 8-bit factor needs a float32 scale for each of its rows");
    TORCH_CHECK_VALUE(factor.sym_size(3) <= kWidestRoundedBlock, "an 8-bit block has at most ",
                      kWidestRoundedBlock, " columns");
    ++scale;
  }
  TORCH_CHECK_VALUE(scale == scales.end(), "there are more scales than 8-bit factors");
  return operands;
}

at::Tensor rounded_on_cpu(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                          const at::Tensor& gains, const OptionalTensor& bias,
                          const OptionalTensor& rows, const OptionalTensor& cols) {
  Operands operands = rounded_operands(input, values, scales, gains, bias, rows, cols);
  const at::ScalarType dtype = input.scalar_type();
  if (dtype != at::kFloat && dtype != at::kHalf && dtype != at::kBFloat16) {
    const OptionalTensor shift = bias && bias->defined() ? bias->to(at::kFloat) : OptionalTensor();
    return rounded_on_cpu(input.to(at::kFloat), values, scales, gains.to(at::kFloat), shift, rows,
                          cols)
        .to(dtype);
  }
  Pointers pointers(std::move(operands.patterns), values, rows, cols);
  pointers.add_scales(scales, dtype == at::kFloat ? gains : gains.to(at::kFloat));
  at::DimVector shape(input.sizes());
  shape.back() = operands.out_features;
  at::Tensor output = new_result(shape, dtype);
  if (output.numel() == 0) return output;
  cpu::forward(active_kernels<cpu::Kernels<float>>(), pointers.chain(), pointers.rows_of(input),
               pointers.contiguous(bias), pointers.rows_of(output));
  return output;
}

at::Tensor rounded_in_floats(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                             const at::Tensor& gains, const OptionalTensor& bias,
                             const OptionalTensor& rows, const OptionalTensor& cols) {
  rounded_operands(input, values, scales, gains, bias, rows, cols);
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const at::Tensor output =
      multiply_portable(input.to(at::kFloat).mul(gains.detach().to(at::kFloat)),
                        restored_factors(values, scales, at::kFloat), {}, rows, cols);
  return (bias && bias->defined() ? output.add(*bias) : output).to(input.scalar_type());
}

at::Tensor rounded_meta(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                        const at::Tensor& gains, const OptionalTensor& bias,
                        const OptionalTensor& rows, const OptionalTensor& cols) {
  return input.new_empty_symint(
      rounded_operands(input, values, scales, gains, bias, rows, cols).output_shape(input));
}

// `InFloats` is for torch.func, which takes the call before autocast can.
template <bool InFloats>
at::Tensor rounded_autocast(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                            const at::Tensor& gains, const OptionalTensor& bias,
                            const OptionalTensor& rows, const OptionalTensor& cols) {
  const c10::DeviceType device = input.device().type();
  const at::Tensor x = as_autocast_has_it(input, device);
  const at::Tensor cast_gains = as_autocast_has_it(gains, device);
  const OptionalTensor shift = bias ? as_autocast_has_it(*bias, device) : bias;
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  return (InFloats ? rounded_in_floats : multiply_rounded)(x, values, scales, cast_gains, shift,
                                                           rows, cols);
}

}  // namespace

std::vector<at::Tensor> restored_factors(at::TensorList values, at::TensorList scales,
                                         at::ScalarType dtype) {
  std::vector<at::Tensor> factors;
  const auto* scale = scales.begin();
  for (const at::Tensor& factor : values) {
    const bool has_scale = factor.scalar_type() == at::kChar;
    factors.push_back((has_scale ? factor.mul((scale++)->unsqueeze(3)) : factor).to(dtype));
  }
  return factors;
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
  using c10::DispatchKey;
  library.def(
      "multiply_rounded(Tensor input, Tensor[] values, Tensor[] scales, Tensor gains, "
      "Tensor? bias, Tensor? rows, Tensor? cols) -> Tensor",
      {at::Tag::pt2_compliant_tag});
  const auto add = [&](DispatchKey key, auto* function) {
    library.impl("multiply_rounded", torch::dispatch(key, function));
  };
  add(DispatchKey::CPU, rounded_on_cpu);
  add(DispatchKey::Meta, rounded_meta);
  add(DispatchKey::CompositeExplicitAutograd, rounded_in_floats);
  add(DispatchKey::FuncTorchDynamicLayerFrontMode, rounded_autocast<true>);
  for (const DispatchKey key :
       {DispatchKey::AutocastCPU, DispatchKey::AutocastCUDA, DispatchKey::AutocastMPS,
        DispatchKey::AutocastXPU, DispatchKey::AutocastPrivateUse1}) {
    add(key, rounded_autocast<false>);
  }
}

}  // namespace torchbutterfly
