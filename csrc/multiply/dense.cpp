#include "multiply/dense.h"

#include <ATen/Context.h>

#include "factorize/plain_mode.h"
#include "multiply/multiply.h"
#include "simd/instruction_set.h"

namespace torchbutterfly {

constexpr int64_t kLeastSide = 64;  // to repay the copies

bool kernel_outruns_blas() {
#ifdef __x86_64__
  return at::hasMKL() && __builtin_cpu_is("amd") &&
         active_instruction_set() != InstructionSet::baseline;
#else
  return false;
#endif
}

bool suits_kernel(const at::Tensor& matrix) {
  return matrix.is_cpu() && matrix.scalar_type() == at::kFloat && kernel_outruns_blas();
}

at::Tensor dense_product(const at::Tensor& left, const at::Tensor& right) {
  // A piece of a row stays in cache, and its sum keeps as many digits as BLAS's would.
  constexpr int64_t kMostDepth = 2048;
  const PlainMode plain_mode;
  if (!suits_kernel(left) || left.dim() != 2 || right.dim() != 2 ||
      std::min({left.size(0), left.size(1), right.size(1)}) < kLeastSide ||
      left.size(1) != right.size(0)) {
    return left.mm(right);
  }
  at::Tensor sum;
  for (int64_t first = 0; first < left.size(1); first += kMostDepth) {
    const at::Tensor weights = right.slice(0, first, first + kMostDepth).t().contiguous();
    const at::Tensor part = torchbutterfly::multiply(
        left.slice(1, first, first + kMostDepth).contiguous(), {weights.unsqueeze(0).unsqueeze(0)});
    sum = sum.defined() ? sum.add_(part) : part;
  }
  return sum;
}

void add_product(const at::Tensor& sum, const at::Tensor& left, const at::Tensor& right) {
  const PlainMode plain_mode;
  if (suits_kernel(left) && std::min(left.size(0), left.size(1)) >= kLeastSide) {
    sum.add_(dense_product(left, right));
  } else {
    sum.addmm_(left, right);
  }
}

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def("dense_product(Tensor left, Tensor right) -> Tensor");
  library.def("add_product(Tensor(a!) sum, Tensor left, Tensor right) -> ()");
  define_without_gradient(library, "add_product", add_product);
  define_without_gradient(library, "dense_product", dense_product);
}

}  // namespace torchbutterfly
