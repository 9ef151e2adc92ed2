// Runs a block's steps, but for its attention, on a panel: a few tiles that meet the weights
// together.
#pragma once

#include <optional>

#include "fuse/cpu/block.h"
#include "multiply/cpu/stages.h"

namespace torchbutterfly::cpu {

// What all the threads of a call read.
struct TiledBlock : Block {
  explicit TiledBlock(const Block& block);

  int64_t slot() const { return 2 * kernels.tile.lanes; }
  // Numbers that a panel needs for each of its tiles.
  int64_t own_stride() const { return (places.own_slots + (2 * chain_slots)) * slot(); }
  int64_t shared_stride() const { return places.shared_slots * slot(); }
  // One for each step, in room for `sums_size` numbers.
  std::vector<RowSums<float>> row_sums(float* room) const;

  Places places;
  std::vector<int32_t> in_order;
  std::vector<std::optional<Program<float>>> programs;  // of the steps that are chains
  int64_t chain_slots = 0, sums_size = 0;
};

struct BlockPanel {
  const TiledBlock& block;
  Member& member;
  std::span<RowSums<float>> sums;
  int64_t first_row, rows;
  float *shared, *own;  // the first tile of each

  // The steps from `begin` up to `end`.
  void run(size_t begin, size_t end) const;
  void store_result() const;

 private:
  Tiles<float> value(size_t step, int64_t first = 0) const;
  // Calls body(tile, its rows, first feature, features) for the team's shares of each tile.
  template <class Body>
  void share_tiles(int64_t features, const Body& body) const;
  void run_step(size_t index) const;
  void store_first_tokens() const;
};

}  // namespace torchbutterfly::cpu
