#include "fuse/cpu/first_tokens.h"

#include "fuse/cpu/on_tiles.h"
#include "support/memory.h"

namespace torchbutterfly::cpu {
namespace {

// Without those that the last one does not depend on.
std::vector<Step> needed_steps(std::vector<Step> steps) {
  std::vector<char> is_needed(steps.size());
  is_needed.back() = 1;
  for (size_t index = steps.size(); index-- > 0;) {
    if (is_needed[index] == 0) continue;
    for (const Operand& operand : steps[index].operands) is_needed[operand.step] = 1;
  }
  std::vector<Step> needed;
  std::vector<int64_t> places;
  for (size_t index = 0; index < steps.size(); ++index) {
    places.push_back(std::ssize(needed));
    if (is_needed[index] == 0) continue;
    for (Operand& operand : steps[index].operands) operand.step = places[operand.step];
    needed.push_back(std::move(steps[index]));
  }
  return needed;
}

}  // namespace

// Only an attention mixes tokens. So its result becomes one more input of the other steps.
void run_first_tokens(const Kernels<float>& kernels, const BlockKernels& block_kernels,
                      std::span<const Step> steps, int64_t length, const Rows& output) {
  std::vector<Step> rest(steps.begin(), steps.end());
  for (Step& step : rest) {
    step.input.count = output.count;
    step.input.row_stride *= length;
  }
  const auto attention = std::ranges::find(rest, Kind::attention, &Step::kind);
  const int64_t width = attention != rest.end() ? attention->width : 0;
  const Scratch<float> mixed(output.count * width);
  if (attention != rest.end()) {
    const Rows firsts{mixed.data(), Storage::native, output.count, width, width, 1};
    run_on_tiles({kernels, block_kernels, steps.first(attention - rest.begin() + 1), length, firsts,
                  /*is_for_first_tokens=*/true});
    attention->kind = Kind::input;
    attention->operands.clear();
    attention->input = firsts;
  }
  run_steps(kernels, block_kernels, needed_steps(std::move(rest)), 1, output);
}

}  // namespace torchbutterfly::cpu
