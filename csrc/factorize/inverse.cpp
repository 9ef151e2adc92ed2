// The inverse of a chain of square blocks: the inverses of its factors, in the other order.
#include <ATen/ops/linalg_inv_ex.h>
#include <ATen/ops/minimum.h>
#include <torch/library.h>

#include <cfloat>

#include "factorize/views.h"
#include "multiply/operands.h"

namespace torchbutterfly {
namespace {

// Beyond this condition number, rounding a block's entries could have made it singular.
double condition_limit(at::ScalarType dtype) {
  switch (c10::toRealValueType(dtype)) {
    case at::kDouble:
      return 1 / (64 * DBL_EPSILON);  // the inverse is no more precise than the block
    case at::kFloat:
      return 1 / FLT_EPSILON;
    case at::kHalf:
      return 0x1p10;
    default:
      return 0x1p7;
  }
}

// Skeel's, for the rows or the columns. Unlike the usual one, it ignores how they are scaled.
at::Tensor condition_numbers(const at::Tensor& blocks, const at::Tensor& inverses) {
  const auto by_rows = [](const at::Tensor& block, const at::Tensor& inverse) {
    return inverse.abs().matmul(block.abs().sum(3, true)).amax({2, 3});
  };
  return at::minimum(by_rows(blocks, inverses), by_rows(blocks.mT(), inverses.mT()));
}

at::Tensor inverted_factor(const at::Tensor& factor, size_t number) {
  TORCH_CHECK_TYPE(factor.is_floating_point() || factor.is_complex(), "the factors are ",
                   factor.scalar_type(), ": convert them with .to(torch.float64)");
  TORCH_CHECK_VALUE(factor.size(2) == factor.size(3),
                    "only a chain of square blocks is inverted, and factor ", number,
                    " has blocks of ", factor.size(2), " by ", factor.size(3),
                    ". Give interop.to_scipy(B) to an iterative solver such as SciPy's lsqr");
  const at::Tensor wide = where_float64_is(factor).to(wide_dtype(factor));
  const auto [inverses, failures] = at::linalg_inv_ex(wide);
  const at::Tensor is_sound = condition_numbers(wide.detach(), inverses.detach())
                                  .lt(condition_limit(factor.scalar_type()))
                                  .logical_and(failures.eq(0));
  TORCH_CHECK_LINALG(is_sound.all().item<bool>(), "the matrix has no inverse: block ",
                     is_sound.flatten().to(at::kByte).argmin().item<int64_t>() + 1, " of factor ",
                     number, " is not finite, or singular to the precision of ",
                     factor.scalar_type(),
                     ". For least squares, give interop.to_scipy(B) to SciPy's lsqr");
  const at::Tensor result = inverses.to(factor.scalar_type()).contiguous();
  TORCH_CHECK_VALUE(result.isfinite().all().item<bool>(), "the inverse overflows ",
                    factor.scalar_type(), ": convert the matrix to a wider dtype");
  return result.to(factor.device());
}

std::vector<at::Tensor> invert(at::TensorList blocks) {
  const size_t depth = architecture_of(blocks).size();
  std::vector<at::Tensor> inverses(depth);
  for (size_t f = 0; f < depth; ++f) inverses[depth - 1 - f] = inverted_factor(blocks[f], f + 1);
  return inverses;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def("invert(Tensor[] blocks) -> Tensor[]", invert);
}

}  // namespace torchbutterfly
