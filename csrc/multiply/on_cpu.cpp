// The multiply and its backward pass, for CPU tensors.
#include <ATen/OpMathType.h>
#include <torch/library.h>

#include "multiply/operands.h"
#include "multiply/plain.h"
#include "multiply/pointers.h"
#include "multiply/results.h"
#include "simd/instruction_set.h"

namespace torchbutterfly {
namespace {

// Calls body(kernels), with the kernels that sum in that dtype's precision.
template <class Body>
void with_kernels(at::ScalarType dtype, const Body& body) {
  if (dtype == at::kDouble || dtype == at::kComplexDouble) {
    body(active_kernels<cpu::Kernels<double>>());
  } else {
    body(active_kernels<cpu::Kernels<float>>());
  }
}

at::Tensor new_output(const at::Tensor& input, const Operands& operands) {
  at::DimVector shape(input.sizes());
  shape.back() = operands.out_features;
  return new_result(shape, input.scalar_type());
}

at::Tensor run_forward(Pointers& pointers, const at::Tensor& input, const OptionalTensor& bias,
                       at::Tensor output) {
  if (output.numel() == 0) return output;
  with_kernels(input.scalar_type(), [&](const auto& kernels) {
    cpu::forward(kernels, pointers.chain(), pointers.rows_of(input), pointers.contiguous(bias),
                 pointers.rows_of(output));
  });
  return output;
}

bool suits_blas(const cpu::Chain& chain, int64_t rows) {
  const cpu::Thresholds& limits = cpu::thresholds();
  const auto is_large = [&](const Pattern& pattern) {
    return pattern.c > limits.widest_block && pattern.b >= limits.least_side_for_blas;
  };
  return rows >= limits.least_side_for_blas && chain.factors[0].storage == cpu::Storage::native &&
         std::ranges::any_of(chain.patterns, is_large);
}

at::Tensor multiply_cpu(const at::Tensor& input, at::TensorList blocks, const OptionalTensor& bias,
                        const OptionalTensor& rows, const OptionalTensor& cols) {
  Operands operands(input, blocks, bias, rows, cols);
  Pointers pointers(std::move(operands.patterns), blocks, rows, cols);
  const at::ScalarType dtype = input.scalar_type();
  if (!storage_of(dtype) || input.numel() == 0) {
    pointers.check_maps();
    return multiply_plain(input, blocks, bias, rows, cols);
  }
  at::Tensor output = new_output(input, operands);
  if (const int64_t count = input.numel() / input.size(-1); suits_blas(pointers.chain(), count)) {
    constexpr int64_t kRowsAtOnce = 1024;  // bounds the memory between the factors
    pointers.check_maps();
    const at::Tensor flat = input.reshape({count, -1});
    for (int64_t first = 0; first < count; first += kRowsAtOnce) {
      output.view({count, -1})
          .slice(0, first, first + kRowsAtOnce)
          .copy_(
              multiply_plain(flat.slice(0, first, first + kRowsAtOnce), blocks, bias, rows, cols));
    }
    return output;
  }
  return run_forward(pointers, input, bias, std::move(output));
}

at::Tensor rounded_on_cpu(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                          const at::Tensor& gains, const OptionalTensor& bias,
                          const OptionalTensor& rows, const OptionalTensor& cols) {
  Operands operands = Operands::of_rounded(input, values, scales, gains, bias, rows, cols);
  const at::ScalarType dtype = input.scalar_type();
  if (dtype != at::kFloat && dtype != at::kHalf && dtype != at::kBFloat16) {
    const OptionalTensor shift = bias && bias->defined() ? bias->to(at::kFloat) : OptionalTensor();
    return rounded_on_cpu(input.to(at::kFloat), values, scales, gains.to(at::kFloat), shift, rows,
                          cols)
        .to(dtype);
  }
  Pointers pointers(std::move(operands.patterns), values, rows, cols);
  pointers.add_scales(scales, dtype == at::kFloat ? gains : gains.to(at::kFloat));
  return run_forward(pointers, input, bias, new_output(input, operands));
}

std::tuple<at::Tensor, at::Tensor> multiply_saving_cpu(const at::Tensor& input,
                                                       at::TensorList blocks,
                                                       const OptionalTensor& bias,
                                                       const OptionalTensor& rows,
                                                       const OptionalTensor& cols) {
  Operands operands(input, blocks, bias, rows, cols);
  const int64_t size = operands.saved_size(input);
  TORCH_CHECK_VALUE(size > 0, "this product saves no values: call multiply");
  Pointers pointers(std::move(operands.patterns), blocks, rows, cols);
  const at::Tensor output = new_output(input, operands);
  const at::Tensor saved = new_result({size}, c10::toRealValueType(input.scalar_type()));
  with_kernels(input.scalar_type(), [&]<class T>(const cpu::Kernels<T>& kernels) {
    cpu::forward(kernels, pointers.chain(), pointers.rows_of(input), pointers.contiguous(bias),
                 pointers.rows_of(output), saved.data_ptr<T>());
  });
  return {output, saved};
}

std::vector<at::Tensor> multiply_backward_cpu(const at::Tensor& grad_output,
                                              const at::Tensor& input, at::TensorList blocks,
                                              const OptionalTensor& rows,
                                              const OptionalTensor& cols, at::IntArrayRef wanted,
                                              const OptionalTensor& saved) {
  Operands operands(input, blocks, std::nullopt, rows, cols);
  operands.check_backward(grad_output, input, wanted);
  const at::ScalarType dtype = input.scalar_type();
  if (saved && saved->defined()) {
    TORCH_CHECK_VALUE(saved->is_cpu() && saved->scalar_type() == c10::toRealValueType(dtype) &&
                          saved->numel() > 0 && saved->numel() == operands.saved_size(input),
                      "saved is not what multiply_saving gave for this input");
  }
  Pointers pointers(std::move(operands.patterns), blocks, rows, cols);
  if (!storage_of(dtype) || input.numel() == 0) {
    pointers.check_maps();
    return multiply_backward_plain(grad_output, input, blocks, rows, cols, wanted, saved);
  }

  std::vector<at::Tensor> results;
  with_kernels(dtype, [&]<class T>(const cpu::Kernels<T>& kernels) {
    const auto sums = [&](int64_t flag, at::IntArrayRef shape) -> T* {
      if (flag == 0) return nullptr;
      return static_cast<T*>(
          results.emplace_back(new_result(shape, at::toOpMathType(dtype))).data_ptr());
    };
    cpu::Gradients<T> gradients{};
    if (wanted[0] != 0) {
      gradients.input = pointers.rows_of(results.emplace_back(new_result(input.sizes(), dtype)));
    }
    for (size_t i = 0; i < blocks.size(); ++i) {
      gradients.weights.push_back(sums(wanted[i + 1], blocks[i].sizes()));
    }
    gradients.bias = sums(wanted.back(), {operands.out_features});
    cpu::backward(kernels, pointers.chain(), pointers.rows_of(input), pointers.rows_of(grad_output),
                  gradients, static_cast<const T*>(pointers.contiguous(saved)));
  });
  for (at::Tensor& result : results) {
    if (result.scalar_type() != dtype) result = result.to(dtype);
  }
  return results;
}

}  // namespace

TORCH_LIBRARY_IMPL(torchbutterfly, CPU, library) {
  library.impl("multiply", multiply_cpu);
  library.impl("multiply_rounded", rounded_on_cpu);
  library.impl("multiply_saving", multiply_saving_cpu);
  library.impl("multiply_backward", multiply_backward_cpu);
}

}  // namespace torchbutterfly
