// With the product written L·X·R, the best X solves the normal equations M·X·N = C on its support,
// where M = Lᴴ·G·L, N = R·H·Rᴴ and C = Lᴴ·G·A·H·Rᴴ. A few conjugate-gradient steps approach it,
// preconditioned by the diagonal blocks of M and N. In the plain norm of a chainable chain those
// blocks are all that couples the unknowns, and the first step is exact.
#include "factorize/refine.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/eye.h>
#include <ATen/ops/real.h>

#include <cfloat>
#include <cmath>
#include <utility>

#include "factorize/balance.h"
#include "factorize/cholesky.h"
#include "multiply/dense.h"
#include "support/interrupt.h"

namespace torchbutterfly {
namespace {

constexpr int kStepsPerFactor = 2;
// The true objective costs about a third of a sweep.
constexpr int64_t kSweepsPerCheck = 4;
// A sweep that gains less than this share of the objective is the last.
constexpr double kConverged = 1e-6;
// Any multiple below 2 of a least-squares step still descends, and a longer one crosses the flat
// valleys of alternating methods in far fewer sweeps. It is used once the gains have become small.
constexpr double kOverRelaxation = 1.7;
constexpr double kSlowGain = 0.1;
// Momentum crosses them sooner still, and needs less of that. It rises toward this over the first
// few sweeps, and is given up for good if it ever loses ground.
constexpr double kMomentum = 0.9;
constexpr double kSweepsToHalfMomentum = 2;
constexpr double kOverRelaxationWithMomentum = 1.35;
// A preconditioned step is about 1 long. One far longer follows rounding along a null space.
// The tighter limit slows convergence, so it waits until a sweep has failed.
constexpr double kLongestStep = 1e3;
constexpr double kLongestCautiousStep = 10;

// matrix·Xᴴ and matrix·X, for a factor X.
at::Tensor times_adjoint(const at::Tensor& matrix, const at::Tensor& factor) {
  return torchbutterfly::multiply(matrix.conj(), {factor}).conj().resolve_conj();
}
at::Tensor times(const at::Tensor& matrix, const at::Tensor& factor) {
  return multiply(matrix, transposed({factor}));
}

// The entries of leftᴴ·right on the factor's support: a weight gradient, and computed as one.
at::Tensor sampled_product(const at::Tensor& left, const at::Tensor& right,
                           const at::Tensor& factor) {
  return multiply_backward(left.conj(), right.conj(), {factor}, {}, {}, {0, 1, 0})[0];
}

// Within a sweep, numbers are tensors of one float64, because reading one would wait for a GPU.
at::Tensor inner_product(const at::Tensor& x, const at::Tensor& y) {
  return at::real(x.conj().mul(y).sum()).to(at::kDouble);
}

// Only the CPU can tell at no cost. Another device goes on, and its work changes nothing.
bool is_surely_false(const at::Tensor& flags) {
  return flags.is_cpu() && !flags.any().item<bool>();
}

// x + times·y
at::Tensor plus(const at::Tensor& x, const at::Tensor& times, const at::Tensor& y) {
  return x.is_cpu() ? x.add(y, times.item<double>()) : x.addcmul(y, times);
}

// For a flag that is not surely false: `value` if it is true, and else `other`.
at::Tensor chosen(const at::Tensor& flag, const at::Tensor& value, const at::Tensor& other) {
  return flag.is_cpu() ? value : value.where(flag, other);
}

at::Tensor definite_inverse(const at::Tensor& blocks) {
  const auto [triangles, failed] = try_cholesky(blocks);
  const at::Tensor jacobi =
      blocks.diagonal(0, 2, 3).abs().sqrt().to(blocks.scalar_type()).diag_embed();
  return inverse_from(jacobi.where(failed.ne(0).unsqueeze(2).unsqueeze(3), triangles));
}

// Damped, because unused and redundant channels make blocks singular.
at::Tensor inverse_blocks(const at::Tensor& undamped) {
  const at::Tensor blocks = undamped.clone(at::MemoryFormat::Contiguous);
  const at::Tensor diagonal = blocks.diagonal(0, 2, 3);
  const bool is_double = precision_of(blocks).is_double;
  const double damping = is_double ? 1e-11 : 1e-5;
  const at::Tensor floor = diagonal.abs().mean().mul(damping * damping).add(1e-30);
  diagonal.mul_(1 + damping).add_(floor);
  at::Tensor inverse = definite_inverse(blocks);

  // Two singular blocks would magnify rounding by 1/damping², so they are damped more.
  const at::Tensor singular =
      inverse.diagonal(0, 2, 3).mul(diagonal).abs().sum(2, true).gt(0.5 / damping);
  if (is_surely_false(singular)) return inverse;
  diagonal.add_(diagonal.mul(singular), is_double ? 1e-6 : 1e-3);
  return definite_inverse(blocks);
}

struct Stride {
  double relaxation = 1, longest = kLongestStep;
};

// M or N for one factor. The identity holds no tensors, as it may be as wide as a vocabulary.
struct Environment {
  at::Tensor matrix, blocks, inverse;  // the last two are of its diagonal blocks

