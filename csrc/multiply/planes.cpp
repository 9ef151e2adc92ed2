// The multiply on images whose channels are planes, as in PyTorch's default memory format.
#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/autocast_mode.h>
#include <c10/core/GradMode.h>
#include <torch/library.h>

#include "multiply/operands.h"
#include "multiply/pointers.h"
#include "multiply/results.h"
#include "simd/instruction_set.h"

namespace torchbutterfly {
namespace {

// Whether nothing in PyTorch has to see what is done with it.
bool is_unwatched(const at::Tensor& tensor) {
  return tensor.is_cpu() && tensor.scalar_type() == at::kFloat &&
         !at::isTensorSubclassLike(tensor) && !tensor.is_neg() && !tensor._fw_grad(0).defined() &&
         !(tensor.requires_grad() && at::GradMode::is_enabled());
}

// From (images, channels, pixels) to the same. A plane is already in the order of a tile, so plain
// inference transposes nothing. All else takes the usual operator.
at::Tensor multiply_planes(const at::Tensor& input, at::TensorList blocks,
                           const OptionalTensor& bias, const OptionalTensor& rows,
                           const OptionalTensor& cols) {
  constexpr int64_t kLeastPixels = 32;  // fewer would leave the tiles mostly empty
  TORCH_CHECK(input.dim() == 3, "the input must have shape (images, channels, pixels), got ",
              input.sym_sizes());
  const at::Tensor pixels = input.mT();
  if (!is_unwatched(input) || !std::ranges::all_of(blocks, is_unwatched) ||
      (bias && bias->defined() && !is_unwatched(*bias)) ||
      at::autocast::is_autocast_enabled(at::kCPU) || input.size(2) < kLeastPixels) {
    return torchbutterfly::multiply(pixels, blocks, bias, rows, cols).mT().contiguous();
  }
  Operands operands(pixels, blocks, bias, rows, cols);
  Pointers pointers(std::move(operands.patterns), blocks, rows, cols);
  at::Tensor output = new_result({input.size(0), operands.out_features, input.size(2)}, at::kFloat);
  const void* bias_data = pointers.contiguous(bias);
  for (int64_t image = 0; image < input.size(0); ++image) {
    cpu::forward(active_kernels<cpu::Kernels<float>>(), pointers.chain(),
                 pointers.rows_of(pixels[image]), bias_data, pointers.rows_of(output[image].t()));
  }
  return output;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def(
      "multiply_planes(Tensor input, Tensor[] blocks, Tensor? bias, Tensor? rows, Tensor? cols) -> "
      "Tensor",
      multiply_planes);
}

}  // namespace torchbutterfly
