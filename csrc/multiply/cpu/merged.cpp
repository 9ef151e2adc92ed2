#include "multiply/cpu/merged.h"

#include <algorithm>
#include <cmath>
#include <complex>
#include <limits>

namespace torchbutterfly::cpu {
namespace {

// The factors work on neighbouring bits of the index, in either order.
bool is_pair(const Chain& chain, size_t left) {
  if (left + 1 >= chain.patterns.size()) return false;
  const Pattern& p = chain.patterns[left];
  const Pattern& q = chain.patterns[left + 1];
  return p.b == 2 && p.c == 2 && q.b == 2 && q.c == 2 && (q.a == 2 * p.a || p.a == 2 * q.a);
}

// The first factor of each pair.
std::vector<size_t> find_pairs(const Chain& chain) {
  std::vector<size_t> lefts;
  for (size_t left = 0; left < chain.patterns.size(); ++left) {
    if (is_pair(chain, left)) lefts.push_back(left++);
  }
  return lefts;
}

// A product of two weights must not overflow or vanish where the chain itself would not.
template <class T>
bool is_moderate(const Chain& chain, size_t factor) {
  if (chain.factors[factor].storage != Storage::native) return false;
  const T least = std::sqrt(std::numeric_limits<T>::min());
  const T most = std::sqrt(std::numeric_limits<T>::max()) / 2;
  const T* weights = static_cast<const T*>(chain.factors[factor].values);
  int is_extreme = 0;  // with no branches, so that the loop is vectorized
  for (const T weight : std::span(weights, chain.numbers_in(factor))) {
    const T size = std::abs(weight);
    is_extreme |= static_cast<int>(size > most) |
                  (static_cast<int>(size < least) & static_cast<int>(size > 0));
  }
  return is_extreme == 0;
}

Pattern merged_pattern(const Pattern& left, const Pattern& right) {
  return {std::min(left.a, right.a), 4, 4, std::min(left.d, right.d)};
}

// Calls visit(merged, left, right) with the place of each merged weight, and of the two whose
// product it is. The outer factor acts on the high bit of a block's index, the inner on the low.
template <bool IsLeftOuter, class Visit>
void each_product(const Pattern merged, const Visit& visit) {
  const int64_t d = merged.d;
  for (int64_t i = 0; i < merged.a; ++i) {
    for (int64_t l = 0; l < d; ++l) {
      const int64_t first = 4 * ((2 * i * d) + l);
      _Pragma("GCC unroll 16") for (int64_t at = 0; at < 16; ++at) {
        const int64_t high = ((at >> 2) & 2) + ((at >> 1) & 1);  // within the outer block
        const int64_t low = ((at >> 1) & 2) + (at & 1);
        const int64_t to = (16 * ((i * d) + l)) + at;
        if constexpr (IsLeftOuter) {
          visit(to, first + (4 * d * (low / 2)) + high, first + (4 * d * (high % 2)) + low);
        } else {
          visit(to, first + (4 * d * (high / 2)) + low, first + (4 * d * (low % 2)) + high);
        }
      }
    }
  }
}

template <class Visit>
void each_product(const Chain& chain, size_t left, const Visit& visit) {
  const Pattern& p = chain.patterns[left];
  const Pattern& q = chain.patterns[left + 1];
  p.a < q.a ? each_product<true>(merged_pattern(p, q), visit)
            : each_product<false>(merged_pattern(p, q), visit);
}

template <class T>
T times(T x, T y) {
  return x * y;
}

// Without the standard operator's search for infinities.
template <class T>
std::complex<T> times(std::complex<T> x, std::complex<T> y) {
  return {(x.real() * y.real()) - (x.imag() * y.imag()),
          (x.real() * y.imag()) + (x.imag() * y.real())};
}

template <class Number>
void multiply_pair(const Chain& chain, size_t left, void* target) {
  const auto* first = static_cast<const Number*>(chain.factors[left].values);
  const auto* second = static_cast<const Number*>(chain.factors[left + 1].values);
  each_product(chain, left, [=](int64_t to, int64_t i, int64_t j) {
    static_cast<Number*>(target)[to] = times(first[i], second[j]);
  });
}

// The gradient of the pair's first factor (Side = 0), or of its second.
template <class Number, size_t Side>
void split_gradient(const Chain& chain, size_t left, const void* merged, void* target) {
  if (target == nullptr) return;
  const auto* other = static_cast<const Number*>(chain.factors[left + 1 - Side].values);
  auto* sums = static_cast<Number*>(target);
  std::fill_n(sums, chain.patterns[left].num_params(), Number{});
  each_product(chain, left, [=](int64_t from, int64_t i, int64_t j) {
    Number weight = other[Side == 0 ? j : i];
    if constexpr (!std::is_floating_point_v<Number>) weight = std::conj(weight);
    sums[Side == 0 ? i : j] += times(static_cast<const Number*>(merged)[from], weight);
  });
}

// For the weights and the gradient of each pair.
int64_t room_for(const Chain& chain) {
  int64_t numbers = 0;
  for (const size_t left : find_pairs(chain)) numbers += 4 * chain.numbers_in(left);
  return numbers;
}

}  // namespace

template <class T>
bool Merged<T>::suits(const Chain& chain, int64_t rows) {
  if (rows < thresholds().least_rows_to_merge) return false;
  const std::vector<size_t> lefts = find_pairs(chain);
  return !lefts.empty() && std::ranges::all_of(lefts, [&](size_t left) {
    return is_moderate<T>(chain, left) && is_moderate<T>(chain, left + 1);
  });
}

template <class T>
Merged<T>::Merged(const Chain& chain) : given_(chain), room_(room_for(chain)), merged_(chain) {
  T* next = room_.data();
  for (const size_t left : find_pairs(chain)) {
    const int64_t size = 2 * chain.numbers_in(left);
    chain.is_complex ? multiply_pair<std::complex<T>>(chain, left, next)
                     : multiply_pair<T>(chain, left, next);
    const auto place = static_cast<int64_t>(left - pairs_.size());
    merged_.patterns[place] = merged_pattern(chain.patterns[left], chain.patterns[left + 1]);
    merged_.factors[place].values = next;
    merged_.patterns.erase(merged_.patterns.begin() + place + 1);
    merged_.factors.erase(merged_.factors.begin() + place + 1);
    pairs_.push_back({left, next + size});
    next += 2 * size;
  }
}

template <class T>
Gradients<T> Merged<T>::redirect(const Gradients<T>& gradients) const {
  Gradients<T> result = gradients;
  for (auto pair = pairs_.rbegin(); pair != pairs_.rend(); ++pair) {
    const auto first = result.weights.begin() + static_cast<int64_t>(pair->left);
    if (first[0] != nullptr || first[1] != nullptr) first[0] = pair->gradient;
    result.weights.erase(first + 1);
  }
  return result;
}

template <class T>
void Merged<T>::split(const Gradients<T>& gradients) const {
  const auto split_as = [&]<class Number>() {
    for (const Pair& pair : pairs_) {
      split_gradient<Number, 0>(given_, pair.left, pair.gradient, gradients.weights[pair.left]);
      split_gradient<Number, 1>(given_, pair.left, pair.gradient, gradients.weights[pair.left + 1]);
    }
  };
  given_.is_complex ? split_as.template operator()<std::complex<T>>()
                    : split_as.template operator()<T>();
}

template class Merged<float>;
template class Merged<double>;

}  // namespace torchbutterfly::cpu
