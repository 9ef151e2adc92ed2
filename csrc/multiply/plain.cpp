// Between factors the rows are the last axis. A block is then a strided matrix, which a batched
// product reads where it lies. Nothing here reads a value, so a device is never waited for.
#include "multiply/plain.h"

#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/autocast_mode.h>
#include <ATen/ops/addmm.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/baddbmm.h>
#include <ATen/ops/bmm.h>
#include <ATen/ops/conj_physical.h>
#include <ATen/ops/mul.h>
#include <torch/library.h>

#include <algorithm>
#include <array>
#include <numeric>

#include "multiply/device_route.h"
#include "multiply/operands.h"
#include "support/integers.h"

namespace torchbutterfly {
namespace {

// Whether nothing follows the operators, as autograd and transforms do. They allow no `out`.
bool are_plain(at::TensorList tensors, at::TensorList blocks) {
  const auto is_followed = [](const at::Tensor& tensor) {
    return tensor.defined() && (at::isTensorSubclassLike(tensor) || tensor._fw_grad(0).defined() ||
                                (tensor.requires_grad() && at::GradMode::is_enabled()));
  };
  using c10::DispatchKey;
  return !c10::impl::tls_is_dispatch_key_included(DispatchKey::FuncTorchDynamicLayerFrontMode) &&
         std::ranges::none_of(tensors, is_followed) && std::ranges::none_of(blocks, is_followed);
}

// Splits the first of three axes. Autograd's own batching has no rule for `unflatten`.
at::Tensor ungrouped(const at::Tensor& blocks, const Pattern& pattern) {
  return blocks.reshape_symint({pattern.a, pattern.d, blocks.sym_size(1), blocks.sym_size(2)});
}

// A CPU's `masked_fill_` takes longer than a gather, and a float product would keep a NaN. So the
// values' bits are multiplied, as integers.
at::Tensor with_columns_cleared(const at::Tensor& flat, const at::Tensor& is_kept) {
  for (const at::ScalarType bits : {at::kShort, at::kInt, at::kLong}) {
    if (c10::elementSize(bits) != flat.itemsize() || !are_plain({flat}, {})) continue;
    flat.view(bits).mul_(is_kept);
    return flat;
  }
  return flat.masked_fill_(is_kept.logical_not(), 0);
}

// Column map[f] of each row, or zero where that is -1.
at::Tensor gathered(const at::Tensor& flat, const at::Tensor& map) {
  const at::Tensor places = map.clamp_min(0).expand_symint({flat.sym_size(0), map.sym_size(0)});
  return with_columns_cleared(flat.gather(1, places), map.ge(0));
}

// For each of `size` places, the feature that the map sends there, or -1.
at::Tensor inverse(const at::Tensor& map, int64_t size) {
  const at::Tensor features = at::arange(map.sym_size(0), map.options());
  // A spare first place takes the features whose index is -1.
  return map.new_full({size + 1}, -1).scatter(0, map.add(1), features).slice(0, 1);
}

// (..., features) through the map, as (1, size, 1, rows).
at::Tensor entering(const at::Tensor& tensor, const OptionalTensor& map, int64_t size) {
  return through_map(as_rows(tensor), map, size).t().unsqueeze(0).unsqueeze(2);
}

// From (·, ·, ·, rows), however it groups the features, to the factor's (a·d, c, rows).
at::Tensor by_block(const at::Tensor& values, const Pattern& pattern) {
  const auto [a, b, c, d] = pattern;
  const c10::SymInt count = values.sym_size(3);
  const auto size = [&](int64_t dim) { return values.sym_size(dim).guard_int(__FILE__, __LINE__); };
  // Axes that refine both groupings make it a view, or else one copy.
  std::array<int64_t, 6> steps{a * c * d, c * d, d, size(1) * size(2), size(2), 1};
  std::ranges::sort(steps, std::greater{});
  const auto is_uneven = [](int64_t outer, int64_t inner) { return outer % inner != 0; };
  if (std::ranges::adjacent_find(steps, is_uneven) != steps.end()) {
    steps = {a * c * d, c * d, d, 1, 1, 1};
  }
  c10::SymDimVector shape;
  for (size_t i = 1; i < steps.size(); ++i) shape.emplace_back(steps[i - 1] / steps[i]);
  shape.push_back(count);
  std::array<int64_t, 6> order{};
  std::iota(order.begin(), order.end(), 0);
  std::rotate(order.begin() + (std::ranges::find(steps, c * d) - steps.begin()),
              order.begin() + (std::ranges::find(steps, d) - steps.begin()), order.end() - 1);
  const at::Tensor blocks =
      values.reshape_symint(shape).permute(order).reshape_symint({a * d, c, count});
  // Without a stride of 1, each product that reads them would make its own copy.
  const auto is_dense = [&](int64_t dim) { return blocks.sym_stride(dim).maybe_as_int() == 1; };
  return is_dense(1) || is_dense(2) ? blocks : blocks.contiguous();
}

// From (a·d, c, rows) to (a, b, d, rows).
at::Tensor apply_factor(const at::Tensor& inputs, const at::Tensor& blocks,
                        const Pattern& pattern) {
  return ungrouped(at::bmm(blocks.flatten(0, 1), inputs), pattern).transpose(1, 2);
}

// From (a·d, c, rows) to (rows, a·b·d). The bias may be undefined.
at::Tensor apply_last_factor(const at::Tensor& inputs, const at::Tensor& blocks,
                             const Pattern& pattern, const at::Tensor& bias, bool is_plain) {
  const auto [a, b, c, d] = pattern;
  const at::Tensor left = inputs.mT();
  const at::Tensor right = blocks.flatten(0, 1).mT();
  // A GPU adds the bias within a single product, and in a pass of its own for a batch.
  if (is_plain && a * d == 1 && bias.defined() && !inputs.is_cpu()) {
    return at::addmm(bias, left[0], right[0]);
  }
  const at::Tensor shift =
      bias.defined() ? bias.reshape({a, b, d}).mT().reshape({a * d, 1, b}) : bias;
  if (is_plain && d == 1) {  // each block writes its own columns of the result
    at::Tensor flat = inputs.new_empty({inputs.size(2), a * b});
    at::Tensor out = flat.unflatten(1, {a, b}).transpose(0, 1);
    shift.defined() ? at::baddbmm_out(out, shift, left, right) : at::bmm_out(out, left, right);
    return flat;
  }
  return ungrouped(shift.defined() ? at::baddbmm(shift, left, right) : at::bmm(left, right),
                   pattern)
      .permute({2, 0, 3, 1})
      .reshape_symint({inputs.sym_size(2), pattern.rows()});
}

// As `apply_last_factor`, and then through the map.
at::Tensor leaving(const at::Tensor& inputs, const at::Tensor& blocks, const Pattern& pattern,
                   const OptionalTensor& map, const at::Tensor& bias, bool is_plain) {
  if (!map || !map->defined()) {
    return apply_last_factor(inputs, blocks, pattern, bias, is_plain).contiguous();
  }
  at::Tensor flat = gathered(apply_last_factor(inputs, blocks, pattern, {}, is_plain), *map);
  if (!bias.defined()) return flat;
  return is_plain ? flat.add_(bias) : flat.add(bias);
}

}  // namespace

at::Tensor as_rows(const at::Tensor& tensor) {
  c10::SymInt count = 1;
  for (int64_t dim = 0; dim + 1 < tensor.dim(); ++dim) count *= tensor.sym_size(dim);
  return tensor.reshape_symint({count, tensor.sym_size(-1)});
}

at::Tensor through_map(const at::Tensor& flat, const OptionalTensor& map, int64_t size) {
  if (!map || !map->defined()) return flat;
  // A CPU gathers faster than it scatters, and an exporter folds the inverse into a constant.
  if (flat.is_cpu() || !are_plain({flat}, {})) return gathered(flat, inverse(*map, size));
  // The index -1 finds the last of the spare columns.
  return flat.new_zeros({flat.size(0), round_up(size + 1, kAlignment)})
      .index_put_(c10::List<OptionalTensor>({std::nullopt, map}), flat)
      .slice(1, 0, size);
}

at::Tensor as_autocast_has_it(const at::Tensor& tensor, c10::DeviceType device) {
  using namespace at::autocast;
  const bool is_cast =
      is_autocast_available(device) && is_autocast_enabled(device) && is_eligible(tensor, device);
  return is_cast ? tensor.to(get_autocast_dtype(device)) : tensor;
}

at::Tensor multiply_plain(const at::Tensor& input, at::TensorList blocks,
                          const OptionalTensor& bias, const OptionalTensor& rows,
                          const OptionalTensor& cols) {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const Operands operands(input, blocks, bias, rows, cols);
  const Architecture& patterns = operands.patterns;
  const at::Tensor shift = bias.value_or(at::Tensor());
  at::Tensor values = entering(input, cols, patterns.back().cols());
  for (size_t factor = blocks.size() - 1; factor > 0; --factor) {
    values = apply_factor(by_block(values, patterns[factor]), blocks[factor], patterns[factor]);
  }
  return leaving(by_block(values, patterns[0]), blocks[0], patterns[0], rows, shift,
                 are_plain({input, shift}, blocks))
      .reshape_symint(operands.output_shape(input));
}

std::vector<at::Tensor> multiply_backward_plain(const at::Tensor& grad_output,
                                                const at::Tensor& input, at::TensorList blocks,
                                                const OptionalTensor& rows,
                                                const OptionalTensor& cols, at::IntArrayRef wanted,
                                                const OptionalTensor& /*saved*/) {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const Operands operands(input, blocks, std::nullopt, rows, cols);
  operands.check_backward(grad_output, input, wanted);
  const Architecture& patterns = operands.patterns;
  const size_t depth = blocks.size();
  const auto any_wanted = [&](size_t first, size_t last) {
    return std::ranges::any_of(wanted.slice(first + 1, last - first), std::identity{});
  };

  std::vector<at::Tensor> inputs(depth);
  for (size_t factor = depth; any_wanted(0, factor); --factor) {
    const at::Tensor values = factor == depth
                                  ? entering(input, cols, patterns.back().cols())
                                  : apply_factor(inputs[factor], blocks[factor], patterns[factor]);
    inputs[factor - 1] = by_block(values, patterns[factor - 1]);
  }

  std::vector<at::Tensor> gradients;
  at::Tensor flowing = entering(grad_output, rows, patterns.front().rows());
  for (size_t factor = 0; factor < depth; ++factor) {
    const Pattern transposed = patterns[factor].transposed();
    flowing = by_block(flowing, transposed);
    if (wanted[factor + 1] != 0) {
      gradients.push_back(
          ungrouped(at::bmm(flowing, at::conj_physical(inputs[factor]).mT()), transposed));
    }
    if (wanted[0] == 0 && !any_wanted(factor + 1, depth)) break;
    const at::Tensor adjoint = at::conj_physical(blocks[factor]).mT();
    if (factor + 1 < depth) {
      flowing = apply_factor(flowing, adjoint, transposed);
      continue;
    }
    const at::Tensor flat =
        leaving(flowing, adjoint, transposed, cols, {}, are_plain({grad_output}, blocks));
    gradients.insert(gradients.begin(), flat.reshape_symint(input.sym_sizes()));
  }
  if (wanted.back() != 0) gradients.push_back(as_rows(grad_output).sum(0));
  return gradients;
}

std::vector<at::Tensor> restored_factors(at::TensorList values, at::TensorList scales,
                                         at::ScalarType dtype) {
  std::vector<at::Tensor> factors;
  const auto* scale = scales.begin();
  for (const at::Tensor& factor : values) {
    if (factor.is_floating_point()) {
      factors.push_back(factor.to(dtype));
      continue;
    }
    const at::Tensor of_rows = (scale++)->unsqueeze(3);
    if (are_plain({factor, of_rows}, {})) {  // with no copy in float32 on the way
      at::mul_out(factors.emplace_back(factor.new_empty(factor.sizes(), dtype)), factor, of_rows);
    } else {
      factors.push_back(factor.mul(of_rows).to(dtype));
    }
  }
  return factors;
}

at::Tensor rounded_in_floats(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                             const at::Tensor& gains, const OptionalTensor& bias,
                             const OptionalTensor& rows, const OptionalTensor& cols) {
  Operands::of_rounded(input, values, scales, gains, bias, rows, cols);
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const at::Tensor output =
      multiply_plain(input.to(at::kFloat).mul(gains.detach().to(at::kFloat)),
                     restored_factors(values, scales, at::kFloat), {}, rows, cols);
  return (bias && bias->defined() ? output.add(*bias) : output).to(input.scalar_type());
}

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  // Under its own name, for exporters and for comparison with the fused kernel.
  library.def(
      "multiply_plain(Tensor input, Tensor[] blocks, Tensor? bias=None, Tensor? rows=None, "
      "Tensor? cols=None) -> Tensor",
      multiply_plain);
}

}  // namespace torchbutterfly
