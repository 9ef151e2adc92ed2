#include "factorize/balance.h"

#include <cmath>

namespace torchbutterfly {
namespace {

at::Tensor squares(const at::Tensor& factor) {
  return factor.is_complex() ? factor.abs().square_() : factor.mul(factor);
}

// From one value for each of a factor's (a, d, size) channels to the order of the features.
at::Tensor by_feature(const at::Tensor& values) { return values.mT().reshape({-1}); }

at::Tensor by_block(const at::Tensor& values, const at::Tensor& factor) {
  return values.view({factor.size(0), -1, factor.size(1)}).mT();
}

}  // namespace

void balance_pair(const at::Tensor& left, const at::Tensor& right) {
  const at::Tensor column_norms = by_feature(squares(left).sum(2)).sqrt_();
  const at::Tensor row_norms = by_feature(squares(right).sum(3)).sqrt_();
  // A channel that is dead on either side stays as it is.
  const at::Tensor ratio = row_norms.div_(column_norms).sqrt_().nan_to_num_(1, 1, 1);
  ratio.masked_fill_(ratio.eq(0), 1);
  left.mul_(by_block(ratio, left).unsqueeze(2));
  right.div_(by_block(ratio, right).unsqueeze(3));
}

void balance(at::TensorList factors, int exponent) {
  const auto depth = static_cast<int>(factors.size());
  std::vector<double> norms;
  double mean_log = 0;
  for (const at::Tensor& factor : factors) {
    norms.push_back(std::sqrt(squares(factor).sum().item<double>()));
    mean_log += std::log(norms.back()) / depth;
  }
  if (depth > 1 && std::isfinite(mean_log)) {
    double gained = 1;
    for (int i = 0; i < depth; ++i) {
      const double gain = i + 1 < depth ? std::exp(mean_log) / norms[i] : 1 / gained;
      gained *= gain;
      factors[i].mul_(gain);
    }
  }
  for (int i = 0; i + 1 < depth; ++i) balance_pair(factors[i], factors[i + 1]);
  for (int i = 0; i < depth; ++i) {
    const int share = exponent / (depth - i);
    exponent -= share;
    // In two steps, because the power may be beyond the range of the dtype.
    if (share == 0) continue;
    factors[i].mul_(std::ldexp(1.0, share / 2)).mul_(std::ldexp(1.0, share - (share / 2)));
  }
}

}  // namespace torchbutterfly
