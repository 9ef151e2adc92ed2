// A transformer block as a list of steps, on pointers and sizes. docs/kernel.md gives the design.
//
// Each step makes one value, with a row of features for each token, from those of earlier steps.
#pragma once

#include <span>

#include "multiply/cpu/fused.h"

namespace torchbutterfly::cpu {

// torchbutterfly/_fuse/program.py has the same numbers.
enum class Kind : std::uint8_t {
  input,
  linear,     // chain·x + bias
  norm,       // over the features; then as `affine`
  affine,     // x·weight + bias, for each feature
  gelu,       // the exact one
  relu,       //
  logistic,   // x·σ(αx + βx³), which covers SiLU and the approximate GELUs
  add,        //
  multiply,   //
  attention,  // of queries, keys and values
};

// Some features of an earlier step's value.
struct Operand {
  int64_t step = 0, first = 0;
  int64_t head_stride = 0;  // for attention: features from one head to the next
};

// For each sequence, head and query, what to add to its keys' scores. The keys are contiguous.
struct Mask {
  const void* data = nullptr;
  bool is_boolean = false;  // then false stands for -∞, and true for 0
  int64_t sequence_stride = 0, head_stride = 0, query_stride = 0;
};

struct Attention {
  int64_t heads = 0, key_width = 0;
  float scale = 1;
  bool is_causal = false;
  Mask mask;
};

struct Step {
  Kind kind = Kind::input;
  int64_t width = 0;  // its features
  std::vector<Operand> operands;
  Rows input{};
  const Chain* chain = nullptr;
  const float *weight = nullptr, *bias = nullptr;  // either may be null
  float alpha = 0, beta = 0;
  float epsilon = 0;
  bool subtracts_mean = false;
  Attention attention;
  // An error of 10⁻⁴ will do, as it does beside 8-bit layers. GELU and attention are then quicker.
  bool is_rough = false;

  // The features from the first to the last that it reads of that operand.
  int64_t reach(size_t operand) const;
  bool has_no_bias(int64_t feature) const { return bias == nullptr || bias[feature] == 0; }
  // All heads must have one width, so compression leaves channels of zeros in most.
  bool is_always_zero(int64_t feature) const {
    const bool is_dropped =
        kind == Kind::linear && !chain->rows.empty() && chain->rows[feature] < 0;
    return is_dropped && has_no_bias(feature);
  }
};

// Refuses operands that lie outside their values, and a second attention.
void check_steps(std::span<const Step> steps);

struct BlockKernels;

// The last step's value goes to the output. The rows are whole sequences of that length.
void run_steps(const Kernels<float>& kernels, const BlockKernels& block_kernels,
               std::span<const Step> steps, int64_t length, const Rows& output);

}  // namespace torchbutterfly::cpu
