#include "multiply/cpu/storage.h"

#include <algorithm>

#include "support/integers.h"
#include "support/memory.h"

namespace torchbutterfly::cpu {
namespace {

// Floats, in T or in 16 bits.

Cycles cycles_of_floats(int64_t outputs, int64_t c, int64_t lanes) {
  return {outputs * (c < lanes ? c : (ceil_div(c, lanes) * 2 / 3) + 3), outputs * (c + 2) / 2};
}

template <class T>
void floats_on_rows(const Kernels<T>& kernels, const Pass& pass, const Part& part, int64_t rows,
                    int64_t stride, const T* input, T* output) {
  kernels.row.apply(pass, part, rows, stride, input, output);
}

template <class T>
void on_each_tile(const TileTask<T>& task, Pass native, const Part& part, const Inputs<T>& inputs) {
  const int64_t width = 2 * task.kernels.tile.lanes;
  for (int64_t tile = 0; tile * width < task.rows; ++tile) {
    task.kernels.tile.apply(native, part, std::min(width, task.rows - (tile * width)),
                            inputs.data + (tile * inputs.stride),
                            task.output.data + (tile * task.output.stride));
    native.next_piece = nullptr;
  }
}

// Cuts the weights into pieces that are fetched once, and then meet every tile.
template <class T, class Body>
void each_piece(const Pass& pass, const Part& part, const Body& body) {
  const int64_t outputs = part.output_end - part.output_begin;
  const int64_t piece_outputs =
      round_up(ceil_div(thresholds().piece_bytes, pass.c * sizeof(T)), 12);
  const int64_t piece_blocks = outputs < pass.b ? 1 : std::max<int64_t>(1, piece_outputs / outputs);
  const int64_t cuts = std::max<int64_t>(1, outputs / piece_outputs);
  for (int64_t block = part.block_begin; block < part.block_end; block += piece_blocks) {
    for (int64_t cut = 0; cut < cuts; ++cut) {
      const int64_t first = part.output_begin + (cut * piece_outputs);
      body(Part{block, std::min(block + piece_blocks, part.block_end), first,
                cut + 1 < cuts ? first + piece_outputs : part.output_end});
    }
  }
}

template <class T>
void natives_on_tiles(const TileTask<T>& task, const Part& part, const Inputs<T>& inputs,
                      T* /*prepared*/) {
  const auto apply = [&](const Part& piece) { on_each_tile(task, task.pass, piece, inputs); };
  task.rows <= 2 * task.kernels.tile.lanes ? apply(part) : each_piece<T>(task.pass, part, apply);
}

template <class T>
void halves_on_tiles(const TileTask<T>& task, const Part& part, const Inputs<T>& inputs,
                     T* /*prepared*/) {
  const Pass& pass = task.pass;
  each_piece<T>(pass, part, [&](const Part& piece) {
    Pass native = pass;
    native.first_row = (piece.block_begin * pass.b) + piece.output_begin;
    const int64_t begin = native.first_row * pass.c;
    const int64_t end = (((piece.block_end - 1) * pass.b) + piece.output_end) * pass.c;
    const Scratch<T> wide(end - begin);
    task.kernels.pack.widen(pass.factor.values, pass.factor.storage, begin, end, wide.data());
    native.factor.values = wide.data();
    native.next_piece = static_cast<const uint16_t*>(pass.factor.values) + end;
    on_each_tile(task, native, piece, inputs);
  });
}

template <class T>
constexpr StorageRecord<T> kNative{
    .bytes = sizeof(T),
    .is_widened = false,
    .is_quantized = false,
    .cycles = cycles_of_floats,
    .apply_to_rows = floats_on_rows<T>,
    .apply_to_tiles = natives_on_tiles<T>,
    .prepare = [](const TileTask<T>&, const Inputs<T>&, T*) {},
    .prepared_size = [](const TileTask<T>&) { return int64_t{0}; },
};

template <class T>
constexpr StorageRecord<T> kSixteenBits{
    .bytes = 2,
    .is_widened = true,
    .is_quantized = false,
    .cycles = cycles_of_floats,
    .apply_to_rows = floats_on_rows<T>,
    .apply_to_tiles = halves_on_tiles<T>,
    .prepare = kNative<T>.prepare,
    .prepared_size = kNative<T>.prepared_size,
};

// Integers of 8 bits.

Cycles cycles_of_bytes(int64_t outputs, int64_t c, int64_t lanes) {
  return {outputs * ((ceil_div(c, 4 * lanes) * 2) + 6), outputs * (c + 12) / 5,
          c >= kLeastSavedByQuarters ? outputs * (c - 20) / 20 : 0};
}

template <class T>
void bytes_on_rows(const Kernels<T>& kernels, const Pass& pass, const Part& part, int64_t rows,
                   int64_t stride, const T* input, T* output) {
  const Scratch<T> work(integer_work_size(pass.c));
  for (int64_t at = 0; at < rows * stride; at += stride) {
    kernels.integer.apply_to_row(pass, part, input + at, work.data(), output + at);
  }
}

// Room for the kernel's own work, and after it the rounded inputs of that many blocks.
template <class T>
struct RoundedRoom {
  int64_t work, per_block;

