// Chooses a route from the shapes, and shares the work among threads.
#include <algorithm>
#include <atomic>
#include <memory>
#include <optional>

#include "multiply/cpu/fused.h"
#include "multiply/cpu/merged.h"
#include "multiply/cpu/program.h"
#include "support/integers.h"
#include "support/team.h"

namespace torchbutterfly::cpu {
namespace {

// Rough cycle counts, for a core that starts two vector FMAs a cycle.
struct Cost {
  int64_t lanes;
  int64_t per_row = 0;     // one row by dot products
  int64_t per_vector = 0;  // `lanes` rows in a tile

  Cost(const Chain& chain, int64_t lanes) : lanes(lanes) {
    const int64_t parts = chain.is_complex ? 2 : 1;
    for (size_t factor = 0; factor < chain.factors.size(); ++factor) {
      const int64_t outputs = chain.patterns[factor].rows() * parts;
      const int64_t c = chain.patterns[factor].c * parts;
      if (chain.factors[factor].storage == Storage::int8) {
        per_row += outputs * ((ceil_div(c, 4 * lanes) * 5 / 4) + 4);
        per_vector += outputs * (c + 12) / 5;
        continue;
      }
      per_row += outputs * (c < lanes ? c : (ceil_div(c, lanes) * 2 / 3) + 3);
      per_vector += outputs * (c + 2) / 2;
    }
    const int64_t edge = (chain.patterns.front().rows() + chain.patterns.back().cols()) * parts;
    per_row += edge;
    per_vector += 2 * edge;
  }

  // The rows past the last whole vector, if they are cheaper one by one.
  int64_t loose_rows(int64_t rows) const {
    return (rows % lanes) * per_row < per_vector ? rows % lanes : 0;
  }

  int64_t of(int64_t rows) const {
    const int64_t loose = loose_rows(rows);
    return (loose * per_row) + (ceil_div(rows - loose, lanes) * per_vector);
  }
};

// One worker's rows, cut into panels of tiles and a few loose rows. A worker that has finished its
// own panels takes those of the others, because cores rarely run at the same speed.
struct alignas(64) Queue {
  int64_t first = 0, tiled = 0, loose = 0, panels = 0;
  std::atomic<int64_t> next = 0;
};

template <class T>
struct Call {
  const Kernels<T>& kernels;
  const Rows& input;
  const Rows& output;
  const T* bias;
  int64_t team;  // threads that share each stage
  T* saved;

  // Calls apply(part) for each of the team's shares of a stage.
  template <class Apply>
  void run_stage(Member& member, const Program<T>& program, size_t stage,
                 const Apply& apply) const {
    const Part whole = program.whole(stage);
    member.step([&](int64_t index) {
      apply(team == 1 ? whole : share_of(whole.block_end, whole.output_end, index, team));
    });
  }

  // Calls move(first, count) for `parts` shares of the features, in whole cache lines.
  template <class Move>
  void share_features(Member& member, int64_t features, int64_t parts, const Move& move) const {
    const int64_t width = 2 * kernels.tile.lanes;
    member.step([&](int64_t index) {
      if (index >= parts) return;
      const Share share = share_of_rows(features, width, index, parts);
      if (share.size() > 0) move(share.begin, share.size());
    });
  }

  void run_rows(const Program<T>& program, int64_t first, int64_t rows) const {
    // An odd count of cache lines, so that the rows fall in different sets.
    const int64_t stride = round_up(program.ends().slots, 32) + 16;
    const size_t depth = program.plan().stages.size();
    const Scratch<T> scratch(2 * rows * stride);
    const auto input_of = [&](size_t stage) {
      return scratch.data() + (stage % 2 * rows * stride);
    };
    program.load_rows(kernels, slice_rows<T>(input, first, rows), input_of(0), stride);
    Member::run_team(team, [&](Member& member) {
      for (size_t stage = 0; stage < depth; ++stage) {
        run_stage(member, program, stage, [&](const Part& part) {
          program.apply_to_rows(kernels, stage, part, rows, stride, input_of(stage),
                                input_of(stage + 1));
        });
      }
    });
    program.store_rows(kernels, input_of(depth), stride, bias, slice_rows<T>(output, first, rows));
  }

