// Which way a product takes on a device that our kernel does not serve: a fixed rule, from a count
// of launches, flops and bytes. docs/gpu.md describes the routes.
#pragma once

#include <array>

#include "architecture/architecture.h"

namespace torchbutterfly {

enum class DeviceRoute : std::uint8_t { factors, aligned, rebuilt };
inline constexpr std::array kDeviceRouteNames{"factors", "aligned", "rebuilt"};

// Tensor cores want each row of a 16-bit matrix to start at a multiple of this many numbers.
inline constexpr int64_t kAlignment = 8;

struct DeviceWork {
  Patterns chain;
  int64_t rows, in_features, out_features;
  bool maps_rows, maps_cols, has_gains;
  int64_t number_bytes;  // of the input and the output
  int64_t factor_bytes;  // of the factors and the values between them
};

// The time of a forward pass on each route, in microseconds.
std::array<double, 3> reckoned_times(const DeviceWork& work);
DeviceRoute fastest_route(const DeviceWork& work);

// The channels of zeros that align the rank of shared bases or of a chainable pair. 0 for others.
int64_t spare_rank(Patterns chain);

// Rebuilding starts from the last factor as a matrix, so it is cheaper with that side the shorter.
inline bool is_rebuilt_transposed(Patterns chain) {
  return chain.front().rows() < chain.back().cols();
}
// Whether the last two factors make a full matrix with no sums, as those of shared bases do.
bool ends_in_outer_products(Patterns chain);

}  // namespace torchbutterfly
