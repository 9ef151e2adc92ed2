#include "fuse/cpu/steps.h"

#include "fuse/cpu/on_rows.h"
#include "fuse/cpu/on_tiles.h"
#include "support/require.h"

namespace torchbutterfly::cpu {

int64_t Step::reach(size_t operand) const {
  if (kind == Kind::linear) {
    return chain->cols.empty() ? chain->patterns.back().cols() : std::ssize(chain->cols);
  }
  if (kind != Kind::attention) return width;
  const int64_t head = operand < 2 ? attention.key_width : width / attention.heads;
  return ((attention.heads - 1) * operands[operand].head_stride) + head;
}

void check_steps(std::span<const Step> steps) {
  require(!steps.empty(), "there must be at least one step");
  require(std::ranges::count(steps, Kind::attention, &Step::kind) <= 1,
          "the steps may have only one attention");
  for (int64_t index = 0; index < std::ssize(steps); ++index) {
    const Step& step = steps[index];
    if (step.kind == Kind::attention) {
      const Attention& attention = step.attention;
      require(attention.heads > 0 && attention.key_width > 0 && step.width % attention.heads == 0,
              "step ", index, " must have whole heads, of at least one feature");
    }
    for (size_t which = 0; which < step.operands.size(); ++which) {
      const Operand& operand = step.operands[which];
      require(
          operand.step < index && operand.first + step.reach(which) <= steps[operand.step].width,
          "step ", index, " reads features that no earlier step has made");
    }
  }
}

void run_steps(const Kernels<float>& kernels, const BlockKernels& block_kernels,
               std::span<const Step> steps, int64_t length, const Rows& output) {
  const Block block{kernels, block_kernels, steps, length, output};
  suits_rows(block) ? run_on_rows(block) : run_on_tiles(block);
}

}  // namespace torchbutterfly::cpu