  bool is_identity() const { return !matrix.defined(); }
};

class Sweeper {
 public:
  Sweeper(const at::Tensor& matrix, const Weighting& weighting, at::TensorList factors)
      : matrix_(matrix),
        weighting_(weighting),
        weighted_(weigh(matrix)),
        identity_(at::eye(matrix.size(is_wide() ? 0 : 1), matrix.options())) {
    if (weighting.output.defined()) output_ = on_left(weighting.output, factors.front());
    if (weighting.input.defined()) input_ = on_right(weighting.input, factors.back());
  }

  double objective(at::TensorList factors) const {
    const at::Tensor error =
        matrix_.sub(is_wide() ? torchbutterfly::multiply(identity_, transposed(factors))
                              : torchbutterfly::multiply(identity_, factors).t());
    // Singular covariances can hide a huge error, whose weighted norm is then all rounding.
    const double epsilon = precision_of(matrix_).is_double ? DBL_EPSILON : FLT_EPSILON;
    return inner_product(error, weigh(error))
        .maximum(epsilon * inner_product(error, error))
        .item<double>();
  }

  // Improves each factor, left to right. Returns the fall of the objective.
  double sweep(std::vector<at::Tensor>& factors, Stride stride, double negligible) const {
    const size_t depth = factors.size();
    std::vector<Environment> right(depth, input_);
    for (size_t i = depth - 1; i > 0; --i) {
      const at::Tensor half = right[i].is_identity()
                                  ? times(identity_for(factors[i], 2), factors[i])
                                  : times_adjoint(right[i].matrix, factors[i]).mH();
      right[i - 1] = on_right(times_adjoint(half, factors[i]), factors[i - 1]);
    }
    Environment left = output_;
    at::Tensor gain = matrix_.new_zeros({}, at::kDouble);
    for (size_t i = 0; i < depth; ++i) {
      check_interrupt();
      if (i > 0) {
        const at::Tensor half = left.is_identity()
                                    ? times_adjoint(identity_for(factors[i - 1], 3), factors[i - 1])
                                    : times(left.matrix, factors[i - 1]).mH();
        left = on_left(times(half, factors[i - 1]), factors[i]);
      }
      gain += improve(factors[i], right_hand_side(factors, i), left, right[i], stride, negligible);
      right[i] = {};
    }
    return gain.item<double>();
  }

 private:
  // As wide as the factor's outputs (axis 2) or inputs (axis 3).
  static at::Tensor identity_for(const at::Tensor& factor, int64_t axis) {
    return at::eye(factor.size(0) * factor.size(1) * factor.size(axis), factor.options());
  }
  static Environment around(const at::Tensor& matrix, const at::Tensor& factor, int64_t size) {
    const at::Tensor blocks = diagonal_blocks(matrix, factor.size(0), size, factor.size(1));
    return {matrix, blocks, inverse_blocks(blocks)};
  }
  static Environment on_left(const at::Tensor& matrix, const at::Tensor& factor) {
    return around(matrix, factor, factor.size(2));
  }
  static Environment on_right(const at::Tensor& matrix, const at::Tensor& factor) {
    return around(matrix, factor, factor.size(3));
  }

  bool is_wide() const { return matrix_.size(0) < matrix_.size(1); }

  at::Tensor weigh(at::Tensor matrix) const {
    if (weighting_.output.defined()) matrix = dense_product(weighting_.output, matrix);
    return weighting_.input.defined() ? dense_product(matrix, weighting_.input) : matrix;
  }

  // C is the gradient of ⟨G·A·H, product⟩ with respect to factor i.
  at::Tensor right_hand_side(at::TensorList factors, size_t i) const {
    std::vector<int64_t> wanted(factors.size() + 2);
    wanted[is_wide() ? factors.size() - i : i + 1] = 1;
    if (!is_wide()) return multiply_backward(weighted_.t(), identity_, factors, {}, {}, wanted)[0];
    return multiply_backward(weighted_, identity_, transposed(factors), {}, {}, wanted)[0].mT();
  }

  static at::Tensor improve(at::Tensor& factor, const at::Tensor& target, const Environment& left,
                            const Environment& right, Stride stride, double negligible) {
    const auto apply = [&](const at::Tensor& x) {
      // An identity on one side leaves the factor's blocks uncoupled.
      if (left.is_identity()) return right.is_identity() ? x : x.matmul(right.blocks);
      if (right.is_identity()) return left.blocks.matmul(x);
      return sampled_product(left.matrix, times_adjoint(right.matrix, x).mH(), x);
    };
    at::Tensor residual = target.sub(apply(factor));
    at::Tensor direction;
    at::Tensor previous;
    at::Tensor gain = factor.new_zeros({}, at::kDouble);
    at::Tensor is_going = factor.new_ones({}, at::kBool);
    for (int step = 0; step < kStepsPerFactor; ++step) {
      at::Tensor guess = left.is_identity() ? residual : left.inverse.matmul(residual);
      if (!right.is_identity()) guess = guess.matmul(right.inverse);
      const at::Tensor slope = inner_product(residual, guess);
      is_going = is_going & (slope > negligible);
      if (is_surely_false(is_going)) break;
      direction = step == 0 ? guess : plus(guess, slope / previous, direction);
      const at::Tensor image = apply(direction);
      const at::Tensor length = slope / inner_product(direction, image);
      is_going = is_going & (length > 0) & (length <= stride.longest);
      if (is_surely_false(is_going)) break;
      factor = chosen(is_going, plus(factor, length * stride.relaxation, direction), factor);
      gain = chosen(is_going, gain + (length * slope * stride.relaxation * (2 - stride.relaxation)),
                    gain);
      if (step + 1 == kStepsPerFactor) break;
      residual = plus(residual, -length, image);
      previous = slope;
    }
    return gain;
  }

