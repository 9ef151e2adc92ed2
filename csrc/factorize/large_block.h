// The leading left singular vectors of one large block that is not tall.
#pragma once

#include "factorize/strips.h"

namespace torchbutterfly {

// For float32 data, the share by which the squared error may exceed the least possible.
inline constexpr double kExcessInSingle = 2e-4;

// Squared singular values, in sums.
struct Spectrum {
  at::Tensor vectors;  // in the precision of the strips; undefined if they were not found
  double total = 0, tail = 0, largest = 0, last_kept = 0;
};

// From LAPACK's eigensolver on the Gram matrix.
Spectrum gram_spectrum(const Strips& strips, int64_t rank, bool with_vectors);

// By the cheapest method that is accurate enough for this block. Leaves the strips in the precision
// of the vectors, which are undefined if only a full SVD will do.
Spectrum leading_spectrum(Strips& strips, int64_t rank);

}  // namespace torchbutterfly
