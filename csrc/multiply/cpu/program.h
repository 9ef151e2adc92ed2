// A plan bound to one call's weights and index maps.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "multiply/cpu/ends.h"
#include "multiply/cpu/weights.h"
#include "support/integers.h"
#include "support/parallel.h"

namespace torchbutterfly::cpu {

// One of `parts` shares of the rows, which starts at a multiple of `step`.
inline Share share_of_rows(int64_t rows, int64_t step, int64_t index, int64_t parts) {
  Share share(ceil_div(rows, step), index, parts);
  share.begin *= step;
  share.end = std::min(share.end * step, rows);
  return share;
}

template <class T>
int64_t bytes_of(Storage storage) {
  return record_of<T>(storage).bytes;
}

template <class T>
int64_t weight_bytes(const Chain& chain) {
  int64_t bytes = 0;
  for (size_t factor = 0; factor < chain.factors.size(); ++factor) {
    bytes += chain.numbers_in(factor) * bytes_of<T>(chain.factors[factor].storage);
  }
  return bytes;
}

template <class T>
Rows slice_rows(Rows rows, int64_t first, int64_t count) {
  rows.data = static_cast<char*>(rows.data) + (first * rows.row_stride * bytes_of<T>(rows.storage));
  rows.count = count;
  return rows;
}

template <class T>
Rows slice_features(Rows rows, int64_t first, int64_t count) {
  rows.data =
      static_cast<char*>(rows.data) + (first * rows.feature_stride * bytes_of<T>(rows.storage));
  rows.features = count;
  return rows;
}

template <class T>
bool outgrows_caches(const Rows& result) {
  return result.count * result.features * bytes_of<T>(result.storage) > thresholds().streamed_bytes;
}

template <class T>
class Program {
 public:
  Program(const Chain& chain, const Weights<T>& weights, Direction direction, Layout layout);

  const Plan& plan() const { return *ends_->plan; }
  const Ends& ends() const { return *ends_; }
  const Pass& pass(size_t stage) const { return passes_[stage]; }
  const T* gains() const { return gains_; }

  // For the layout of rows, `stride` numbers apart.
  void load_rows(const Kernels<T>& kernels, const Rows& source, T* rows, int64_t stride) const;
  void apply_to_rows(const Kernels<T>& kernels, size_t stage, const Part& part, int64_t rows,
                     int64_t stride, const T* input, T* output) const;
  void store_rows(const Kernels<T>& kernels, T* rows, int64_t stride, const T* bias,
                  const Rows& target) const;

  // Consecutive tiles, `stride` numbers apart. The source's features are the chain's from `feature`
  // on.
  void load_tiles(const Kernels<T>& kernels, const Rows& source, int64_t feature, T* tiles,
                  int64_t stride) const;
  void apply_to_tiles(const Kernels<T>& kernels, size_t stage, const Part& part, int64_t rows,
                      const T* input, int64_t input_stride, T* output,
                      int64_t output_stride) const {
    const Pass& pass = passes_[stage];
    record_of<T>(pass.factor.storage)
        .apply_to_tiles({kernels, pass, rows, {output, output_stride}}, part, {input, input_stride},
                        nullptr);
  }
  // Before a store: outputs whose index is -1 read one slot, of `width` numbers, in each of `count`
  // tiles or rows.
  void clear_zero_slot(T* buffer, int64_t count, int64_t stride, int64_t width) const;
  // The target's features are the chain's from `feature` on.
  void store_tiles(const Kernels<T>& kernels, const T* tiles, int64_t stride, int64_t feature,
                   const T* bias, const Rows& target, bool streaming) const;

  Part whole(size_t stage) const { return {0, passes_[stage].blocks, 0, passes_[stage].b}; }
  // Where a stage's inputs start, in slots, among the saved values of a tile. The first has none.
  int64_t saved_offset(size_t stage) const;

 private:
  std::shared_ptr<const Ends> ends_;
  std::vector<Pass> passes_;
  const T* gains_;
};

}  // namespace torchbutterfly::cpu
