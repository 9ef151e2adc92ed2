#include "architecture/pattern.h"

#include <algorithm>
#include <ostream>

#include "support/require.h"

namespace torchbutterfly {
namespace {

bool fits(int64_t x, int64_t y) { return x <= kMaxFeatures / y; }

}  // namespace

std::ostream& operator<<(std::ostream& stream, const Pattern& pattern) {
  return stream << '(' << pattern.a << ", " << pattern.b << ", " << pattern.c << ", " << pattern.d
                << ')';
}

void validate(const Pattern& pattern) {
  const auto [a, b, c, d] = pattern;
  require(std::min({a, b, c, d}) >= 1, "pattern ", pattern,
          " has a size below 1: a, b, c and d must all be positive");
  require(fits(a, d) && fits(a * d, std::max(b, c)), "pattern ", pattern,
          " is too large: a factor may have at most ", kMaxFeatures, " rows and as many columns");
}

int64_t size_product(int64_t x, int64_t y) {
  require(fits(x, y), "the size ", x, " x ", y, " is too large: a factor may have at most ",
          kMaxFeatures, " rows and as many columns");
  return x * y;
}

bool is_chainable(const Pattern& left, const Pattern& right) {
  return right.a % left.a == 0 && left.d % right.d == 0 && (left.a * left.c) % right.a == 0;
}

std::string why_not_chainable(const Pattern& left, const Pattern& right) {
  if (right.a % left.a != 0) return text("a1 = ", left.a, " does not divide a2 = ", right.a);
  if (left.d % right.d != 0) return text("d2 = ", right.d, " does not divide d1 = ", left.d);
  return text("the rank a1*c1/a2 = ", left.a * left.c, "/", right.a, " is not an integer");
}

int64_t rank(const Pattern& left, const Pattern& right) { return left.a * left.c / right.a; }

Pattern product(const Pattern& left, const Pattern& right) {
  return {left.a, left.b * (left.d / right.d), right.c * (right.a / left.a), right.d};
}

bool is_redundant(const Pattern& left, const Pattern& right) {
  return rank(left, right) >= std::min(left.b, right.c);
}

}  // namespace torchbutterfly
