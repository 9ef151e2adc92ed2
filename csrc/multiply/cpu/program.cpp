#include "multiply/cpu/program.h"

#include <algorithm>

#include "support/integers.h"

namespace torchbutterfly::cpu {

int64_t saved_per_row(Patterns chain, bool is_complex) {
  int64_t values = 0;
  int64_t work = 0;
  for (const Pattern& pattern : chain.subspan(1)) {
    values += pattern.rows();
    work += pattern.num_params();
  }
  if (values == 0 || values > chain.front().rows() + chain.back().cols() ||
      work * (is_complex ? 2 : 1) < values * thresholds().least_work_per_saved_value) {
    return 0;
  }
  const auto plan = plan_for(chain, Layout::tiles, is_complex);
  int64_t slots = 0;
  for (const Stage& stage : std::span(plan->stages).subspan(1)) slots += stage.input_slots();
  return slots;
}

template <class T>
Program<T>::Program(const Chain& chain, const Weights<T>& weights, Direction direction,
                    Layout layout)
    : gains_(static_cast<const T*>(chain.gains)) {
  const bool adjoint = direction == Direction::adjoint;
  ends_ = ends_for(adjoint ? plan_for(transposed(chain.patterns), layout, chain.is_complex)
                           : plan_for(chain.patterns, layout, chain.is_complex),
                   chain.rows, chain.cols, adjoint);
  const int64_t parts = chain.is_complex ? 2 : 1;
  passes_.reserve(plan().stages.size());
  for (const Stage& stage : plan().stages) {
    passes_.push_back({weights[stage.factor], chain.is_complex, stage.blocks, stage.b / parts,
                       stage.c, stage.pitch, stage.slots.empty() ? nullptr : stage.slots.data(),
                       stage.is_pair() ? weights[stage.factor - 1].values : nullptr,
                       stage.is_pair() ? stage.quartets.data() : nullptr});
  }
}

template <class T>
int64_t Program<T>::saved_offset(size_t stage) const {
  int64_t slots = 0;
  for (size_t earlier = 1; earlier < stage; ++earlier)
    slots += plan().stages[earlier].input_slots();
  return slots;
}

template <class T>
void Program<T>::load_rows(const Kernels<T>& kernels, const Rows& source, T* rows,
                           int64_t stride) const {
  for (int64_t row = 0; row < source.count; ++row) {
    for (const int32_t slot : ends_->unfed) rows[(row * stride) + slot] = 0;
  }
  kernels.row.load(source, ends_->enters_in_order ? nullptr : ends_->entry.data(), gains_, stride,
                   rows);
}

template <class T>
void Program<T>::apply_to_rows(const Kernels<T>& kernels, size_t stage, const Part& part,
                               int64_t rows, int64_t stride, const T* input, T* output) const {
  const Pass& pass = passes_[stage];
  const Scratch<T> ordered(rows * stride);
  if (pass.slots != nullptr) {
    for (int64_t at = 0; at < rows * stride; at += stride) {
      kernels.row.gather(pass, part, input + at, ordered.data() + at);
    }
    input = ordered.data();
  }
  record_of<T>(pass.factor.storage).apply_to_rows(kernels, pass, part, rows, stride, input, output);
}

template <class T>
void Program<T>::store_rows(const Kernels<T>& kernels, T* rows, int64_t stride, const T* bias,
                            const Rows& target) const {
  clear_zero_slot(rows, target.count, stride, 1);
  kernels.row.store(rows, ends_->exits_in_order ? nullptr : ends_->exit.data(), stride, bias,
                    target);
}

template <class T>
void Program<T>::load_tiles(const Kernels<T>& kernels, const Rows& source, int64_t feature,
                            T* tiles, int64_t stride) const {
  const int64_t width = 2 * kernels.tile.lanes;
  for (int64_t row = 0; row < source.count; row += width, tiles += stride) {
    for (const int32_t slot : ends_->unfed) std::fill_n(tiles + (slot * width), width, T{0});
    kernels.tile.load(slice_rows<T>(source, row, std::min(width, source.count - row)),
                      ends_->entry.data() + feature, gains_ != nullptr ? gains_ + feature : nullptr,
                      tiles);
  }
}

template <class T>
void Program<T>::clear_zero_slot(T* buffer, int64_t count, int64_t stride, int64_t width) const {
  for (int64_t i = 0; i < count && ends_->zero_slot < ends_->slots; ++i) {
    std::fill_n(buffer + (i * stride) + (ends_->zero_slot * width), width, T{0});
  }
}

template <class T>
void Program<T>::store_tiles(const Kernels<T>& kernels, const T* tiles, int64_t stride,
                             int64_t feature, const T* bias, const Rows& target,
                             bool streaming) const {
  const int64_t width = 2 * kernels.tile.lanes;
  for (int64_t row = 0; row < target.count; row += width, tiles += stride) {
    kernels.tile.store(tiles, ends_->exit.data() + feature,
                       bias != nullptr ? bias + feature : nullptr,
                       slice_rows<T>(target, row, std::min(width, target.count - row)), streaming);
  }
}

template class Program<float>;
template class Program<double>;

}  // namespace torchbutterfly::cpu
