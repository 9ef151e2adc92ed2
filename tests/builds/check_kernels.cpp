// The kernels against plain loops, with no LibTorch to link: for emulators and other vector widths.
#include <c10/util/BFloat16.h>
#include <c10/util/Half.h>

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdio>
#include <numeric>

#include "factorize/cpu/blockwise.h"
#include "fuse/cpu/kernels.h"
#include "multiply/cpu/fused.h"
#include "multiply/cpu/route.h"
#include "simd/dot_product.h"
#include "support/parallel.h"

#ifndef CHECKED_SET
#define CHECKED_SET baseline
#endif
#ifndef TRIALS
#define TRIALS 120
#endif

namespace torchbutterfly {
int64_t thread_count() { return 3; }
void run_tasks(int64_t count, const std::function<void(int64_t)>& task) {
  for (int64_t index = 0; index < count; ++index) task(index);
}
}  // namespace torchbutterfly

namespace {

using namespace torchbutterfly;
constexpr InstructionSet kSet = InstructionSet::CHECKED_SET;
using Exact = std::vector<std::complex<double>>;

int64_t between(int64_t low, int64_t high) {
  static uint64_t state = 0;
  state = (state * 6364136223846793005U) + 1442695040888963407U;
  return low + static_cast<int64_t>((state >> 33) % (high - low + 1));
}

// Small whole numbers, which every storage holds exactly.
Exact draw(int64_t count, bool is_complex) {
  Exact values(count);
  for (auto& z : values) {
    z = {static_cast<double>(between(-3, 3)), is_complex ? static_cast<double>(between(-3, 3)) : 0};
  }
  return values;
}

template <class T>
std::vector<T> stored(const Exact& values, bool is_complex) {
  std::vector<T> numbers;
  for (const auto z : values) {
    numbers.push_back(static_cast<T>(z.real()));
    if (is_complex) numbers.push_back(static_cast<T>(z.imag()));
  }
  return numbers;
}

template <class T>
bool agree(const std::vector<T>& found, const std::vector<T>& expected, double tolerance = 1e-5) {
  double error = 0;
  double size = 0;
  for (size_t i = 0; i < found.size(); ++i) {
    error += std::pow(found[i] - expected[i], 2);
    size += std::pow(expected[i], 2);
  }
  return error <= tolerance * tolerance * size;
}

// Calls visit(weight, output, input) with the three indices of every multiply-add.
template <class Visit>
void each_term(const Pattern& p, int64_t rows, const Visit& visit) {
  for (int64_t weight = 0; weight < p.num_params(); ++weight) {
    const int64_t block = weight / (p.b * p.c);
    const int64_t out = ((((block / p.d) * p.b) + (weight / p.c % p.b)) * p.d) + (block % p.d);
    const int64_t in = ((((block / p.d) * p.c) + (weight % p.c)) * p.d) + (block % p.d);
    for (int64_t r = 0; r < rows; ++r) visit(weight, (r * p.rows()) + out, (r * p.cols()) + in);
  }
}

template <class T>
bool multiply_agrees(const Architecture& patterns, int64_t rows, bool is_complex) {
  const size_t depth = patterns.size();
  std::vector<Exact> weights(depth);
  std::vector<Exact> values(depth + 1);
  values[depth] = draw(rows * patterns.back().cols(), is_complex);
  for (size_t f = depth; f-- > 0;) {
    weights[f] = draw(patterns[f].num_params(), is_complex);
    values[f].resize(rows * patterns[f].rows());
    each_term(patterns[f], rows,
              [&](auto w, auto y, auto x) { values[f][y] += weights[f][w] * values[f + 1][x]; });
  }

  cpu::Chain chain{patterns, {}, is_complex, {}, {}};
  std::vector<std::vector<T>> factors(depth);
  std::vector<std::vector<T>> found(depth);
  cpu::Gradients<T> gradients{};
  for (size_t f = 0; f < depth; ++f) {
    found[f] = factors[f] = stored<T>(weights[f], is_complex);
    chain.factors.push_back({factors[f].data(), cpu::Storage::native});
    gradients.weights.push_back(found[f].data());
  }
  const auto rows_of = [rows](std::vector<T>& numbers) {
    const int64_t features = std::ssize(numbers) / rows;
    return cpu::Rows{numbers.data(), cpu::Storage::native, rows, features, features, 1};
  };
  Exact flowing = draw(std::ssize(values[0]), is_complex);
  std::vector<T> input = stored<T>(values[depth], is_complex);
  std::vector<T> upstream = stored<T>(flowing, is_complex);
  std::vector<T> output(upstream.size());
  std::vector<T> downstream(input.size());
  gradients.input = rows_of(downstream);
  const auto& kernels = kernels_for<cpu::Kernels<T>, kSet>();
  cpu::forward(kernels, chain, rows_of(input), nullptr, rows_of(output));
  cpu::backward(kernels, chain, rows_of(input), rows_of(upstream), gradients);

  bool is_right = agree(output, stored<T>(values[0], is_complex));
  for (size_t f = 0; f < depth; ++f) {
    Exact gradient(weights[f].size());
    Exact next(values[f + 1].size());
    each_term(patterns[f], rows, [&](auto w, auto y, auto x) {
      gradient[w] += flowing[y] * std::conj(values[f + 1][x]);
      next[x] += flowing[y] * std::conj(weights[f][w]);
    });
    is_right &= agree(found[f], stored<T>(gradient, is_complex));
    flowing = next;
  }
  return is_right && agree(downstream, stored<T>(flowing, is_complex));
}

// Each block's inputs reach from 0 to 255, so rounding keeps them, and every sum must be exact.
bool integers_agree(const Pattern& p, int64_t rows, bool is_extreme) {
  std::vector<int8_t> weights(p.num_params());
  for (int8_t& weight : weights) weight = static_cast<int8_t>(is_extreme ? -32 : between(-32, 32));
  std::vector<float> input(rows * p.cols());
  for (int64_t i = 0; i < std::ssize(input); ++i) {
    const int64_t k = i / p.d % p.c;
    input[i] = k == 0 ? 0 : static_cast<float>(k == 1 || is_extreme ? 255 : between(0, 255));
  }
  std::vector<float> expected(rows * p.rows());
  each_term(p, rows, [&](auto w, auto y, auto x) {
    expected[y] += static_cast<float>(weights[w]) * input[x];
  });
  const std::vector<float> scales(p.rows(), 1);
  const std::vector<float> gains(p.cols(), 1);
  std::vector<float> output(expected.size());
  cpu::forward(
      kernels_for<cpu::Kernels<float>, kSet>(),
      {{p}, {{weights.data(), cpu::Storage::int8, scales.data()}}, false, {}, {}, gains.data()},
      {input.data(), cpu::Storage::native, rows, p.cols(), p.cols(), 1}, nullptr,
      {output.data(), cpu::Storage::native, rows, p.rows(), p.rows(), 1});
  return output == expected;
}

// With up to 28 inputs to a block, 16 bits hold every sum exactly.
template <class Stored>
bool halves_agree(const Pattern& p, int64_t rows, cpu::Storage storage) {
  std::vector<Stored> weights = stored<Stored>(draw(p.num_params(), false), false);
  std::vector<Stored> input = stored<Stored>(draw(rows * p.cols(), false), false);
  std::vector<float> expected(rows * p.rows());
  each_term(p, rows, [&](auto w, auto y, auto x) { expected[y] += weights[w] * input[x]; });
  std::vector<Stored> output(expected.size());
  cpu::forward(kernels_for<cpu::Kernels<float>, kSet>(),
               {{p}, {{weights.data(), storage}}, false, {}, {}},
               {input.data(), storage, rows, p.cols(), p.cols(), 1}, nullptr,
               {output.data(), storage, rows, p.rows(), p.rows(), 1});
  return std::equal(output.begin(), output.end(), expected.begin());
}

// A norm, causal attention of its result with itself, and a GELU.
bool block_agrees(int64_t sequences, int64_t length, int64_t width, bool is_rough) {
  const int64_t rows = sequences * length;
  std::vector<float> input = stored<float>(draw(rows * width, false), false);
  std::vector<double> normed(input.begin(), input.end());
  std::vector<float> expected(input.size());
  for (int64_t row = 0; row < rows; ++row) {
    double* query = &normed[row * width];
    const auto dot = [&](const double* key) {
      return std::inner_product(query, query + width, key, 0.0) / static_cast<double>(width);
    };
    const double mean = std::accumulate(query, query + width, 0.0) / static_cast<double>(width);
    for (int64_t k = 0; k < width; ++k) query[k] -= mean;
    const double spread = std::sqrt(dot(query) + 1);
    for (int64_t k = 0; k < width; ++k) query[k] /= spread;
    std::vector<double> mixed(width);
    double total = 0;
    for (const double* key = query - (row % length * width); key <= query; key += width) {
      const double weight = std::exp(dot(key));
      total += weight;
      for (int64_t k = 0; k < width; ++k) mixed[k] += weight * key[k];
    }
    for (int64_t k = 0; k < width; ++k) {
      const double x = mixed[k] / total;
      expected[(row * width) + k] = static_cast<float>(x * std::erfc(-x / std::sqrt(2)) / 2);
    }
  }

  std::vector<cpu::Step> steps(4);
  for (cpu::Step& step : steps) {
    step.width = width;
    step.is_rough = is_rough;
  }
  steps[0].input = {input.data(), cpu::Storage::native, rows, width, width, 1};
  steps[1].kind = cpu::Kind::norm;
  steps[1].operands = {{0}};
  steps[1].epsilon = 1;
  steps[1].subtracts_mean = true;
  steps[2].kind = cpu::Kind::attention;
  steps[2].operands = {{1}, {1}, {1}};
  steps[2].attention = {1, width, 1 / static_cast<float>(width), true, {}};
  steps[3].kind = cpu::Kind::gelu;
  steps[3].operands = {{2}};
  std::vector<float> output(input.size());
  cpu::run_steps(kernels_for<cpu::Kernels<float>, kSet>(), kernels_for<cpu::BlockKernels, kSet>(),
                 steps, length, {output.data(), cpu::Storage::native, rows, width, width, 1});
  return agree(output, expected, is_rough ? 2e-3 : 1e-5);
}

// Each row has one worker. One row of a large layer is shared by all threads, and a tiny one by
// none.
bool routes_are_sound() {
  const auto route = [](int64_t size, int64_t rows) {
    const cpu::Chain chain{{{1, size, size, 1}}, {{nullptr, cpu::Storage::native}}, false, {}, {}};
    return cpu::Route(chain, {rows, 4, 8, sizeof(float), false});
  };
  const cpu::Route many = route(1024, 197);
  int64_t next = 0;
  for (int64_t worker = 0; worker < many.workers; ++worker) {
    const cpu::Lot lot = many.lot_of(worker);
    if (lot.first != next) return false;
    next += lot.tiled + lot.loose;
  }
  return next == 197 && many.workers == 4 && many.team == 1 && route(1024, 1).team == 4 &&
         !route(1024, 1).has_tiles && route(8, 1).team * route(8, 1).workers == 1;
}

// Blocks of rank 2 must come back from a truncation to that rank.
bool truncation_agrees(int64_t count, int64_t m, int64_t n) {
  std::vector<float> left = stored<float>(draw(count * m * 2, false), false);
  std::vector<float> right = stored<float>(draw(count * 2 * n, false), false);
  const auto product = [&] {
    std::vector<float> result(count * m * n);
    for (int64_t i = 0; i < count * m * n; ++i) {
      const float* column = &right[(i / (m * n) * 2 * n) + (i % n)];
      result[i] = (left[i / n * 2] * column[0]) + (left[(i / n * 2) + 1] * column[n]);
    }
    return result;
  };
  const auto blocks = [count](std::vector<float>& numbers, int64_t rows, int64_t cols) {
    return cpu::Blocks{
        numbers.data(), {1, 1, 1, count}, {0, 0, 0, rows * cols}, rows, cols, cols, 1};
  };
  std::vector<float> source = product();
  std::vector<double> figures(2 * count);
  bool verified[16]{};
  std::ranges::fill(left, 0);
  cpu::truncate_blocks(kernels_for<cpu::SvdKernels, kSet>(), {{false, false},
                                                              blocks(source, m, n),
                                                              1,
                                                              2,
                                                              blocks(left, m, 2),
                                                              blocks(right, 2, n),
                                                              figures.data(),
                                                              figures.data() + count,
                                                              verified});
  return agree(product(), source);
}

Architecture random_chain(int trial) {
  if (trial % 10 == 0) return {{1, 2, 2, 16}, {2, 2, 2, 8}, {4, 2, 2, 4}, {8, 2, 2, 2}};
  const int64_t p = between(1, 5);
  const int64_t q = between(1, 5);
  const int64_t rank = between(1, 12);
  return {{1, between(1, 45), q * rank, p}, {q, p * rank, between(1, 45), 1}};
}

}  // namespace

