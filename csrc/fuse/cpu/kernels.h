// The hot loops of a block's steps, but for its chains. They work on the multiply's tiles.
#pragma once

#include <cstdint>

#include "fuse/cpu/steps.h"

namespace torchbutterfly::cpu {

// Numbers that are each treated alike: `count` vectors, `stride` numbers apart.
struct Vectors {
  int64_t count, stride;
};

// Tokens that follow each other in one tile, from its first lane on.
struct TileSpan {
  int64_t first, count;
};

// The keys that a query may see lie from `begin` up to `end`, counted in its sequence.
struct KeyRange {
  int32_t begin, end;
  bool needs_mask;  // since some of those are hidden too, or have a bias
};

// One head of the queries that one sequence has in one tile.
struct Queries {
  const float* tile;
  float* output;
  int64_t first_lane, end_lane;
  const KeyRange* ranges;  // one for each of those lanes
  Mask mask;               // from the first of those queries on
};

// The same head of that sequence's keys and values.
struct Keys {
  const float *keys, *values;  // in the tile of spans[0]
  int64_t tile_stride;
  const TileSpan* spans;
  int64_t first_token;  // of the sequence, counted as in the spans
  int64_t key_width, value_width;
  float scale;
};

// Keys whose scores are held at once: those of a full tile of queries then fit L1.
inline constexpr int64_t kKeysAtOnce = 224;

struct BlockKernels {
  // A norm or an affine step, on that many rows of a tile or on one contiguous row.
  void (*normalize_tile)(const Step& step, int64_t rows, const float* input, float* output);
  void (*normalize_row)(const Step& step, const float* input, float* output);
  // An activation, sum or product. The output may be either input.
  void (*map)(const Step& step, Vectors vectors, const float* x, const float* y, float* output);
  // `work` has room for kKeysAtOnce + value_width slots. The lanes before the queries' are kept.
  void (*attend)(const Queries& queries, const Keys& keys, float* work);
};

}  // namespace torchbutterfly::cpu
