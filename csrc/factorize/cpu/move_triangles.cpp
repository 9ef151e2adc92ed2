// Householder QR of thin blocks. LAPACK's cost per call is many times their arithmetic.
#include <algorithm>
#include <cmath>
#include <complex>
#include <vector>

#include "factorize/cpu/blockwise.h"
#include "support/parallel.h"

namespace torchbutterfly::cpu {
namespace {

double conjugate(double x) { return x; }
std::complex<double> conjugate(std::complex<double> z) { return std::conj(z); }

// Stored numbers are T, and the work is done in the double-precision type Wide.
template <class T, class Wide>
class ThinQr {
 public:
  ThinQr(const Blocks& left, const Blocks& right)
      : left_(left),
        right_(right),
        m_(left.rows),
        r_(left.cols),
        columns_(m_ * r_),
        work_(std::max(m_, r_)),
        diagonal_(r_),
        weights_(r_) {}

  void run(int64_t block) {
    T* left = static_cast<T*>(left_.data) + offset_of(left_, block);
    for (int64_t j = 0; j < r_; ++j) {
      for (int64_t i = 0; i < m_; ++i) {
        column(j)[i] = left[(i * left_.row_stride) + (j * left_.col_stride)];
      }
    }
    decompose();
    write_q(left);
    apply_r(static_cast<T*>(right_.data) + offset_of(right_, block));
  }

 private:
  Wide* column(int64_t j) { return columns_.data() + (j * m_); }

  void reflect(int64_t j, Wide* x) {
    const Wide* v = column(j);
    Wide along = 0;
    for (int64_t i = j; i < m_; ++i) along += conjugate(v[i]) * x[i];
    along *= weights_[j];
    for (int64_t i = j; i < m_; ++i) x[i] -= along * v[i];
  }

  // Leaves R above the diagonal and in diagonal_, and the reflectors from the diagonal down.
  void decompose() {
    for (int64_t j = 0; j < r_; ++j) {
      Wide* v = column(j);
      double length = 0;
      for (int64_t i = j; i < m_; ++i) length += std::norm(v[i]);
      length = std::sqrt(length);
      const double head = std::abs(v[j]);
      const Wide phase = head > 1e-200 ? v[j] / head : Wide{1};
      // The matrix was scaled to entries of about 1, so a column this short is nothing.
      weights_[j] = length > 1e-100 ? 1 / (length * (length + head)) : 0;
      diagonal_[j] = -phase * length;
      v[j] -= diagonal_[j];
      for (int64_t later = j + 1; later < r_; ++later) reflect(j, column(later));
    }
  }

  void write_q(T* left) {
    for (int64_t j = 0; j < r_; ++j) {
      std::ranges::fill(work_, Wide{0});
      work_[j] = 1;
      for (int64_t k = j; k >= 0; --k) reflect(k, work_.data());
      for (int64_t i = 0; i < m_; ++i) {
        left[(i * left_.row_stride) + (j * left_.col_stride)] = static_cast<T>(work_[i]);
      }
    }
  }

  void apply_r(T* right) {
    const int64_t stride = right_.row_stride;
    for (int64_t t = 0; t < right_.cols; ++t, right += right_.col_stride) {
      for (int64_t i = 0; i < r_; ++i) {
        Wide sum = diagonal_[i] * Wide(right[i * stride]);
        for (int64_t j = i + 1; j < r_; ++j) sum += column(j)[i] * Wide(right[j * stride]);
        right[i * stride] = static_cast<T>(sum);
      }
    }
  }

  Blocks left_, right_;
  int64_t m_, r_;
  std::vector<Wide> columns_, work_, diagonal_;
  std::vector<double> weights_;
};

template <class T, class Wide>
void move_all(const Blocks& left, const Blocks& right) {
  const int64_t blocks = count_of(left);
  const int64_t workers = std::min(thread_count(), blocks);
  run_tasks(workers, [&](int64_t worker) {
    ThinQr<T, Wide> qr(left, right);
    const Share share(blocks, worker, workers);
    for (int64_t block = share.begin; block < share.end; ++block) qr.run(block);
  });
}

}  // namespace

void move_triangles(Precision precision, const Blocks& left, const Blocks& right) {
  using Complex = std::complex<double>;
  if (precision.is_complex) {
    (precision.is_double ? move_all<Complex, Complex>
                         : move_all<std::complex<float>, Complex>)(left, right);
  } else {
    (precision.is_double ? move_all<double, double> : move_all<float, double>)(left, right);
  }
}

}  // namespace torchbutterfly::cpu
