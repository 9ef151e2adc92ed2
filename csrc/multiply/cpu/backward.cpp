// The backward pass, a panel of rows at a time. Values between factors that were not saved are
// recomputed while they fit the cache.
#include <algorithm>

#include "multiply/cpu/fused.h"
#include "multiply/cpu/merged.h"
#include "multiply/cpu/program.h"
#include "support/integers.h"
#include "support/parallel.h"

namespace torchbutterfly::cpu {
namespace {

// Where one worker's sums for a factor stand, as real blocks with rows of whole vectors.
struct SumsLayout {
  int64_t offset, row_length;
};

template <class T>
class Backward {
 public:
  Backward(const Kernels<T>& kernels, const Chain& chain, const Gradients<T>& gradients,
           const T* saved)
      : kernels_(kernels),
        chain_(chain),
        gradients_(gradients),
        saved_(saved),
        depth_(chain.patterns.size()),
        width_(2 * kernels.tile.lanes),
        recomputed_(saved != nullptr ? 0 : stages_to_recompute()),
        propagated_(stages_to_propagate()),
        weights_(kernels, chain, Direction::forward, true, recomputed_),
        adjoint_weights_(kernels, chain, Direction::adjoint, true, propagated_),
        forward_(chain, weights_, Direction::forward, Layout::tiles),
        adjoint_(chain, adjoint_weights_, Direction::adjoint, Layout::tiles) {
    const int64_t lanes = kernels.tile.lanes;
    for (size_t factor = 0; factor < depth_; ++factor) {
      const Stage& stage = stage_of(factor);
      const int64_t row_length = stage.c < lanes ? stage.c : round_up(stage.c, lanes);
      sums_.push_back({bias_offset_, row_length});
      if (wanted(factor)) bias_offset_ += round_up(stage.blocks * stage.b * row_length, width_);
      pack_size_ = std::max(pack_size_, round_up(stage.c, width_) * kMostPanelTiles * width_);
    }
    kept_offsets_.push_back(0);
    for (size_t stage = 0; stage <= recomputed_; ++stage) {
      const int64_t slots =
          stage == 0 ? forward_.ends().entry_slots : forward_.plan().stages[stage].input_slots();
      kept_offsets_.push_back(kept_offsets_.back() + (slots * width_));
    }
  }

  void run(const Rows& input, const Rows& grad_output) const {
    const int64_t task = thresholds().cycles_per_task * width_;  // in multiply-adds
    const int64_t work = std::min(input.count, task) * std::min(num_params(chain_.patterns), task);
    const int64_t step = saved_ != nullptr ? width_ : 1;
    const int64_t workers = std::min(
        {thread_count(), ceil_div(input.count, std::max(step, width_ / 2)), ceil_div(work, task)});
    const int64_t size = bias_offset_ + round_up(grad_output.features, width_);
    const Scratch<T> sums(workers * size);
    run_tasks(workers, [&](int64_t worker) {
      sum_rows(input, grad_output, share_of_rows(input.count, step, worker, workers),
               sums.data() + (worker * size));
    });
    run_tasks(workers, [&](int64_t index) {
      const Totals totals{sums.data(), size, workers};
      for (size_t factor = 0; factor < depth_; ++factor) {
        if (wanted(factor)) write_factor(totals, factor, index, workers);
      }
      if (gradients_.bias == nullptr) return;
      const Share share(grad_output.features, index, workers);
      totals.write(bias_offset_ + share.begin, share.size(), gradients_.bias + share.begin);
    });
  }

 private:
  // The workers' sums, always added in the same order.
  struct Totals {
    const T* sums;
    int64_t stride, workers;

    void write(int64_t offset, int64_t count, T* target) const {
      const T* so_far = sums + offset;
      if (workers == 1) std::copy_n(so_far, count, target);
      for (int64_t worker = 1; worker < workers; ++worker, so_far = target) {
        const T* more = sums + (worker * stride) + offset;
        std::transform(so_far, so_far + count, more, target, std::plus());
      }
    }
  };

  bool wanted(size_t factor) const { return gradients_.weights[factor] != nullptr; }
  const Stage& stage_of(size_t factor) const { return forward_.plan().stages[depth_ - 1 - factor]; }

