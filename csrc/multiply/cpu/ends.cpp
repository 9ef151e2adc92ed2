#include "multiply/cpu/ends.h"

#include <algorithm>
#include <cstring>

#include "support/require.h"
#include "support/thread_cache.h"

namespace torchbutterfly::cpu {
namespace {

// Features whose index is -1 get slots from `end` on, which then moves past them: one slot each, or
// one for all.
std::vector<int32_t> mapped_slots(const std::vector<int32_t>& slots, Map map, int64_t parts,
                                  bool one_each, int64_t& end) {
  if (map.empty()) return slots;
  std::vector<int32_t> result(map.size() * parts);
  const int64_t first = end;
  for (int64_t part = 0; part < parts; ++part) {
    for (size_t i = 0; i < map.size(); ++i) {
      if (map[i] < 0) end = one_each ? end + 1 : first + 1;
      result[(i * parts) + part] =
          map[i] < 0 ? static_cast<int32_t>(end - 1) : slots[(map[i] * parts) + part];
    }
  }
  return result;
}

bool counts_up(const std::vector<int32_t>& slots) {
  int32_t expected = 0;
  return std::ranges::all_of(slots, [&](int32_t slot) { return slot == expected++; });
}

// For each of that many slots, the feature that it holds.
std::vector<int32_t> inverted(const std::vector<int32_t>& slots, int64_t count, int32_t absent) {
  std::vector<int32_t> features(count, absent);
  for (int32_t feature = 0; feature < std::ssize(slots); ++feature) {
    if (slots[feature] < count) features[slots[feature]] = feature;
  }
  return features;
}

void add_inverses(Ends& ends) {
  const Plan& plan = *ends.plan;
  const auto outputs = static_cast<int32_t>(ends.exit.size());
  ends.sources = inverted(ends.entry, std::ranges::max(plan.entry) + 1, -1);
  const std::vector<int32_t> features = inverted(ends.exit, plan.slots, outputs);
  for (const int32_t slot : plan.stages.back().slots) ends.targets.push_back(features[slot]);
  ends.outlets = ends.exit;
  for (int32_t feature = 0; feature < outputs; ++feature) {
    if (ends.exit[feature] < plan.slots) continue;
    ends.constants.push_back(feature);
    ends.outlets[feature] = -1;
  }
}

Ends make_ends(const std::shared_ptr<const Plan>& plan, Map inputs, Map outputs, bool is_adjoint) {
  const int64_t parts = plan->is_complex ? 2 : 1;
  check_map(outputs, plan->chain.front().rows(), is_adjoint ? "cols" : "rows");
  check_map(inputs, plan->chain.back().cols(), is_adjoint ? "rows" : "cols");
  Ends ends;
  ends.plan = plan;
  ends.inputs.assign(inputs.begin(), inputs.end());
  ends.outputs.assign(outputs.begin(), outputs.end());
  ends.slots = plan->slots;
  // The adjoint keeps what it does not use apart, because the bias's gradient needs it.
  ends.entry = mapped_slots(plan->entry, inputs, parts, is_adjoint, ends.slots);
  ends.entry_slots = ends.slots > plan->slots ? ends.slots : plan->stages.front().input_slots();
  ends.zero_slot = ends.slots;
  ends.exit = mapped_slots(plan->exit, outputs, parts, false, ends.slots);
  std::vector<char> fed(ends.slots);
  for (const int32_t slot : ends.entry) fed[slot] = 1;
  for (const int32_t slot : plan->entry) {
    if (fed[slot] == 0) ends.unfed.push_back(slot);
  }
  ends.enters_in_order = counts_up(ends.entry);
  ends.exits_in_order = counts_up(ends.exit);
  if (plan->layout == Layout::windows || plan->layout == Layout::paired_tiles) add_inverses(ends);
  return ends;
}

bool is_same(const std::vector<int64_t>& kept, Map map) {
  return kept.size() == map.size() &&
         (map.empty() || std::memcmp(kept.data(), map.data(), map.size_bytes()) == 0);
}

}  // namespace

void check_map(Map map, int64_t size, const char* name) {
  std::vector<char> seen(map.empty() ? 0 : size);
  for (const int64_t index : map) {
    if (index == -1) continue;
    require(index >= 0 && index < size, name, " holds the index ", index,
            ", which is out of range: indices run from 0 to ", size - 1,
            ", and -1 stands for zeros");
    require(seen[index] == 0, name, " repeats the index ", index, ": each may appear only once");
    seen[index] = 1;
  }
}

std::shared_ptr<const Ends> ends_for(std::shared_ptr<const Plan> plan, Map rows, Map cols,
                                     bool is_adjoint) {
  const Map inputs = is_adjoint ? rows : cols;
  const Map outputs = is_adjoint ? cols : rows;
  const auto address = [](const void* data) { return reinterpret_cast<uintptr_t>(data); };
  const uint64_t hash =
      mixed(mixed(address(plan.get()), address(rows.data())), address(cols.data()));
  return cached<Ends>((2 * hash) + (is_adjoint ? 1 : 0),
                      [&](const Ends& ends) {
                        return ends.plan == plan && is_same(ends.inputs, inputs) &&
                               is_same(ends.outputs, outputs);
                      },
                      [&] { return make_ends(plan, inputs, outputs, is_adjoint); });
}

}  // namespace torchbutterfly::cpu
