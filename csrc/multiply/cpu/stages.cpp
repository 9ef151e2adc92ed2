#include "multiply/cpu/stages.h"

#include <algorithm>

namespace torchbutterfly::cpu {
namespace {

bool is_quantized(const Pass& pass) { return record_of(pass.factor.storage).is_quantized; }

int64_t sums_size(const Pass& pass) {
  return is_quantized(pass) ? (pass.blocks * pass.b) + RegisterUse::kTallest : 0;
}

template <class T>
void apply_task(const TileTask<T>& task, const Part& part, const Inputs<T>& inputs,
                T* prepared = nullptr) {
  record_of<T>(task.pass.factor.storage).apply_to_tiles(task, part, inputs, prepared);
}

}  // namespace

template <class T>
int64_t RowSums<T>::size_for(const Program<T>& program) {
  const size_t depth = program.plan().stages.size();
  int64_t size = 0;
  for (size_t stage = 0; stage < depth; ++stage) size += sums_size(program.pass(stage));
  return size;
}

template <class T>
void Stages<T>::apply_through_window(TileTask<T> first, const TileTask<T>& next, Share windows,
                                     const Inputs<T>& inputs) const {
  const Pass& pass = first.pass;
  const int64_t stride = kWindow * next.pass.pitch * width();
  const Scratch<T> window(tiles() * stride);
  first.output = {window.data(), stride};
  const StorageRecord<T>& record = record_of<T>(pass.factor.storage);
  const Scratch<T> prepared(record.prepared_size(first));
  record.prepare(first, inputs, prepared.data());
  for (int64_t rank = windows.begin * kWindow; rank < windows.end * kWindow; rank += kWindow) {
    const Part part{0, pass.blocks, rank, std::min(rank + kWindow, pass.b)};
    apply_task(first, part, inputs, prepared.data());
    apply_task(next.from_block(rank), {0, part.output_end - rank, 0, next.pass.b},
               {window.data(), stride});
  }
}

template <class T>
T* Stages<T>::run(Inputs<T> inputs, const Tiles<T>* direct, Shifts<T> shifts) const {
  const std::vector<Stage>& stages = program_.plan().stages;
  const int64_t team = member_.team_size();
  T* from = first_.data;
  T* to = second_;
  T* sums = sums_.data;
  const auto task_of = [&](size_t stage) {
    const Tiles<T> output{stages[stage].is_pair() ? from : to, first_.stride};
    TileTask<T> task{kernels_, program_.pass(stage), rows_, output, sums, sums_.is_filled};
    sums += sums_size(task.pass);
    if (direct != nullptr && stage + 1 == stages.size()) {
      task.pass.slots = program_.ends().targets.data();
      task.output = *direct;
      task.shifts = shifts;
    }
    return task;
  };
  for (size_t stage = 0; stage < stages.size(); ++stage) {
    const TileTask<T> task = task_of(stage);
    const Pass& pass = task.pass;
    if (stages[stage].fills_window) {
      const TileTask<T> next = task_of(++stage);
      member_.step([&](int64_t index) {
        const Share windows(ceil_div(pass.b, kWindow), index, team);
        if (windows.size() > 0) apply_through_window(task, next, windows, inputs);
      });
    } else {
      member_.step([&](int64_t index) {
        apply_task(task, share_of(pass.blocks, pass.b, index, team), inputs);
      });
    }
    if (!stages[stage].is_pair()) std::swap(from, to);
    inputs = {from, first_.stride};
  }
  sums_.is_filled = team == 1;  // a member of a team meets only some of the weights
  return from;
}

template <class T>
T* Stages<T>::between_ends() const {
  return run({first_.data, first_.stride}, nullptr);
}

template <class T>
void Stages<T>::gather(Inputs<T> inputs, int64_t slots, const T* shifts, Tiles<T> output) const {
  member_.step([&](int64_t index) {
    const Share share(slots, index, member_.team_size());
    for (int64_t tile = 0; tile < tiles(); ++tile) {
      kernels_.tile.gather(
          {inputs.data + (tile * inputs.stride), 0, inputs.sources + share.begin, inputs.gains},
          share.size(), shifts != nullptr ? shifts + share.begin : nullptr,
          std::min(width(), rows_ - (tile * width())),
          output.data + (tile * output.stride) + (share.begin * width()));
    }
  });
}

// Quantized stages read and write features where they are. Others take a copy on the way.
template <class T>
void Stages<T>::between_features(Tiles<const T> input, const T* bias, Tiles<T> output,
                                 bool needs_constants) const {
  const Ends& ends = program_.ends();
  const std::vector<Stage>& stages = program_.plan().stages;
  const int64_t features = std::ssize(ends.exit);
  Inputs<T> inputs{input.data, input.stride, ends.sources.data(), program_.gains()};
  if (!is_quantized(program_.pass(0))) {
    const bool is_ready = ends.enters_in_order && ends.sources.size() == ends.entry.size() &&
                          ends.unfed.empty() && inputs.gains == nullptr && !stages[0].is_pair();
    if (!is_ready) gather(inputs, std::ssize(ends.sources), nullptr, first_);
    inputs = is_ready ? Inputs<T>{input.data, input.stride} : Inputs<T>{first_.data, first_.stride};
  }
  if (!is_quantized(program_.pass(stages.size() - 1))) {
    T* result = run(inputs, nullptr);
    return gather({result, first_.stride, ends.outlets.data()}, features, bias, output);
  }
  if (needs_constants && !ends.constants.empty()) {
    member_.step([&](int64_t index) {
      const Share share(std::ssize(ends.constants), index, member_.team_size());
      for (int64_t tile = 0; tile < tiles(); ++tile) {
        kernels_.tile.fill(ends.constants.data() + share.begin, share.size(), bias,
                           output.data + (tile * output.stride));
      }
    });
  }
  run(inputs, &output, {bias, features - 1});
}

template struct RowSums<float>;
template struct RowSums<double>;
template class Stages<float>;
template class Stages<double>;

}  // namespace torchbutterfly::cpu