  size_t stages_to_recompute() const {
    size_t leftmost = 0;
    while (leftmost + 1 < depth_ && !wanted(leftmost)) ++leftmost;
    return depth_ - 1 - leftmost;
  }

  size_t stages_to_propagate() const {
    if (gradients_.input.data != nullptr) return depth_;
    size_t rightmost = depth_ - 1;
    while (rightmost > 0 && !wanted(rightmost)) --rightmost;
    return rightmost;
  }

  // Longer panels touch the sums less often; shorter ones keep a deep chain's activations cached.
  int64_t panel_tiles() const {
    const int64_t activations = kept_offsets_.back() + (adjoint_.ends().slots * width_);
    const int64_t bytes = sizeof(T) * (activations + (adjoint_.ends().slots * width_));
    const int64_t cached = thresholds().backward_panel_bytes / bytes;
    return std::clamp<int64_t>(std::max(cached, num_params(chain_.patterns) / activations), 2,
                               kMostPanelTiles);
  }

  void sum_rows(const Rows& input, const Rows& grad_output, const Share share, T* sums) const {
    const int64_t tiles = ceil_div(share.size(), width_);
    const int64_t panels = ceil_div(tiles, panel_tiles());
    const int64_t size = bias_offset_ + (gradients_.bias != nullptr ? grad_output.features : 0);
    const int64_t per_flush = ceil_div(thresholds().rows_per_flush, panel_tiles() * width_);
    std::vector<double> flushed;
    if (panels > per_flush) {
      flushed.resize(size);
      std::fill_n(sums, size, T{0});  // the gaps between factors
    }
    for (int64_t panel = 0; panel < panels; ++panel) {
      const Share part(tiles, panel, panels);
      const int64_t first = share.begin + (part.begin * width_);
      const int64_t rows = std::min(part.size() * width_, share.end - first);
      sum_panel(slice_rows<T>(input, first, rows), slice_rows<T>(grad_output, first, rows), first,
                panel % per_flush == 0, sums);
      if ((panel + 1) % per_flush != 0 && panel + 1 != panels) continue;
      for (size_t i = 0; i < flushed.size(); ++i) flushed[i] += sums[i];
    }
    std::ranges::transform(flushed, sums, [](double sum) { return static_cast<T>(sum); });
  }

  // The gradient's kernel sums over rows, so it can take the input without transposing it twice.
  bool reads_rows(const Rows& input) const {
    return recomputed_ == 0 && chain_.patterns.back().d == 1 && chain_.cols.empty() &&
           stage_of(depth_ - 1).c >= kernels_.tile.lanes && input.storage == Storage::native &&
           input.feature_stride == 1 && input.row_stride > 0;
  }

  Panel<T> inputs_of(size_t index, const Rows& input, const T* kept, int64_t first_row) const {
    const Stage& stage = forward_.plan().stages[index];
    if (index == 0 && reads_rows(input)) {
      return {static_cast<const T*>(input.data), 0, stage.c, stage.c, input.row_stride};
    }
    if (saved_ == nullptr || index == 0) {
      return {kept + kept_offsets_[index], kept_offsets_.back(), stage.pitch, stage.c};
    }
    const int64_t slots = forward_.saved_offset(depth_);
    return {saved_ + (first_row * slots) + (forward_.saved_offset(index) * width_), slots * width_,
            stage.pitch, stage.c};
  }

