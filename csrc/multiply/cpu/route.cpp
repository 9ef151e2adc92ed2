#include "multiply/cpu/route.h"

#include "multiply/cpu/program.h"

namespace torchbutterfly::cpu {
namespace {

// One tile at a time keeps activations in L1 and L2. More pay once the weights come from memory, or
// are widened for each panel.
int64_t panel_tiles_for(const Chain& chain, int64_t number_bytes, bool widens_ahead) {
  if (chain.is_quantized()) return 1;  // they are applied a whole tile at a time
  const int64_t bytes = num_params(chain.patterns) * (chain.is_complex ? 2 : 1) * number_bytes;
  const bool is_slow = bytes > thresholds().cached_weight_bytes ||
                       (record_of(chain.factors[0].storage).is_widened && !widens_ahead);
  return is_slow ? thresholds().forward_panel_tiles : 1;
}

// Threads that share a stage each read fewer weights, but must fetch each other's outputs.
bool repays_exchange(const Chain& chain, int64_t number_bytes) {
  const int64_t weights = num_params(chain.patterns);
  int64_t outputs = 0;
  for (const Pattern& pattern : chain.patterns) outputs += pattern.rows();
  return weights >= outputs * thresholds().weights_per_exchanged_output ||
         weights * number_bytes > thresholds().weight_bytes_of_one_core;
}

// Widening 16-bit weights by pieces takes panels of several tiles, which crowd the cache. Once the
// activations far outnumber the weights, one copy of those is cheaper.
bool repays_widening(const Chain& chain, int64_t rows) {
  if (chain.is_quantized()) return false;  // the few floats beside them stay in L1 by pieces
  int64_t features = chain.patterns.back().cols();
  for (const Pattern& pattern : chain.patterns) {
    if (pattern.b == 2 && pattern.c == 2) return true;  // their kernels take no pieces
    features += pattern.rows();
  }
  return rows >= ceil_div(thresholds().activations_per_widened_weight * num_params(chain.patterns),
                          features);
}

}  // namespace

Cost::Cost(const Chain& chain, int64_t lanes) : lanes(lanes) {
  const int64_t parts = chain.is_complex ? 2 : 1;
  for (size_t factor = 0; factor < chain.factors.size(); ++factor) {
    const Pattern& pattern = chain.patterns[factor];
    const Cycles cycles = record_of(chain.factors[factor].storage)
                              .cycles(pattern.rows() * parts, pattern.c * parts, lanes);
    per_row += cycles.per_row;
    per_vector += cycles.per_vector;
    per_quarter += cycles.per_quarter;
  }
  const int64_t edge = (chain.patterns.front().rows() + chain.patterns.back().cols()) * parts;
  per_row += edge;
  per_vector += 2 * edge;
}

int64_t Cost::loose_rows(int64_t rows) const {
  return (rows % lanes) * per_row < in_a_tile(rows % lanes) ? rows % lanes : 0;
}

int64_t Cost::of(int64_t rows) const {
  const int64_t loose = loose_rows(rows);
  return (loose * per_row) + (ceil_div(rows - loose, lanes) * per_vector);
}

Route::Route(const Chain& chain, const Workload& workload)
    : workload_(workload), cost_(chain, workload.lanes) {
  const auto [rows, threads, lanes, number_bytes, saves] = workload;
  const int64_t width = 2 * lanes;
  // Threads take rows of their own if each gets a full tile. Otherwise they share every stage, so
  // that each reads only its part of the weights, unless the stages are too short for that.
  const int64_t tasks =
      cost_.of(std::min(rows, 8 * width * threads)) / thresholds().cycles_per_task;
  const int64_t by_rows = std::clamp<int64_t>(std::min(tasks, ceil_div(rows, lanes)), 1, threads);
  const int64_t by_stage = std::clamp<int64_t>(tasks / std::ssize(chain.patterns), 1, threads);
  const bool as_team =
      rows < width * threads &&
      (by_stage > by_rows || (by_stage == by_rows && repays_exchange(chain, number_bytes)));
  workers = as_team ? 1 : by_rows;
  team = as_team ? by_stage : 1;
  for (int64_t worker = 0; worker < workers; ++worker) {
    const Lot lot = lot_of(worker);
    has_tiles |= lot.tiled > 0;
    has_loose_rows |= lot.loose > 0;
  }
  widens_ahead = repays_widening(chain, rows);
  panel_rows = width * (as_team ? threads : panel_tiles_for(chain, number_bytes, widens_ahead));
}

Lot Route::lot_of(int64_t worker) const {
  const int64_t step = workload_.saves ? 2 * workload_.lanes : 1;
  const Share share = share_of_rows(workload_.rows, step, worker, workers);
  const int64_t loose = workload_.saves ? 0 : cost_.loose_rows(share.size());
  return {share.begin, share.size() - loose, loose};
}

}  // namespace torchbutterfly::cpu
