#include "multiply/cpu/weights.h"

#include <algorithm>
#include <array>

#include "support/integers.h"
#include "support/parallel.h"

namespace torchbutterfly::cpu {
namespace {

// Numbers to derive from a factor for this call.
int64_t derived_size(const Chain& chain, size_t factor, Direction direction, bool for_tiles) {
  const bool is_widened = for_tiles && record_of(chain.factors[factor].storage).is_widened;
  return direction == Direction::adjoint || is_widened ? chain.numbers_in(factor) : 0;
}

int64_t derived_size(const Chain& chain, Direction direction, bool for_tiles) {
  int64_t total = 0;
  for (size_t factor = 0; factor < chain.factors.size(); ++factor) {
    total += derived_size(chain, factor, direction, for_tiles);
  }
  return total;
}

template <class T>
void derive_share(const Kernels<T>& kernels, const Chain& chain, Direction direction, size_t factor,
                  int64_t index, int64_t parts, T* target) {
  const Pattern& pattern = chain.patterns[factor];
  const auto [source, storage, scales] = chain.factors[factor];
  const Part part = share_of(pattern.blocks(), pattern.b, index, parts);
  if (chain.is_complex) {
    kernels.pack.adjoint(static_cast<const T*>(source), pattern.b, pattern.c, part, target);
  } else if (direction == Direction::adjoint) {
    kernels.pack.transpose(source, storage, pattern.b, pattern.c, part, target);
  } else {
    const Share share(pattern.num_params(), index, parts);
    kernels.pack.widen(source, storage, share.begin, share.end, target + share.begin);
  }
}

}  // namespace

Part share_of(int64_t blocks, int64_t outputs, int64_t index, int64_t parts) {
  if (blocks % parts == 0 || blocks >= 8 * parts || outputs < 8 * parts) {
    const Share share(blocks, index, parts);
    return {share.begin, share.end, 0, outputs};
  }
  const Share share(outputs, index, parts);
  return {0, blocks, share.begin, share.end};
}

template <class T>
Weights<T>::Weights(const Kernels<T>& kernels, const Chain& chain, Direction direction,
                    bool for_tiles, size_t count)
    : derived_(derived_size(chain, direction, for_tiles)), factors_(chain.factors) {
  const size_t first = direction == Direction::adjoint ? 0 : factors_.size() - count;
  std::array<T*, kMaxDepth> targets;  // NOLINT(*-member-init): set for those that are read
  T* next = derived_.data();
  int64_t weights = 0;
  for (size_t factor = first; factor < first + count; ++factor) {
    const int64_t size = derived_size(chain, factor, direction, for_tiles);
    targets[factor] = size > 0 ? next : nullptr;
    if (size == 0) continue;
    factors_[factor] = {next, Storage::native};
    next += size;
    weights += chain.patterns[factor].num_params();
  }
  if (direction == Direction::adjoint) std::ranges::reverse(factors_);
  if (weights == 0) return;
  const int64_t parts =
      std::min(thread_count(), ceil_div(weights, thresholds().weights_per_copying_task));
  run_tasks(parts, [&](int64_t index) {
    for (size_t factor = first; factor < first + count; ++factor) {
      if (targets[factor] == nullptr) continue;
      derive_share(kernels, chain, direction, factor, index, parts, targets[factor]);
    }
  });
}

template class Weights<float>;
template class Weights<double>;

}  // namespace torchbutterfly::cpu
