#include "fuse/cpu/panel.h"

namespace torchbutterfly::cpu {
namespace {

// For steps that end with their attention.
bool makes_only_queries(std::span<const Step> steps, int64_t index) {
  int64_t readers = 0;
  for (const Step& step : steps)
    readers += std::ranges::count(step.operands, index, &Operand::step);
  return readers == 1 && steps.back().operands[0].step == index;
}

// An attention skips the channels that are always zero.
bool needs_constants(std::span<const Step> steps, int64_t index, const Program<float>& program) {
  const auto reads_all = [index](const Step& step) {
    return step.kind != Kind::attention &&
           std::ranges::count(step.operands, index, &Operand::step) > 0;
  };
  const auto is_zero = [&](int32_t feature) { return steps[index].has_no_bias(feature); };
  return index + 1 == std::ssize(steps) || std::ranges::any_of(steps, reads_all) ||
         !std::ranges::all_of(program.ends().constants, is_zero);
}

}  // namespace

TiledBlock::TiledBlock(const Block& block)
    : Block(block), places(block), in_order(slots_in_order()), programs(steps.size()) {
  for (size_t index = 0; index < steps.size(); ++index) {
    if (steps[index].kind != Kind::linear) continue;
    const Chain& chain = *steps[index].chain;
    const Weights<float> as_stored(kernels, chain, Direction::forward, false, 0);
    const Program<float>& program =
        programs[index].emplace(chain, as_stored, Direction::forward, layout_for(chain));
    chain_slots = std::max(chain_slots, program.ends().slots);
    sums_size += RowSums<float>::size_for(program);
  }
}

std::vector<RowSums<float>> TiledBlock::row_sums(float* room) const {
  std::vector<RowSums<float>> sums;
  sums.reserve(programs.size());
  for (const auto& program : programs) {
    sums.push_back({room});
    if (program) room += RowSums<float>::size_for(*program);
  }
  return sums;
}

Tiles<float> BlockPanel::value(size_t step, int64_t first) const {
  const Places::Place place = block.places.of_step[step];
  const int64_t offset = (place.slot + first) * block.slot();
  if (place.is_shared) return {shared + offset, block.shared_stride()};
  return {own + offset, block.own_stride()};
}

template <class Body>
void BlockPanel::share_tiles(int64_t features, const Body& body) const {
  const int64_t slot = block.slot();
  share_features(member, features, slot, member.team_size(), [&](int64_t first, int64_t count) {
    for (int64_t tile = 0; tile * slot < rows; ++tile) {
      body(tile, std::min(slot, rows - (tile * slot)), first, count);
    }
  });
}

void BlockPanel::run_step(size_t index) const {
  const Step& step = block.steps[index];
  const int64_t slot = block.slot();
  const Tiles<float> output = value(index);
  const auto at = [slot](const Tiles<float>& tiles, int64_t tile, int64_t feature) {
    return tiles.data + (tile * tiles.stride) + (feature * slot);
  };
  if (step.kind == Kind::input) {
    return share_tiles(step.width, [&](auto tile, auto count, auto first, auto features) {
      const Rows source = slice_rows<float>(step.input, first_row + (tile * slot), count);
      block.kernels.tile.load(slice_features<float>(source, first, features), block.in_order.data(),
                              nullptr, at(output, tile, first));
    });
  }

  const Tiles<float> x = value(step.operands.front().step, step.operands.front().first);
  if (const auto& program = block.programs[index]) {
    float* first = own + (block.places.own_slots * slot);
    return Stages<float>(block.kernels, *program, member, sums[index], rows,
                         {first, block.own_stride()}, first + (block.chain_slots * slot))
        .between_features({x.data, x.stride}, step.bias, output,
                          needs_constants(block.steps, static_cast<int64_t>(index), *program));
  }
  if (step.kind == Kind::norm || step.kind == Kind::affine) {
    return member.step([&](int64_t share) {
      for (int64_t tile = share; tile * slot < rows; tile += member.team_size()) {
        block.block_kernels.normalize_tile(step, std::min(slot, rows - (tile * slot)),
                                           at(x, tile, 0), at(output, tile, 0));
      }
    });
  }
  const Tiles<float> y = value(step.operands.back().step, step.operands.back().first);
  share_tiles(step.width, [&](auto tile, auto count, auto first, auto features) {
    const Vectors vectors =
        2 * count > slot ? Vectors{2 * features, slot / 2} : Vectors{features, slot};
    block.block_kernels.map(step, vectors, at(x, tile, first), at(y, tile, first),
                            at(output, tile, first));
  });
}

void BlockPanel::run(size_t begin, size_t end) const {
  for (size_t index = begin; index < end; ++index) {
    BlockPanel wanted = *this;
    if (block.is_for_first_tokens && makes_only_queries(block.steps, static_cast<int64_t>(index))) {
      wanted.rows -= (first_row + rows - 1) % block.length;
    }
    if (wanted.rows > 0) wanted.run_step(index);
  }
}

void BlockPanel::store_first_tokens() const {
  const Tiles<float> result = value(block.steps.size() - 1);
  const int64_t slot = block.slot();
  const int64_t start = round_up(first_row, block.length) - first_row;
  share_features(member, block.output.features, slot, member.team_size(),
                 [&](auto first, auto count) {
                   for (int64_t row = start; row < rows; row += block.length) {
                     const float* lane = result.data + (row / slot * result.stride) + (row % slot);
                     auto* target = static_cast<float*>(
                         slice_rows<float>(block.output, (first_row + row) / block.length, 1).data);
                     for (int64_t feature = first; feature < first + count; ++feature) {
                       target[feature] = lane[feature * slot];
                     }
                   }
                 });
}

void BlockPanel::store_result() const {
  if (block.is_for_first_tokens) return store_first_tokens();
  const Tiles<float> result = value(block.steps.size() - 1);
  share_tiles(block.output.features, [&](auto tile, auto count, auto first, auto features) {
    const Rows target = slice_rows<float>(block.output, first_row + (tile * block.slot()), count);
    block.kernels.tile.store(result.data + (tile * result.stride), block.in_order.data() + first,
                             nullptr, slice_features<float>(target, first, features),
                             outgrows_caches<float>(block.output));
  });
}

}  // namespace torchbutterfly::cpu
