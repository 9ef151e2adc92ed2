// Compiled once per instruction set.
#include "factorize/cpu/kernels.h"

#include "factorize/cpu/block_products.h"
#include "factorize/cpu/leading_eigenpairs.h"
#include "factorize/cpu/tridiagonalize.h"

namespace torchbutterfly {
namespace cpu {
namespace {

// Blocks with less than this squared norm, after scaling, count as zero.
constexpr double kZeroBlock = 1e-280;

int64_t bundle_size(const Truncation& job) {
  const bool is_narrow = job.source.col_stride != 1 && job.source.rows < 16;
  return is_narrow ? kMaxBundle : 1;
}

int64_t group_size(const Truncation& job) { return round_up(bundle_size(job), kBlocksAtOnce); }

// One group's sizes and working memory. With no memory, it only counts what it would take.
struct Workspace {
  int64_t parts, n, rank, bundle, strip_cols, pitch;
  int64_t doubles = 0;
  Real *grams, *hermitian, *weights, *phases, *work, *diagonal, *couplings, *values, *reduced;
  EliminatedRow* eliminated;
  double *strips, *projected, *projectors;

  Workspace(const Truncation& job, double* memory)
      : parts(job.precision.is_complex ? 2 : 1),
        n(job.source.rows),
        rank(job.rank),
        bundle(bundle_size(job)),
        // Long enough to repay the sums across lanes, short enough to stay in cache.
        strip_cols(lesser(round_up(job.source.cols, kStep), 256)),
        pitch(strip_cols + 8) {
    const auto take = [&](int64_t count) {
      double* start = memory == nullptr ? nullptr : memory + doubles;
      doubles += round_up(count, 8);
      return start;
    };
    const auto lanes = [&](int64_t count) {
      return reinterpret_cast<Real*>(take(count * kBlocksAtOnce));
    };
    grams = lanes(triangle(n * parts) * group_size(job) / kBlocksAtOnce);
    hermitian = lanes(parts == 2 ? 2 * triangle(n) : 0);
    weights = lanes(n);
    phases = lanes(n * parts);
    work = lanes(n * parts);
    diagonal = lanes(n);
    couplings = lanes(n);
    values = lanes(rank);
    reduced = lanes(rank * n);
    eliminated = reinterpret_cast<EliminatedRow*>(lanes(n * sizeof(EliminatedRow) / sizeof(Real)));
    strips = take(bundle * n * parts * pitch);
    projected = take(bundle * rank * parts * pitch);
    projectors = take(group_size(job) * projector_size());
  }

  // Of one block's basisᴴ, written out as a real matrix.
  int64_t projector_size() const { return rank * n * parts * parts; }
};

template <class T, class Number>
class Group {
  static constexpr int kParts = std::is_same_v<Number, Complex> ? 2 : 1;

 public:
  Group(const Truncation& job, int64_t first, int64_t count, double* scratch)
      : job_(job), first_(first), count_(count), space_(job, scratch), height_(space_.n * kParts) {}

  void run() const {
    std::memset(space_.grams, 0, triangle(height_) * group_size(job_) * sizeof(double));
    each_window([&](const Window& window) {
      for (int64_t block = 0; block < window.blocks; ++block) {
        const int64_t member = window.first_block - first_ + block;
        add_gram(strip(block), space_.pitch, height_, window.cols,
                 reinterpret_cast<double*>(gram(member)) + (member % kBlocksAtOnce));
      }
    });
    for (int64_t member = 0; member < count_; member += kBlocksAtOnce) solve_lanes(member);
    if (job_.basis.data == nullptr) return;
    each_window([&](const Window& window) {
      const int64_t rows = space_.rank * kParts;
      for (int64_t block = 0; block < window.blocks; ++block) {
        project(projector(window.first_block - first_ + block), rows, height_, strip(block),
                space_.pitch, window.cols, space_.projected + (block * rows * space_.pitch));
      }
      scatter<T, kParts>(space_.projected, space_.pitch, window, job_.coefficients);
    });
  }

