// The two passes over a block's data: its Gram matrix, and its projection on a basis.
// Both work on a strip: a run of the block's columns, copied as contiguous doubles. The real and
// imaginary parts of a complex row are two rows of the strip.
#pragma once

#include "factorize/cpu/kernels.h"
#include "factorize/cpu/lanes.h"
#include "simd/shuffle.h"
#include "support/integers.h"

namespace torchbutterfly::cpu {
namespace {

// Strips are padded with zeros to a multiple of this many columns.
constexpr int64_t kStep = 2 * kLanes<double>;
// Neighbouring narrow blocks share cache lines, so up to this many are copied together.
constexpr int64_t kMaxBundle = 8;

// The same columns of a bundle of blocks.
struct Window {
  int64_t first_block, blocks, first_col, cols;
};

// Calls visit(an entry of a block, its place in that block's strip), in the order of memory.
template <class T, int Parts, class Visit>
TORCHBUTTERFLY_INLINE void visit_window(const Blocks& matrices, const Window window, int64_t pitch,
                                        double* strips, const Visit& visit) {
  const int64_t height = matrices.rows * Parts;
  const int64_t col_stride = matrices.col_stride * Parts;
  const int64_t row_stride = matrices.row_stride * Parts;
  T* starts[kMaxBundle];
  for (int64_t block = 0; block < window.blocks; ++block) {
    starts[block] = static_cast<T*>(matrices.data) + (window.first_col * col_stride) +
                    (offset_of(matrices, window.first_block + block) * Parts);
  }
  // A few columns at a time if they lie far apart, so that their cache lines serve every row.
  const int64_t run = col_stride == Parts ? window.cols : 8;
  for (int64_t first = 0; first < window.cols; first += run) {
    const int64_t count = lesser(run, window.cols - first);
    for (int64_t block = 0; block < window.blocks; ++block) {
      for (int64_t row = 0; row < height; ++row) {
        T* entries =
            starts[block] + ((row / Parts) * row_stride) + (row % Parts) + (first * col_stride);
        double* strip = strips + (((block * height) + row) * pitch) + first;
        if (col_stride == Parts) {
          for (int64_t t = 0; t < count; ++t) visit(entries[t * Parts], strip[t]);
        } else if (count == 8) {
          TORCHBUTTERFLY_UNROLL
          for (int64_t t = 0; t < 8; ++t) visit(entries[t * col_stride], strip[t]);
        } else {
          for (int64_t t = 0; t < count; ++t) visit(entries[t * col_stride], strip[t]);
        }
      }
    }
  }
}

template <class T, int Parts>
void gather(const Blocks& source, const Window& window, double scale, int64_t pitch,
            double* strips) {
  if (window.cols % kStep != 0) {
    for (int64_t row = 0; row < window.blocks * source.rows * Parts; ++row) {
      std::memset(strips + (row * pitch) + (window.cols / kStep * kStep), 0,
                  kStep * sizeof(double));
    }
  }
  visit_window<T, Parts>(source, window, pitch, strips,
                         [scale](const T& entry, double& copy) { copy = entry * scale; });
}

template <class T, int Parts>
void scatter(double* strips, int64_t pitch, const Window& window, const Blocks& target) {
  visit_window<T, Parts>(target, window, pitch, strips,
                         [](T& entry, const double& copy) { entry = static_cast<T>(copy); });
}

// Adds Height × Width entries, from (i, j) on, to one lane of a packed triangle.
template <int Height, int Width>
TORCHBUTTERFLY_INLINE void add_gram_tile(const double* strip, int64_t pitch, int64_t n,
                                         int64_t cols, int64_t i, int64_t j, double* gram) {
  const double* rows[Height + Width];  // rows past the end repeat the last one
  TORCHBUTTERFLY_UNROLL
  for (int x = 0; x < Height + Width; ++x) {
    rows[x] = strip + (lesser(x < Height ? i + x : j + x - Height, n - 1) * pitch);
  }
  Vec<double> sums[Height * Width];
  TORCHBUTTERFLY_UNROLL
  for (int x = 0; x < Height * Width; ++x) sums[x] = Vec<double>(0.0);
  for (int64_t t = 0; t < cols; t += kLanes<double>) {
    Vec<double> left[Height];
    TORCHBUTTERFLY_UNROLL
    for (int x = 0; x < Height; ++x) left[x] = Vec<double>::loadu(rows[x] + t);
    TORCHBUTTERFLY_UNROLL
    for (int y = 0; y < Width; ++y) {
      const Vec<double> right = Vec<double>::loadu(rows[Height + y] + t);
      TORCHBUTTERFLY_UNROLL
      for (int x = 0; x < Height; ++x) {
        sums[(x * Width) + y] = fmadd(left[x], right, sums[(x * Width) + y]);
      }
    }
  }
  double totals[Height * Width];
  TORCHBUTTERFLY_UNROLL
  for (int x = 0; x < Height * Width; x += 4) sum_four<double>(sums + x, totals + x);
  TORCHBUTTERFLY_UNROLL
  for (int x = 0; x < Height * Width; ++x) {
    const int64_t row = i + (x / Width);
    const int64_t col = j + (x % Width);
    if (row < n && col <= row) gram[(triangle(row) + col) * kBlocksAtOnce] += totals[x];
  }
}

inline void add_gram(const double* strip, int64_t pitch, int64_t n, int64_t cols, double* gram) {
  if (n == 2) return add_gram_tile<2, 2>(strip, pitch, n, cols, 0, 0, gram);
  for (int64_t j = 0; j < n; j += 4) {
    for (int64_t i = j; i < n; i += 3) add_gram_tile<3, 4>(strip, pitch, n, cols, i, j, gram);
  }
}

template <int Height>
void project_rows(const double* weights, int64_t n, const double* strip, int64_t pitch,
                  int64_t cols, double* result) {
  for (int64_t t = 0; t < cols; t += kStep) {
    Vec<double> sums[Height][2];
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < Height; ++j) sums[j][0] = sums[j][1] = Vec<double>(0.0);
    for (int64_t i = 0; i < n; ++i) {
      const Vec<double> first = Vec<double>::loadu(strip + (i * pitch) + t);
      const Vec<double> second = Vec<double>::loadu(strip + (i * pitch) + t + kLanes<double>);
      TORCHBUTTERFLY_UNROLL
      for (int j = 0; j < Height; ++j) {
        const Vec<double> weight(weights[(j * n) + i]);
        sums[j][0] = fmadd(weight, first, sums[j][0]);
        sums[j][1] = fmadd(weight, second, sums[j][1]);
      }
    }
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < Height; ++j) {
      sums[j][0].store(result + (j * pitch) + t);
      sums[j][1].store(result + (j * pitch) + t + kLanes<double>);
    }
  }
}

// result = weights[count][n] · strip
inline void project(const double* weights, int64_t count, int64_t n, const double* strip,
                    int64_t pitch, int64_t cols, double* result) {
  int64_t j = 0;
  for (; j + 4 <= count; j += 4) {
    project_rows<4>(weights + (j * n), n, strip, pitch, cols, result + (j * pitch));
  }
  for (; j < count; ++j) {
    project_rows<1>(weights + (j * n), n, strip, pitch, cols, result + (j * pitch));
  }
}

}  // namespace
}  // namespace torchbutterfly::cpu
