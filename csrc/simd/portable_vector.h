// The part of at::vec::Vectorized that the kernels use, at any width, on the compiler's vectors.
#pragma once

#include <cstring>

namespace torchbutterfly {
namespace {

template <class T, int Bytes>
struct PortableVector {
  // NOLINTNEXTLINE(modernize-use-using): GCC drops the attribute from a dependent alias.
  typedef T Values __attribute__((vector_size(Bytes)));
  Values values;

  PortableVector() = default;
  // Subtracting zero broadcasts and keeps the sign of -0.
  explicit PortableVector(T value) : values(value - Values{}) {}

  static PortableVector loadu(const void* source) {
    PortableVector result;
    std::memcpy(&result.values, source, Bytes);
    return result;
  }
  void store(void* target) const { std::memcpy(target, &values, Bytes); }

  friend PortableVector operator+(PortableVector x, PortableVector y) {
    return of(x.values + y.values);
  }
  friend PortableVector operator-(PortableVector x, PortableVector y) {
    return of(x.values - y.values);
  }
  friend PortableVector operator*(PortableVector x, PortableVector y) {
    return of(x.values * y.values);
  }
  friend PortableVector fmadd(PortableVector x, PortableVector y, PortableVector z) {
    return of((x.values * y.values) + z.values);
  }

 private:
  static PortableVector of(Values values) {
    PortableVector result;
    result.values = values;
    return result;
  }
};

}  // namespace
}  // namespace torchbutterfly
