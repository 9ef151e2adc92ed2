// Two neighbouring factors of 2×2 blocks as one of 4×4 blocks. It has as many weights as the two
// together, and takes one pass over the tiles in place of two.
#pragma once

#include <vector>

#include "multiply/cpu/fused.h"
#include "support/memory.h"

namespace torchbutterfly::cpu {

template <class T>
class Merged {
 public:
  // Whether the chain has such a pair, with weights in T that can be multiplied out safely,
  // and whether that many rows repay it.
  static bool suits(const Chain& chain, int64_t rows);

  // The chain must outlive this.
  explicit Merged(const Chain& chain);

  const Chain& chain() const { return merged_; }
  // Where the merged chain's gradients should go, for these of the given chain.
  Gradients<T> redirect(const Gradients<T>& gradients) const;
  // Once those are written, finishes these by the product rule.
  void split(const Gradients<T>& gradients) const;

 private:
  struct Pair {
    size_t left;  // its first factor, in the given chain
    T* gradient;
  };

  const Chain& given_;
  Scratch<T> room_;
  Chain merged_;
  std::vector<Pair> pairs_;
};

}  // namespace torchbutterfly::cpu
