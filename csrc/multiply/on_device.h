// The multiply on a device that our kernel does not serve.
#pragma once

#include <ATen/core/Tensor.h>

#include <utility>

namespace torchbutterfly {

// The dtype in which such a device multiplies by 8-bit factors, in a model of that dtype.
at::ScalarType dtype_of_restored(at::ScalarType dtype, size_t depth);

// For a scope in this thread, 8-bit factors round their inputs there as the CPU's kernel does. It
// is slow, and serves to judge on one device a model that will run on the other.
class RoundingAsOnCpu {
 public:
  RoundingAsOnCpu() : was_on_(std::exchange(is_on(), true)) {}
  ~RoundingAsOnCpu() { is_on() = was_on_; }
  RoundingAsOnCpu(const RoundingAsOnCpu&) = delete;
  RoundingAsOnCpu& operator=(const RoundingAsOnCpu&) = delete;

  static bool& is_on();

 private:
  bool was_on_;
};

}  // namespace torchbutterfly
