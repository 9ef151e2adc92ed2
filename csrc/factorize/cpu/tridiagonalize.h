// Householder reduction of Hermitian matrices of trace 1 to real tridiagonal form, across lanes.
#pragma once

#include "factorize/cpu/lanes.h"

namespace torchbutterfly::cpu {
namespace {

// Far below rounding. Couplings are kept at least this large, so that no pivot is 0/0.
constexpr double kNegligible = 1e-30;

template <class Number>
struct Reflections {
  int64_t n;
  Number* matrix;  // packed lower triangle; row i ends up holding reflector i
  Real* weights;   // reflector i is I - weights[i]·v·vᴴ
  Number* phases;  // the diagonal unitary matrix that makes the couplings real

  // product = matrix·v on the leading `size` rows, Height rows at a time.
  template <int Height>
  TORCHBUTTERFLY_INLINE void multiply_rows(int64_t first, const Number* v, Number* product) const {
    const Number* rows[Height];
    Number sums[Height];
    Number own[Height];
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < Height; ++j) {
      rows[j] = matrix + triangle(first + j);
      own[j] = v[first + j];
      sums[j] = own[j] * real_part(rows[j][first + j]);
    }
    for (int64_t k = 0; k < first; ++k) {
      const Number other = v[k];
      Number mirrored = product[k];
      TORCHBUTTERFLY_UNROLL
      for (int j = 0; j < Height; ++j) {
        sums[j] = sums[j] + (rows[j][k] * other);
        mirrored = mirrored + (conjugate(rows[j][k]) * own[j]);
      }
      product[k] = mirrored;
    }
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < Height; ++j) {
      TORCHBUTTERFLY_UNROLL
      for (int k = 0; k < j; ++k) {
        sums[j] = sums[j] + (rows[j][first + k] * own[k]);
        sums[k] = sums[k] + (conjugate(rows[j][first + k]) * own[j]);
      }
    }
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < Height; ++j) product[first + j] = sums[j];
  }

  // Applies a reflector to both sides of the leading size × size part.
  void reflect(int64_t size, const Number* v, Real weight, Number* w) const {
    int64_t first = 0;
    for (; first < size % 4; ++first) multiply_rows<1>(first, v, w);
    for (; first < size; first += 4) multiply_rows<4>(first, v, w);
    Real along{};
    for (int64_t k = 0; k < size; ++k) along += real_part(conjugate(v[k]) * w[k]);
    for (int64_t k = 0; k < size; ++k) w[k] = (w[k] - (v[k] * (along * weight * 0.5))) * weight;
    for (int64_t j = 0; j < size; ++j) {
      Number* row = matrix + triangle(j);
      const Number v_j = v[j];
      const Number w_j = w[j];
      for (int64_t k = 0; k <= j; ++k) {
        row[k] = row[k] - (v_j * conjugate(w[k])) - (w_j * conjugate(v[k]));
      }
    }
  }

  // couplings[i] joins i and i + 1; the last is zero.
  void reduce(Real* diagonal, Real* couplings, Number* work) const {
    couplings[n - 1] = Real{};
    for (int64_t i = n - 1; i > 0; --i) {
      Number* v = matrix + triangle(i);
      diagonal[i] = real_part(v[i]);
      Real length{};
      for (int64_t k = 0; k < i; ++k) {
        v[k] = conjugate(v[k]);
        length += squared(v[k]);
      }
      length = root(length);
      const Real last = root(squared(v[i - 1]));
      const auto has_phase = last > kNegligible * kNegligible;
      const Number phase = (v[i - 1] * (has_phase ? 1 / last : Real{})) +
                           from_real<Number>(has_phase ? Real{} : all(1));
      v[i - 1] = v[i - 1] + (phase * length);
      weights[i] = length > kNegligible ? 1 / (length * (length + last)) : Real{};
      couplings[i - 1] = length > kNegligible ? length : all(kNegligible);
      phases[i] = conjugate(phase) * all(-1);
      reflect(i, v, weights[i], work);
    }
    diagonal[0] = real_part(matrix[0]);
    phases[0] = from_real<Number>(all(1));
    for (int64_t i = 1; i < n; ++i) {
      const Number phase = phases[i - 1] * phases[i];
      phases[i] = phase * (1.5 - (0.5 * squared(phase)));  // keeps its modulus from drifting
    }
  }

  // From an eigenvector of the tridiagonal form to one of the matrix.
  void restore(const Real* reduced, Number* vector) const {
    for (int64_t i = 0; i < n; ++i) vector[i] = phases[i] * reduced[i];
    for (int64_t i = 1; i < n; ++i) {
      const Number* v = matrix + triangle(i);
      Number even{};
      Number odd = i % 2 == 1 ? conjugate(v[i - 1]) * vector[i - 1] : Number{};
      for (int64_t k = 0; k + 1 < i; k += 2) {
        even = even + (conjugate(v[k]) * vector[k]);
        odd = odd + (conjugate(v[k + 1]) * vector[k + 1]);
      }
      const Number along = (even + odd) * weights[i];
      for (int64_t k = 0; k < i; ++k) vector[k] = vector[k] - (v[k] * along);
    }
  }
};

}  // namespace
}  // namespace torchbutterfly::cpu
