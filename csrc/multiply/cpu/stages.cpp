#include "multiply/cpu/stages.h"

#include <algorithm>

namespace torchbutterfly::cpu {
namespace {

bool has_integers(const Pass& pass) { return pass.factor.storage == Storage::int8; }

int64_t sums_size(const Pass& pass) {
  return has_integers(pass) ? (pass.blocks * pass.b) + RegisterUse::kTallest : 0;
}

}  // namespace

// The last stage's bias, in the order of its rows, comes first.
template <class T>
int64_t RowSums<T>::size_for(const Program<T>& program) {
  const size_t depth = program.plan().stages.size();
  int64_t size = sums_size(program.pass(depth - 1));
  for (size_t stage = 0; stage < depth; ++stage) size += sums_size(program.pass(stage));
  return size;
}

template <class T>
auto Stages<T>::Task::from_block(int64_t block) const -> Task {
  const int64_t row = block * pass.b;
  Task rest = *this;
  rest.pass.blocks -= block;
  rest.pass.slots += row;
  rest.pass.factor.values = static_cast<const char*>(pass.factor.values) +
                            (row * pass.c * bytes_of<T>(pass.factor.storage));
  if (has_integers(pass)) {
    rest.pass.factor.scales += row;
    rest.sums += row;
  }
  if (shifts != nullptr) rest.shifts += row;
  return rest;
}

template <class T>
void Stages<T>::apply_rounded(const Task& task, const Part& part, const T* rounded,
                              T* spare) const {
  kernels_.integer.apply_to_tiles(task.pass, part, rows_, rounded,
                                  {task.output.data, task.output.stride, task.shifts, task.sums,
                                   sums_.is_filled, reinterpret_cast<int8_t*>(spare)});
}

template <class T>
void Stages<T>::apply(const Task& task, const Part& part, const Inputs<T>& inputs) const {
  const Pass& pass = task.pass;
  if (!has_integers(pass)) {
    return apply_floats(kernels_, pass, part, rows_, inputs.data, inputs.stride, task.output.data,
                        task.output.stride);
  }
  const int64_t size = rounded_block_size(pass);
  const Scratch<T> work(size + integer_work_size(pass.c));
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const Part one{block, block + 1, part.output_begin, part.output_end};
    kernels_.integer.round(pass, one, rows_, inputs, work.data());
    apply_rounded(task, one, work.data(), work.data() + size);
  }
}

template <class T>
void Stages<T>::apply_through_window(Task first, const Task& next, Share windows,
                                     const Inputs<T>& inputs) const {
  const Pass& pass = first.pass;
  const int64_t stride = kWindow * next.pass.pitch * width();
  const Scratch<T> window(tiles() * stride);
  first.output = {window.data(), stride};
  const int64_t size = has_integers(pass) ? pass.blocks * rounded_block_size(pass) : 0;
  const Scratch<T> work(size + integer_work_size(pass.c));
  if (size > 0) kernels_.integer.round(pass, {0, pass.blocks, 0, 0}, rows_, inputs, work.data());
  for (int64_t rank = windows.begin * kWindow; rank < windows.end * kWindow; rank += kWindow) {
    const Part part{0, pass.blocks, rank, std::min(rank + kWindow, pass.b)};
    size > 0 ? apply_rounded(first, part, work.data(), work.data() + size)
             : apply(first, part, inputs);
    apply(next.from_block(rank), {0, part.output_end - rank, 0, next.pass.b},
          {window.data(), stride});
  }
}

template <class T>
T* Stages<T>::run(Inputs<T> inputs, const Tiles<T>* direct, const T* shifts) const {
  const std::vector<Stage>& stages = program_.plan().stages;
  const int64_t team = member_.team_size();
  T* from = first_.data;
  T* to = second_;
  T* sums = sums_.data + sums_size(program_.pass(stages.size() - 1));
  const auto task_of = [&](size_t stage) {
    Task task{program_.pass(stage), {stages[stage].is_pair() ? from : to, first_.stride}, sums, {}};
    sums += sums_size(task.pass);
    if (direct != nullptr && stage + 1 == stages.size()) {
      task.pass.slots = program_.ends().targets.data();
      task.output = *direct;
      task.shifts = shifts;
    }
    return task;
  };
  for (size_t stage = 0; stage < stages.size(); ++stage) {
    const Task task = task_of(stage);
    const Pass& pass = task.pass;
    if (stages[stage].fills_window) {
      const Task next = task_of(++stage);
      member_.step([&](int64_t index) {
        const Share windows(ceil_div(pass.b, kWindow), index, team);
        if (windows.size() > 0) apply_through_window(task, next, windows, inputs);
      });
    } else {
      member_.step(
          [&](int64_t index) { apply(task, share_of(pass.blocks, pass.b, index, team), inputs); });
    }
    if (!stages[stage].is_pair()) std::swap(from, to);
    inputs = {from, first_.stride};
  }
  sums_.is_filled = team == 1;  // a member of a team meets only some of the weights
  return from;
}

template <class T>
T* Stages<T>::between_ends() const {
  return run({first_.data, first_.stride}, nullptr, nullptr);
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

// 8-bit stages read and write features where they are. Others take a copy on the way.
template <class T>
void Stages<T>::between_features(Tiles<const T> input, const T* bias, Tiles<T> output) const {
  const Ends& ends = program_.ends();
  const std::vector<Stage>& stages = program_.plan().stages;
  const int64_t features = std::ssize(ends.exit);
  Inputs<T> inputs{input.data, input.stride, ends.sources.data(), program_.gains()};
  if (!has_integers(program_.pass(0))) {
    const bool is_ready = ends.enters_in_order && ends.sources.size() == ends.entry.size() &&
                          ends.unfed.empty() && inputs.gains == nullptr && !stages[0].is_pair();
    if (!is_ready) gather(inputs, std::ssize(ends.sources), nullptr, first_);
    inputs = is_ready ? Inputs<T>{input.data, input.stride} : Inputs<T>{first_.data, first_.stride};
  }
  if (!has_integers(program_.pass(stages.size() - 1))) {
    T* result = run(inputs, nullptr, nullptr);
    return gather({result, first_.stride, ends.outlets.data()}, features, bias, output);
  }
  for (size_t row = 0; !sums_.is_filled && bias != nullptr && row < ends.targets.size(); ++row) {
    sums_.data[row] = ends.targets[row] < features ? bias[ends.targets[row]] : 0;
  }
  if (!ends.constants.empty()) {
    member_.step([&](int64_t index) {
      const Share share(std::ssize(ends.constants), index, member_.team_size());
      for (int64_t tile = 0; tile < tiles(); ++tile) {
        kernels_.tile.fill(ends.constants.data() + share.begin, share.size(), bias,
                           output.data + (tile * output.stride));
      }
    });
  }
  run(inputs, &output, bias != nullptr ? sums_.data : nullptr);
}

template struct RowSums<float>;
template struct RowSums<double>;
template class Stages<float>;
template class Stages<double>;

}  // namespace torchbutterfly::cpu
