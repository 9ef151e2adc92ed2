// A plan bound to one call's weights and index maps.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "multiply/cpu/fused.h"
#include "multiply/cpu/plan.h"
#include "support/memory.h"

namespace torchbutterfly::cpu {

enum class Direction : std::uint8_t { forward, adjoint };

// One of `parts` even shares of a stage: whole blocks where they divide well, else their outputs.
Part share_of(int64_t blocks, int64_t outputs, int64_t index, int64_t parts);

template <class T>
int64_t bytes_of(Storage storage) {
  return storage == Storage::native ? sizeof(T) : 2;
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

// Whether a result is so large that its first rows would leave the caches before its last arrive.
template <class T>
bool outgrows_caches(const Rows& result) {
  return result.count * result.features * bytes_of<T>(result.storage) > last_cache_bytes();
}

// The weights of a chain, or of its adjoint, as the kernels take them. They are copied only for
// the adjoint or to `widen` 16-bit floats, and then only the first `count` factors to be applied.
template <class T>
class Weights {
 public:
  Weights(const Kernels<T>& kernels, const Chain& chain, Direction direction, bool widen,
          size_t count);

  const void* operator[](size_t factor) const { return factors_[factor]; }
  Storage storage() const { return storage_; }

 private:
  bool copied_;
  Scratch<T> copies_;
  std::vector<const void*> factors_;
  Storage storage_;
};

template <class T>
class Program {
 public:
  Program(const Chain& chain, const Weights<T>& weights, Direction direction, Layout layout);

  const Plan& plan() const { return *plan_; }
  const Pass& pass(size_t stage) const { return passes_[stage]; }
  // The plan's slots, and after them those of the features whose index is -1.
  int64_t slots() const { return slots_; }
  // Of those, the ones that loading may write.
  int64_t entry_slots() const { return entry_slots_; }
  // The slot of each of the tensors' features.
  const int32_t* entry() const { return entry_.empty() ? plan_->entry.data() : entry_.data(); }
  const int32_t* exit() const { return exit_.empty() ? plan_->exit.data() : exit_.data(); }
  // The slots of padding, which must be zero before the first stage.
  std::span<const int32_t> unfed() const { return unfed_; }

  // Consecutive tiles, `stride` numbers apart.
  void load_tiles(const Kernels<T>& kernels, const Rows& source, T* tiles, int64_t stride) const;
  void apply_to_tiles(const Kernels<T>& kernels, size_t stage, const Part& part, int64_t rows,
                      const T* input, int64_t input_stride, T* output, int64_t output_stride) const;
  // Before a store: outputs whose index is -1 read one slot, of `width` numbers, in each of `count`
  // tiles or rows.
  void clear_zero_slot(T* buffer, int64_t count, int64_t stride, int64_t width) const;
  // The target's features are the chain's from `feature` on.
  void store_tiles(const Kernels<T>& kernels, const T* tiles, int64_t stride, int64_t feature,
                   const T* bias, const Rows& target, bool streaming) const;

  Part whole(size_t stage) const { return {0, plan_->stages[stage].blocks, 0, passes_[stage].b}; }

 private:
  std::shared_ptr<const Plan> plan_;
  std::vector<Pass> passes_;
  std::vector<int32_t> entry_, exit_, unfed_;
  int64_t slots_, entry_slots_, zero_slot_;
};

}  // namespace torchbutterfly::cpu
