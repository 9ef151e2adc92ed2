#include "multiply/portable.h"

#include <ATen/autocast_mode.h>
#include <ATen/ops/conj_physical.h>
#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/matmul.h>
#include <torch/library.h>

#include "multiply/operands.h"

namespace torchbutterfly {
namespace {

// (..., features) as (rows, size), with feature f in column map[f] and zeros elsewhere.
at::Tensor spread(const at::Tensor& tensor, const OptionalTensor& map, int64_t size) {
  c10::SymInt count = 1;
  for (int64_t dim = 0; dim + 1 < tensor.dim(); ++dim) count *= tensor.sym_size(dim);
  at::Tensor flat = tensor.reshape_symint({count, tensor.sym_size(-1)});
  if (!map || !map->defined()) return flat;
  // A spare first column takes the features whose index is -1.
  const at::Tensor places = map->add(1).expand_as(flat);
  return flat.new_zeros_symint({count, size + 1}).scatter(1, places, flat).slice(1, 1);
}

at::Tensor select(const at::Tensor& flat, const OptionalTensor& map) {
  if (!map || !map->defined()) return flat;
  return at::constant_pad_nd(flat, {1, 0}).index_select(1, map->add(1));
}

// (rows, a·size·d) as (a, d, rows, size).
at::Tensor by_block(const at::Tensor& flat, int64_t a, int64_t size, int64_t d) {
  return flat.reshape_symint({flat.sym_size(0), a, size, d}).permute({1, 3, 0, 2});
}

at::Tensor apply_factor(const at::Tensor& flat, const at::Tensor& blocks, const Pattern& pattern) {
  return at::matmul(by_block(flat, pattern.a, pattern.c, pattern.d), blocks.mT())
      .permute({2, 0, 3, 1})
      .reshape_symint({flat.sym_size(0), pattern.rows()});
}

}  // namespace

at::Tensor as_autocast_has_it(const at::Tensor& tensor, c10::DeviceType device) {
  using namespace at::autocast;
  const bool is_cast =
      is_autocast_available(device) && is_autocast_enabled(device) && is_eligible(tensor, device);
  return is_cast ? tensor.to(get_autocast_dtype(device)) : tensor;
}

at::Tensor multiply_portable(const at::Tensor& input, at::TensorList blocks,
                             const OptionalTensor& bias, const OptionalTensor& rows,
                             const OptionalTensor& cols) {
  const Operands operands(input, blocks, bias, rows, cols);
  at::Tensor flat = spread(input, cols, operands.patterns.back().cols());
  for (size_t factor = blocks.size(); factor-- > 0;) {
    flat = apply_factor(flat, blocks[factor], operands.patterns[factor]);
  }
  flat = select(flat, rows);
  if (bias && bias->defined()) flat = flat.add(*bias);
  return flat.contiguous().reshape_symint(operands.output_shape(input));
}

std::vector<at::Tensor> multiply_backward_portable(const at::Tensor& grad_output,
                                                   const at::Tensor& input, at::TensorList blocks,
                                                   const OptionalTensor& rows,
                                                   const OptionalTensor& cols,
                                                   at::IntArrayRef wanted,
                                                   const OptionalTensor& /*saved*/) {
  const Operands operands(input, blocks, std::nullopt, rows, cols);
  operands.check_backward(grad_output, input, wanted);
  const Architecture& patterns = operands.patterns;
  const size_t depth = blocks.size();
  const auto any_wanted = [&](size_t first, size_t last) {
    return std::ranges::any_of(wanted.slice(first + 1, last - first), std::identity{});
  };

  std::vector<at::Tensor> inputs(depth);
  inputs.back() = spread(input, cols, patterns.back().cols());
  for (size_t factor = depth - 1; any_wanted(0, factor); --factor) {
    inputs[factor - 1] = apply_factor(inputs[factor], blocks[factor], patterns[factor]);
  }

  std::vector<at::Tensor> gradients;
  at::Tensor flowing = spread(grad_output, rows, patterns.front().rows());
  for (size_t factor = 0; factor < depth; ++factor) {
    const auto [a, b, c, d] = patterns[factor];
    if (wanted[factor + 1] != 0) {
      gradients.push_back(at::matmul(by_block(flowing, a, b, d).mT(),
                                     by_block(at::conj_physical(inputs[factor]), a, c, d))
                              .contiguous());
    }
    if (wanted[0] == 0 && !any_wanted(factor + 1, depth)) break;
    flowing = apply_factor(flowing, at::conj_physical(blocks[factor]).mT(),
                           patterns[factor].transposed());
  }
  if (wanted[0] != 0) {
    gradients.insert(gradients.begin(),
                     select(flowing, cols).contiguous().reshape_symint(input.sym_sizes()));
  }
  if (wanted.back() != 0) gradients.push_back(spread(grad_output, std::nullopt, 0).sum(0));
  return gradients;
}

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  // Under its own name, for comparison with the fused kernel.
  library.def(
      "multiply_portable(Tensor input, Tensor[] blocks, Tensor? bias=None, Tensor? rows=None, "
      "Tensor? cols=None) -> Tensor",
      multiply_portable);
}

TORCH_LIBRARY_IMPL(torchbutterfly, CompositeExplicitAutograd, library) {
  library.impl("multiply", multiply_portable);
  library.impl("multiply_backward", multiply_backward_portable);
}

namespace {

// A transform takes the call before autocast can, so the casts are made here.
at::Tensor multiply_transformed(const at::Tensor& input, at::TensorList blocks,
                                const OptionalTensor& bias, const OptionalTensor& rows,
                                const OptionalTensor& cols) {
  const c10::DeviceType device = input.device().type();
  const auto cast = [device](const at::Tensor& tensor) {
    return as_autocast_has_it(tensor, device);
  };
  std::vector<at::Tensor> factors(blocks.size());
  std::ranges::transform(blocks, factors.begin(), cast);
  return multiply_portable(cast(input), factors, bias ? cast(*bias) : bias, rows, cols);
}

}  // namespace

// torch.func transforms see through plain operators, and cannot see through a C++ autograd node.
TORCH_LIBRARY_IMPL(torchbutterfly, FuncTorchDynamicLayerFrontMode, library) {
  library.impl("multiply", multiply_transformed);
  library.impl("multiply_backward", multiply_backward_portable);
}

}  // namespace torchbutterfly
