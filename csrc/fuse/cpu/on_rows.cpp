#include "fuse/cpu/on_rows.h"

#include "fuse/cpu/attention.h"
#include "multiply/cpu/route.h"
#include "support/integers.h"

namespace torchbutterfly::cpu {
namespace {

// By way of one tile.
void attend_rows(const Block& block, const Step& step, std::span<const Rows, 3> operands,
                 const Rows& output) {
  const int64_t slot = 2 * block.kernels.tile.lanes;
  const std::vector<int32_t> in_order = block.slots_in_order();
  int64_t slots = step.width;
  for (const Rows& operand : operands) slots += operand.features;
  const Scratch<float> tile(slots * slot);
  std::array<const float*, 3> starts{};
  float* next = tile.data();
  for (size_t which = 0; which < 3; next += operands[which++].features * slot) {
    block.kernels.tile.load(operands[which], in_order.data(), nullptr, next);
    starts[which] = next;
  }
  const TileSpan span{0, output.count};
  const Scratch<KeyRange> ranges(output.count);
  const Sequences sequences{block.block_kernels, block.steps, step,   slot, 0,
                            block.length,        {&span, 1},  starts, next, 0,
                            ranges.data()};
  sequences.find_ranges(0, output.count);
  for (int64_t head = 0; head < step.attention.heads; ++head) sequences.attend(head, 0, 1);
  block.kernels.tile.store(next, in_order.data(), nullptr, output, false);
}

}  // namespace

bool suits_rows(const Block& block) {
  const int64_t rows = block.output.count;
  const int64_t lanes = block.kernels.tile.lanes;
  if (rows >= lanes) return false;
  int64_t saved = 0;
  for (const Step& step : block.steps) {
    if (step.kind != Kind::linear) continue;
    const Cost cost(*step.chain, lanes);
    saved += cost.in_a_tile(rows) - (rows * cost.per_row);
  }
  return saved > 0;
}

void run_on_rows(const Block& block) {
  const std::span<const Step> steps = block.steps;
  const int64_t count = block.output.count;
  const int64_t lanes = block.kernels.tile.lanes;
  // Whole vectors are read and written, from any feature on, so each value has one to spare.
  std::vector<int64_t> starts{0};
  for (const Step& step : steps)
    starts.push_back(starts.back() + round_up(step.width, lanes) + lanes);
  const int64_t stride = starts.back();
  const Scratch<float> values(count * stride);
  const auto rows_from = [&](int64_t first, int64_t features) {
    return Rows{values.data() + first, Storage::native, count, features, stride, 1};
  };

  for (size_t index = 0; index < steps.size(); ++index) {
    const Step& step = steps[index];
    const Rows output = rows_from(starts[index], step.width);
    std::array<Rows, 3> operands{};
    for (size_t which = 0; which < step.operands.size(); ++which) {
      const Operand& operand = step.operands[which];
      operands[which] = rows_from(starts[operand.step] + operand.first, step.reach(which));
    }
    for (int64_t row = 0; row < count; ++row) {
      float* first = values.data() + (row * stride);
      std::fill(first + starts[index] + step.width, first + starts[index + 1], 0.0F);
    }
    const auto row_of = [&](const Rows& rows, int64_t row) {
      return static_cast<float*>(rows.data) + (row * stride);
    };
    if (step.kind == Kind::input) {
      block.kernels.row.load(step.input, nullptr, nullptr, stride, row_of(output, 0));
    } else if (step.kind == Kind::linear) {
      forward(block.kernels, *step.chain, operands[0], step.bias, output);
    } else if (step.kind == Kind::attention) {
      attend_rows(block, step, operands, output);
    } else if (step.kind == Kind::norm || step.kind == Kind::affine) {
      for (int64_t row = 0; row < count; ++row) {
        block.block_kernels.normalize_row(step, row_of(operands[0], row), row_of(output, row));
      }
    } else {
      const Rows& last = operands[step.operands.size() - 1];
      for (int64_t row = 0; row < count; ++row) {
        block.block_kernels.map(step, {ceil_div(step.width, lanes), lanes},
                                row_of(operands[0], row), row_of(last, row), row_of(output, row));
      }
    }
  }
  block.kernels.row.store(values.data() + starts[steps.size() - 1], nullptr, stride, nullptr,
                          block.output);
}

}  // namespace torchbutterfly::cpu
