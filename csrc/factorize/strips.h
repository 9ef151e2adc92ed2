// Products with one large block, which is scaled and converted a strip of columns at a time.
#pragma once

#include <ATen/core/Tensor.h>

#include "factorize/views.h"
#include "support/interrupt.h"

namespace torchbutterfly {

// Entries converted at one time.
inline constexpr int64_t kEntriesAtOnce = int64_t{1} << 20;

inline at::Tensor widened(const at::Tensor& blocks, double scale) {
  return blocks.to(wide_dtype(blocks), /*non_blocking=*/false, /*copy=*/true).mul_(scale);
}

struct Strips {
  at::Tensor block;
  double scale;
  bool is_wide;  // whether sums are taken in double precision, or in the block's own

  // Calls body(first column, those columns of scale·block).
  template <class Body>
  void each(const Body& body) const {
    const int64_t width = std::max<int64_t>(256, kEntriesAtOnce / block.size(0));
    for (int64_t first = 0; first < block.size(1); first += width) {
      check_interrupt();
      const at::Tensor strip = block.slice(1, first, first + width);
      body(first, is_wide ? widened(strip, scale) : scaled(strip, scale));
    }
  }

  // Only the lower triangle is filled, a band of rows at a time.
  at::Tensor lower_gram() const {
    const int64_t n = block.size(0);
    const int64_t band = std::max<int64_t>(192, n / 8);
    at::Tensor gram = block.new_zeros({n, n}, is_wide ? wide_dtype(block) : block.scalar_type());
    each([&](int64_t /*first*/, const at::Tensor& strip) {
      for (int64_t row = 0; row < n; row += band) {
        gram.slice(0, row, row + band)
            .slice(1, 0, row + band)
            .addmm_(strip.slice(0, row, row + band), strip.slice(0, 0, row + band).mH());
      }
    });
    return gram;
  }

  void project(const at::Tensor& vectors, const at::Tensor& coefficients) const {
    each([&](int64_t first, const at::Tensor& strip) {
      coefficients.narrow(1, first, strip.size(1)).copy_(vectors.mH().mm(strip));
    });
  }
};

}  // namespace torchbutterfly