  // Runs the chain on tiles that start in `from`. Returns the buffer with the result.
  T* run_stages(Member& member, const Program<T>& program, int64_t rows, int64_t stride, T* from,
                T* to) const {
    for (size_t stage = 0; stage < program.plan().stages.size(); ++stage) {
      T* const target = program.plan().stages[stage].is_pair() ? from : to;
      run_stage(member, program, stage, [&](const Part& part) {
        program.apply_to_tiles(kernels, stage, part, rows, from, stride, target, stride);
      });
      if (target == to) std::swap(from, to);
    }
    return from;
  }

  // The same, by way of the saved values of the rows from `first` on.
  T* run_saving(Member& member, const Program<T>& program, int64_t first, int64_t rows,
                int64_t stride, T* from, T* result) const {
    const size_t depth = program.plan().stages.size();
    const int64_t width = 2 * kernels.tile.lanes;
    const int64_t slots = program.saved_offset(depth);
    for (size_t stage = 0; stage < depth; ++stage) {
      const bool is_last = stage + 1 == depth;
      T* const to =
          is_last ? result : saved + (first * slots) + (program.saved_offset(stage + 1) * width);
      run_stage(member, program, stage, [&](const Part& part) {
        program.apply_to_tiles(kernels, stage, part, rows, from, stage > 0 ? slots * width : stride,
                               to, is_last ? stride : slots * width);
      });
      from = to;
    }
    return result;
  }

  void run_panel(const Program<T>& program, int64_t first, int64_t rows) const {
    const int64_t width = 2 * kernels.tile.lanes;
    const int64_t stride = program.ends().slots * width;
    const int64_t tiles = ceil_div(rows, width);
    const Scratch<T> scratch(2 * tiles * stride);
    T* const from = scratch.data();
    T* const to = from + (tiles * stride);
    const Rows source = slice_rows<T>(input, first, rows);
    const Rows target = slice_rows<T>(output, first, rows);
    const int64_t loaders =
        program.ends().inputs.empty() ? team : 1;         // a map's spare slots are shared
    program.clear_zero_slot(from, tiles, stride, width);  // no stage writes it
    program.clear_zero_slot(to, tiles, stride, width);
    Member::run_team(team, [&](Member& member) {
      share_features(member, input.features, loaders, [&](int64_t feature, int64_t count) {
        program.load_tiles(kernels, slice_features<T>(source, feature, count), feature, from,
                           stride);
      });
      T* result = saved == nullptr ? run_stages(member, program, rows, stride, from, to)
                                   : run_saving(member, program, first, rows, stride, from, to);
      share_features(member, output.features, team, [&](int64_t feature, int64_t count) {
        program.store_tiles(kernels, result, stride, feature, bias,
                            slice_features<T>(target, feature, count), outgrows_caches<T>(output));
      });
    });
  }