 private:
  double* strip(int64_t block) const { return space_.strips + (block * height_ * space_.pitch); }
  Real* gram(int64_t member) const {
    return space_.grams + (member / kBlocksAtOnce * triangle(height_));
  }
  double* projector(int64_t member) const {
    return space_.projectors + (member * space_.projector_size());
  }

  template <class Body>
  void each_window(const Body& body) const {
    for (int64_t member = 0; member < count_; member += space_.bundle) {
      for (int64_t col = 0; col < job_.source.cols; col += space_.strip_cols) {
        const Window window{first_ + member, lesser(space_.bundle, count_ - member), col,
                            lesser(space_.strip_cols, job_.source.cols - col)};
        gather<T, kParts>(job_.source, window, job_.scale, space_.pitch, space_.strips);
        body(window);
      }
    }
  }

  // block·blockᴴ times `factor`, from the Gram matrix of the strip's real rows.
  Number* scaled_hermitian(Real* real, Real factor) const {
    if constexpr (kParts == 1) {
      for (int64_t i = 0; i < triangle(height_); ++i) real[i] *= factor;
      return real;
    } else {
      auto* matrix = reinterpret_cast<Complex*>(space_.hermitian);
      for (int64_t i = 0; i < space_.n; ++i) {
        const Real* re = real + triangle(2 * i);
        const Real* im = real + triangle((2 * i) + 1);
        for (int64_t j = 0; j <= i; ++j) {
          const Real skew = j < i ? im[2 * j] - re[(2 * j) + 1] : Real{};
          matrix[triangle(i) + j] = Complex{re[2 * j] + im[(2 * j) + 1], skew} * factor;
        }
      }
      return matrix;
    }
  }

  void solve_lanes(int64_t member) const {
    const int64_t n = space_.n;
    const int64_t rank = space_.rank;
    const int64_t lanes = lesser(kBlocksAtOnce, count_ - member);
    Real trace{};
    for (int64_t i = 0; i < height_; ++i) trace += gram(member)[triangle(i) + i];
    const Reflections<Number> reflections{
        n, scaled_hermitian(gram(member), trace > kZeroBlock ? 1 / trace : Real{}), space_.weights,
        reinterpret_cast<Number*>(space_.phases)};
    auto* work = reinterpret_cast<Number*>(space_.work);
    reflections.reduce(space_.diagonal, space_.couplings, work);

    const Tridiagonal matrix{n, space_.diagonal, space_.couplings};
    leading_eigenvalues(matrix, rank, space_.values);
    Real tail = all(1);
    for (int64_t j = 0; j < rank; ++j) tail -= space_.values[j];
    tail = tail > 0 ? tail : Real{};
    for (int64_t lane = 0; lane < lanes; ++lane) {
      job_.squared_norms[first_ + member + lane] = trace[lane];
      job_.discarded[first_ + member + lane] =
          trace[lane] > kZeroBlock ? tail[lane] * trace[lane] : 0;
    }
    if (job_.basis.data == nullptr) return;

    leading_eigenvectors(matrix, rank, space_.values, space_.eliminated, space_.reduced);
    const Shortfall shortfall(matrix, rank, space_.values, space_.reduced);
    auto verified = shortfall.energy <= 1e-13 + (1e-9 * tail);  // false for NaN
    if constexpr (std::is_same_v<T, double>) {
      const double tolerance = 256 * kEpsilon * kEpsilon * static_cast<double>(rank);
      verified = (shortfall.residual <= tolerance) &
                 ((space_.values[rank - 1] >= kResolvedEigenvalue) | (tail >= kResolvedTail));
    }
    T* bases[kBlocksAtOnce];
    for (int64_t lane = 0; lane < lanes; ++lane) {
      job_.verified[first_ + member + lane] = verified[lane] != 0;
      bases[lane] = static_cast<T*>(job_.basis.data) +
                    (offset_of(job_.basis, first_ + member + lane) * kParts);
    }
    for (int64_t j = 0; j < rank; ++j) {
      reflections.restore(space_.reduced + (j * n), work);
      for (int64_t lane = 0; lane < lanes; ++lane) {
        write_vector(work, lane, bases[lane] + (j * job_.basis.col_stride * kParts),
                     projector(member + lane) + (j * kParts * height_));
      }
    }
  }

