// From float factors to 8-bit ones.
#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/maximum.h>
#include <torch/library.h>

#include "factorize/plain_mode.h"
#include "multiply/operands.h"

namespace torchbutterfly {
namespace {

// In a row of 8-bit weights, those at 8i + {0, 1, 4, 5} are a quartet, as are those at
// 8i + {2, 3, 6, 7}. Neither its positive nor its negative members add up to more than this, so
// their products with bytes add up within 16 bits.
constexpr int kQuartetLimit = 128;
// A float16 factor's largest entry, far from both ends of that type's range.
constexpr double kLargestHalf = 16;
// A channel counts as no smaller than this share of its block's typical one: it may have slept
// through the calibration.
constexpr double kLeastChannelShare = 0.25;
// No channel is scaled by more than this against its block, which keeps gains within float16.
constexpr double kLargestGain = 256;

// For each row of (..., c) floats, the greatest such sum.
at::Tensor largest_quartet_sums(const at::Tensor& weights) {
  const at::Tensor groups = at::constant_pad_nd(weights, {0, (8 - (weights.size(-1) % 8)) % 8})
                                .unflatten(-1, {-1, 2, 2, 2});
  const auto sums = [](const at::Tensor& positive) {
    const at::Tensor halves = positive.select(-3, 0).add(positive.select(-3, 1));
    return halves.select(-1, 0).add(halves.select(-1, 1)).flatten(-2).amax(-1);
  };
  return at::maximum(sums(groups.clamp_min(0)), sums(groups.neg().clamp_min_(0)));
}

at::Tensor or_one(const at::Tensor& sizes) { return sizes.masked_fill(sizes.le(0), 1); }

// The size of each column of (a, d, rows, c), as (a, d, 1, c). Each row is rounded on a scale of
// its own, so all count alike. The fourth power lies between a typical entry and the largest.
at::Tensor column_sizes(const at::Tensor& blocks) {
  const at::Tensor shares = blocks.div(or_one(blocks.abs().amax(3, true))).square_();
  const at::Tensor sizes =
      shares.div_(or_one(shares.mean(3, true))).square_().mean(2, true).pow_(0.25);
  return or_one(at::maximum(sizes, std::get<0>(sizes.median(3, true)).mul(kLeastChannelShare))
                    .clamp_min(sizes.amax(3, true).div(kLargestGain * kLargestGain)));
}

// What to multiply each input by, and to divide its weights by, for the two to be of one size.
// That makes the product of their norms least, and both errors of rounding follow that product.
at::Tensor balancing_gains(const at::Tensor& factor, const at::Tensor& inputs) {
  const at::Tensor by_block =
      inputs.view({-1, factor.size(0), factor.size(3), factor.size(1)}).permute({1, 3, 0, 2});
  return column_sizes(factor).div_(column_sizes(by_block)).sqrt_();
}

at::Tensor in_feature_order(const at::Tensor& gains) {
  return gains.permute({0, 3, 1, 2}).flatten();
}

// Returns the values, the scales and the gains of multiply_rounded. `is_rounded` flags the factors
// that get 8 bits, at least one. `samples` are typical inputs, on the CPU as all else is.
std::tuple<std::vector<at::Tensor>, std::vector<at::Tensor>, at::Tensor> round_factors(
    at::TensorList blocks, at::IntArrayRef is_rounded, const at::Tensor& samples,
    const OptionalTensor& cols, at::ScalarType dtype) {
  const PlainMode plain_mode;
  const Operands operands(samples, blocks, std::nullopt, std::nullopt, cols);
  const size_t depth = blocks.size();
  TORCH_CHECK_VALUE(is_rounded.size() == depth && std::ranges::any_of(is_rounded, std::identity{}),
                    "is_rounded needs a flag for each factor, and one of them set");
  TORCH_CHECK_VALUE(samples.dim() == 2 && samples.scalar_type() == at::kFloat,
                    "samples must be a float32 matrix");
  const at::Tensor places = cols && cols->defined() ? cols->add(1) : at::Tensor();
  at::Tensor inputs = samples.contiguous();
  if (places.defined()) {
    inputs = samples.new_zeros({samples.size(0), operands.patterns.back().cols() + 1})
                 .index_add_(1, places, samples)
                 .slice(1, 1)
                 .contiguous();
  }

  std::vector<at::Tensor> factors(depth);
  at::Tensor gains = samples.new_ones({inputs.size(1)});
  for (size_t f = depth; f-- > 0;) {
    factors[f] = blocks[f].clone(at::MemoryFormat::Contiguous);
    if (is_rounded[f] != 0) {
      at::Tensor balance = balancing_gains(factors[f], inputs);
      if (f + 1 == depth) {
        balance = balance.to(dtype).to(at::kFloat);  // as the layer will hold them
        gains = in_feature_order(balance);
      } else {
        const auto [a, b, c, d] = operands.patterns[f + 1];
        factors[f + 1].mul_(in_feature_order(balance).view({a, b, d, 1}).transpose(1, 2));
      }
      factors[f].div_(balance);
    }
    if (f > 0) inputs = torchbutterfly::multiply(inputs, blocks.slice(f, 1));
  }

  std::vector<at::Tensor> scales;
  double taken_out = 1;
  for (size_t f = 0; f < depth; ++f) {
    at::Tensor& factor = factors[f];
    if (is_rounded[f] == 0) {
      const double size = or_one(factor.abs().max()).item<double>() / kLargestHalf;
      factor = factor.div_(size).to(at::kHalf);
      taken_out *= size;
      continue;
    }
    // Rounding adds up to 2 to a quartet.
    scales.push_back(largest_quartet_sums(factor).div_(kQuartetLimit - 2.01));
    factor = factor.div_(or_one(scales.back()).unsqueeze(3)).round_().to(at::kChar);
  }
  scales.front().mul_(taken_out);
  if (places.defined()) gains = at::constant_pad_nd(gains, {1, 0}, 1).index_select(0, places);
  return {factors, scales, gains.to(dtype)};
}

bool keeps_quartet_limit(const at::Tensor& values) {
  return largest_quartet_sums(values.cpu().to(at::kShort)).max().item<int>() <= kQuartetLimit;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def(
      "round_factors(Tensor[] blocks, int[] is_rounded, Tensor samples, Tensor? cols, "
      "ScalarType dtype) -> (Tensor[], Tensor[], Tensor)");
  library.def("keeps_quartet_limit(Tensor values) -> bool");
  define_without_gradient(library, "round_factors", round_factors);
  define_without_gradient(library, "keeps_quartet_limit", keeps_quartet_limit);
}

}  // namespace torchbutterfly
