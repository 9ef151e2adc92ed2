// Chooses a route from the shapes, and shares the work among threads.
#include <algorithm>
#include <optional>

#include "multiply/cpu/fused.h"
#include "multiply/cpu/program.h"
#include "support/integers.h"
#include "support/parallel.h"

namespace torchbutterfly::cpu {
namespace {

// Work, in cycles, that repays handing it to another thread.
constexpr int64_t kCyclesPerTask = 12000;

// Rough cycle counts, for a core that starts two vector FMAs a cycle.
struct Cost {
  int64_t lanes;
  int64_t per_row = 0;     // one row by dot products
  int64_t per_vector = 0;  // `lanes` rows in a tile

  Cost(const Chain& chain, int64_t lanes) : lanes(lanes) {
    const int64_t parts = chain.is_complex ? 2 : 1;
    for (const Pattern& pattern : chain.patterns) {
      const int64_t outputs = pattern.rows() * parts;
      const int64_t c = pattern.c * parts;
      per_row += outputs * (c < lanes ? c + 1 : (ceil_div(c, lanes) * 2 / 3) + 3);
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

template <class T>
struct Call {
  const Kernels<T>& kernels;
  const T* bias;
  int64_t team;  // threads that share each stage

  // Runs apply(stage, part, input, output) down the chain. Returns the buffer with the result.
  template <class Apply>
  T* run_stages(const Program<T>& program, T* input, T* output, const Apply& apply) const {
    for (size_t stage = 0; stage < program.plan().stages.size(); ++stage) {
      const Part whole = program.whole(stage);
      const auto share = [&](int64_t index) {
        const Part part = share_of(whole.block_end, whole.output_end, index, team);
        apply(stage, part, input, output);
      };
      team == 1 ? share(0) : run_tasks(team, share);
      std::swap(input, output);
    }
    return input;
  }

  void run_rows(const Program<T>& program, const Rows& input, const Rows& output) const {
    // An odd count of cache lines, so that the rows fall in different sets.
    const int64_t stride = round_up(program.plan().slots, 32) + 16;
    const Scratch<T> scratch(2 * input.count * stride);
    for (int64_t row = 0; row < input.count; ++row) {
      for (const int32_t slot : program.unfed()) scratch.data()[(row * stride) + slot] = 0;
    }
    kernels.row.load(input, program.entry(), stride, scratch.data());
    const T* result =
        run_stages(program, scratch.data(), scratch.data() + (input.count * stride),
                   [&](size_t stage, const Part& part, const T* from, T* to) {
                     kernels.row.apply(program.pass(stage), part, input.count, stride, from, to);
                   });
    kernels.row.store(result, program.exit(), stride, bias, output);
  }

  void run_tiles(const Program<T>& program, int64_t panel_tiles, const Rows& input,
                 const Rows& output) const {
    const int64_t width = 2 * kernels.tile.lanes;
    const int64_t stride = program.plan().slots * width;
    const int64_t tiles = ceil_div(input.count, width);
    const int64_t panels = ceil_div(tiles, panel_tiles);
    const int64_t buffer = ceil_div(tiles, panels) * stride;
    const Scratch<T> scratch(2 * buffer);
    for (int64_t panel = 0; panel < panels; ++panel) {
      const Share share(tiles, panel, panels);
      const int64_t first = share.begin * width;
      const int64_t rows = std::min(share.size() * width, input.count - first);
      program.load_tiles(kernels, slice_rows<T>(input, first, rows), scratch.data(), stride);
      const T* result =
          run_stages(program, scratch.data(), scratch.data() + buffer,
                     [&](size_t stage, const Part& part, const T* from, T* to) {
                       program.apply_to_tiles(kernels, stage, part, rows, from, stride, to, stride);
                     });
      program.store_tiles(kernels, result, stride, bias, slice_rows<T>(output, first, rows));
    }
  }
};

// One tile at a time keeps activations in L1 and L2. More pay when the weights outgrow L2 and are
// the larger stream.
template <class T>
int64_t panel_tiles_for(const Chain& chain, const Plan& plan, int64_t lanes) {
  if (const char* e = getenv("TB_P")) return atoi(e);
  const int64_t weights = num_params(chain.patterns) * (chain.is_complex ? 4 : 1);
  const int64_t activations = 2 * plan.slots * 2 * lanes;
  const bool outgrown = weights * int64_t{sizeof(T)} > l2_cache_bytes();
  return outgrown && weights > 8 * activations ? kPanelTiles : 1;
}

}  // namespace

template <class T>
void forward(const Kernels<T>& kernels, const Chain& chain, const Rows& input, const void* bias,
             const Rows& output) {
  const int64_t lanes = kernels.tile.lanes;
  const int64_t rows = input.count;
  const size_t depth = chain.patterns.size();
  const Cost cost(chain, lanes);

  // Threads take rows of their own if each gets a full tile. Otherwise they share every stage, so
  // that each reads only its part of the weights, unless the stages are too short for that.
  const int64_t threads = thread_count();
  const int64_t tasks = cost.of(std::min(rows, 2 * lanes * threads)) / kCyclesPerTask;
  const int64_t by_rows = std::clamp<int64_t>(std::min(tasks, ceil_div(rows, lanes)), 1, threads);
  const int64_t by_stage = std::clamp<int64_t>(tasks / static_cast<int64_t>(depth), 1, threads);
  const bool as_team = rows < 2 * lanes * threads && by_stage >= by_rows;
  const int64_t workers = as_team ? 1 : by_rows;

  bool any_loose = false;
  bool any_tiled = false;
  for (int64_t worker = 0; worker < workers; ++worker) {
    const int64_t count = Share(rows, worker, workers).size();
    any_loose |= cost.loose_rows(count) > 0;
    any_tiled |= cost.loose_rows(count) < count;
  }
  const Weights<T> weights(kernels, chain, Direction::forward,
                           any_tiled ? Layout::paired_tiles : Layout::rows, depth);
  std::optional<Program<T>> tiled;
  std::optional<Program<T>> loose;
  if (any_tiled) tiled.emplace(chain, weights, Direction::forward, Layout::paired_tiles);
  if (any_loose) loose.emplace(chain, weights, Direction::forward, Layout::rows);

  const bool widen_bias = bias != nullptr && chain.storage != Storage::native;
  const Scratch<T> wide_bias(widen_bias ? output.features : 0);
  if (widen_bias) kernels.pack.widen(bias, chain.storage, 0, output.features, wide_bias.data());
  const Call<T> call{kernels, widen_bias ? wide_bias.data() : static_cast<const T*>(bias),
                     as_team ? by_stage : 1};

  run_tasks(workers, [&](int64_t worker) {
    const Share share(rows, worker, workers);
    const int64_t last = cost.loose_rows(share.size());
    const int64_t bulk = share.size() - last;
    if (tiled && bulk > 0) {
      const int64_t panel = as_team ? threads : panel_tiles_for<T>(chain, tiled->plan(), lanes);
      call.run_tiles(*tiled, panel, slice_rows<T>(input, share.begin, bulk),
                     slice_rows<T>(output, share.begin, bulk));
    }
    if (loose && last > 0) {
      call.run_rows(*loose, slice_rows<T>(input, share.end - last, last),
                    slice_rows<T>(output, share.end - last, last));
    }
  });
}

template void forward(const Kernels<float>&, const Chain&, const Rows&, const void*, const Rows&);
template void forward(const Kernels<double>&, const Chain&, const Rows&, const void*, const Rows&);

}  // namespace torchbutterfly::cpu