  void sum_panel(const Rows& input, const Rows& grad_output, int64_t first_row, bool fresh,
                 T* sums) const {
    const int64_t rows = input.count;
    const int64_t kept_stride = kept_offsets_.back();
    const int64_t stride = adjoint_.ends().slots * width_;
    const int64_t tiles = ceil_div(rows, width_);
    const Scratch<T> kept(tiles * kept_stride);
    const Scratch<T> flowing(2 * tiles * stride);
    const Scratch<T> pack(pack_size_);

    if (recomputed_ > 0 || (wanted(depth_ - 1) && !reads_rows(input))) {
      forward_.load_tiles(kernels_, input, 0, kept.data(), kept_stride);
    }
    for (size_t stage = 0; stage < recomputed_; ++stage) {
      forward_.apply_to_tiles(kernels_, stage, forward_.whole(stage), rows,
                              kept.data() + kept_offsets_[stage], kept_stride,
                              kept.data() + kept_offsets_[stage + 1], kept_stride);
    }

    T* from = flowing.data();
    T* to = from + (tiles * stride);
    adjoint_.load_tiles(kernels_, grad_output, 0, from, stride);
    if (gradients_.bias != nullptr) {
      kernels_.gradient.bias({from, stride, 0, 0}, adjoint_.ends().entry.data(),
                             grad_output.features, rows, fresh, sums + bias_offset_);
    }
    for (size_t factor = 0; factor < depth_; ++factor) {
      if (wanted(factor)) {
        const Stage& stage = stage_of(factor);
        kernels_.gradient.weights({from, stride, adjoint_.pass(factor).pitch, stage.b},
                                  inputs_of(depth_ - 1 - factor, input, kept.data(), first_row),
                                  stage.blocks, rows, fresh, sums_[factor].row_length, pack.data(),
                                  sums + sums_[factor].offset);
      }
      if (factor == propagated_) return;
      adjoint_.apply_to_tiles(kernels_, factor, adjoint_.whole(factor), rows, from, stride, to,
                              stride);
      std::swap(from, to);
    }
    adjoint_.clear_zero_slot(from, tiles, stride, width_);
    adjoint_.store_tiles(kernels_, from, stride, 0, nullptr,
                         slice_rows<T>(gradients_.input, first_row, rows),
                         outgrows_caches<T>(gradients_.input));
  }

  void write_factor(const Totals& totals, size_t factor, int64_t index, int64_t parts) const {
    const Pattern& pattern = chain_.patterns[factor];
    const auto [offset, row_length] = sums_[factor];
    const int64_t c = pattern.c;
    const Share share(pattern.rows(), index, parts);
    T* target = gradients_.weights[factor];
    if (!chain_.is_complex) {
      const int64_t run = row_length == c ? std::max<int64_t>(1, 2048 / c) : 1;
      for (int64_t row = share.begin; row < share.end; row += run) {
        totals.write(offset + (row * row_length), std::min(run, share.end - row) * c,
                     target + (row * c));
      }
      return;
    }
    // Each complex weight stood in four places: [[re, -im], [im, re]].
    const Scratch<T> both(2 * row_length);
    const T* upper = both.data();
    const T* lower = upper + row_length;
    for (int64_t row = share.begin; row < share.end; ++row) {
      totals.write(offset + (2 * row * row_length), 2 * row_length, both.data());
      for (int64_t k = 0; k < 2 * c; k += 2) {
        target[(2 * row * c) + k] = upper[k] + lower[k + 1];
        target[(2 * row * c) + k + 1] = lower[k] - upper[k + 1];
      }
    }
  }

  const Kernels<T>& kernels_;
  const Chain& chain_;
  const Gradients<T>& gradients_;
  const T* saved_;
  size_t depth_;
  int64_t width_;
  size_t recomputed_, propagated_;
  Weights<T> weights_, adjoint_weights_;
  Program<T> forward_, adjoint_;
  std::vector<SumsLayout> sums_;
  std::vector<int64_t> kept_offsets_;  // of each stage's input within a tile, then their total
  int64_t bias_offset_ = 0;
  int64_t pack_size_ = 0;
};

}  // namespace

template <class T>
void backward(const Kernels<T>& kernels, const Chain& chain, const Rows& input,
              const Rows& grad_output, const Gradients<T>& gradients, const T* saved) {
  if (saved != nullptr || !Merged<T>::suits(chain, input.count)) {
    return Backward<T>(kernels, chain, gradients, saved).run(input, grad_output);
  }
  const Merged<T> merged(chain);
  Backward<T>(kernels, merged.chain(), merged.redirect(gradients), nullptr).run(input, grad_output);
  merged.split(gradients);
}

template void backward(const Kernels<float>&, const Chain&, const Rows&, const Rows&,
                       const Gradients<float>&, const float*);
template void backward(const Kernels<double>&, const Chain&, const Rows&, const Rows&,
                       const Gradients<double>&, const double*);

}  // namespace torchbutterfly::cpu