  at::Tensor matrix_;
  Weighting weighting_;
  at::Tensor weighted_;
  at::Tensor identity_;  // of the shorter side, from which the product is cheaper to build
  Environment output_, input_;
};

// A copy, rounded to that dtype's digits.
std::vector<at::Tensor> balanced(std::vector<at::Tensor> factors, at::ScalarType dtype) {
  for (at::Tensor& factor : factors) factor = factor.clone();
  balance(factors, 0);
  for (at::Tensor& factor : factors) factor = factor.to(dtype).to(factor.scalar_type());
  return factors;
}

struct Progress {
  std::vector<at::Tensor> factors;
  double objective;  // an estimate, between checks
  Stride stride{};
  int64_t sweeps = 0;
  std::vector<at::Tensor> previous{};  // the factors before the latest sweep
};

// Goes on in the direction of the latest sweep, as Nesterov's method does.
void extrapolate(Progress& now) {
  const std::vector<at::Tensor> previous = std::exchange(now.previous, now.factors);
  const auto done = static_cast<double>(now.sweeps);
  const double momentum = std::min(kMomentum, done / (done + kSweepsToHalfMomentum));
  for (size_t i = 0; i < previous.size(); ++i) {
    now.factors[i] = now.factors[i].add(now.factors[i].sub(previous[i]), momentum);
  }
}

}  // namespace

std::vector<at::Tensor> refine(const at::Tensor& matrix, std::vector<at::Tensor> factors,
                               const Weighting& weighting, int64_t sweeps, at::ScalarType stored) {
  const Sweeper sweeper(matrix, weighting, factors);
  const double drift = precision_of(matrix).is_double ? 1e-9 : 1e-4;
  int64_t sweeps_per_check = kSweepsPerCheck;
  const std::vector<at::Tensor> start = balanced(factors, matrix.scalar_type());
  Progress best{start, sweeper.objective(start)};
  Progress now = best;
  // A better fit may rest on a cancellation that 16 bits cannot hold.
  const auto stored_objective = [&](const std::vector<at::Tensor>& latest) {
    return stored == matrix.scalar_type() ? best.objective
                                          : sweeper.objective(balanced(latest, stored));
  };
  double lowest_stored = stored_objective(factors);
  bool has_momentum = true;
  while (now.sweeps < sweeps && best.objective > 0) {
    // Large gains end soon, and momentum would overshoot them.
    const bool is_extrapolated = has_momentum && now.stride.relaxation > 1;
    if (is_extrapolated) extrapolate(now);
    const double gain = sweeper.sweep(now.factors, now.stride, 1e-3 * kConverged * now.objective);
    const bool converged = gain <= kConverged * now.objective;
    const double longer = has_momentum ? kOverRelaxationWithMomentum : kOverRelaxation;
    now.stride.relaxation = is_extrapolated || gain < kSlowGain * now.objective ? longer : 1;
    now.objective -= gain;
    ++now.sweeps;
    // Momentum must have a checked state to fall back on.
    const bool starts_momentum = has_momentum && !is_extrapolated && now.stride.relaxation > 1;
    // Near an exact fit the estimate is all rounding, so check at once.
    if (!converged && !starts_momentum && now.sweeps < sweeps &&
        now.sweeps % sweeps_per_check != 0 && now.objective > best.objective / 100) {
      continue;
    }
    const double estimate = std::exchange(now.objective, sweeper.objective(now.factors));
    if (is_extrapolated && !(now.objective < best.objective)) {
      has_momentum = false;
      now = best;
      continue;
    }
    // The estimate does not follow an extrapolation.
    if (!is_extrapolated && !(now.objective <= estimate + (drift * best.objective)) &&
        now.sweeps > best.sweeps + 1) {
      // One of these sweeps went wrong. Take them again one by one, to keep those before it.
      now = best;
      sweeps_per_check = 1;
      continue;
    }
    if (!(now.objective < best.objective)) {
      if (converged || best.stride.longest == kLongestCautiousStep) break;
      best.stride.longest = kLongestCautiousStep;
      now = best;
      continue;
    }
    best = now;
    if (const double objective = stored_objective(best.factors); objective < lowest_stored) {
      lowest_stored = objective;
      factors = best.factors;
    }
    if (converged) break;
  }
  return factors;
}

}  // namespace torchbutterfly
