// From CPU tensors to the fused kernel's pointers and sizes.
#include <ATen/OpMathType.h>
#include <torch/library.h>

#include "multiply/cpu/fused.h"
#include "multiply/operands.h"
#include "multiply/portable.h"
#include "multiply/results.h"
#include "simd/instruction_set.h"
#include "support/memory.h"

namespace torchbutterfly {
namespace {

std::optional<cpu::Storage> storage_of(at::ScalarType dtype) {
  if (dtype == at::kBFloat16) return cpu::Storage::bfloat16;
  if (dtype == at::kHalf) return cpu::Storage::float16;
  if (dtype == at::kFloat || dtype == at::kDouble || dtype == at::kComplexFloat ||
      dtype == at::kComplexDouble) {
    return cpu::Storage::native;
  }
  return std::nullopt;
}

// Calls body(kernels), with the kernels that sum in that dtype's precision.
template <class Body>
void with_kernels(at::ScalarType dtype, const Body& body) {
  if (dtype == at::kDouble || dtype == at::kComplexDouble) {
    body(active_kernels<cpu::Kernels<double>>());
  } else {
    body(active_kernels<cpu::Kernels<float>>());
  }
}

// Keeps alive whatever copies the kernel's pointers lead to.
class Pointers {
 public:
  Pointers(Architecture patterns, at::TensorList blocks, const OptionalTensor& rows,
           const OptionalTensor& cols)
      : chain_{std::move(patterns), {}, cpu::Storage::native, blocks[0].is_complex(), {}, {}} {
    chain_.storage = storage_of(blocks[0].scalar_type()).value_or(chain_.storage);
    chain_.rows = checked_map(rows, chain_.patterns.front().rows(), "rows");
    chain_.cols = checked_map(cols, chain_.patterns.back().cols(), "cols");
    chain_.weights.reserve(blocks.size());
    for (const at::Tensor& factor : blocks) chain_.weights.push_back(contiguous(factor));
  }

  const cpu::Chain& chain() const { return chain_; }

  const void* contiguous(const at::Tensor& tensor) {
    if (tensor.is_contiguous()) return tensor.const_data_ptr();
    return copies_.emplace_back(tensor.contiguous()).const_data_ptr();
  }

  cpu::Rows rows_of(const at::Tensor& tensor) {
    const int64_t features = tensor.size(-1);
    const int64_t parts = chain_.is_complex ? 2 : 1;
    cpu::Rows rows{nullptr, chain_.storage, tensor.numel() / features, features * parts, 0, 1};
    const void* data = nullptr;
    if (tensor.is_contiguous() || (chain_.is_complex && tensor.stride(-1) != 1)) {
      data = contiguous(tensor);
      rows.row_stride = rows.features;
    } else {
      const at::Tensor& flat = copies_.emplace_back(tensor.reshape({rows.count, features}));
      data = flat.const_data_ptr();
      rows.row_stride = flat.stride(0) * parts;
      rows.feature_stride = chain_.is_complex ? 1 : flat.stride(1);
    }
    // Only the operator's own results are written through it.
    rows.data = const_cast<void*>(data);
    return rows;
  }

 private:
  std::span<const int64_t> checked_map(const OptionalTensor& map, int64_t size, const char* name) {
    if (!map || !map->defined()) return {};
    const at::Tensor& values = copies_.emplace_back(map->contiguous());
    check_map_values(values, size, name);
    return {values.const_data_ptr<int64_t>(), static_cast<size_t>(values.numel())};
  }

  cpu::Chain chain_;
  std::vector<at::Tensor> copies_;
};

// The tile kernel reads all of a block's inputs for each strip of its outputs. If they are far
// beyond L2, and there are rows enough to repay its packing, BLAS is faster.
bool suits_blas(const cpu::Chain& chain, int64_t rows) {
  constexpr int64_t kSlotBytes = 64;
  constexpr int64_t kLeastSide = 128;
  const auto is_large = [](const Pattern& pattern) {
    return pattern.c * kSlotBytes > 2 * l2_cache_bytes() && pattern.b >= kLeastSide;
  };
  return rows >= kLeastSide && chain.storage == cpu::Storage::native &&
         std::ranges::any_of(chain.patterns, is_large);
}

at::Tensor multiply_cpu(const at::Tensor& input, at::TensorList blocks, const OptionalTensor& bias,
                        const OptionalTensor& rows, const OptionalTensor& cols) {
  Operands operands(input, blocks, bias, rows, cols);
  Pointers pointers(std::move(operands.patterns), blocks, rows, cols);
  const at::ScalarType dtype = input.scalar_type();
  if (!storage_of(dtype)) return multiply_portable(input, blocks, bias, rows, cols);

  at::DimVector shape(input.sizes());
  shape.back() = operands.out_features;
  at::Tensor output = new_result(shape, dtype);
  if (output.numel() == 0) return output;
  if (const int64_t count = output.numel() / shape.back(); suits_blas(pointers.chain(), count)) {
    constexpr int64_t kRowsAtOnce = 1024;  // bounds the memory between the factors
    const at::Tensor flat = input.reshape({count, -1});
    for (int64_t first = 0; first < count; first += kRowsAtOnce) {
      output.view({count, -1})
          .slice(0, first, first + kRowsAtOnce)
          .copy_(multiply_portable(flat.slice(0, first, first + kRowsAtOnce), blocks, bias, rows,
                                   cols));
    }
    return output;
  }
  const void* bias_data = bias && bias->defined() ? pointers.contiguous(*bias) : nullptr;
  with_kernels(dtype, [&](const auto& kernels) {
    cpu::forward(kernels, pointers.chain(), pointers.rows_of(input), bias_data,
                 pointers.rows_of(output));
  });
  return output;
}

std::vector<at::Tensor> multiply_backward_cpu(const at::Tensor& grad_output,
                                              const at::Tensor& input, at::TensorList blocks,
                                              const OptionalTensor& rows,
                                              const OptionalTensor& cols, at::IntArrayRef wanted) {
  Operands operands(input, blocks, std::nullopt, rows, cols);
  operands.check_backward(grad_output, input, wanted);
  Pointers pointers(std::move(operands.patterns), blocks, rows, cols);
  const at::ScalarType dtype = input.scalar_type();
  if (!storage_of(dtype) || input.numel() == 0) {
    return multiply_backward_portable(grad_output, input, blocks, rows, cols, wanted);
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
                  gradients);
  });
  for (at::Tensor& result : results) {
    if (result.scalar_type() != dtype) result = result.to(dtype);
  }
  return results;
}

}  // namespace

TORCH_LIBRARY_IMPL(torchbutterfly, CPU, library) {
  library.impl("multiply", multiply_cpu);
  library.impl("multiply_backward", multiply_backward_cpu);
}

}  // namespace torchbutterfly
