// The operator that runs a block. Its steps come as three lists, which are each read in order:
//
//   step        integers after its kind and width       numbers   tensors
//   input                                                         the input
//   linear      x, factors, scales                                factors, scales, gains, bias,
//                                                                 rows, cols
//   norm        x, whether it subtracts the mean        epsilon   weight, bias
//   affine      x                                                 weight, bias
//   gelu, relu  x
//   logistic    x                                       α, β
//   add, …      x, y
//   attention   q, k, v, heads, key width, is causal    scale     mask
//
// Each operand is three integers, as in cpu::Operand. Inputs are (sequences, length, features).
#include "fuse/operator.h"

#include <torch/csrc/autograd/autograd_not_implemented_fallback.h>
#include <torch/library.h>

#include <deque>

#include "fuse/cpu/first_tokens.h"
#include "fuse/cpu/kernels.h"
#include "multiply/operands.h"
#include "multiply/pointers.h"
#include "multiply/results.h"
#include "simd/instruction_set.h"

namespace torchbutterfly {
namespace {

at::Tensor first_input(const OptionalTensors& tensors) {
  const OptionalTensor first = tensors.empty() ? std::nullopt : tensors.get(0);
  TORCH_CHECK_VALUE(first && first->dim() == 3,
                    "the first tensor must be an input of (sequences, length, features)");
  return *first;
}

// Checks the lists, and keeps alive whatever the steps' pointers lead to.
class StepReader {
 public:
  StepReader(at::IntArrayRef integers, at::ArrayRef<double> numbers, const OptionalTensors& tensors)
      : integers_(integers), numbers_(numbers), tensors_(tensors), like_(first_input(tensors)) {}

  std::vector<cpu::Step> read() {
    std::vector<cpu::Step> steps;
    steps.reserve(kUsualSteps);
    while (!integers_.empty()) steps.push_back(read_step());
    TORCH_CHECK_VALUE(numbers_.empty() && taken_ == tensors_.size(),
                      "the steps leave some numbers or tensors unread");
    cpu::check_steps(steps);
    const bool is_quantized = std::ranges::any_of(
        chains_, [](const Pointers& each) { return each.chain().is_quantized(); });
    for (cpu::Step& step : steps) step.is_rough = is_quantized;
    return steps;
  }

 private:
  static constexpr size_t kUsualSteps = 16;

  int64_t integer() {
    TORCH_CHECK_VALUE(!integers_.empty() && integers_[0] >= 0 && integers_[0] < INT32_MAX,
                      "an integer of the steps is missing or out of range");
    const int64_t value = integers_[0];
    integers_ = integers_.slice(1);
    return value;
  }

  float number() {
    TORCH_CHECK_VALUE(!numbers_.empty(), "a number of the steps is missing");
    const double value = numbers_[0];
    numbers_ = numbers_.slice(1);
    return static_cast<float>(value);
  }

  OptionalTensor optional_tensor() {
    TORCH_CHECK_VALUE(taken_ < tensors_.size(), "a tensor of the steps is missing");
    OptionalTensor found = tensors_.get(taken_++);
    TORCH_CHECK_VALUE(!found || (found->is_cpu() && found->layout() == at::kStrided),
                      "the steps take only dense tensors on the CPU");
    return found;
  }

  at::Tensor tensor() {
    OptionalTensor found = optional_tensor();
    TORCH_CHECK_VALUE(found.has_value(), "a tensor of the steps is None");
    return *std::move(found);
  }

  float* floats(const at::Tensor& values, at::IntArrayRef shape) {
    TORCH_CHECK_VALUE(values.scalar_type() == at::kFloat && values.sizes() == shape,
                      "a step needs float32 of shape ", shape, ", got ", values.scalar_type(),
                      " of shape ", values.sizes());
    // Only the operator's own result is written to.
    return const_cast<float*>(copies_.emplace_back(values.contiguous()).const_data_ptr<float>());
  }

  const float* for_each_feature(const OptionalTensor& values, int64_t width) {
    return values ? floats(*values, {width}) : nullptr;
  }

  void read_operands(cpu::Step& step, size_t count) {
    step.operands.reserve(count);
    while (step.operands.size() < count) step.operands.push_back({integer(), integer(), integer()});
  }

  void read_chain(cpu::Step& step) {
    c10::SmallVector<at::Tensor, 4> factors;
    c10::SmallVector<at::Tensor, 4> scales;
    for (auto* list : {&factors, &scales}) {
      for (int64_t left = integer(); left > 0; --left) list->push_back(tensor());
    }
    TORCH_CHECK_VALUE(!factors.empty(), "a chain needs at least one factor");
    if (const at::Tensor& dense = factors[0]; dense.dim() == 2) {
      factors[0] = dense.unsqueeze(0).unsqueeze(0);
    }
    const OptionalTensor gains = optional_tensor();
    const OptionalTensor bias = optional_tensor();
    const OptionalTensor rows = optional_tensor();
    const OptionalTensor cols = optional_tensor();
    const at::ScalarType dtype = (gains ? *gains : factors[0]).scalar_type();
    TORCH_CHECK_VALUE(dtype == at::kFloat, "a chain must have dtype float32, got ", dtype);
    Operands operands = gains ? Operands::of_rounded({}, factors, scales, *gains, bias, rows, cols)
                              : Operands({}, factors, bias, rows, cols);
    TORCH_CHECK_VALUE(operands.out_features == step.width, "a chain has ", operands.out_features,
                      " outputs, but its step has ", step.width);
    Pointers& pointers = chains_.emplace_back(std::move(operands.patterns), factors, rows, cols);
    if (gains) pointers.add_scales(scales, *gains);
    step.chain = &pointers.chain();
    step.bias = for_each_feature(bias, step.width);
  }

