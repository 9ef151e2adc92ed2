#include "multiply/device_route.h"

#include <algorithm>
#include <numeric>

#include "architecture/families.h"
#include "support/integers.h"

namespace torchbutterfly {
namespace {

// Round figures for an H100, for each microsecond. Only their ratios decide the route. They are
// not from timings of these routes: benchmarks/gpu.py shows where they choose badly.
constexpr double kLaunches = 0.5;
constexpr double kBytes = 3e6;
constexpr double kTensorCoreFlops = 750e6;
constexpr double kMisalignedFlops = 250e6;
constexpr double kFloat32Flops = 50e6;

double area(int64_t height, int64_t width) {
  return static_cast<double>(height) * static_cast<double>(width);
}

// The times of operators on numbers of one size.
struct Reckoner {
  int64_t bytes;

  // `numbers` counts those read and those written.
  double passes(int launches, double numbers) const {
    return (launches / kLaunches) + (numbers * static_cast<double>(bytes) / kBytes);
  }

  double product(const Pattern& pattern, int64_t rows, bool is_aligned) const {
    const double in_16_bits = is_aligned ? kTensorCoreFlops : kMisalignedFlops;
    const double rate = bytes == 2 ? in_16_bits : kFloat32Flops * 4 / static_cast<double>(bytes);
    const double numbers =
        area(1, pattern.num_params()) + area(rows, pattern.rows() + pattern.cols());
    return std::max(passes(1, numbers),
                    passes(1, 0) + (2 * area(rows, pattern.num_params()) / rate));
  }

  // Between factors the rows are the contiguous axis.
  double by_factors(Patterns chain, int64_t rows) const {
    double time = 0;
    for (size_t factor = 0; factor < chain.size(); ++factor) {
      const auto [a, b, c, d] = chain[factor];
      const bool is_aligned = c % kAlignment == 0 && (factor > 0 || b % kAlignment == 0) &&
                              (chain.size() == 1 || rows % kAlignment == 0);
      time += product(chain[factor], rows, is_aligned);
      // Interleaved blocks take a copy, unless they are a whole factor between two others.
      if (d > 1 && (a > 1 || factor == 0 || factor + 1 == chain.size())) {
        time += passes(1, 2 * area(rows, chain[factor].rows()));
      }
    }
    return time;
  }
};

// What the two routes by factors do to the rows before the first product and after the last.
double time_of_ends(const DeviceWork& work) {
  const Reckoner inner{work.factor_bytes};
  const double input = area(work.rows, work.in_features);
  const double output = area(work.rows, work.out_features);
  const bool is_cast = work.factor_bytes != work.number_bytes;
  double time = 0;
  if (work.has_gains || is_cast) time += inner.passes(1, 2 * input);
  if (is_cast) time += inner.passes(1, 2 * output);
  if (work.maps_cols)
    time += inner.passes(2, area(work.rows, work.chain.back().cols()) + (2 * input));
  if (work.maps_rows) return time + inner.passes(5, 6 * output);
  // Only a product of one block adds the bias as it goes.
  return work.chain.front().blocks() == 1 ? time : time + inner.passes(1, 2 * output);
}

double time_if_aligned(const DeviceWork& work) {
  const Reckoner inner{work.factor_bytes};
  Architecture chain(work.chain.begin(), work.chain.end());
  const int64_t rows = round_up(work.rows, kAlignment);
  double time = rows > work.rows ? inner.passes(2, 3 * area(rows, work.in_features)) : 0;
  if (const int64_t spare = spare_rank(chain); spare > 0) {
    const int64_t old = chain.size() == 2 ? rank(chain[0], chain[1]) : chain[1].d;
    chain.front().c += chain.front().c / old * spare;
    chain.back().b += chain.back().b / old * spare;
    if (chain.size() == 3) chain[1].d += spare;
    time += inner.passes(2 * static_cast<int>(chain.size()), area(3, num_params(chain)));
  }
  return time + inner.by_factors(chain, rows) + time_of_ends(work);
}

double time_if_rebuilt(const DeviceWork& work) {
  const Reckoner inner{work.factor_bytes};
  Architecture head(work.chain.begin(), work.chain.end());
  if (is_rebuilt_transposed(head)) head = transposed(head);
  const int64_t side = head.back().cols();
  double time = 0;
  if (ends_in_outer_products(head)) {
    head.pop_back();
    time += inner.passes(1, area(head.back().rows(), side));
  } else if (head.back().blocks() > 1) {
    time += inner.passes(2, area(head.back().rows(), side));
  }
  head.pop_back();
  time += inner.by_factors(head, side);

  const double weights = area(work.out_features, work.in_features);
  if (work.maps_rows || work.maps_cols) time += inner.passes(3, 5 * weights);
  if (work.has_gains || work.factor_bytes != work.number_bytes)
    time += inner.passes(1, 2 * weights);
  const Architecture dense{{1, work.out_features, work.in_features, 1}};
  return time + Reckoner{work.number_bytes}.by_factors(dense, work.rows);
}

}  // namespace

std::array<double, 3> reckoned_times(const DeviceWork& work) {
  return {Reckoner{work.factor_bytes}.by_factors(work.chain, work.rows) + time_of_ends(work),
          time_if_aligned(work), time_if_rebuilt(work)};
}

DeviceRoute fastest_route(const DeviceWork& work) {
  const std::array<double, 3> times = reckoned_times(work);
  return static_cast<DeviceRoute>(std::ranges::min_element(times) - times.begin());
}

int64_t spare_rank(Patterns chain) {
  if (is_shared_bases(chain)) return round_up(chain[0].c, kAlignment) - chain[0].c;
  if (chain.size() != 2 || !is_chainable(chain)) return 0;
  // The left factor's rows hold several blocks' ranks.
  const int64_t old = rank(chain[0], chain[1]);
  return round_up(old, kAlignment / std::gcd(kAlignment, chain[0].c / old)) - old;
}

bool ends_in_outer_products(Patterns chain) {
  if (chain.size() < 2) return false;
  const Patterns pair = chain.last(2);
  return is_chainable(pair) && rank(pair[0], pair[1]) == 1 && product(pair).blocks() == 1;
}

}  // namespace torchbutterfly
