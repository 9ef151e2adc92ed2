#include "multiply/cpu/program.h"

#include <algorithm>

#include "support/integers.h"
#include "support/parallel.h"

namespace torchbutterfly::cpu {
namespace {

// Weights to copy before a second thread pays for its start.
constexpr int64_t kCopyGrain = 32768;
// Bytes of weights that stay in L1 while they meet each tile of a panel.
constexpr int64_t kPieceBytes = 8192;

template <class T>
void copy_share(const PackKernels<T>& pack, const Chain& chain, Direction direction, size_t factor,
                int64_t index, int64_t parts, T* target) {
  const Pattern& pattern = chain.patterns[factor];
  const void* source = chain.weights[factor];
  const Part part = share_of(pattern.blocks(), pattern.b, index, parts);
  const bool adjoint = direction == Direction::adjoint;
  if (chain.is_complex) {
    pack.adjoint(static_cast<const T*>(source), pattern.b, pattern.c, part, target);
  } else if (adjoint) {
    pack.transpose(source, chain.storage, pattern.b, pattern.c, part, target);
  } else {
    const Share share(pattern.num_params(), index, parts);
    pack.widen(source, chain.storage, share.begin, share.end, target + share.begin);
  }
}

// Features whose index is -1 get slots from `end` on, which then moves past them: one slot each, or
// one for all.
std::vector<int32_t> mapped_slots(const std::vector<int32_t>& slots, std::span<const int64_t> map,
                                  int64_t parts, bool one_each, int64_t& end) {
  std::vector<int32_t> result(map.size() * parts);
  const int64_t first = end;
  for (int64_t part = 0; part < parts; ++part) {
    for (size_t i = 0; i < map.size(); ++i) {
      if (map[i] < 0) end = one_each ? end + 1 : first + 1;
      result[(i * parts) + part] =
          map[i] < 0 ? static_cast<int32_t>(end - 1) : slots[(map[i] * parts) + part];
    }
  }
  return result;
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
Weights<T>::Weights(const Kernels<T>& kernels, const Chain& chain, Direction direction, bool widen,
                    size_t count)
    : copied_(direction == Direction::adjoint || (widen && chain.storage != Storage::native)),
      copies_(copied_ ? num_params(chain.patterns) * (chain.is_complex ? 2 : 1) : 0),
      factors_(chain.weights),
      storage_(copied_ ? Storage::native : chain.storage) {
  if (!copied_) return;
  const size_t depth = chain.patterns.size();
  const size_t first = direction == Direction::adjoint ? 0 : depth - count;
  std::vector<T*> targets(depth);
  int64_t total = 0;
  for (size_t factor = first; factor < first + count; ++factor) {
    factors_[factor] = targets[factor] = copies_.data() + total;
    total += chain.patterns[factor].num_params() * (chain.is_complex ? 2 : 1);
  }
  const int64_t parts = std::min(thread_count(), ceil_div(total, kCopyGrain));
  run_tasks(parts, [&](int64_t index) {
    for (size_t factor = first; factor < first + count; ++factor) {
      copy_share(kernels.pack, chain, direction, factor, index, parts, targets[factor]);
    }
  });
  if (direction == Direction::adjoint) std::ranges::reverse(factors_);
}

template <class T>
Program<T>::Program(const Chain& chain, const Weights<T>& weights, Direction direction,
                    Layout layout) {
  const bool adjoint = direction == Direction::adjoint;
  plan_ = adjoint ? plan_for(transposed(chain.patterns), layout, chain.is_complex)
                  : plan_for(chain.patterns, layout, chain.is_complex);
  const int64_t parts = chain.is_complex ? 2 : 1;
  passes_.reserve(plan_->stages.size());
  for (const Stage& stage : plan_->stages) {
    passes_.push_back({weights[stage.factor], weights.storage(), chain.is_complex, stage.b / parts,
                       stage.c, stage.pitch, stage.slots.empty() ? nullptr : stage.slots.data(),
                       stage.is_pair() ? weights[stage.factor - 1] : nullptr,
                       stage.is_pair() ? stage.quartets.data() : nullptr});
  }
  // The adjoint keeps what it does not use apart, because the bias's gradient needs it.
  slots_ = plan_->slots;
  entry_ = mapped_slots(plan_->entry, adjoint ? chain.rows : chain.cols, parts, adjoint, slots_);
  const bool ignores_inputs = slots_ > plan_->slots;
  entry_slots_ = ignores_inputs ? slots_ : plan_->stages.front().input_slots();
  zero_slot_ = slots_;
  exit_ = mapped_slots(plan_->exit, adjoint ? chain.cols : chain.rows, parts, false, slots_);
  if (!entry_.empty() && (ignores_inputs || entry_.size() < plan_->entry.size())) {
    std::vector<char> fed(slots_);
    for (const int32_t slot : entry_) fed[slot] = 1;
    for (const int32_t slot : plan_->entry) {
      if (fed[slot] == 0) unfed_.push_back(slot);
    }
  }
}

template <class T>
void Program<T>::load_tiles(const Kernels<T>& kernels, const Rows& source, T* tiles,
                            int64_t stride) const {
  const int64_t width = 2 * kernels.tile.lanes;
  for (int64_t row = 0; row < source.count; row += width, tiles += stride) {
    for (const int32_t slot : unfed_) std::fill_n(tiles + (slot * width), width, T{0});
    kernels.tile.load(slice_rows<T>(source, row, std::min(width, source.count - row)), entry(),
                      tiles);
  }
}

template <class T>
void Program<T>::apply_to_tiles(const Kernels<T>& kernels, size_t stage, const Part& part,
                                int64_t rows, const T* input, int64_t input_stride, T* output,
                                int64_t output_stride) const {
  const Pass& pass = passes_[stage];
  const int64_t width = 2 * kernels.tile.lanes;
  const auto apply = [&](const Pass& native, const Part& piece) {
    for (int64_t tile = 0; tile * width < rows; ++tile) {
      kernels.tile.apply(native, piece, std::min(width, rows - (tile * width)),
                         input + (tile * input_stride), output + (tile * output_stride));
    }
  };
  const bool is_native = pass.storage == Storage::native;
  if (rows <= width && is_native) return apply(pass, part);

  // Each piece of the weights is fetched once, widened if need be, and meets every tile.
  const auto widen_and_apply = [&](const Part& piece) {
    Pass native = pass;
    native.first_row = (piece.block_begin * pass.b) + piece.output_begin;
    const int64_t end = (((piece.block_end - 1) * pass.b) + piece.output_end) * pass.c;
    const Scratch<T> wide(end - (native.first_row * pass.c));
    kernels.pack.widen(pass.weights, pass.storage, native.first_row * pass.c, end, wide.data());
    native.weights = wide.data();
    apply(native, piece);
  };
  const int64_t outputs = part.output_end - part.output_begin;
  const int64_t piece_outputs = round_up(ceil_div(kPieceBytes, pass.c * sizeof(T)), 12);
  const int64_t piece_blocks = outputs < pass.b ? 1 : std::max<int64_t>(1, piece_outputs / outputs);
  const int64_t cuts = std::max<int64_t>(1, outputs / piece_outputs);
  for (int64_t block = part.block_begin; block < part.block_end; block += piece_blocks) {
    for (int64_t cut = 0; cut < cuts; ++cut) {
      const int64_t first = part.output_begin + (cut * piece_outputs);
      const Part piece{block, std::min(block + piece_blocks, part.block_end), first,
                       cut + 1 < cuts ? first + piece_outputs : part.output_end};
      is_native ? apply(pass, piece) : widen_and_apply(piece);
    }
  }
}

template <class T>
void Program<T>::clear_zero_slot(T* buffer, int64_t count, int64_t stride, int64_t width) const {
  for (int64_t i = 0; i < count && zero_slot_ < slots_; ++i) {
    std::fill_n(buffer + (i * stride) + (zero_slot_ * width), width, T{0});
  }
}

template <class T>
void Program<T>::store_tiles(const Kernels<T>& kernels, const T* tiles, int64_t stride,
                             int64_t feature, const T* bias, const Rows& target,
                             bool streaming) const {
  const int64_t width = 2 * kernels.tile.lanes;
  for (int64_t row = 0; row < target.count; row += width, tiles += stride) {
    kernels.tile.store(tiles, exit() + feature, bias != nullptr ? bias + feature : nullptr,
                       slice_rows<T>(target, row, std::min(width, target.count - row)), streaming);
  }
}

template class Weights<float>;
template class Weights<double>;
template class Program<float>;
template class Program<double>;

}  // namespace torchbutterfly::cpu
