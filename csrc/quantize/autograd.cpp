// Gradients pass through 8-bit factors as through the floats that they stand for. The gains stand
// for the factors themselves, and asking for their gradient is an error.
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include "factorize/views.h"
#include "multiply/on_device.h"
#include "multiply/operands.h"
#include "multiply/plain.h"

namespace torchbutterfly {
namespace {

// An operator, so that a compiler which traces the backward pass fails only if that is run.
at::Tensor refuse_gradient(const at::Tensor& /*grad_output*/, const at::Tensor& /*gains*/) {
  C10_THROW_ERROR(Error,
                  "8-bit factors are for inference, and have no gradient. To train the layer, call "
                  "torchbutterfly.decompress(model) first; to train only other parts of the model, "
                  "freeze it with layer.requires_grad_(False)");
}

at::Tensor refuse_gradient_meta(const at::Tensor& /*grad_output*/, const at::Tensor& gains) {
  return gains.new_empty_symint(gains.sym_sizes());
}

struct MultiplyRounded : torch::autograd::Function<MultiplyRounded> {
  static constexpr bool is_traceable = true;

  // The tensors that may need a gradient come first.
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& input,
                            const at::Tensor& gains, const OptionalTensor& bias,
                            at::TensorList values, at::TensorList scales,
                            const OptionalTensor& rows, const OptionalTensor& cols) {
    // Not through save_for_backward, which refuses tensors made for inference. They never change.
    context->saved_data["gains"] = gains.detach();
    context->saved_data["values"] = values.vec();
    context->saved_data["scales"] = scales.vec();
    context->saved_data["rows"] = rows;
    context->saved_data["cols"] = cols;
    context->saved_data["has_bias"] = is_given(bias);
    const at::AutoDispatchBelowADInplaceOrView guard;
    return multiply_rounded(input, values, scales, gains, bias, rows, cols);
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 const torch::autograd::variable_list& outputs) {
    static const auto refuse = c10::Dispatcher::singleton()
                                   .findSchemaOrThrow("torchbutterfly::refuse_gradient", "")
                                   .typed<decltype(refuse_gradient)>();
    auto& kept = context->saved_data;
    const at::Tensor& upstream = outputs[0];
    const at::Tensor gains = kept["gains"].toTensor();
    const std::vector<at::Tensor> values = kept["values"].toTensorVector();
    const std::vector<at::Tensor> scales = kept["scales"].toTensorVector();
    torch::autograd::variable_list gradients(5 + values.size() + scales.size());
    if (context->needs_input_grad(1)) gradients[1] = refuse.call(upstream.detach(), gains);
    if (context->needs_input_grad(0)) {
      const at::ScalarType dtype =
          upstream.is_cpu() ? at::kFloat : dtype_of_restored(upstream.scalar_type(), values.size());
      const std::vector<at::Tensor> factors = restored_factors(values, scales, dtype);
      gradients[0] =
          multiply(upstream.to(dtype), transposed(factors), {},
                   kept["cols"].toOptional<at::Tensor>(), kept["rows"].toOptional<at::Tensor>())
              .mul(gains)
              .to(upstream.scalar_type());
    }
    if (kept["has_bias"].toBool() && context->needs_input_grad(2)) {
      gradients[2] = upstream.reshape_symint({-1, upstream.sym_size(-1)}).sum(0);
    }
    return gradients;
  }
};

at::Tensor rounded_autograd(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                            const at::Tensor& gains, const OptionalTensor& bias,
                            const OptionalTensor& rows, const OptionalTensor& cols) {
  const bool is_tracked =
      input.requires_grad() || gains.requires_grad() || (bias && bias->requires_grad());
  if ((is_tracked && at::GradMode::is_enabled()) || input._fw_grad(0).defined()) {
    return MultiplyRounded::apply(input, gains, bias, values, scales, rows, cols);
  }
  const at::AutoDispatchBelowADInplaceOrView guard;
  return multiply_rounded(input, values, scales, gains, bias, rows, cols);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  using c10::DispatchKey;
  library.def("refuse_gradient(Tensor grad_output, Tensor gains) -> Tensor",
              {at::Tag::pt2_compliant_tag});
  library.impl("refuse_gradient",
               torch::dispatch(DispatchKey::CompositeExplicitAutograd, refuse_gradient));
  library.impl("refuse_gradient", torch::dispatch(DispatchKey::Meta, refuse_gradient_meta));
}

TORCH_LIBRARY_IMPL(torchbutterfly, Autograd, library) {
  library.impl("multiply_rounded", rounded_autograd);
}

}  // namespace torchbutterfly
