#include "factorize/split.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/tensor.h>

#include <map>

namespace torchbutterfly {
namespace {

using Indices = c10::List<std::optional<at::Tensor>>;

// Each inner index joins one block of the left factor to one of the right. The indices that join
// the same two blocks make one b1×c2 block of the product, whose rank is their number.
// A Meetings holds all such blocks of one rank, as index tensors that broadcast against each other.
struct Meetings {
  int64_t rank;
  at::Tensor left_a, left_d, right_a, right_d;  // (count, 1)
  at::Tensor left_col, right_row;               // (count, rank)

  // Of a matrix viewed as (a1, d1, a2, d2, b1, c2).
  Indices places() const { return Indices({left_a, left_d, right_a, right_d}); }
};

std::vector<Meetings> meetings_of(const Pattern& left, const Pattern& right, at::Device device) {
  std::map<std::array<int64_t, 4>, std::vector<int64_t>> by_blocks;
  for (int64_t inner = 0; inner < left.cols(); ++inner) {
    by_blocks[{inner / (left.c * left.d), inner % left.d, inner / (right.b * right.d),
               inner % right.d}]
        .push_back(inner);
  }
  std::map<int64_t, std::vector<int64_t>> by_rank;
  for (const auto& [blocks, inner] : by_blocks) {
    std::vector<int64_t>& joined = by_rank[std::ssize(inner)];
    joined.insert(joined.end(), inner.begin(), inner.end());
  }
  std::vector<Meetings> result;
  for (const auto& [rank, joined] : by_rank) {
    const at::Tensor inner = at::tensor(joined).view({-1, rank}).to(device);
    const at::Tensor first = inner.slice(1, 0, 1);
    result.push_back({rank, first.floor_divide(left.c * left.d), first % left.d,
                      first.floor_divide(right.b * right.d), first % right.d,
                      inner.floor_divide(left.d) % left.c, inner.floor_divide(right.d) % right.b});
  }
  return result;
}

at::Tensor by_block_pair(const at::Tensor& matrix, const Pattern& left, const Pattern& right) {
  return matrix.view({left.a, left.b, left.d, right.a, right.c, right.d})
      .permute({0, 2, 3, 5, 1, 4});
}

at::Tensor gather(const at::Tensor& matrix, const Pattern& left, const Pattern& right,
                  const Meetings& meetings) {
  return by_block_pair(matrix, left, right)
      .index(meetings.places())
      .reshape({1, 1, 1, -1, left.b, right.c});
}

}  // namespace

Split split(const at::Tensor& product, double scale, const Pattern& left, const Pattern& right) {
  Split result{new_factor(left, product), new_factor(right, product), Side::left};
  result.orthonormal =
      truncated_svd(product_blocks(product, left, right), scale,
                    left_blocks(result.left, left, right), right_blocks(result.right, left, right));
  return result;
}

std::vector<at::Tensor> split_any_pair(const at::Tensor& matrix, double scale, const Pattern& left,
                                       const Pattern& right) {
  const at::Tensor x = new_factor(left, matrix);
  const at::Tensor y = new_factor(right, matrix);
  for (const Meetings& meetings : meetings_of(left, right, matrix.device())) {
    const at::Tensor blocks = gather(matrix, left, right, meetings);
    const int64_t count = blocks.size(3);
    const at::Tensor columns = blocks.new_empty({1, 1, 1, count, meetings.rank, left.b});
    const at::Tensor rows = blocks.new_empty({1, 1, 1, count, meetings.rank, right.c});
    truncated_svd(blocks, scale, columns.mT(), rows);
    x.mT().index_put_(Indices({meetings.left_a, meetings.left_d, meetings.left_col}),
                      columns[0][0][0]);
    y.index_put_(Indices({meetings.right_a, meetings.right_d, meetings.right_row}), rows[0][0][0]);
  }
  return {x, y};
}

SquaredNorm discarded_by_split(const at::Tensor& matrix, double scale, const Pattern& left,
                               const Pattern& right) {
  if (is_chainable(left, right)) {
    const at::Tensor blocks = product_blocks(on_support(matrix, product(left, right)), left, right);
    return discarded_by_truncation(blocks, scale, rank(left, right));
  }
  SquaredNorm total;
  for (const Meetings& meetings : meetings_of(left, right, matrix.device())) {
    total = total +
            discarded_by_truncation(gather(matrix, left, right, meetings), scale, meetings.rank);
  }
  return total;
}

at::Tensor off_support(const at::Tensor& matrix, const Pattern& left, const Pattern& right) {
  at::Tensor rest = matrix.clone(at::MemoryFormat::Contiguous);
  for (const Meetings& meetings : meetings_of(left, right, matrix.device())) {
    by_block_pair(rest, left, right).index_put_(meetings.places(), rest.new_zeros({}));
  }
  return rest;
}

}  // namespace torchbutterfly
