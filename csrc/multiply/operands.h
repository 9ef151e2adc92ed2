// The checks that every implementation of the multiply shares.
#pragma once

#include "architecture/architecture.h"
#include "multiply/multiply.h"

namespace torchbutterfly {

inline bool is_given(const OptionalTensor& tensor) { return tensor && tensor->defined(); }

inline OptionalTensor on_cpu(const OptionalTensor& tensor) {
  return tensor && tensor->defined() ? OptionalTensor(tensor->cpu()) : std::nullopt;
}

// The architecture of (a, d, b, c) tensors. Refuses bad sizes.
Architecture patterns_of(at::TensorList blocks);
// The same, and refuses mixed dtypes or devices.
Architecture architecture_of(at::TensorList blocks);

// Refuses a map that is not a vector of int64 on that device. Returns its length, or `size` for no
// map. Reads no values.
int64_t mapped_size(const OptionalTensor& map, int64_t size, c10::Device device, const char* name);

// Refuses values out of range and repeats, in a contiguous map on the CPU. Any number of entries
// may be -1, which stands for a row or column of zeros.
void check_map_values(const at::Tensor& map, int64_t size, const char* name);

// A row of this many 8-bit weights fills the 32 bits of its sum.
inline constexpr int64_t kWidestRoundedBlock = int64_t{1} << 18;

// Checks sizes, dtypes and devices; the input's leading sizes may be symbolic. With an undefined
// input, it checks the layer alone.
struct Operands {
  Architecture patterns;
  int64_t in_features, out_features;

  Operands(const at::Tensor& input, at::TensorList blocks, const OptionalTensor& bias,
           const OptionalTensor& rows, const OptionalTensor& cols);
  // `like` gives the dtype and the device.
  Operands(const at::Tensor& input, Architecture chain, const at::Tensor& like,
           const OptionalTensor& bias, const OptionalTensor& rows, const OptionalTensor& cols);

  static Operands of_rounded(const at::Tensor& input, at::TensorList values, at::TensorList scales,
                             const at::Tensor& gains, const OptionalTensor& bias,
                             const OptionalTensor& rows, const OptionalTensor& cols);

  // Numbers that the forward pass should save for the backward one, or 0.
  int64_t saved_size(const at::Tensor& input) const;

  void check_backward(const at::Tensor& grad_output, const at::Tensor& input,
                      at::IntArrayRef wanted) const;
  c10::SymDimVector output_shape(const at::Tensor& input) const;
};

}  // namespace torchbutterfly
