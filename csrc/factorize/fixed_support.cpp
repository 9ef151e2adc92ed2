// A ≈ X·Y on arbitrary supports. Inner index k contributes a rectangle: the rows that column k of X
// may use, by the columns that row k of Y may use. If any two rectangles are equal or disjoint, a
// truncated SVD of each is optimal. If some overlap, each is fitted to what the others leave.
#include <ATen/ops/tensor.h>
#include <torch/library.h>

#include <cmath>
#include <map>

#include "factorize/balance.h"
#include "factorize/plain_mode.h"
#include "factorize/target.h"
#include "factorize/truncated_svd.h"
#include "support/interrupt.h"

namespace torchbutterfly {
namespace {

using Indices = c10::List<OptionalTensor>;

constexpr int kPassesOverOverlaps = 10;

struct Rectangle {
  at::Tensor rows, inner, cols;

  Indices in_matrix() const { return Indices({rows.unsqueeze(1), cols}); }
  Indices in_left() const { return Indices({rows.unsqueeze(1), inner}); }
  Indices in_right() const { return Indices({inner.unsqueeze(1), cols}); }
};

// Largest first, so that a small rectangle inside a large one corrects it.
std::vector<Rectangle> rectangles_of(const at::Tensor& left, const at::Tensor& right) {
  const at::Tensor by_column = left.t().cpu().contiguous();
  const at::Tensor by_row = right.cpu().contiguous();
  const auto bytes = [](const at::Tensor& mask, int64_t k) {
    return std::string_view(static_cast<const char*>(mask.const_data_ptr()) + (k * mask.size(1)),
                            mask.size(1));
  };
  std::map<std::pair<std::string_view, std::string_view>, std::vector<int64_t>> classes;
  for (int64_t k = 0; k < by_row.size(0); ++k) {
    classes[{bytes(by_column, k), bytes(by_row, k)}].push_back(k);
  }
  std::vector<Rectangle> rectangles;
  for (const auto& [masks, inner] : classes) {
    const Rectangle rectangle{left.select(1, inner[0]).nonzero().flatten(),
                              at::tensor(inner).to(left.device()),
                              right[inner[0]].nonzero().flatten()};
    if (rectangle.rows.numel() > 0 && rectangle.cols.numel() > 0) rectangles.push_back(rectangle);
  }
  std::ranges::stable_sort(rectangles, std::greater{},
                           [](const Rectangle& r) { return r.rows.numel() * r.cols.numel(); });
  return rectangles;
}

bool are_disjoint(const std::vector<Rectangle>& rectangles, const at::Tensor& matrix) {
  const at::Tensor covered = matrix.new_zeros(matrix.sizes(), at::kBool);
  int64_t area = 0;
  for (const Rectangle& rectangle : rectangles) {
    covered.index_put_(rectangle.in_matrix(), covered.new_ones({}));
    area += rectangle.rows.numel() * rectangle.cols.numel();
  }
  return covered.count_nonzero().item<int64_t>() == area;
}

// Returns X, Y, and whether they are proven optimal.
std::tuple<at::Tensor, at::Tensor, bool> fixed_support(const at::Tensor& matrix,
                                                       const at::Tensor& left_mask,
                                                       const at::Tensor& right_mask) {
  const PlainMode plain_mode;
  if (!has_float64(matrix.device())) {
    const auto [x, y, optimal] = fixed_support(matrix.cpu(), left_mask, right_mask);
    return {x.to(matrix.device()), y.to(matrix.device()), optimal};
  }
  const at::Tensor given = working_matrix(matrix, "A");
  TORCH_CHECK_VALUE(left_mask.dim() == 2 && right_mask.dim() == 2 &&
                        left_mask.size(0) == given.size(0) && right_mask.size(1) == given.size(1) &&
                        left_mask.size(1) == right_mask.size(0),
                    "for A of shape ", given.sizes(), ", left_mask must have shape [",
                    given.size(0), ", r] and right_mask [r, ", given.size(1), "]; got ",
                    left_mask.sizes(), " and ", right_mask.sizes());
  const int exponent = checked_exponent(given, "A");
  const std::vector<Rectangle> rectangles =
      rectangles_of(left_mask.ne(0).to(given.device()), right_mask.ne(0).to(given.device()));
  const bool optimal = are_disjoint(rectangles, given);

  const at::Tensor residual = scaled(given, std::ldexp(1.0, -exponent));
  const at::Tensor x = given.new_zeros(left_mask.sizes());
  const at::Tensor y = given.new_zeros(right_mask.sizes());
  const auto batch = [](const at::Tensor& m) { return m.view({1, 1, 1, 1, m.size(0), m.size(1)}); };
  for (int pass = 0; pass < (optimal ? 1 : kPassesOverOverlaps); ++pass) {
    for (const Rectangle& rectangle : rectangles) {
      check_interrupt();
      const at::Tensor u = x.index(rectangle.in_left());
      const at::Tensor v = y.index(rectangle.in_right());
      const at::Tensor block = residual.index(rectangle.in_matrix()).addmm_(u, v);
      truncated_svd(batch(block), 1, batch(u), batch(v));
      x.index_put_(rectangle.in_left(), u);
      y.index_put_(rectangle.in_right(), v);
      residual.index_put_(rectangle.in_matrix(), block.addmm_(u, v, 1, -1));
    }
  }
  if (x.numel() > 0) balance({batch(x)[0][0], batch(y)[0][0]}, exponent);
  return {x.to(matrix.scalar_type()), y.to(matrix.scalar_type()), optimal};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchbutterfly, library) {
  library.def(
      "fixed_support(Tensor matrix, Tensor left_mask, Tensor right_mask) -> (Tensor, Tensor, "
      "bool)");
  define_without_gradient(library, "fixed_support", fixed_support);
}

}  // namespace torchbutterfly