  void write_vector(const Number* vector, int64_t lane, T* column, double* projector_rows) const {
    for (int64_t i = 0; i < space_.n; ++i) {
      T* entry = column + (i * job_.basis.row_stride * kParts);
      const double re = real_part(vector[i])[lane];
      entry[0] = static_cast<T>(re);
      projector_rows[i * kParts] = re;
      if constexpr (kParts == 2) {
        const double im = vector[i].im[lane];
        entry[1] = static_cast<T>(im);
        projector_rows[(2 * i) + 1] = im;
        projector_rows[height_ + (2 * i)] = -im;
        projector_rows[height_ + (2 * i) + 1] = re;
      }
    }
  }

  const Truncation& job_;
  int64_t first_, count_;
  Workspace space_;
  int64_t height_;  // real rows of a strip
};

int64_t scratch_doubles(const Truncation& job) { return Workspace(job, nullptr).doubles; }

void truncate(const Truncation& job, int64_t first, int64_t count, double* scratch) {
  const auto [is_double, is_complex] = job.precision;
  if (is_double && is_complex) return Group<double, Complex>(job, first, count, scratch).run();
  if (is_double) return Group<double, Real>(job, first, count, scratch).run();
  if (is_complex) return Group<float, Complex>(job, first, count, scratch).run();
  Group<float, Real>(job, first, count, scratch).run();
}

// Without their sign, floats order like their bits, with infinity and then NaN on top.
template <class T, class Bits>
double largest_of(const void* data, int64_t count) {
  Bits top = 0;
  for (int64_t i = 0; i < count; ++i) {
    const Bits bits = __builtin_bit_cast(Bits, static_cast<const T*>(data)[i]) & (~Bits{0} >> 1);
    top = bits > top ? bits : top;
  }
  return __builtin_bit_cast(T, top);
}

double largest(const void* data, bool is_double, int64_t count) {
  return is_double ? largest_of<double, uint64_t>(data, count)
                   : largest_of<float, uint32_t>(data, count);
}

// In halves, so that the rounding grows only with the logarithm of the count.
template <class T>
double sum_of_squares_of(const T* values, int64_t count, double scale) {
  constexpr int64_t kSums = 4 * kLanes<double>;
  if (count > 64 * kSums) {
    const int64_t half = count / (2 * kSums) * kSums;
    return sum_of_squares_of(values, half, scale) +
           sum_of_squares_of(values + half, count - half, scale);
  }
  double sums[kSums]{};
  const auto square = [&](int64_t at) { return (values[at] * scale) * (values[at] * scale); };
  int64_t first = 0;
  for (; first + kSums <= count; first += kSums) {
    for (int64_t i = 0; i < kSums; ++i) sums[i] += square(first + i);
  }
  double total = 0;
  for (; first < count; ++first) total += square(first);
  for (const double sum : sums) total += sum;
  return total;
}

double sum_of_squares(const void* data, bool is_double, int64_t count, double scale) {
  return is_double ? sum_of_squares_of(static_cast<const double*>(data), count, scale)
                   : sum_of_squares_of(static_cast<const float*>(data), count, scale);
}

constexpr SvdKernels kKernels{group_size, scratch_doubles, truncate, largest, sum_of_squares};

}  // namespace
}  // namespace cpu

template <>
const cpu::SvdKernels& kernels_for<cpu::SvdKernels, kThisSet>() {
  return cpu::kKernels;
}

}  // namespace torchbutterfly