  cpu::Mask read_mask(int64_t heads) {
    const OptionalTensor given = optional_tensor();
    if (!given) return {};
    const bool is_boolean = given->scalar_type() == at::kBool;
    TORCH_CHECK_VALUE(is_boolean || given->scalar_type() == at::kFloat,
                      "a mask must be boolean or float32, got ", given->scalar_type());
    const int64_t length = like_.size(1);
    const std::array<int64_t, 4> shape{like_.size(0), heads, length, length};
    at::Tensor mask = given->expand(shape);
    if (mask.stride(3) != 1) {  // the copy has only the axes that differ
      for (int64_t axis = 0; axis < 3; ++axis) {
        if (mask.stride(axis) == 0) mask = mask.slice(axis, 0, 1);
      }
      mask = mask.contiguous().expand(shape);
    }
    copies_.push_back(mask);
    return {mask.const_data_ptr(), is_boolean, mask.stride(0), heads > 1 ? mask.stride(1) : 0,
            mask.stride(2)};
  }

  cpu::Step read_step() {
    using cpu::Kind;
    cpu::Step step;
    const int64_t kind = integer();
    step.width = integer();
    TORCH_CHECK_VALUE(kind <= static_cast<int64_t>(Kind::attention) && step.width > 0,
                      "a step has no known kind, or no features");
    switch (step.kind = static_cast<Kind>(kind)) {
      case Kind::input: {
        float* data = floats(tensor(), {like_.size(0), like_.size(1), step.width});
        step.input = {data,       cpu::Storage::native, like_.size(0) * like_.size(1),
                      step.width, step.width,           1};
        break;
      }
      case Kind::linear:
        read_operands(step, 1);
        read_chain(step);
        break;
      case Kind::norm:
      case Kind::affine:
        read_operands(step, 1);
        if (step.kind == Kind::norm) {
          step.subtracts_mean = integer() != 0;
          step.epsilon = number();
        }
        step.weight = for_each_feature(optional_tensor(), step.width);
        step.bias = for_each_feature(optional_tensor(), step.width);
        break;
      case Kind::logistic:
        step.alpha = number();
        step.beta = number();
        [[fallthrough]];
      case Kind::gelu:
      case Kind::relu:
        read_operands(step, 1);
        break;
      case Kind::add:
      case Kind::multiply:
        read_operands(step, 2);
        break;
      case Kind::attention:
        read_operands(step, 3);
        step.attention = {integer(), integer(), number(), integer() != 0, {}};
        step.attention.mask = read_mask(step.attention.heads);
        break;
    }
    return step;
  }

  at::IntArrayRef integers_;
  at::ArrayRef<double> numbers_;
  const OptionalTensors& tensors_;
  size_t taken_ = 0;
  at::Tensor like_;
  c10::SmallVector<at::Tensor, kUsualSteps> copies_;
  std::deque<Pointers> chains_;
};

at::Tensor run_block_cpu(const OptionalTensors& tensors, at::IntArrayRef integers,
                         at::ArrayRef<double> numbers, int64_t width, bool first_tokens) {
  StepReader reader(integers, numbers, tensors);
  const std::vector<cpu::Step> steps = reader.read();
  TORCH_CHECK_VALUE(steps.back().width == width, "the last step must have ", width, " features");
  const at::Tensor input = first_input(tensors);
  const int64_t length = first_tokens ? std::min<int64_t>(input.size(1), 1) : input.size(1);
  const at::Tensor output = new_result({input.size(0), length, width}, at::kFloat);
  if (output.numel() == 0) return output;
  (first_tokens ? cpu::run_first_tokens : cpu::run_steps)(
      active_kernels<cpu::Kernels<float>>(), active_kernels<cpu::BlockKernels>(), steps,
      input.size(1),
      {output.data_ptr(), cpu::Storage::native, output.numel() / width, width, width, 1});
  return output;
}

at::Tensor run_block_meta(const OptionalTensors& tensors, at::IntArrayRef /*integers*/,
                          at::ArrayRef<double> /*numbers*/, int64_t width, bool first_tokens) {
  const at::Tensor input = first_input(tensors);
  for (const OptionalTensor& tensor : tensors.vec()) {
    TORCH_CHECK_VALUE(!tensor || tensor->device() == input.device(),
                      "the steps' tensors must be on one device");
  }
  const c10::SymInt length = first_tokens ? input.sym_size(1).min(1) : input.sym_size(1);
  return input.new_empty_symint({input.sym_size(0), length, width});
}

}  // namespace

at::Tensor run_block(const OptionalTensors& tensors, at::IntArrayRef integers,
                     at::ArrayRef<double> numbers, int64_t width, bool first_tokens) {
  static const auto handle = c10::Dispatcher::singleton()
                                 .findSchemaOrThrow("torchbutterfly::run_block", "")
                                 .typed<decltype(run_block)>();
  return handle.call(tensors, integers, numbers, width, first_tokens);
}

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  using c10::DispatchKey;
  library.def(
      "run_block(Tensor?[] tensors, int[] integers, float[] numbers, int width, "
      "bool first_tokens=False) -> Tensor");
  library.impl("run_block", torch::dispatch(DispatchKey::CPU, run_block_cpu));
  library.impl("run_block", torch::dispatch(DispatchKey::Meta, run_block_meta));
  library.impl("run_block", torch::dispatch(DispatchKey::Autograd,
                                            torch::autograd::autogradNotImplementedFallback()));
}

}  // namespace torchbutterfly
