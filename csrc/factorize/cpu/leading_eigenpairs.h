// The leading eigenpairs of tridiagonal matrices with eigenvalues in [0, 1], across lanes.
// Values come from Sturm counts, which cannot miss one. Vectors come from inverse iteration, and
// are checked against those values.
#pragma once

#include "factorize/cpu/lanes.h"

namespace torchbutterfly::cpu {
namespace {

struct Tridiagonal {
  int64_t n;
  Real* diagonal;
  Real* couplings;  // positive, but for the last, which is zero
};

// Narrows `Count` eigenvalues at once, with 4 / Count points in each of their intervals: four
// independent recurrences are what it takes to keep the divider busy.
template <int Count>
void bracket_eigenvalues(const Tridiagonal matrix, int64_t first, Real* values) {
  constexpr int kPoints = 4 / Count;
  Real low[Count]{};
  for (double width = 1 + (64 * kEpsilon); width > kEpsilon / 2;) {
    width /= kPoints + 1;
    Real shifts[4];
    Real pivots[4];
    Real below[4];
    TORCHBUTTERFLY_UNROLL
    for (int p = 0; p < 4; ++p) {
      shifts[p] = low[p / kPoints] + (((p % kPoints) + 1) * width);
      pivots[p] = matrix.diagonal[0] - shifts[p];
      below[p] = pivots[p] < 0 ? all(1) : Real{};
    }
    for (int64_t i = 1; i < matrix.n; ++i) {
      const Real coupling = squared(matrix.couplings[i - 1]);
      TORCHBUTTERFLY_UNROLL
      for (int p = 0; p < 4; ++p) {
        pivots[p] = matrix.diagonal[i] - shifts[p] - (coupling / pivots[p]);
        below[p] += pivots[p] < 0 ? all(1) : Real{};
      }
    }
    TORCHBUTTERFLY_UNROLL
    for (int p = 0; p < 4; ++p) {
      const int64_t index = first + (p / kPoints);
      const auto smaller = static_cast<double>(matrix.n - 1 - index);
      low[p / kPoints] = below[p] <= smaller ? shifts[p] : low[p / kPoints];
    }
  }
  for (int j = 0; j < Count; ++j) values[first + j] = low[j];
}

inline Real half_gap(const Tridiagonal& pair) {
  return (pair.diagonal[0] - pair.diagonal[1]) * 0.5;
}

inline Real spread(const Tridiagonal& pair) {
  return root(squared(half_gap(pair)) + squared(pair.couplings[0]));
}

// Largest first.
inline void leading_eigenvalues(const Tridiagonal& matrix, int64_t count, Real* values) {
  if (matrix.n == 2) {
    values[0] = ((matrix.diagonal[0] + matrix.diagonal[1]) * 0.5) + spread(matrix);
    return;
  }
  int64_t first = 0;
  for (; first + 4 <= count; first += 4) bracket_eigenvalues<4>(matrix, first, values);
  for (; first + 2 <= count; first += 2) bracket_eigenvalues<2>(matrix, first, values);
  if (first < count) bracket_eigenvalues<1>(matrix, first, values);
}

// One row of the LU factorization, with partial pivoting, of matrix - shift·I.
struct EliminatedRow {
  Real inverse_pivot, next, after_next, multiplier, swapped;
};

inline void eliminate(const Tridiagonal matrix, Real shift, EliminatedRow* rows) {
  Real head = matrix.diagonal[0] - shift;
  Real tail = matrix.couplings[0];
  for (int64_t i = 0; i < matrix.n; ++i) {
    const bool is_last = i + 1 == matrix.n;
    const Real under = matrix.couplings[i];
    const Real diagonal = is_last ? Real{} : matrix.diagonal[i + 1] - shift;
    const Real beyond = is_last ? Real{} : matrix.couplings[i + 1];
    const auto swap = under > magnitude(head);
    const Real pivot = swap ? under : head;
    EliminatedRow& row = rows[i];
    row.inverse_pivot = 1 / (magnitude(pivot) < kEpsilon ? all(kEpsilon) : pivot);
    row.next = swap ? diagonal : tail;
    row.after_next = swap ? beyond : Real{};
    row.multiplier = (swap ? head : under) * row.inverse_pivot;
    row.swapped = swap ? all(1) : Real{};
    head = (swap ? tail : diagonal) - (row.multiplier * row.next);
    tail = (swap ? Real{} : beyond) - (row.multiplier * row.after_next);
  }
}

inline void solve(const EliminatedRow* rows, int64_t n, Real* x) {
  for (int64_t i = 0; i + 1 < n; ++i) {
    const Real kept = rows[i].swapped > 0 ? x[i + 1] : x[i];
    x[i + 1] = (rows[i].swapped > 0 ? x[i] : x[i + 1]) - (rows[i].multiplier * kept);
    x[i] = kept;
  }
  Real next{};
  Real after_next{};
  for (int64_t i = n - 1; i >= 0; --i) {
    x[i] =
        (x[i] - (rows[i].after_next * after_next) - (rows[i].next * next)) * rows[i].inverse_pivot;
    after_next = next;
    next = x[i];
  }
}

TORCHBUTTERFLY_INLINE Real dot(const Real* x, const Real* y, int64_t n) {
  Real sums[4]{};
  int64_t i = 0;
  for (; i + 4 <= n; i += 4) {
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < 4; ++j) sums[j] += x[i + j] * y[i + j];
  }
  for (; i < n; ++i) sums[0] += x[i] * y[i];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// Makes vector `index` a unit vector orthogonal to those before it. Returns its length before
// the last step.
inline Real orthonormalize(Real* vectors, int64_t n, int64_t index) {
  Real* x = vectors + (index * n);
  for (const Real* other = vectors; other != x; other += n) {
    const Real along = dot(other, x, n);
    for (int64_t i = 0; i < n; ++i) x[i] -= along * other[i];
  }
  const Real length = root(dot(x, x, n));
  const Real inverse = 1 / length;
  for (int64_t i = 0; i < n; ++i) x[i] *= inverse;
  return length;
}

// Fills vectors[count][n]. A vector that could not be made orthogonal becomes NaN.
inline void leading_eigenvectors(const Tridiagonal& matrix, int64_t count, const Real* values,
                                 EliminatedRow* rows, Real* vectors) {
  const int64_t n = matrix.n;
  if (n == 2) {
    const Real larger = magnitude(half_gap(matrix)) + spread(matrix);
    vectors[0] = half_gap(matrix) >= 0 ? larger : matrix.couplings[0];
    vectors[1] = half_gap(matrix) >= 0 ? matrix.couplings[0] : larger;
    orthonormalize(vectors, n, 0);
    return;
  }
  uint32_t state = 1;  // a fixed sequence of our own: repeatable, and PyTorch's is left alone
  for (int64_t index = 0; index < count; ++index) {
    Real* x = vectors + (index * n);
    for (int64_t i = 0; i < n; ++i) {
      state = (state * 1664525U) + 1013904223U;
      x[i] = all((state * 0x1p-31) - 1);
    }
    eliminate(matrix, values[index], rows);
    for (int step = 0; step < 2; ++step) {
      solve(rows, n, x);
      orthonormalize(vectors, n, index);
    }
    if (index > 0) x[0] = orthonormalize(vectors, n, index) > 0.5 ? x[0] : all(__builtin_nan(""));
  }
}

// How far vectors are from the eigenvectors: the energy they miss, and their squared residual.
struct Shortfall {
  Real energy{}, residual{};

  Shortfall(const Tridiagonal& matrix, int64_t count, const Real* values, const Real* vectors) {
    for (int64_t index = 0; index < count; ++index) {
      const Real* x = vectors + (index * matrix.n);
      for (int64_t i = 0; i < matrix.n; ++i) {
        Real difference = (values[index] - matrix.diagonal[i]) * x[i];
        if (i > 0) difference -= matrix.couplings[i - 1] * x[i - 1];
        if (i + 1 < matrix.n) difference -= matrix.couplings[i] * x[i + 1];
        energy += difference * x[i];
        residual += difference * difference;
      }
    }
  }
};

}  // namespace
}  // namespace torchbutterfly::cpu
