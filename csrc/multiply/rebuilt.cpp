#include "multiply/rebuilt.h"

#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/eye.h>
#include <ATen/ops/mul.h>

#include "factorize/views.h"
#include "multiply/device_route.h"
#include "multiply/operands.h"
#include "multiply/plain.h"
#include "support/integers.h"

namespace torchbutterfly {

RebuiltWeight::RebuiltWeight(at::TensorList blocks, const OptionalTensor& rows,
                             const OptionalTensor& cols)
    : is_transposed_(is_rebuilt_transposed(patterns_of(blocks))), blocks_(blocks.vec()) {
  if (is_given(rows)) rows_ = rows;
  if (is_given(cols)) cols_ = cols;
  if (is_transposed_) {
    std::swap(rows_, cols_);
    std::ranges::reverse(blocks_);
    for (at::Tensor& factor : blocks_) factor = factor.mT();
  }
  chain_ = patterns_of(blocks_);
}

// The columns of the last factor, or of the last two, pass through the others as rows would.
at::Tensor RebuiltWeight::transposed_product() const {
  const Pattern& last = chain_.back();
  size_t others = chain_.size() - 1;
  at::Tensor tail = blocks_.back()[0][0];
  if (ends_in_outer_products(chain_)) {
    const Pattern& before = chain_[--others];
    tail = tail.new_empty({before.rows(), last.cols()});
    at::Tensor out = product_blocks(tail, before, last);
    at::mul_out(out, left_blocks(blocks_[others], before, last),
                right_blocks(blocks_.back(), before, last));
  } else if (last.blocks() > 1) {
    tail = tail.new_zeros({last.rows(), last.cols()});
    on_support(tail, last).copy_(blocks_.back());
  }
  if (others == 0) return tail.t();
  return multiply_plain(tail.t(), at::TensorList(blocks_).slice(0, others), {}, {}, {});
}

// In the transposed product. The index -1 finds the last row or column, so that must be a spare
// one.
c10::List<OptionalTensor> RebuiltWeight::places() const {
  return c10::List<OptionalTensor>({cols_ && rows_ ? cols_->unsqueeze(1) : cols_, rows_});
}

at::Tensor RebuiltWeight::matrix() const {
  at::Tensor result = transposed_product();
  if (rows_ || cols_) {
    result = at::constant_pad_nd(result, {0, rows_ ? 1 : 0, 0, cols_ ? 1 : 0}).index(places());
  }
  return is_transposed_ ? result : result.t();
}

// The transposed product is what the chain makes of an identity.
std::vector<at::Tensor> RebuiltWeight::factor_gradients(const at::Tensor& grad_output,
                                                        const at::Tensor& input,
                                                        at::IntArrayRef wanted) const {
  const int64_t height = chain_.back().cols();
  const int64_t width = chain_.front().rows();
  at::Tensor gradient =
      is_transposed_ ? grad_output.t().mm(input.conj()) : input.mH().mm(grad_output);
  gradient = gradient.to(blocks_[0].scalar_type());
  if (rows_ || cols_) {
    gradient = gradient
                   .new_zeros({cols_ ? height + 1 : height,
                               rows_ ? round_up(width + 1, kAlignment) : width})
                   .index_put_(places(), gradient)
                   .slice(0, 0, height)
                   .slice(1, 0, width);
  }
  std::vector<int64_t> flags(wanted.size() + 2);
  std::ranges::copy(wanted, flags.begin() + 1);
  if (is_transposed_) std::ranges::reverse(flags);
  const std::vector<at::Tensor> found = multiply_backward_plain(
      gradient, at::eye(height, gradient.options()), blocks_, {}, {}, flags, {});
  return is_transposed_ ? transposed(found) : found;
}

}  // namespace torchbutterfly