int main() try {
  // One row, on blocks of whole vectors at every width.
  const Architecture whole_vectors{{1, 48, 16, 2}, {2, 16, 32, 1}};
  if (!routes_are_sound() || !multiply_agrees<float>(whole_vectors, 1, false) ||
      !multiply_agrees<double>(whole_vectors, 1, false)) {
    return 1;
  }
  for (int trial = 0; trial < TRIALS; ++trial) {
    const Architecture chain = random_chain(trial);
    const int64_t rows = between(1, trial % 3 == 0 ? 150 : 20);
    const bool is_complex = between(0, 3) == 0;
    const Pattern narrow{between(1, 3), between(1, 40), between(1, 28), between(1, 3)};
    if (!halves_agree<c10::Half>(narrow, rows, cpu::Storage::float16) ||
        !halves_agree<c10::BFloat16>(narrow, rows, cpu::Storage::bfloat16) ||
        !multiply_agrees<float>(chain, rows, is_complex) ||
        !multiply_agrees<double>(chain, rows, is_complex) ||
        !integers_agree({between(1, 3), between(1, 30), between(2, 200), between(1, 3)}, rows,
                        trial % 7 == 0) ||
        !block_agrees(between(1, 3), rows, between(2, 20), trial % 2 == 0) ||
        !truncation_agrees(between(1, 16), between(3, 20), between(20, 50))) {
      std::printf("trial %d is wrong\n", trial);
      return 1;
    }
  }
  const int64_t lanes = kernels_for<cpu::Kernels<float>, kSet>().tile.lanes;
  std::printf("right on %d lanes%s%s\n", static_cast<int>(lanes),
              has_byte_dot_product(kSet) ? ", with a dot product" : "",
              has_byte_matrix_product() ? " and a matrix product" : "");
  return 0;
} catch (const std::exception& error) {
  std::puts(error.what());
  return 1;
}
