#include "fuse/cpu/block.h"

#include <numeric>

namespace torchbutterfly::cpu {
namespace {

struct Buffer {
  bool is_shared;
  size_t last_use = 0;
  int64_t slots = 0, start = 0;
};

// Whether a step may write over that operand: it reads each number just before it writes there.
bool may_overwrite(const Step& step, const Operand& operand) {
  if (step.kind == Kind::linear || step.kind == Kind::attention) return false;
  return std::ranges::all_of(step.operands, [&](const Operand& other) {
    return other.step != operand.step || other.first == 0;
  });
}

}  // namespace

std::vector<int32_t> Block::slots_in_order() const {
  int64_t widest = 0;
  for (const Step& step : steps) widest = std::max(widest, step.width);
  std::vector<int32_t> slots(widest);
  std::iota(slots.begin(), slots.end(), 0);
  return slots;
}

Places::Places(const Block& block) : of_step(block.steps.size()) {
  const std::span<const Step> steps = block.steps;
  std::vector<size_t> last_use(steps.size());
  for (size_t index = 0; index < steps.size(); ++index) {
    last_use[index] = index;
    for (const Operand& operand : steps[index].operands) last_use[operand.step] = index;
  }

  const size_t attention = block.attention();
  std::vector<Buffer> buffers;
  buffers.reserve(steps.size());
  std::vector<size_t> buffer_of(steps.size());
  for (size_t index = 0; index < steps.size(); ++index) {
    const Step& step = steps[index];
    const bool is_shared = index <= attention && attention <= last_use[index];
    const auto is_free = [&](const Buffer& buffer) {
      return buffer.is_shared == is_shared && buffer.last_use < index;
    };
    size_t chosen = std::ranges::find_if(buffers, is_free) - buffers.begin();
    for (const Operand& operand : step.operands) {
      const Buffer& buffer = buffers[buffer_of[operand.step]];
      if (buffer.is_shared == is_shared && buffer.last_use == index &&
          may_overwrite(step, operand)) {
        chosen = buffer_of[operand.step];
      }
    }
    if (chosen == buffers.size()) buffers.push_back({is_shared});
    buffers[chosen].last_use = last_use[index];
    // A chain puts outputs that nobody wants in one more slot.
    buffers[chosen].slots = std::max(buffers[chosen].slots, step.width + 1);
    buffer_of[index] = chosen;
  }

  for (Buffer& buffer : buffers) {
    int64_t& total = buffer.is_shared ? shared_slots : own_slots;
    buffer.start = total;
    total += buffer.slots;
  }
  for (size_t index = 0; index < steps.size(); ++index) {
    of_step[index] = {buffers[buffer_of[index]].is_shared, buffers[buffer_of[index]].start};
  }
}

}  // namespace torchbutterfly::cpu
