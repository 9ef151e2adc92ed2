// The support of one Kronecker-sparse factor, and the algebra of neighbouring pairs.
#pragma once

#include <compare>
#include <cstdint>
#include <iosfwd>
#include <string>

namespace torchbutterfly {

// Most rows or columns of one factor. It keeps every size product within 64 bits.
inline constexpr int64_t kMaxFeatures = int64_t{1} << 24;

// I_a ⊗ 1_{b×c} ⊗ I_d: value [i, j, k, l] stands at row (i·b + j)·d + l, column (i·c + k)·d + l.
struct Pattern {
  int64_t a, b, c, d;

  int64_t rows() const { return a * b * d; }
  int64_t cols() const { return a * c * d; }
  int64_t blocks() const { return a * d; }
  int64_t num_params() const { return a * b * c * d; }
  Pattern transposed() const { return {a, c, b, d}; }
  auto operator<=>(const Pattern&) const = default;
};

std::ostream& operator<<(std::ostream& stream, const Pattern& pattern);

// Refuses sizes below 1 and factors beyond kMaxFeatures.
void validate(const Pattern& pattern);

// x·y for sizes of at least 1, refused beyond kMaxFeatures.
int64_t size_product(int64_t x, int64_t y);

// Whether left·right is itself a Kronecker-sparse factor. The sizes must fit.
bool is_chainable(const Pattern& left, const Pattern& right);
// The condition that a pair fails, in words.
std::string why_not_chainable(const Pattern& left, const Pattern& right);

// The rest takes chainable pairs.
int64_t rank(const Pattern& left, const Pattern& right);
Pattern product(const Pattern& left, const Pattern& right);
// The pair expresses every factor of the product's pattern.
bool is_redundant(const Pattern& left, const Pattern& right);

}  // namespace torchbutterfly
