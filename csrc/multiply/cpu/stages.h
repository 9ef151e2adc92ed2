// Runs all the stages of a program on a panel of tiles, when nothing between them is saved.
#pragma once

#include "multiply/cpu/program.h"
#include "support/team.h"

namespace torchbutterfly::cpu {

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
  // output's tiles have a slot to spare after their features. Unless `needs_constants`, outputs
  // whose index is -1 may be left unwritten.
  void between_features(Tiles<const T> input, const T* bias, Tiles<T> output,
                        bool needs_constants) const;

 private:
  // If `direct` is given, the last stage writes its features there.
  T* run(Inputs<T> inputs, const Tiles<T>* direct, Shifts<T> shifts = {}) const;
  void apply_through_window(TileTask<T> first, const TileTask<T>& next, Share windows,
                            const Inputs<T>& inputs) const;
  void gather(Inputs<T> inputs, int64_t slots, const T* shifts, Tiles<T> output) const;

  int64_t width() const { return 2 * kernels_.tile.lanes; }
  int64_t tiles() const { return ceil_div(rows_, width()); }

  const Kernels<T>& kernels_;
  const Program<T>& program_;
  Member& member_;
  RowSums<T>& sums_;
  int64_t rows_;
  Tiles<T> first_;
  T* second_;
};

// A step in which up to `parts` members call body(first, count) on their share of the features.
// Shares start at multiples of `width`, so that they have no cache line in common.
template <class Body>
void share_features(Member& member, int64_t features, int64_t width, int64_t parts,
                    const Body& body) {
  member.step([&](int64_t index) {
    if (index >= parts) return;
    const Share share = share_of_rows(features, width, index, parts);
    if (share.size() > 0) body(share.begin, share.size());
  });
}

// For a chain that saves nothing.
inline Layout layout_for(const Chain& chain) {
  return chain.is_quantized() ? Layout::windows : Layout::paired_tiles;
}

}  // namespace torchbutterfly::cpu
