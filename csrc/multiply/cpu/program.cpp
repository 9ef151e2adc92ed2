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
  if (pass.factor.storage != Storage::int8) {
    return kernels.row.apply(pass, part, rows, stride, input, output);
  }
  const Scratch<T> work(integer_work_size(pass.c));
  for (int64_t at = 0; at < rows * stride; at += stride) {
    kernels.integer.apply_to_row(pass, part, input + at, work.data(), output + at);
  }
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
void apply_floats(const Kernels<T>& kernels, const Pass& pass, const Part& part, int64_t rows,
                  const T* input, int64_t input_stride, T* output, int64_t output_stride) {
  const int64_t width = 2 * kernels.tile.lanes;
  const auto apply = [&](const Pass& native, const Part& piece) {
    for (int64_t tile = 0; tile * width < rows; ++tile) {
      kernels.tile.apply(native, piece, std::min(width, rows - (tile * width)),
                         input + (tile * input_stride), output + (tile * output_stride));
    }
  };
  const bool is_native = pass.factor.storage == Storage::native;
  if (rows <= width && is_native) return apply(pass, part);

  // Each piece of the weights is fetched once, widened if need be, and meets every tile.
  const auto widen_and_apply = [&](const Part& piece) {
    Pass native = pass;
    native.first_row = (piece.block_begin * pass.b) + piece.output_begin;
    const int64_t end = (((piece.block_end - 1) * pass.b) + piece.output_end) * pass.c;
    const Scratch<T> wide(end - (native.first_row * pass.c));
    kernels.pack.widen(pass.factor.values, pass.factor.storage, native.first_row * pass.c, end,
                       wide.data());
    native.factor.values = wide.data();
    apply(native, piece);
  };
  const int64_t outputs = part.output_end - part.output_begin;
  const int64_t piece_outputs =
      round_up(ceil_div(thresholds().piece_bytes, pass.c * sizeof(T)), 12);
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

template void apply_floats(const Kernels<float>&, const Pass&, const Part&, int64_t, const float*,
                           int64_t, float*, int64_t);
template void apply_floats(const Kernels<double>&, const Pass&, const Part&, int64_t, const double*,
                           int64_t, double*, int64_t);
template class Program<float>;
template class Program<double>;

}  // namespace torchbutterfly::cpu
