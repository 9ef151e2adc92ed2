#include "fuse/cpu/on_tiles.h"

#include "fuse/cpu/attention.h"
#include "fuse/cpu/panel.h"
#include "multiply/cpu/route.h"

namespace torchbutterfly::cpu {
namespace {

// A thread's part of a group, unless one sequence is longer. It bounds the memory.
constexpr int64_t kTilesInAGroup = 8;

// How the threads divide the work, from its shapes alone.
struct Crew {
  int64_t workers = 1;  // threads that take rows of their own
  int64_t team = 1;     // threads that share each step
  int64_t panel_tiles = 1;

  explicit Crew(const TiledBlock& block) {
    const int64_t rows = block.tokens();
    const int64_t lanes = block.kernels.tile.lanes;
    int64_t cycles = 0;
    int64_t bytes = 0;
    for (const Step& step : block.steps) {
      if (step.kind != Kind::linear) continue;
      cycles += Cost(*step.chain, lanes).per_vector;
      bytes += weight_bytes<float>(*step.chain);
    }
    const int64_t vectors = ceil_div(rows, lanes);
    const int64_t tasks = std::min(vectors, int64_t{1024}) * cycles / thresholds().cycles_per_task;
    const int64_t threads = thread_count();
    workers = std::clamp<int64_t>(std::min(tasks, vectors), 1, threads);
    const int64_t members = std::clamp<int64_t>(tasks / std::ssize(block.steps), 1, threads);
    // In twentieths of a vector's time. Members each round all the inputs, and fetch each other's
    // outputs. Workers each read all the weights.
    const int64_t apart =
        (20 * ceil_div(vectors, workers)) + (bytes > thresholds().weight_bytes_of_one_core ? 4 : 0);
    if (members > 1 && vectors <= 2 * threads && (20 * vectors / members) + vectors < apart) {
      workers = 1;
      team = members;
      panel_tiles = ceil_div(vectors, 2);
    } else if (bytes > thresholds().cached_weight_bytes || block.steps[0].is_rough) {
      // The 16-bit factors of 8-bit chains are widened for each panel.
      panel_tiles = thresholds().forward_panel_tiles;
    }
  }
};

// Calls task(worker, owner, index) for each index below count(owner).
template <class Count, class Task>
void deal(int64_t workers, const Count& count, const Task& task) {
  const Queues queues(workers);
  const auto work = [&](int64_t worker) {
    // The first share is the smallest. It suits the calling thread, whose caches Python has used.
    queues.drain(worker, worker + workers, count,
                 [&](int64_t owner, int64_t index) { task(worker, owner, index); });
  };
  run_tasks(workers, std::cref(work));
}

// Some whole sequences. Each worker's rows start a new tile, so that their shares are even.
class Group {
 public:
  Group(const TiledBlock& block, const Crew& crew, int64_t first_row, int64_t rows)
      : block_(block),
        crew_(crew),
        first_row_(first_row),
        rows_(rows),
        shared_((ceil_div(rows, block.slot()) + crew.workers) * block.shared_stride()),
        ranges_(rows) {
    const int64_t slot = block.slot();
    spans_.reserve((rows / slot) + crew.workers);
    first_tiles_.reserve(crew.workers + 1);
    for (int64_t worker = 0; worker < crew.workers; ++worker) {
      first_tiles_.push_back(std::ssize(spans_));
      const Share share = share_of_rows(rows, slot / 2, worker, crew.workers);
      for (int64_t row = share.begin; row < share.end; row += slot) {
        spans_.push_back({row, std::min(slot, share.end - row)});
      }
    }
    first_tiles_.push_back(std::ssize(spans_));
  }

  void run_apart(std::span<std::vector<RowSums<float>>> sums) const {
    const size_t attention = block_.attention();
    const auto each_panel = [&](const auto& body) {
      const auto count = [&](int64_t owner) { return panels_of(owner); };
      deal(crew_.workers, count, [&](int64_t worker, int64_t owner, int64_t index) {
        const int64_t first = first_tiles_[owner] + (index * crew_.panel_tiles);
        const int64_t end =
            index + 1 < panels_of(owner) ? first + crew_.panel_tiles : first_tiles_[owner + 1];
        const Scratch<float> own((end - first) * block_.own_stride());
        Member::run_team(
            1, [&](Member& alone) { body(panel(alone, sums[worker], first, end, own.data())); });
      });
    };
    if (attention < block_.steps.size()) {
      const Sequences sequences = sequences_of(attention);
      each_panel([&](const BlockPanel& panel) {
        panel.run(0, attention);
        sequences.find_ranges(panel.first_row - first_row_, panel.rows);
      });
      attend(sequences);
    }
    each_panel([&](const BlockPanel& panel) { finish(panel); });
  }

