#include "multiply/cpu/plan.h"

#include <algorithm>
#include <numeric>
#include <optional>

#include "multiply/cpu/tuning.h"
#include "support/thread_cache.h"

namespace torchbutterfly::cpu {
namespace {

using Indices = std::vector<int32_t>;

// A stage in terms of features, before slots are given out.
struct Wiring {
  size_t factor;
  int64_t blocks, b, c;
  Indices inputs, outputs;  // [blocks][c] and [blocks][b]
  Indices quartets;
};

Indices features_by_block(int64_t a, int64_t size, int64_t d, int64_t parts) {
  Indices features;
  features.reserve(a * size * d * parts);
  for (int64_t block = 0; block < a * d; ++block) {
    for (int64_t k = 0; k < size; ++k) {
      const int64_t feature = ((((block / d) * size) + k) * d) + (block % d);
      for (int64_t part = 0; part < parts; ++part) {
        features.push_back(static_cast<int32_t>((feature * parts) + part));
      }
    }
  }
  return features;
}

Wiring wire(Patterns chain, size_t factor, int64_t parts) {
  const auto [a, b, c, d] = chain[factor];
  return {factor,
          a * d,
          b * parts,
          c * parts,
          features_by_block(a, c, d, parts),
          features_by_block(a, b, d, parts),
          {}};
}

// The slot of each feature, with blocks of `size` features `pitch` slots apart.
Indices slots_of(const Indices& features, int64_t size, int64_t pitch) {
  Indices slots(features.size());
  for (int64_t i = 0; i < std::ssize(features); ++i) {
    slots[features[i]] = static_cast<int32_t>(((i / size) * pitch) + (i % size));
  }
  return slots;
}

// Two 2×2 factors as one stage, if their blocks close into butterflies of four: blocks A and B of
// the first give their upper outputs to block C of the second, and their lower outputs to D.
std::optional<Wiring> pair_up(const Wiring& first, const Wiring& second) {
  if (first.b != 2 || first.c != 2 || second.b != 2 || second.c != 2) return std::nullopt;
  if (!first.quartets.empty()) return std::nullopt;
  const Indices producer = slots_of(first.outputs, 2, 2);
  const Indices consumer = slots_of(second.inputs, 2, 2);
  Wiring pair{first.factor, first.blocks / 2, 4, 4, {}, {}, {}};
  for (int32_t c = 0; c < std::ssize(second.inputs); c += 2) {
    const int32_t a = producer[second.inputs[c]];
    const int32_t b = producer[second.inputs[c + 1]];
    if (a % 2 != b % 2) return std::nullopt;
    if (a % 2 == 1) continue;  // this is some quartet's D
    const int32_t d = consumer[first.outputs[a + 1]];
    if (d % 2 != 0 || consumer[first.outputs[b + 1]] != d + 1) return std::nullopt;
    for (const int32_t at : {a, a + 1, b, b + 1}) pair.inputs.push_back(first.inputs[at]);
    for (const int32_t at : {c, c + 1, d, d + 1}) pair.outputs.push_back(second.outputs[at]);
    for (const int32_t at : {a, b, c, d}) pair.quartets.push_back(at / 2);
  }
  return pair;
}

// An odd pitch spreads the scattered writes of a stage over all the sets of the cache.
int64_t pitch_for(int64_t size) { return size >= 8 ? size | 1 : size; }

Plan plan_on_rows(Patterns chain, int64_t parts) {
  Plan plan{};
  for (size_t factor = chain.size(); factor-- > 0;) {
    Wiring wiring = wire(chain, factor, parts);
    plan.slots = std::max(plan.slots, wiring.blocks * std::max(wiring.b, wiring.c));
    Indices sources;
    if (plan.stages.empty()) {
      plan.entry = slots_of(wiring.inputs, 1, 1);
    } else {
      for (int32_t& feature : wiring.inputs) feature = plan.exit[feature];
      if (!std::ranges::is_sorted(wiring.inputs)) sources = std::move(wiring.inputs);
    }
    plan.exit = slots_of(wiring.outputs, 1, 1);
    plan.stages.push_back(
        {factor, wiring.blocks, wiring.b, wiring.c, wiring.c, std::move(sources), {}});
  }
  return plan;
}

// The values between the two would otherwise be the chain's widest, and leave the cache.
void add_window(Patterns chain, std::vector<Stage>& stages) {
  for (size_t index = 0; index + 1 < stages.size(); ++index) {
    Stage& first = stages[index];
    const Stage& next = stages[index + 1];
    const Pattern& mixing = chain[next.factor];
    if (first.b <= kWindow || chain[first.factor].d != 1 || mixing.a != 1 || mixing.d != first.b ||
        next.is_pair()) {
      continue;
    }
    for (int32_t& slot : first.slots) slot %= static_cast<int32_t>(kWindow * next.pitch);
    first.fills_window = true;
    return;
  }
}

Plan make_plan(Patterns chain, Layout layout, int64_t parts) {
  if (layout == Layout::rows) return plan_on_rows(chain, parts);
  std::vector<Wiring> wirings;
  for (size_t factor = chain.size(); factor-- > 0;) {
    Wiring wiring = wire(chain, factor, parts);
    const bool may_pair = layout == Layout::paired_tiles && parts == 1 && !wirings.empty();
    if (auto pair = may_pair ? pair_up(wirings.back(), wiring) : std::nullopt) {
      wirings.back() = std::move(*pair);
    } else {
      wirings.push_back(std::move(wiring));
    }
  }

  const Wiring& last = wirings.back();
  Plan plan;
  plan.exit = slots_of(last.outputs, last.b, pitch_for(last.b));
  plan.slots = last.blocks * pitch_for(last.b);
  // Pairs inherit their slots, and features in order suit the tile's load and store best.
  if (!last.quartets.empty()) std::iota(plan.exit.begin(), plan.exit.end(), 0);
  plan.entry = plan.exit;  // built backwards: the slots that the following stage reads
  for (auto wiring = wirings.rbegin(); wiring != wirings.rend(); ++wiring) {
    const int64_t pitch = pitch_for(wiring->c);
    for (int32_t& feature : wiring->outputs) feature = plan.entry[feature];
    plan.entry = slots_of(wiring->inputs, wiring->c, pitch);
    if (!wiring->quartets.empty()) {
      for (int32_t& slot : plan.entry) slot = wiring->outputs[slot];
    }
    plan.slots = std::max(plan.slots, wiring->blocks * pitch);
    plan.stages.push_back({wiring->factor, wiring->blocks, wiring->b, wiring->c, pitch,
                           std::move(wiring->outputs), std::move(wiring->quartets)});
  }
  std::ranges::reverse(plan.stages);
  if (layout != Layout::tiles && parts == 1) add_window(chain, plan.stages);
  return plan;
}

}  // namespace

std::shared_ptr<const Plan> plan_for(Patterns chain, Layout layout, bool is_complex) {
  uint64_t hash = (2 * static_cast<uint64_t>(layout)) + (is_complex ? 1 : 0);
  for (const auto [a, b, c, d] : chain) hash = mixed(mixed(mixed(mixed(hash, a), b), c), d);
  const auto fits = [&](const Plan& plan) {
    return plan.layout == layout && plan.is_complex == is_complex &&
           std::ranges::equal(plan.chain, chain);
  };
  return cached<Plan>(hash, fits, [&] {
    Plan plan = make_plan(chain, layout, is_complex ? 2 : 1);
    plan.chain.assign(chain.begin(), chain.end());
    plan.layout = layout;
    plan.is_complex = is_complex;
    return plan;
  });
}

}  // namespace torchbutterfly::cpu
