// Runs a product along the route that device_route.h chooses. Nothing here reads a value, so the
// device is never waited for.
#include "multiply/on_device.h"

#include <ATen/Context.h>
#include <ATen/autocast_mode.h>
#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/empty_like.h>
#include <ATen/ops/linear.h>
#include <ATen/ops/mul.h>
#include <torch/library.h>

#include "factorize/plain_mode.h"
#include "multiply/device_route.h"
#include "multiply/operands.h"
#include "multiply/plain.h"
#include "multiply/rebuilt.h"
#include "support/integers.h"

namespace torchbutterfly {
namespace {

// In 16 bits each factor's result is rounded, and the errors add up. Longer chains take float32.
constexpr size_t kDeepestIn16Bits = 3;

at::ScalarType dtype_between_factors(at::ScalarType dtype, size_t depth) {
  return at::isReducedFloatingType(dtype) && depth > kDeepestIn16Bits ? at::kFloat : dtype;
}

// x·y in that dtype, in one pass.
at::Tensor product_as(at::ScalarType dtype, const at::Tensor& x, const at::Tensor& y) {
  at::Tensor result = at::empty_like(x, dtype);
  return at::mul_out(result, x, y);
}

// With that many zeros at the end of an axis. A negative count cuts some off.
at::Tensor lengthened(const at::Tensor& tensor, int64_t axis, int64_t count) {
  if (count == 0) return tensor;
  std::vector<int64_t> margins(2 * (tensor.dim() - axis));
  margins.back() = count;
  return at::constant_pad_nd(tensor, margins);
}

// The same for the rank of one factor of a chain that has a spare_rank.
at::Tensor with_more_rank(const at::Tensor& factor, Patterns chain, size_t index, int64_t count) {
  if (count == 0) return factor;
  if (chain.size() == 3) return lengthened(factor, std::array{3, 1, 2}[index], count);
  const int64_t old = rank(chain[0], chain[1]);
  return index == 0
             ? lengthened(factor.unflatten(3, {chain[0].c / old, -1}), 4, count).flatten(3)
             : lengthened(factor.unflatten(2, {-1, chain[1].b / old}), 2, count).flatten(2, 3);
}

// One call, from checked operands. The factors are in the dtype of the values between them.
class DeviceProduct {
 public:
  DeviceProduct(const Operands& operands, const at::Tensor& input, std::vector<at::Tensor> blocks,
                const OptionalTensor& rows, const OptionalTensor& cols, at::Tensor gains = {})
      : operands_(operands),
        input_(as_rows(input)),
        blocks_(std::move(blocks)),
        rows_(rows),
        cols_(cols),
        gains_(std::move(gains)) {
    if (dtype() != inner()) no_tf32_.emplace();  // it has the digits of float16
  }

  DeviceWork work() const {
    return {operands_.patterns,     input_.size(0),        operands_.in_features,
            operands_.out_features, is_given(rows_),       is_given(cols_),
            gains_.defined(),       input_.element_size(), blocks_[0].element_size()};
  }

  at::Tensor forward(DeviceRoute route, const OptionalTensor& bias) const {
    if (route == DeviceRoute::rebuilt) {
      const at::Tensor weight = RebuiltWeight(blocks_, rows_, cols_).matrix();
      return at::linear(input_, with_gains(weight, dtype()), bias);
    }
    const Padding padding = padding_for(route);
    const at::Tensor output = multiply_plain(
        lengthened(with_gains(input_, inner()), 0, padding.rows), padded_factors(padding),
        bias && bias->defined() ? bias->to(inner()) : bias, rows_, cols_);
    return output.slice(0, 0, input_.size(0)).to(dtype());
  }

  // As multiply_backward, for matrices of rows and without the bias.
  std::vector<at::Tensor> backward(DeviceRoute route, const at::Tensor& grad_output,
                                   std::vector<int64_t> wanted) const {
    wanted.back() = 0;
    std::vector<at::Tensor> gradients =
        route == DeviceRoute::rebuilt ? through_weight(grad_output, wanted)
                                      : through_factors(padding_for(route), grad_output, wanted);
    for (at::Tensor& gradient : gradients) gradient = gradient.to(dtype()).contiguous();
    return gradients;
  }

 private:
  struct Padding {
    int64_t rows = 0, rank = 0;
  };

  at::ScalarType dtype() const { return input_.scalar_type(); }
  at::ScalarType inner() const { return blocks_[0].scalar_type(); }

  at::Tensor with_gains(const at::Tensor& matrix, at::ScalarType to) const {
    if (!gains_.defined()) return matrix.to(to);
    return product_as(to, matrix, dtype() == inner() ? gains_ : gains_.to(at::kFloat));
  }

