#include "factorize/orthonormalize.h"

#include <ATen/ops/linalg_qr.h>

#include "factorize/cpu/blockwise.h"

namespace torchbutterfly {

void orthonormalize(const at::Tensor& left, const at::Tensor& right, Side side) {
  constexpr int64_t kMaxThinRank = 8;
  if (!left.is_cpu()) {  // a GPU takes a batch of QR decompositions one by one
    const at::Tensor left_copy = left.cpu();
    const at::Tensor right_copy = right.cpu();
    orthonormalize(left_copy, right_copy, side);
    left.copy_(left_copy);
    right.copy_(right_copy);
    return;
  }
  const at::Tensor u = left_blocks(left, pattern_of(left), pattern_of(right));
  const at::Tensor v = right_blocks(right, pattern_of(left), pattern_of(right));
  // The mirror image takes plain transposes, for complex values too: (U·V)ᵀ = Vᵀ·Uᵀ.
  const at::Tensor kept = side == Side::left ? u : v.mT();
  const at::Tensor other = side == Side::left ? v : u.mT();
  if (kept.size(5) <= kMaxThinRank) {
    cpu::move_triangles(precision_of(kept), raw_blocks(kept), raw_blocks(other));
    return;
  }
  const auto [q, r] = at::linalg_qr(kept);
  kept.copy_(q);
  other.copy_(r.matmul(other));
}

}  // namespace torchbutterfly
