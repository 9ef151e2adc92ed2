// The fused multiply and its backward pass, on pointers and sizes that the caller has checked.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "architecture/architecture.h"
#include "multiply/cpu/storage.h"

namespace torchbutterfly::cpu {

// The matrix product[rows][:, cols]. An empty map keeps everything.
struct Chain {
  Architecture patterns;
  std::vector<Factor> factors;
  bool is_complex;  // if so, Rows count real and imaginary parts as features of their own
  std::span<const int64_t> rows, cols;
  // One T for each input, which multiplies it. It may be null.
  const void* gains = nullptr;

  bool is_quantized() const {
    return std::ranges::any_of(
        factors, [](const Factor& factor) { return record_of(factor.storage).is_quantized; });
  }

  // A complex weight counts as two.
  int64_t numbers_in(size_t factor) const {
    return patterns[factor].num_params() * (is_complex ? 2 : 1);
  }
};

// The values between factors may be saved for the backward pass, in tiles. This gives how many
// numbers that takes for a row, or 0 where recomputing them is better.
int64_t saved_per_row(Patterns chain, bool is_complex);
// The rows are rounded up to this, which holds whole tiles of every instruction set.
inline constexpr int64_t kSavedRowStep = 32;

// output = input·chainᵀ + bias. The bias is stored as the output is, and may be null. Either the
// output's features or its rows are contiguous.
template <class T>
void forward(const Kernels<T>& kernels, const Chain& chain, const Rows& input, const void* bias,
             const Rows& output, T* saved = nullptr);

// Where to write each gradient; null for those that are not wanted.
template <class T>
struct Gradients {
  Rows input;
  std::vector<T*> weights;
  T* bias;
};

// Takes at least one row. The result depends on the thread count, and on nothing else that varies.
template <class T>
void backward(const Kernels<T>& kernels, const Chain& chain, const Rows& input,
              const Rows& grad_output, const Gradients<T>& gradients, const T* saved = nullptr);

}  // namespace torchbutterfly::cpu