  void drain(const Program<T>& program, Queue& queue) const {
    const int64_t width = 2 * kernels.tile.lanes;
    for (int64_t panel = queue.next++; panel < queue.panels; panel = queue.next++) {
      const Share tiles(ceil_div(queue.tiled, width), panel, queue.panels);
      const int64_t first = tiles.begin * width;
      run_panel(program, queue.first + first, std::min(tiles.size() * width, queue.tiled - first));
    }
  }
};

// One tile at a time keeps activations in L1 and L2. More pay once the weights come from memory, or
// are widened for each panel.
template <class T>
int64_t panel_tiles_for(const Chain& chain, const Weights<T>& weights) {
  if (chain.gains != nullptr) return 1;  // 8-bit weights are applied a whole tile at a time
  const int64_t bytes = num_params(chain.patterns) * (chain.is_complex ? 2 : 1) * sizeof(T);
  const bool is_slow =
      bytes > thresholds().cached_weight_bytes || weights[0].storage != Storage::native;
  return is_slow ? thresholds().forward_panel_tiles : 1;
}

// Threads that share a stage each read fewer weights, but must fetch each other's outputs.
template <class T>
bool repays_exchange(const Chain& chain) {
  const int64_t weights = num_params(chain.patterns);
  int64_t outputs = 0;
  for (const Pattern& pattern : chain.patterns) outputs += pattern.rows();
  return weights >= outputs * thresholds().weights_per_exchanged_output ||
         weights * int64_t{sizeof(T)} > thresholds().weight_bytes_of_one_core;
}

// Widening 16-bit weights by pieces takes panels of several tiles, which crowd the cache. Once the
// activations far outnumber the weights, one copy of those is cheaper.
bool derives_ahead(const Chain& chain, int64_t rows, bool any_tiled) {
  if (chain.gains != nullptr) return any_tiled;
  int64_t features = chain.patterns.back().cols();
  for (const Pattern& pattern : chain.patterns) {
    if (pattern.b == 2 && pattern.c == 2) return true;  // their kernels take no pieces
    features += pattern.rows();
  }
  return rows >= ceil_div(thresholds().activations_per_widened_weight * num_params(chain.patterns),
                          features);
}

}  // namespace

template <class T>
void forward(const Kernels<T>& kernels, const Chain& chain, const Rows& input, const void* bias,
             const Rows& output, T* saved) {
  // Real pairs have a kernel of their own, which needs no merged copy.
  if (chain.is_complex && saved == nullptr && Merged<T>::suits(chain, input.count)) {
    const Merged<T> merged(chain);
    return forward(kernels, merged.chain(), input, bias, output);
  }
  const int64_t lanes = kernels.tile.lanes;
  const int64_t width = 2 * lanes;
  const int64_t rows = input.count;
  const size_t depth = chain.patterns.size();
  const Cost cost(chain, lanes);

  // Threads take rows of their own if each gets a full tile. Otherwise they share every stage, so
  // that each reads only its part of the weights, unless the stages are too short for that.
  const int64_t threads = thread_count();
  const int64_t tasks = cost.of(std::min(rows, 8 * width * threads)) / thresholds().cycles_per_task;
  const int64_t by_rows = std::clamp<int64_t>(std::min(tasks, ceil_div(rows, lanes)), 1, threads);
  const int64_t by_stage = std::clamp<int64_t>(tasks / static_cast<int64_t>(depth), 1, threads);
  const bool as_team = rows < width * threads &&
                       (by_stage > by_rows || (by_stage == by_rows && repays_exchange<T>(chain)));
  const int64_t workers = as_team ? 1 : by_rows;

  const Scratch<Queue> room(workers);
  const std::span<Queue> queues(room.data(), workers);
  std::ranges::uninitialized_value_construct(queues);
  for (int64_t worker = 0; worker < workers; ++worker) {
    const Share share = share_of_rows(rows, saved != nullptr ? width : 1, worker, workers);
    Queue& queue = queues[worker];
    queue.first = share.begin;
    queue.loose = saved != nullptr ? 0 : cost.loose_rows(share.size());
    queue.tiled = share.size() - queue.loose;
  }
  const bool any_tiled = std::ranges::any_of(queues, &Queue::tiled);
  const Weights<T> weights(kernels, chain, Direction::forward,
                           derives_ahead(chain, rows, any_tiled), depth);
  const int64_t panel_rows = width * (as_team ? threads : panel_tiles_for<T>(chain, weights));
  for (Queue& queue : queues) queue.panels = ceil_div(queue.tiled, panel_rows);
  const bool may_pair = saved == nullptr && chain.gains == nullptr;
  std::optional<Program<T>> tiled;
  std::optional<Program<T>> loose;
  if (any_tiled)
    tiled.emplace(chain, weights, Direction::forward,
                  may_pair ? Layout::paired_tiles : Layout::tiles);
  if (std::ranges::any_of(queues, &Queue::loose)) {
    loose.emplace(chain, weights, Direction::forward, Layout::rows);
  }

  const bool widen_bias = bias != nullptr && output.storage != Storage::native;
  const Scratch<T> wide_bias(widen_bias ? output.features : 0);
  if (widen_bias) kernels.pack.widen(bias, output.storage, 0, output.features, wide_bias.data());
  const Call<T> call{kernels,
                     input,
                     output,
                     widen_bias ? wide_bias.data() : static_cast<const T*>(bias),
                     as_team ? by_stage : 1,
                     saved};

  const auto work = [&](int64_t worker) {
    const Queue& own = queues[worker];
    if (loose && own.loose > 0) call.run_rows(*loose, own.first + own.tiled, own.loose);
    for (int64_t turn = 0; tiled && turn < workers; ++turn) {
      call.drain(*tiled, queues[(worker + turn) % workers]);
    }
  };
  run_tasks(workers, std::cref(work));
}

template void forward(const Kernels<float>&, const Chain&, const Rows&, const void*, const Rows&,
                      float*);
template void forward(const Kernels<double>&, const Chain&, const Rows&, const void*, const Rows&,
                      double*);

}  // namespace torchbutterfly::cpu
