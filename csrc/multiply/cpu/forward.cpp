// Runs a product along its route.
#include <algorithm>
#include <optional>

#include "multiply/cpu/fused.h"
#include "multiply/cpu/merged.h"
#include "multiply/cpu/route.h"
#include "multiply/cpu/stages.h"
#include "support/integers.h"
#include "support/team.h"

namespace torchbutterfly::cpu {
namespace {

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

  // Runs the chain on tiles that start in `from`, by way of the saved values of the rows from
  // `first` on.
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

  void run_panel(const Program<T>& program, RowSums<T>& own_sums, int64_t first,
                 int64_t rows) const {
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
      share_features(member, input.features, width, loaders, [&](int64_t feature, int64_t count) {
        program.load_tiles(kernels, slice_features<T>(source, feature, count), feature, from,
                           stride);
      });
      const Scratch<T> room(team > 1 ? RowSums<T>::size_for(program) : 0);
      RowSums<T> member_sums{room.data()};
      const Stages<T> stages(kernels, program, member, team > 1 ? member_sums : own_sums, rows,
                             {from, stride}, to);
      T* result = saved == nullptr ? stages.between_ends()
                                   : run_saving(member, program, first, rows, stride, from, to);
      share_features(member, output.features, width, team, [&](int64_t feature, int64_t count) {
        program.store_tiles(kernels, result, stride, feature, bias,
                            slice_features<T>(target, feature, count), outgrows_caches<T>(output));
      });
    });
  }

  // One of `panels` even parts of a lot's tiles.
  void run_panel_of(const Program<T>& program, RowSums<T>& sums, const Lot& lot, int64_t panel,
                    int64_t panels) const {
    const int64_t width = 2 * kernels.tile.lanes;
    const Share tiles(ceil_div(lot.tiled, width), panel, panels);
    const int64_t first = tiles.begin * width;
    run_panel(program, sums, lot.first + first, std::min(tiles.size() * width, lot.tiled - first));
  }
};

}  // namespace

template <class T>
void forward(const Kernels<T>& kernels, const Chain& chain, const Rows& input, const void* bias,
             const Rows& output, T* saved) {
  // Real pairs have a kernel of their own, which needs no merged copy.
  if (chain.is_complex && saved == nullptr && Merged<T>::suits(chain, input.count)) {
    const Merged<T> merged(chain);
    return forward(kernels, merged.chain(), input, bias, output);
  }
  const Route route(chain,
                    {input.count, thread_count(), kernels.tile.lanes, sizeof(T), saved != nullptr});
  const int64_t workers = route.workers;
  const Scratch<Lot> room(workers);
  Lot* const lots = room.data();
  for (int64_t worker = 0; worker < workers; ++worker) lots[worker] = route.lot_of(worker);
  const Weights<T> weights(kernels, chain, Direction::forward, route.widens_ahead,
                           chain.patterns.size());
  std::optional<Program<T>> tiled;
  std::optional<Program<T>> loose;
  if (route.has_tiles) {
    tiled.emplace(chain, weights, Direction::forward,
                  saved == nullptr ? layout_for(chain) : Layout::tiles);
  }
  if (route.has_loose_rows) loose.emplace(chain, weights, Direction::forward, Layout::rows);

  const bool widen_bias = bias != nullptr && output.storage != Storage::native;
  const Scratch<T> wide_bias(widen_bias ? output.features : 0);
  if (widen_bias) kernels.pack.widen(bias, output.storage, 0, output.features, wide_bias.data());
  const Call<T> call{kernels,    input,
                     output,     widen_bias ? wide_bias.data() : static_cast<const T*>(bias),
                     route.team, saved};

  const Queues queues(workers);
  const auto panels = [&](int64_t owner) { return ceil_div(lots[owner].tiled, route.panel_rows); };
  const auto work = [&](int64_t worker) {
    const Scratch<T> sums_room(tiled ? RowSums<T>::size_for(*tiled) : 0);
    RowSums<T> sums{sums_room.data()};
    const auto drain = [&](int64_t first, int64_t end) {
      if (!tiled) return;
      queues.drain(first, end, panels, [&](int64_t owner, int64_t panel) {
        call.run_panel_of(*tiled, sums, lots[owner], panel, panels(owner));
      });
    };
    // Tiles first: they have arithmetic enough to hide the wait for weights that are not cached.
    drain(worker, worker + 1);
    const Lot& own = lots[worker];
    if (loose && own.loose > 0) call.run_rows(*loose, own.first + own.tiled, own.loose);
    drain(worker + 1, worker + workers);
  };
  run_tasks(workers, std::cref(work));
}

template void forward(const Kernels<float>&, const Chain&, const Rows&, const void*, const Rows&,
                      float*);
template void forward(const Kernels<double>&, const Chain&, const Rows&, const void*, const Rows&,
                      double*);

}  // namespace torchbutterfly::cpu
