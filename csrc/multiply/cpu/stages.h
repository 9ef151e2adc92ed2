// Runs all the stages of a program on a panel of tiles, when nothing between them is saved.
#pragma once

#include "multiply/cpu/program.h"
#include "support/team.h"

namespace torchbutterfly::cpu {

template <class T>
struct Tiles {
  T* data;
  int64_t stride;  // numbers from one tile to the next
};

// The sums of the rows of 8-bit weights. A thread works them out on its first panel, while those
// weights are in its cache, and uses them until the call ends. Kept any longer, they could miss a
// write to the weights.
template <class T>
struct RowSums {
  T* data;  // size_for(program) numbers
  bool is_filled = false;

  static int64_t size_for(const Program<T>& program);
};

template <class T>
class Stages {
 public:
  // `first` and `second` are tiles of program.ends().slots slots, with one stride.
  Stages(const Kernels<T>& kernels, const Program<T>& program, Member& member, RowSums<T>& sums,
         int64_t rows, Tiles<T> first, T* second)
      : kernels_(kernels),
        program_(program),
        member_(member),
        sums_(sums),
        rows_(rows),
        first_(first),
        second_(second) {}

  // From the entry slots of `first`. Returns the buffer whose exit slots have the result.
  T* between_ends() const;

  // From features in order to the same, with the gains and the bias, which may be null. The
  // output's tiles have a slot to spare after their features.
  void between_features(Tiles<const T> input, const T* bias, Tiles<T> output) const;

 private:
  // A stage, and where it writes.
  struct Task {
    Pass pass;
    Tiles<T> output;
    T* sums;
    const T* shifts;

    Task from_block(int64_t block) const;
  };

  // If `direct` is given, the last stage writes its features there.
  T* run(Inputs<T> inputs, const Tiles<T>* direct, const T* shifts) const;
  void apply(const Task& task, const Part& part, const Inputs<T>& inputs) const;
  void apply_rounded(const Task& task, const Part& part, const T* rounded, T* spare) const;
  void apply_through_window(Task first, const Task& next, Share windows,
                            const Inputs<T>& inputs) const;
  void gather(Inputs<T> inputs, int64_t slots, const T* shifts, Tiles<T> output) const;

  int64_t width() const { return 2 * kernels_.tile.lanes; }
  int64_t tiles() const { return ceil_div(rows_, width()); }
  int64_t rounded_block_size(const Pass& pass) const {
    return tiles() * rounded_size(pass.c, kernels_.tile.lanes);
  }

  const Kernels<T>& kernels_;
  const Program<T>& program_;
  Member& member_;
  RowSums<T>& sums_;
  int64_t rows_;
  Tiles<T> first_;
  T* second_;
};

// For a chain that saves nothing.
inline Layout layout_for(const Chain& chain) {
  return chain.has_integers() ? Layout::windows : Layout::paired_tiles;
}

}  // namespace torchbutterfly::cpu
