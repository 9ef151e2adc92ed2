// Small blocks go to our own eigensolver and large ones to large_block.h; any that these cannot
// vouch for go to LAPACK's SVD. Blocks are turned so that they are not tall. Another device keeps
// only the large ones: it is slower than the CPU at a batch of small decompositions.
#include "factorize/truncated_svd.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/linalg_eigh.h>
#include <ATen/ops/linalg_eigvalsh.h>
#include <ATen/ops/linalg_svd.h>
#include <ATen/ops/linalg_svdvals.h>

#include <cfloat>
#include <cmath>

#include "factorize/cpu/blockwise.h"
#include "factorize/interruptible.h"
#include "factorize/large_block.h"
#include "simd/instruction_set.h"
#include "support/integers.h"
#include "support/interrupt.h"
#include "support/parallel.h"

namespace torchbutterfly {
namespace {

// Beyond this many rows, LAPACK's blocked eigensolver beats ours; later if blocks fill our lanes.
constexpr int64_t kMaxSmallRows = 256;
constexpr int64_t kMaxSmallRowsInLanes = 400;

// One figure for each block, in the batch's shape and on the CPU.
struct Figures {
  at::Tensor squared_norms, discarded, verified;

  explicit Figures(const at::Tensor& blocks)
      : squared_norms(at::empty(blocks.sizes().slice(0, 4), at::kDouble)),
        discarded(squared_norms.new_empty(squared_norms.sizes())),
        verified(squared_norms.new_empty(squared_norms.sizes(), at::kBool)) {}
};

// An undefined basis asks for the figures alone.
struct Job {
  at::Tensor blocks;
  double scale;
  int64_t rank;
  at::Tensor basis, coefficients;
};

void solve_small(const Job& job, const Figures& figures) {
  const bool vectors = job.basis.defined();
  cpu::truncate_blocks(active_kernels<cpu::SvdKernels>(),
                       {precision_of(job.blocks), raw_blocks(job.blocks), job.scale, job.rank,
                        vectors ? raw_blocks(job.basis) : cpu::Blocks{},
                        vectors ? raw_blocks(job.coefficients) : cpu::Blocks{},
                        figures.squared_norms.data_ptr<double>(),
                        figures.discarded.data_ptr<double>(), figures.verified.data_ptr<bool>()});
}

// Calls body(the block's place in the batch) for the blocks that a mask selects. Blocks are spread
// over threads if there are enough of them; if not, LAPACK has the threads.
template <class Body>
void each_block(const at::Tensor& mask, int64_t entries, const Body& body) {
  const at::Tensor places = mask.nonzero().contiguous();
  const int64_t count = places.size(0);
  const bool threaded = count >= thread_count() && entries <= 4 * kEntriesAtOnce;
  const int64_t slab = threaded ? thread_count() * ceil_div(kEntriesAtOnce, entries + 1024) : 1;
  for (int64_t done = 0; done < count; done += slab) {
    check_interrupt();
    run_tasks(std::min(slab, count - done), [&](int64_t index) {
      // Worker threads do not inherit the caller's modes, and the tensors may be inference tensors.
      const c10::InferenceMode inference;
      const int64_t* place = places.const_data_ptr<int64_t>() + (4 * (done + index));
      body([place](const at::Tensor& batch) {
        return batch[place[0]][place[1]][place[2]][place[3]];
      });
    });
  }
}

void solve_large(const Job& job, const Figures& figures) {
  const int64_t n = job.blocks.size(4);
  const bool vectors = job.basis.defined();
  each_block(figures.verified.fill_(true), n * n, [&](const auto& pick) {
    Strips strips{pick(job.blocks), job.scale, true};
    // Figures alone are for certificates, which rest on no iteration.
    const Spectrum spectrum =
        vectors ? leading_spectrum(strips, job.rank) : gram_spectrum(strips, job.rank, false);
    pick(figures.squared_norms).fill_(spectrum.total);
    pick(figures.discarded).fill_(spectrum.tail);
    if (spectrum.vectors.defined()) {
      pick(job.basis).copy_(spectrum.vectors);
      strips.project(spectrum.vectors, pick(job.coefficients));
    } else if (vectors) {
      pick(figures.verified).fill_(false);
    }
  });
}

Figures solve_by_gram(const Job& job) {
  const Figures figures(job.blocks);
  const int64_t limit = figures.verified.numel() >= 4 ? kMaxSmallRowsInLanes : kMaxSmallRows;
  (job.blocks.size(4) <= limit ? solve_small : solve_large)(job, figures);
  return figures;
}

void solve_by_svd(const Job& job, const at::Tensor& mask) {
  const int64_t n = job.blocks.size(4);
  each_block(mask, n * job.blocks.size(5), [&](const auto& pick) {
    const at::Tensor block = widened(pick(job.blocks), job.scale);
    const auto [u, values, vh] = interruptible(n, [block] { return at::linalg_svd(block, false); });
    pick(job.basis).copy_(u.slice(1, 0, job.rank));
    pick(job.coefficients)
        .copy_(values.slice(0, 0, job.rank).unsqueeze(1).mul(vh.slice(0, 0, job.rank)));
  });
}

bool stays_on_device(const Job& job) {
  return !job.blocks.is_cpu() && job.blocks.size(4) > kMaxSmallRows;
}

void solve_on_cpu(const Job& job) {
  if (job.blocks.is_cpu()) return solve_by_svd(job, solve_by_gram(job).verified.logical_not());
  const at::Tensor blocks = job.blocks.cpu();
  const Job copy{blocks, job.scale, job.rank, blocks.new_empty(job.basis.sizes()),
                 blocks.new_empty(job.coefficients.sizes())};
  solve_on_cpu(copy);
  job.basis.copy_(copy.basis);
  job.coefficients.copy_(copy.coefficients);
}

// A GPU's SVD is slow, and in float32 inexact. A Gram matrix in float64 resolves all that float32
// data hold.
void solve_on_device(const Job& job) {
  const at::Tensor blocks = widened(job.blocks, job.scale);
  const at::Tensor vectors = precision_of(job.blocks).is_double
                                 ? std::get<0>(at::linalg_svd(blocks, false))
                                 : std::get<1>(at::linalg_eigh(blocks.matmul(blocks.mH()))).flip(5);
  const at::Tensor basis = vectors.slice(5, 0, job.rank);
  job.basis.copy_(basis);
  job.coefficients.copy_(basis.mH().matmul(blocks));
}

Figures figures_of(Job job) {
  if (!stays_on_device(job)) {
    job.blocks = job.blocks.cpu();
    return solve_by_gram(job);
  }
  const at::Tensor blocks = widened(job.blocks, job.scale);
  const at::Tensor ascending = at::linalg_eigvalsh(blocks.matmul(blocks.mH())).cpu();
  Figures figures(blocks);
  figures.squared_norms = ascending.sum(4);
  figures.discarded = ascending.slice(4, 0, -job.rank).sum(4).clamp_min(0);
  return figures;
}

// The rank leaves nothing out. Spare channels are zero on one side only, so that they can train.
void copy_exactly(const Job& job) {
  const int64_t n = job.blocks.size(4);
  const auto count = [&](int64_t size) { return at::arange(size, job.blocks.device()); };
  job.basis.copy_(count(n).unsqueeze(1) == count(job.rank).remainder(n));
  job.coefficients.zero_().slice(4, 0, n).copy_(scaled(job.blocks, job.scale));
}

bool is_tall(const at::Tensor& blocks) { return blocks.size(4) > blocks.size(5); }

}  // namespace

Side truncated_svd(const at::Tensor& blocks, double scale, const at::Tensor& left,
                   const at::Tensor& right) {
  const int64_t rank = left.size(5);
  const Job job = is_tall(blocks) ? Job{blocks.mT(), scale, rank, right.mT(), left.mT()}
                                  : Job{blocks, scale, rank, left, right};
  if (rank >= job.blocks.size(4)) {
    copy_exactly(job);
  } else if (stays_on_device(job)) {
    solve_on_device(job);
  } else {
    solve_on_cpu(job);
  }
  return is_tall(blocks) ? Side::right : Side::left;
}

SquaredNorm discarded_by_truncation(const at::Tensor& blocks, double scale, int64_t rank) {
  const Job job{is_tall(blocks) ? blocks.mT() : blocks, scale, rank, {}, {}};
  const int64_t n = job.blocks.size(4);
  if (rank >= n) return {};
  const auto rows = static_cast<double>(n);
  const auto cols = static_cast<double>(job.blocks.size(5));
  const Figures figures = figures_of(job);
  const at::Tensor& tails = figures.discarded;

  // Rounding moves the Gram matrix by at most cols·ε of its trace, and the eigensolver by a few
  // rows·ε. A sum of `rank` eigenvalues moves by at most √rank times that, and the trace once more.
  const at::Tensor doubt =
      figures.squared_norms * ((1 + std::sqrt(rank)) * (cols + (8 * rows)) * DBL_EPSILON);
  const at::Tensor at_least = (tails - doubt).clamp_min(0);
  const at::Tensor at_most = tails + doubt;

  // If the doubt matters, singular values settle it. It does not for what is below float32's
  // own rounding. For float64 data it also does wherever they are ten times sharper.
  const bool is_double = precision_of(blocks).is_double;
  const at::Tensor least_clear =
      (doubt * 1e7).maximum(figures.squared_norms * (is_double ? 1e-2 : 0));
  const double total = tails.sum().item<double>();
  if (total < least_clear.sum().item<double>() &&
      (is_double || total > 1e-14 * figures.squared_norms.sum().item<double>())) {
    const at::Tensor at_hand = job.blocks.cpu();
    each_block(tails < least_clear, n * job.blocks.size(5), [&](const auto& pick) {
      const at::Tensor block = widened(pick(at_hand), scale);
      const at::Tensor values = interruptible(n, [block] { return at::linalg_svdvals(block); });
      const double tail = values.slice(0, rank).norm().item<double>();
      const double slack =
          8 * (rows + std::sqrt(cols)) * DBL_EPSILON * values.norm().item<double>();
      pick(tails).fill_(tail * tail);
      pick(at_least).fill_(std::pow(std::max(0.0, tail - slack), 2));
      pick(at_most).fill_(std::pow(tail + slack, 2));
    });
  }
  const bool may_use_single = n > kMaxSmallRows && !is_double;
  return {tails.sum().item<double>(), at_least.sum().item<double>(),
          at_most.sum().item<double>() * (1 + (may_use_single ? kExcessInSingle : 0))};
}

}  // namespace torchbutterfly