  Padding padding_for(DeviceRoute route) const {
    if (route != DeviceRoute::aligned) return {};
    return {round_up(input_.size(0), kAlignment) - input_.size(0), spare_rank(operands_.patterns)};
  }

  std::vector<at::Tensor> padded_factors(Padding padding) const {
    std::vector<at::Tensor> factors(blocks_.size());
    for (size_t i = 0; i < factors.size(); ++i) {
      factors[i] = with_more_rank(blocks_[i], operands_.patterns, i, padding.rank);
    }
    return factors;
  }

  std::vector<at::Tensor> through_factors(Padding padding, const at::Tensor& grad_output,
                                          at::IntArrayRef wanted) const {
    const auto padded = [&](const at::Tensor& x) {
      return lengthened(x.to(inner()), 0, padding.rows);
    };
    std::vector<at::Tensor> gradients = multiply_backward_plain(
        padded(grad_output), padded(input_), padded_factors(padding), rows_, cols_, wanted, {});
    auto next = gradients.begin();
    for (size_t i = 0; i <= blocks_.size(); ++i) {
      if (wanted[i] == 0) continue;
      *next = i == 0 ? next->slice(0, 0, input_.size(0))
                     : with_more_rank(*next, operands_.patterns, i - 1, -padding.rank);
      ++next;
    }
    return gradients;
  }

  std::vector<at::Tensor> through_weight(const at::Tensor& grad_output,
                                         at::IntArrayRef wanted) const {
    const RebuiltWeight weight(blocks_, rows_, cols_);
    const at::IntArrayRef of_factors = wanted.slice(1, blocks_.size());
    std::vector<at::Tensor> gradients;
    if (std::ranges::any_of(of_factors, std::identity{})) {
      gradients = weight.factor_gradients(grad_output, input_, of_factors);
    }
    if (wanted[0] != 0) {
      gradients.insert(gradients.begin(), grad_output.mm(weight.matrix().to(dtype()).conj()));
    }
    return gradients;
  }

