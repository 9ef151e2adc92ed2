// Attention among whole sequences whose tokens lie in tiles. A tile may hold several sequences.
#pragma once

#include <array>

#include "fuse/cpu/kernels.h"

namespace torchbutterfly::cpu {

struct Sequences {
  const BlockKernels& kernels;
  std::span<const Step> steps;
  const Step& step;
  int64_t slot;  // numbers in one
  int64_t first, length;
  std::span<const TileSpan> spans;       // their tokens are counted from the first sequence's
  std::array<const float*, 3> operands;  // in the first tile
  float* output;
  int64_t tile_stride;
  KeyRange* ranges;                  // room for one for each token
  bool is_for_first_tokens = false;  // the others' outputs are then left as they were

  // Reads those tokens' rows of the mask. Most hide only keys at either end, which are then
  // skipped.
  void find_ranges(int64_t token, int64_t count) const;
  // For the queries of those tiles, once their ranges are known.
  void attend(int64_t head, int64_t first_tile, int64_t end_tile) const;
};

}  // namespace torchbutterfly::cpu
