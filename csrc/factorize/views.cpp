#include "factorize/views.h"

#include <ATen/ops/empty.h>

#include <cmath>

#include "support/memory.h"

namespace torchbutterfly {

Pattern pattern_of(const at::Tensor& factor) {
  return {factor.size(0), factor.size(2), factor.size(3), factor.size(1)};
}

at::Tensor new_factor(const Pattern& pattern, const at::Tensor& like) {
  at::Tensor factor = like.new_empty({pattern.a, pattern.d, pattern.b, pattern.c});
  if (factor.is_cpu()) prefer_huge_pages(factor.data_ptr(), factor.nbytes());
  return factor;
}

at::Tensor on_support(const at::Tensor& matrix, const Pattern& pattern) {
  const auto [a, b, c, d] = pattern;
  const int64_t down = matrix.stride(0);
  const int64_t across = matrix.stride(1);
  return matrix.as_strided({a, d, b, c},
                           {((b * down) + (c * across)) * d, down + across, d * down, d * across});
}

at::Tensor product_blocks(const at::Tensor& product, const Pattern& left, const Pattern& right) {
  return product.view({left.a, right.d, left.b, left.d / right.d, right.a / left.a, right.c})
      .permute({0, 1, 3, 4, 2, 5});
}

at::Tensor left_blocks(const at::Tensor& factor, const Pattern& left, const Pattern& right) {
  return factor.view({left.a, left.d / right.d, right.d, left.b, right.a / left.a, -1})
      .permute({0, 2, 1, 4, 3, 5});
}

at::Tensor right_blocks(const at::Tensor& factor, const Pattern& left, const Pattern& right) {
  return factor.view({left.a, right.a / left.a, right.d, -1, left.d / right.d, right.c})
      .permute({0, 2, 4, 1, 3, 5});
}

std::vector<at::Tensor> transposed(at::TensorList factors) {
  std::vector<at::Tensor> result(factors.rbegin(), factors.rend());
  for (at::Tensor& factor : result) factor = factor.mT().contiguous();
  return result;
}

at::Tensor scaled(const at::Tensor& tensor, double scale) {
  if (scale > 1e-30 && scale < 1e30) return tensor.mul(scale);
  return tensor.mul(std::sqrt(scale)).mul_(std::sqrt(scale));
}

cpu::Blocks raw_blocks(const at::Tensor& blocks) {
  const at::IntArrayRef sizes = blocks.sizes();
  const at::IntArrayRef strides = blocks.strides();
  return {blocks.data_ptr(),
          {sizes[0], sizes[1], sizes[2], sizes[3]},
          {strides[0], strides[1], strides[2], strides[3]},
          sizes[4],
          sizes[5],
          strides[4],
          strides[5]};
}

cpu::Precision precision_of(const at::Tensor& tensor) {
  return {tensor.scalar_type() == wide_dtype(tensor), tensor.is_complex()};
}

bool has_float64(at::Device device) try {
  return device.is_cpu() || at::empty({1}, at::TensorOptions(device).dtype(at::kDouble)).defined();
} catch (const c10::Error&) {
  return false;
}

at::Tensor where_float64_is(const at::Tensor& tensor) {
  return has_float64(tensor.device()) ? tensor : tensor.cpu();
}

at::ScalarType wide_dtype(const at::Tensor& tensor) {
  return tensor.is_complex() ? at::kComplexDouble : at::kDouble;
}

}  // namespace torchbutterfly
