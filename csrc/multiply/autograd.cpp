// Autograd in C++: a rule written in Python would cost more than a one-row product.
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include "multiply/operands.h"
#include "multiply/plain.h"

namespace torchbutterfly {
namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

struct Multiply : torch::autograd::Function<Multiply> {
  // Lets compiled autograd trace through backward().
  static constexpr bool is_traceable = true;

  static at::Tensor forward(AutogradContext* context, const at::Tensor& input,
                            at::TensorList blocks, const OptionalTensor& bias,
                            const OptionalTensor& rows, const OptionalTensor& cols) {
    const at::AutoDispatchBelowADInplaceOrView guard;
    // Without a factor's gradient to come, nothing would be recomputed.
    const bool is_trained =
        blocks.size() > 1 && std::ranges::any_of(blocks, &at::Tensor::requires_grad);
    const bool saves = is_trained && input.is_cpu() &&
                       Operands(input, blocks, bias, rows, cols).saved_size(input) > 0;
    const auto [output, between] =
        saves ? multiply_saving(input, blocks, bias, rows, cols)
              : std::tuple(multiply(input, blocks, bias, rows, cols), at::Tensor());
    variable_list saved{input, rows.value_or(at::Tensor()), cols.value_or(at::Tensor()), between};
    saved.insert(saved.end(), blocks.begin(), blocks.end());
    context->save_for_backward(std::move(saved));
    context->saved_data["has_bias"] = is_given(bias);
    return output;
  }

  static variable_list backward(AutogradContext* context, const variable_list& grad_outputs) {
    const variable_list saved = context->get_saved_variables();
    const at::TensorList blocks = at::TensorList(saved).slice(4);
    const auto optional = [](const at::Tensor& map) {
      return map.defined() ? OptionalTensor(map) : std::nullopt;
    };
    std::vector<int64_t> wanted(blocks.size() + 2);
    const size_t edges = wanted.size() - (context->saved_data["has_bias"].toBool() ? 0 : 1);
    for (size_t i = 0; i < edges; ++i) wanted[i] = context->needs_input_grad(i) ? 1 : 0;

    const variable_list computed =
        multiply_backward(grad_outputs[0], saved[0], blocks, optional(saved[1]), optional(saved[2]),
                          wanted, optional(saved[3]));
    variable_list gradients(wanted.size() + 2);  // the maps have none
    auto next = computed.begin();
    for (size_t i = 0; i < wanted.size(); ++i) {
      if (wanted[i] != 0) gradients[i] = *next++;
    }
    return gradients;
  }
};

struct Tracking {
  bool reverse = false;
  bool forward = false;

  Tracking(const at::Tensor& first, const at::Tensor& second, at::TensorList others) {
    add(first);
    add(second);
    for (const at::Tensor& tensor : others) add(tensor);
  }

  void add(const at::Tensor& tensor) {
    if (!tensor.defined()) return;
    reverse |= tensor.requires_grad() && at::GradMode::is_enabled();
    forward |= tensor._fw_grad(0).defined();
  }
};

at::Tensor multiply_autograd(const at::Tensor& input, at::TensorList blocks,
                             const OptionalTensor& bias, const OptionalTensor& rows,
                             const OptionalTensor& cols) {
  const Tracking tracking(input, bias.value_or(at::Tensor()), blocks);
  if (tracking.forward) return multiply_plain(input, blocks, bias, rows, cols);
  if (tracking.reverse) return Multiply::apply(input, blocks, bias, rows, cols);
  const at::AutoDispatchBelowADInplaceOrView guard;
  return multiply(input, blocks, bias, rows, cols);
}

// Higher derivatives come from differentiating the plain operators.
variable_list multiply_backward_autograd(const at::Tensor& grad_output, const at::Tensor& input,
                                         at::TensorList blocks, const OptionalTensor& rows,
                                         const OptionalTensor& cols, at::IntArrayRef wanted,
                                         const OptionalTensor& saved) {
  const Tracking tracking(grad_output, input, blocks);
  if (tracking.forward || tracking.reverse) {
    return multiply_backward_plain(grad_output, input, blocks, rows, cols, wanted, saved);
  }
  const at::AutoDispatchBelowADInplaceOrView guard;
  return multiply_backward(grad_output, input, blocks, rows, cols, wanted, saved);
}

}  // namespace

TORCH_LIBRARY_IMPL(torchbutterfly, Autograd, library) {
  library.impl("multiply", multiply_autograd);
  library.impl("multiply_backward", multiply_backward_autograd);
}

// The batching behind autograd's own is_grads_batched and vectorize=True.
TORCH_LIBRARY_IMPL(torchbutterfly, Batched, library) {
  library.impl("multiply_backward", multiply_backward_plain);
}

}  // namespace torchbutterfly
