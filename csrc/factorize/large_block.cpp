#include "factorize/large_block.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Context.h>
#include <ATen/ops/linalg_eigh.h>
#include <ATen/ops/linalg_eigvalsh.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/randn.h>

#include <cmath>

#include "factorize/interruptible.h"
#include "factorize/target.h"

namespace torchbutterfly {
namespace {

// torch.set_float32_matmul_precision can trade them for bfloat16 or TF32 ones.
bool has_exact_float32_products() {
  const auto precision =
      at::globalContext().float32Precision(at::Float32Backend::MKLDNN, at::Float32Op::MATMUL);
  return precision == at::Float32Precision::NONE || precision == at::Float32Precision::IEEE;
}

// A Gram matrix that is off by δ costs at most 2·rank·δ of squared error. In float32, δ is below
// 2e-6 of the largest eigenvalue.
bool holds_in_single(const Spectrum& spectrum, int64_t rank) {
  const double cost = 2 * static_cast<double>(rank) * 2e-6 * spectrum.largest;
  return cost <= kExcessInSingle * spectrum.tail && spectrum.largest > 1e-20;
}

bool holds_for_double_data(const Spectrum& spectrum) {
  return spectrum.tail >= cpu::kResolvedTail * spectrum.total ||
         spectrum.last_kept >= cpu::kResolvedEigenvalue * spectrum.total;
}

// Twice, because what one round leaves of nearly dependent columns is mostly rounding.
at::Tensor orthonormal_to(const at::Tensor& basis, at::Tensor vectors) {
  for (int round = 0; round < 2; ++round) {
    vectors = std::get<0>(at::linalg_qr(vectors.sub(basis.mm(basis.mH().mm(vectors)))));
  }
  return vectors;
}

// Block Lanczos on the Gram matrix, which is never formed. The residuals bound the energy that the
// vectors miss. Gives up if it has not converged while it is still the cheaper way.
Spectrum lanczos_spectrum(const Strips& strips, int64_t rank) {
  constexpr int64_t kLeastSteps = 4;
  constexpr int64_t kMostSteps = 40;
  const int64_t n = strips.block.size(0);
  const int64_t width = rank + (rank / 2) + 6;
  if (n < 32 * width) return {};
  const int64_t steps = std::min(kMostSteps, n / (2 * width));
  const bool is_double = precision_of(strips.block).is_double;

  // A generator of our own: the result repeats, and PyTorch's is left alone.
  at::Tensor next = at::randn({n, width}, at::detail::createCPUGenerator(),
                              at::TensorOptions(wide_dtype(strips.block)));
  const at::Tensor basis = next.new_empty({steps * width, n}).t();
  const at::Tensor images = next.new_zeros({steps * width, n}).t();
  const at::Tensor reduced = next.new_zeros({steps * width, steps * width});
  Spectrum spectrum;
  for (int64_t step = 1; step <= steps; ++step) {
    const int64_t size = step * width;
    const at::Tensor fresh = basis.slice(1, size - width, size);
    fresh.copy_(orthonormal_to(basis.slice(1, 0, size - width), next));
    next = images.slice(1, size - width, size);
    strips.each([&](int64_t /*first*/, const at::Tensor& strip) {
      next.addmm_(strip, strip.mH().mm(fresh));
      if (step == 1) spectrum.total += squared_norm(strip, 1);
    });
    reduced.slice(0, size - width, size)
        .slice(1, 0, size)
        .copy_(next.mH().mm(basis.slice(1, 0, size)));
    if (step < kLeastSteps || step % 2 == 1) continue;

    const auto [values, weights] = at::linalg_eigh(reduced.slice(0, 0, size).slice(1, 0, size));
    const at::Tensor kept = values.slice(0, size - rank).flip(0);
    const at::Tensor leading = weights.slice(1, size - rank).flip(1);
    const at::Tensor vectors = basis.slice(1, 0, size).mm(leading);
    const at::Tensor residuals = images.slice(1, 0, size).mm(leading).sub(vectors.mul(kept));
    const at::Tensor overlaps = vectors.mH().mm(vectors);
    overlaps.diagonal().sub_(1);
    spectrum.tail = std::max(0.0, spectrum.total - kept.sum().item<double>());
    const double missed = std::sqrt(static_cast<double>(rank) * squared_norm(residuals, 1));
    const double allowed =
        is_double ? 1e-14 * spectrum.total : (2e-6 * spectrum.tail) + (1e-13 * spectrum.total);
    if (missed <= allowed && squared_norm(overlaps, 1) < 1e-26) {
      return {vectors, spectrum.total, spectrum.tail, kept[0].item<double>(),
              kept[rank - 1].item<double>()};
    }
  }
  return {};
}

}  // namespace

Spectrum gram_spectrum(const Strips& strips, int64_t rank, bool with_vectors) {
  const at::Tensor gram = strips.lower_gram();
  const int64_t n = gram.size(0);
  const auto [values, vectors] = interruptible(n, [gram, with_vectors] {
    return with_vectors ? at::linalg_eigh(gram)
                        : std::tuple(at::linalg_eigvalsh(gram), at::Tensor());
  });
  const at::Tensor ascending = values.to(at::kDouble);
  return {with_vectors ? vectors.slice(1, n - rank).flip(1) : at::Tensor(),
          ascending.sum().item<double>(),
          std::max(0.0, ascending.slice(0, 0, n - rank).sum().item<double>()),
          ascending[n - 1].item<double>(), ascending[n - rank].item<double>()};
}

Spectrum leading_spectrum(Strips& strips, int64_t rank) {
  const bool is_double = precision_of(strips.block).is_double;
  strips.is_wide = true;
  Spectrum spectrum = lanczos_spectrum(strips, rank);
  if (!spectrum.vectors.defined() && !is_double && has_exact_float32_products()) {
    strips.is_wide = false;
    spectrum = gram_spectrum(strips, rank, true);
    if (holds_in_single(spectrum, rank)) return spectrum;
    strips.is_wide = true;
    spectrum = {};
  }
  if (!spectrum.vectors.defined()) spectrum = gram_spectrum(strips, rank, true);
  if (is_double && !holds_for_double_data(spectrum)) spectrum.vectors = at::Tensor();
  return spectrum;
}

}  // namespace torchbutterfly
