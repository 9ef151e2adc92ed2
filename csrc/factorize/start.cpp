#include "factorize/start.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/ops/eye.h>
#include <ATen/ops/randn.h>

#include <cmath>

#include "architecture/families.h"

namespace torchbutterfly {
namespace {

// Shared bases hold every matrix of their rank: the middle factor is then all ones.
std::vector<at::Tensor> from_low_rank(const at::Tensor& matrix, double scale, Patterns chain,
                                      const Method& method, const Weighting& weighting) {
  const Pattern& left = chain[0];
  const Pattern& right = chain[2];
  const std::vector<at::Tensor> pair =
      project_weighted(matrix, scale, low_rank(left.rows(), right.cols(), left.c),
                       {{1}, method.orthonormalize}, weighting);
  return {pair[0].view({left.a, 1, left.b, left.c}), new_factor(chain[1], matrix).fill_(1),
          pair[1].view({right.b, right.a, 1, right.c}).permute({1, 2, 0, 3}).contiguous()};
}

// The largest run of factors that has the guarantee and leaves only square blocks outside it.
Patterns solvable_run(Patterns chain) {
  const auto is_square = [](const Pattern& pattern) { return pattern.b == pattern.c; };
  Patterns best;
  for (size_t first = 0; first < chain.size(); ++first) {
    for (size_t last = chain.size(); last > first; --last) {
      const Patterns run = chain.subspan(first, last - first);
      if (num_params(run) > num_params(best) && has_guarantee(run)) best = run;
      if (!is_square(chain[last - 1])) break;
    }
    if (!is_square(chain[first])) break;
  }
  return best;
}

}  // namespace

std::vector<at::Tensor> starting_point(const at::Tensor& matrix, double scale, Patterns chain,
                                       const Method& method, const Weighting& weighting) {
  if (is_shared_bases(chain)) return from_low_rank(matrix, scale, chain, method, weighting);

  const Patterns run = solvable_run(chain);
  const at::Generator generator = at::detail::createCPUGenerator();
  std::vector<at::Tensor> factors;
  for (const auto [a, b, c, d] : chain) {
    const at::Tensor start = run.empty()
                                 ? at::randn({a, d, b, c}, generator, at::kFloat).div_(std::sqrt(c))
                                 : at::eye(b, c, at::kFloat).repeat({a, d, 1, 1});
    factors.push_back(start.to(matrix.options()));
  }
  if (!run.empty()) {
    const Method in_order{named_order("left_to_right", std::ssize(run)), true};
    std::ranges::copy(project_weighted(matrix, scale, run, in_order, weighting),
                      factors.begin() + (run.data() - chain.data()));
  }
  return factors;
}

}  // namespace torchbutterfly