  void run_as_team() const {
    const size_t attention = block_.attention();
    const int64_t tiles = std::ssize(spans_);
    const Scratch<float> own(tiles * block_.own_stride());
    Member::run_team(crew_.team, [&](Member& member) {
      const Scratch<float> room(block_.sums_size);
      std::vector<RowSums<float>> sums = block_.row_sums(room.data());
      const BlockPanel all = panel(member, sums, 0, tiles, own.data());
      if (attention < block_.steps.size()) {
        const Sequences sequences = sequences_of(attention);
        all.run(0, attention);
        member.step([&](int64_t index) {
          const Share tokens(rows_, index, crew_.team);
          sequences.find_ranges(tokens.begin, tokens.size());
        });
        member.step([&](int64_t index) {
          const Share heads(sequences.step.attention.heads, index, crew_.team);
          for (int64_t head = heads.begin; head < heads.end; ++head)
            sequences.attend(head, 0, tiles);
        });
      }
      finish(all);
    });
  }

 private:
  // Short sequences stay with the worker that has their tiles. For long ones, each head's keys are
  // packed by one worker alone.
  void attend(const Sequences& sequences) const {
    const int64_t heads = sequences.step.attention.heads;
    const int64_t workers = crew_.workers;
    const bool by_heads =
        block_.length > 2 * block_.slot() && (heads % workers == 0 || heads > 4 * workers);
    deal(
        workers,
        [&](int64_t owner) { return by_heads ? Share(heads, owner, workers).size() : heads; },
        [&](int64_t, int64_t owner, int64_t index) {
          by_heads
              ? sequences.attend(Share(heads, owner, workers).begin + index, 0, std::ssize(spans_))
              : sequences.attend(index, first_tiles_[owner], first_tiles_[owner + 1]);
        });
  }

  // A last tile that is half empty joins the panel before it, and so shares its weights.
  int64_t panels_of(int64_t worker) const {
    const int64_t end = first_tiles_[worker + 1];
    const int64_t tiles = end - first_tiles_[worker];
    const bool has_tail = tiles > 1 && 2 * spans_[end - 1].count <= block_.slot();
    return ceil_div(has_tail ? tiles - 1 : tiles, crew_.panel_tiles);
  }

  BlockPanel panel(Member& member, std::span<RowSums<float>> sums, int64_t first, int64_t end,
                   float* own) const {
    const int64_t row = spans_[first].first;
    const int64_t rows = spans_[end - 1].first + spans_[end - 1].count - row;
    float* shared = shared_.data() + (first * block_.shared_stride());
    return {block_, member, sums, first_row_ + row, rows, shared, own};
  }

  void finish(const BlockPanel& panel) const {
    const size_t attention = block_.attention();
    panel.run(attention < block_.steps.size() ? attention + 1 : 0, block_.steps.size());
    panel.store_result();
  }

  Sequences sequences_of(size_t attention) const {
    const Step& step = block_.steps[attention];
    const auto start = [&](size_t value, int64_t first) {
      return shared_.data() + ((block_.places.of_step[value].slot + first) * block_.slot());
    };
    const auto operand = [&](size_t which) {
      return start(step.operands[which].step, step.operands[which].first);
    };
    return {block_.block_kernels,
            block_.steps,
            step,
            block_.slot(),
            first_row_ / block_.length,
            block_.length,
            spans_,
            {operand(0), operand(1), operand(2)},
            start(attention, 0),
            block_.shared_stride(),
            ranges_.data(),
            block_.is_for_first_tokens};
  }

  const TiledBlock& block_;
  const Crew& crew_;
  int64_t first_row_, rows_;
  Scratch<float> shared_;
  Scratch<KeyRange> ranges_;
  std::vector<TileSpan> spans_;
  std::vector<int64_t> first_tiles_;  // of each worker, and the end
};

}  // namespace

void run_on_tiles(const Block& given) {
  const TiledBlock block(given);
  const Crew crew(block);
  const int64_t rows = block.tokens();
  if (crew.team > 1) return Group(block, crew, 0, rows).run_as_team();

  const int64_t room_size = round_up(block.sums_size, 16);
  const Scratch<float> room(crew.workers * room_size);
  std::vector<std::vector<RowSums<float>>> sums;
  sums.reserve(crew.workers);
  for (int64_t worker = 0; worker < crew.workers; ++worker) {
    sums.push_back(block.row_sums(room.data() + (worker * room_size)));
  }
  const int64_t most_rows = crew.workers * kTilesInAGroup * block.slot();
  const int64_t unit = block.attention() < block.steps.size() ? block.length : block.slot();
  const int64_t groups = ceil_div(ceil_div(rows, unit), std::max<int64_t>(1, most_rows / unit));
  for (int64_t group = 0; group < groups; ++group) {
    const Share share = share_of_rows(rows, unit, group, groups);
    Group(block, crew, share.begin, share.size()).run_apart(sums);
  }
}

}  // namespace torchbutterfly::cpu
