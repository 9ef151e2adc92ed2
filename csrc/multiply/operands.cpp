#include "multiply/operands.h"

#include "multiply/cpu/ends.h"
#include "multiply/cpu/fused.h"
#include "support/integers.h"

namespace torchbutterfly {
namespace {

// The sizes of weights are fixed, even where a compiler made them symbolic.
int64_t fixed_size(const at::Tensor& tensor, int64_t dim) {
  return tensor.sym_size(dim).guard_int(__FILE__, __LINE__);
}

void check_like(const at::Tensor& tensor, const at::Tensor& first_factor, const char* name) {
  TORCH_CHECK(tensor.scalar_type() == first_factor.scalar_type(), name, " has dtype ",
              tensor.scalar_type(), " but the first factor has ", first_factor.scalar_type(),
              ": convert one with .to(dtype)");
  TORCH_CHECK(tensor.device() == first_factor.device(), name, " is on ", tensor.device(),
              " but the first factor is on ", first_factor.device(), ": move one with .to(device)");
  TORCH_CHECK(tensor.layout() == at::kStrided && !tensor.is_nested(), name,
              " must be an ordinary dense tensor, not a sparse or nested one");
}

}  // namespace

Architecture patterns_of(at::TensorList blocks) {
  Architecture patterns;
  patterns.reserve(blocks.size());
  for (const at::Tensor& factor : blocks) {
    TORCH_CHECK_VALUE(factor.dim() == 4, "factor ", patterns.size() + 1,
                      " must have four dimensions, got shape ", factor.sym_sizes());
    patterns.push_back({fixed_size(factor, 0), fixed_size(factor, 2), fixed_size(factor, 3),
                        fixed_size(factor, 1)});
  }
  validate(patterns);
  return patterns;
}

Architecture architecture_of(at::TensorList blocks) {
  for (const at::Tensor& factor : blocks) check_like(factor, blocks[0], "a factor");
  return patterns_of(blocks);
}

int64_t mapped_size(const OptionalTensor& map, int64_t size, c10::Device device, const char* name) {
  if (!map || !map->defined()) return size;
  TORCH_CHECK_VALUE(map->dim() == 1 && map->scalar_type() == at::kLong, name,
                    " must be a one-dimensional int64 tensor, got ", map->scalar_type(),
                    " of shape ", map->sym_sizes());
  TORCH_CHECK(map->device() == device, name, " is on ", map->device(), " but the factors are on ",
              device, ": move it with .to(device)");
  const int64_t length = fixed_size(*map, 0);
  TORCH_CHECK_VALUE(length >= 1, name, " must hold at least one index");
  return length;
}

void check_map_values(const at::Tensor& map, int64_t size, const char* name) {
  cpu::check_map(cpu::Map(map.const_data_ptr<int64_t>(), map.numel()), size, name);
}

Operands::Operands(const at::Tensor& input, at::TensorList blocks, const OptionalTensor& bias,
                   const OptionalTensor& rows, const OptionalTensor& cols)
    : Operands(input, architecture_of(blocks), blocks.empty() ? input : blocks[0], bias, rows,
               cols) {}

Operands::Operands(const at::Tensor& input, Architecture chain, const at::Tensor& like,
                   const OptionalTensor& bias, const OptionalTensor& rows,
                   const OptionalTensor& cols)
    : patterns(std::move(chain)),
      in_features(mapped_size(cols, patterns.back().cols(), like.device(), "cols")),
      out_features(mapped_size(rows, patterns.front().rows(), like.device(), "rows")) {
  if (input.defined()) {
    check_like(input, like, "the input");
    TORCH_CHECK(input.dim() >= 1 && input.sym_size(-1) == in_features, "the input has shape ",
                input.sym_sizes(), " but its last dimension must be ", in_features,
                ", the columns of the butterfly matrix");
  }
  if (!bias || !bias->defined()) return;
  check_like(*bias, like, "the bias");
  TORCH_CHECK(bias->dim() == 1 && bias->sym_size(0) == out_features, "the bias has shape ",
              bias->sym_sizes(), " but must have shape [", out_features, "]");
}

Operands Operands::of_rounded(const at::Tensor& input, at::TensorList values, at::TensorList scales,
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

int64_t Operands::saved_size(const at::Tensor& input) const {
  const at::ScalarType real = c10::toRealValueType(input.scalar_type());
  // Values saved in float32 would be larger than a 16-bit input and output.
  if (real != at::kFloat && real != at::kDouble) return 0;
  const int64_t rows = input.sym_numel().maybe_as_int().value_or(0) / in_features;
  if (rows < cpu::thresholds().least_rows_to_save) return 0;
  return round_up(rows, cpu::kSavedRowStep) * cpu::saved_per_row(patterns, input.is_complex());
}

void Operands::check_backward(const at::Tensor& grad_output, const at::Tensor& input,
                              at::IntArrayRef wanted) const {
  check_like(grad_output, input, "grad_output");
  const c10::SymDimVector shape = output_shape(input);
  TORCH_CHECK(grad_output.sym_sizes() == c10::SymIntArrayRef(shape), "grad_output has shape ",
              grad_output.sym_sizes(), " but the output has ", c10::SymIntArrayRef(shape));
  TORCH_CHECK_VALUE(wanted.size() == patterns.size() + 2,
                    "wanted needs a flag for the input, each factor and the bias: ",
                    patterns.size() + 2, " in all, got ", wanted.size());
}

c10::SymDimVector Operands::output_shape(const at::Tensor& input) const {
  c10::SymDimVector shape(input.sym_sizes().begin(), input.sym_sizes().end());
  shape.back() = out_features;
  return shape;
}

}  // namespace torchbutterfly