  explicit RoundedRoom(const TileTask<T>& task) {
    const int64_t lanes = task.kernels.tile.lanes;
    work = round_up(integer_work_size(task.pass.c), lanes);
    per_block = ceil_div(task.rows, 2 * lanes) * rounded_size(task.pass.c, lanes);
  }
  int64_t before(int64_t block) const { return work + (block * per_block); }
};

template <class T>
void bytes_on_tiles(const TileTask<T>& task, const Part& part, const Inputs<T>& inputs,
                    T* prepared) {
  const RoundedRoom room(task);
  const auto apply = [&](const Part& blocks, const T* rounded, T* work) {
    task.kernels.integer.apply_to_tiles(
        task.pass, blocks, task.rows, rounded,
        {task.output.data, task.output.stride, task.shifts, task.sums, task.has_sums,
         reinterpret_cast<int8_t*>(work)});
  };
  if (prepared != nullptr) return apply(part, prepared + room.before(part.block_begin), prepared);
  const Scratch<T> own(room.before(1));
  T* const rounded = own.data() + room.before(0);
  for (int64_t block = part.block_begin; block < part.block_end; ++block) {
    const Part one{block, block + 1, part.output_begin, part.output_end};
    task.kernels.integer.round(task.pass, one, task.rows, inputs, rounded);
    apply(one, rounded, own.data());
  }
}

template <class T>
void round_all_blocks(const TileTask<T>& task, const Inputs<T>& inputs, T* prepared) {
  task.kernels.integer.round(task.pass, {0, task.pass.blocks, 0, 0}, task.rows, inputs,
                             prepared + RoundedRoom(task).before(0));
}

template <class T>
constexpr StorageRecord<T> kEightBits{
    .bytes = 1,
    .is_widened = false,
    .is_quantized = true,
    .cycles = cycles_of_bytes,
    .apply_to_rows = bytes_on_rows<T>,
    .apply_to_tiles = bytes_on_tiles<T>,
    .prepare = round_all_blocks<T>,
    .prepared_size =
        [](const TileTask<T>& task) { return RoundedRoom(task).before(task.pass.blocks); },
};

}  // namespace

template <class T>
const std::array<StorageRecord<T>, 4> StorageRecords<T>::all{kNative<T>, kSixteenBits<T>,
                                                             kSixteenBits<T>, kEightBits<T>};

template <class T>
TileTask<T> TileTask<T>::from_block(int64_t block) const {
  const StorageRecord<T>& record = record_of<T>(pass.factor.storage);
  const int64_t row = block * pass.b;
  TileTask rest = *this;
  rest.pass.blocks -= block;
  rest.pass.slots += row;
  rest.pass.factor.values =
      static_cast<const char*>(pass.factor.values) + (row * pass.c * record.bytes);
  if (record.is_quantized) {
    rest.pass.factor.scales += row;
    rest.sums += row;
  }
  return rest;
}

template struct StorageRecords<float>;
template struct StorageRecords<double>;
template struct TileTask<float>;
template struct TileTask<double>;

}  // namespace torchbutterfly::cpu
