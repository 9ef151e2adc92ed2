// The fused multiply and its backward pass, on pointers and sizes that the caller has checked.
#pragma once

#include <span>
#include <vector>

#include "architecture/architecture.h"
#include "multiply/cpu/kernels.h"

namespace torchbutterfly::cpu {

// The matrix product[rows][:, cols]. An empty map keeps everything.
struct Chain {
  Architecture patterns;
  std::vector<const void*> weights;  // contiguous (a, d, b, c)
  Storage storage;
  bool is_complex;  // if so, Rows count real and imaginary parts as features of their own
  std::span<const int64_t> rows, cols;
};

// output = input·chainᵀ + bias. The bias may be null. The output's features are contiguous.
template <class T>
void forward(const Kernels<T>& kernels, const Chain& chain, const Rows& input, const void* bias,
             const Rows& output);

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
              const Rows& grad_output, const Gradients<T>& gradients);

}  // namespace torchbutterfly::cpu