  const Operands& operands_;
  at::Tensor input_;
  std::vector<at::Tensor> blocks_;
  OptionalTensor rows_, cols_;
  at::Tensor gains_;
  c10::impl::ExcludeDispatchKeyGuard no_autocast_{c10::autocast_dispatch_keyset};
  std::optional<at::NoTF32Guard> no_tf32_;
};

std::vector<at::Tensor> as_between_factors(at::TensorList blocks) {
  std::vector<at::Tensor> factors = blocks.vec();
  for (at::Tensor& factor : factors) {
    factor = factor.to(dtype_between_factors(factor.scalar_type(), factors.size()));
  }
  return factors;
}

// With no name, the rule chooses.
DeviceRoute route_for(const DeviceProduct& call, std::string_view name) {
  if (name.empty()) return fastest_route(call.work());
  const auto* found = std::ranges::find(kDeviceRouteNames, name);
  TORCH_CHECK_VALUE(found != kDeviceRouteNames.end(), "no route is called ", name);
  return static_cast<DeviceRoute>(found - kDeviceRouteNames.begin());
}

at::Tensor forward_on_route(std::string_view route, const at::Tensor& input, at::TensorList blocks,
                            const OptionalTensor& bias, const OptionalTensor& rows,
                            const OptionalTensor& cols) {
  const Operands operands(input, blocks, bias, rows, cols);
  const DeviceProduct call(operands, input, as_between_factors(blocks), rows, cols);
  return call.forward(route_for(call, route), bias).reshape_symint(operands.output_shape(input));
}

std::vector<at::Tensor> backward_on_route(std::string_view route, const at::Tensor& grad_output,
                                          const at::Tensor& input, at::TensorList blocks,
                                          const OptionalTensor& rows, const OptionalTensor& cols,
                                          at::IntArrayRef wanted) {
  const Operands operands(input, blocks, std::nullopt, rows, cols);
  operands.check_backward(grad_output, input, wanted);
  const DeviceProduct call(operands, input, as_between_factors(blocks), rows, cols);
  const at::Tensor flat = as_rows(grad_output);
  std::vector<at::Tensor> gradients = call.backward(route_for(call, route), flat, wanted.vec());
  if (wanted[0] != 0) gradients[0] = gradients[0].reshape(input.sizes());
  if (wanted.back() != 0) gradients.push_back(flat.sum(0));
  return gradients;
}

std::vector<double> times_of_routes(const at::Tensor& input, at::TensorList blocks,
                                    const OptionalTensor& rows, const OptionalTensor& cols) {
  const Operands operands(input, blocks, std::nullopt, rows, cols);
  const DeviceProduct call(operands, input, as_between_factors(blocks), rows, cols);
  const std::array<double, 3> times = reckoned_times(call.work());
  return {times.begin(), times.end()};
}

at::Tensor multiply_device(const at::Tensor& input, at::TensorList blocks,
                           const OptionalTensor& bias, const OptionalTensor& rows,
                           const OptionalTensor& cols) {
  return forward_on_route({}, input, blocks, bias, rows, cols);
}

std::vector<at::Tensor> multiply_backward_device(const at::Tensor& grad_output,
                                                 const at::Tensor& input, at::TensorList blocks,
                                                 const OptionalTensor& rows,
                                                 const OptionalTensor& cols, at::IntArrayRef wanted,
                                                 const OptionalTensor& /*saved*/) {
  return backward_on_route({}, grad_output, input, blocks, rows, cols, wanted);
}

// The arithmetic of the CPU's kernel, in float32: each row's inputs to an 8-bit block take 256
// levels between their least and their greatest.
at::Tensor with_inputs_rounded(const at::Tensor& scaled, at::TensorList values,
                               at::TensorList scales, const OptionalTensor& rows,
                               const OptionalTensor& cols) {
  const PlainMode plain_mode;
  const Architecture chain = patterns_of(values);
  const std::vector<at::Tensor> factors = restored_factors(values, scales, at::kFloat);
  at::Tensor x = through_map(as_rows(scaled), cols, chain.back().cols());
  for (size_t factor = chain.size(); factor-- > 0;) {
    if (!values[factor].is_floating_point()) {
      x = x.unflatten(1, {chain[factor].a, chain[factor].c, chain[factor].d});
      const at::Tensor low = x.amin(2, true);
      const at::Tensor step = x.amax(2, true).sub_(low).clamp_min_(1e-35).div_(255);
      x = x.sub(low).div_(step).round_().mul_(step).add_(low).flatten(1);
    }
    x = multiply_plain(x, {factors[factor]}, {}, factor == 0 ? rows : std::nullopt, {});
  }
  return x;
}

at::Tensor multiply_rounded_device(const at::Tensor& input, at::TensorList values,
                                   at::TensorList scales, const at::Tensor& gains,
                                   const OptionalTensor& bias, const OptionalTensor& rows,
                                   const OptionalTensor& cols) {
  const Operands operands = Operands::of_rounded(input, values, scales, gains, bias, rows, cols);
  const at::ScalarType dtype = input.scalar_type();
  at::Tensor output;
  if (RoundingAsOnCpu::is_on()) {
    output = with_inputs_rounded(input.to(at::kFloat).mul(gains.to(at::kFloat)), values, scales,
                                 rows, cols);
    output = (bias && bias->defined() ? output.add(*bias) : output).to(dtype);
  } else {
    const at::ScalarType inner = dtype_of_restored(dtype, values.size());
    const DeviceProduct call(operands, input, restored_factors(values, scales, inner), rows, cols,
                             gains);
    output = call.forward(fastest_route(call.work()), bias);
  }
  return output.reshape_symint(operands.output_shape(input));
}

}  // namespace

// Rounding rescales the factors, so the values between them may leave the range of float16.
at::ScalarType dtype_of_restored(at::ScalarType dtype, size_t depth) {
  return at::isReducedFloatingType(dtype) ? dtype_between_factors(at::kBFloat16, depth)
                                          : at::kFloat;
}

bool& RoundingAsOnCpu::is_on() {
  thread_local bool flag = false;
  return flag;
}

// For tests and benchmarks, on any device: each route by its name, and what the rule reckons.
TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def(
      "forward_on_route(str route, Tensor input, Tensor[] blocks, Tensor? bias, Tensor? rows, "
      "Tensor? cols) -> Tensor");
  library.def(
      "backward_on_route(str route, Tensor grad_output, Tensor input, Tensor[] blocks, "
      "Tensor? rows, Tensor? cols, int[] wanted) -> Tensor[]");
  library.def(
      "times_of_routes(Tensor input, Tensor[] blocks, Tensor? rows, Tensor? cols) -> float[]");
  define_without_gradient(library, "forward_on_route", forward_on_route);
  define_without_gradient(library, "backward_on_route", backward_on_route);
  define_without_gradient(library, "times_of_routes", times_of_routes);
}

TORCH_LIBRARY_IMPL(torchbutterfly, CompositeExplicitAutograd, library) {
  library.impl("multiply", multiply_device);
  library.impl("multiply_rounded", multiply_rounded_device);
  library.impl("multiply_backward", multiply_backward_device);
}

}  // namespace torchbutterfly
