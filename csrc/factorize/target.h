// The matrix to approximate: checked, and placed where an architecture's product stands.
#pragma once

#include "architecture/architecture.h"
#include "multiply/multiply.h"

namespace torchbutterfly {

// From a·b·c·d of each pattern in a row, as a schema carries them.
Architecture unflatten_patterns(at::IntArrayRef sizes);

// A floating-point or complex matrix, detached, and in float32 if it was in half precision.
at::Tensor working_matrix(const at::Tensor& matrix, const char* name);

// Refuses NaN and infinity. Returns an even e such that the largest entry is near 2^e.
int checked_exponent(const at::Tensor& matrix, const char* name);

// The squared Frobenius norm of scale·tensor, summed in double precision.
double squared_norm(const at::Tensor& tensor, double scale);

// Where a matrix's rows, or columns, stand among `size`.
struct Placement {
  at::Tensor map;  // undefined if they fill it in order
  int64_t count, size;
  bool drops = false;  // whether the map holds a -1

  // With no map, they come first and the rest is padding.
  Placement(const OptionalTensor& given, int64_t count, int64_t size, at::Device device,
            const char* name);

  // If it drops any: which of the matrix's rows, or columns, have a place, and which have none.
  at::Tensor kept() const;
  at::Tensor dropped() const;
};

// Zero wherever the matrix does not reach.
at::Tensor place(const at::Tensor& matrix, const Placement& rows, const Placement& cols);

struct Target {
  at::Tensor given;  // the working matrix
  Placement rows, cols;
  int exponent;
  at::Tensor matrix;  // in the product's shape

  Target(const at::Tensor& original, Patterns chain, const OptionalTensor& row_map,
         const OptionalTensor& col_map);

  // Brings the largest entry near 1, exactly.
  double scale() const;
  // Of the scaled entries that the maps leave out.
  double squared_norm_dropped() const;
};

}  // namespace torchbutterfly
