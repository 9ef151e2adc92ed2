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

  int64_t end() const { return first + count; }
};

// The keys that a query may see lie from `begin` up to `end`, counted in its sequence.
struct KeyRange {
  int32_t begin, end;
  bool needs_mask;  // since some of those are hidden too, or have a bias
};

// Slots that other threads may have written, and that are wanted next. They are fetched while the
// softmax keeps the processor busy.
struct Upcoming {
  const float *queries, *keys, *values;
  int64_t slots;  // of each
};

// One head of the queries that one sequence has in one tile.
struct Queries {
  const float* tile;
  float* output;
  int64_t first_lane, end_lane;
  const KeyRange* ranges;  // one for each of those lanes
  Mask mask;               // from the first of those queries on
  int64_t first_key;       // where the sequence starts in the rows of the keys
  float scale;
  Upcoming upcoming;
};

// One head of the keys and values in some tiles.
struct HeadTiles {
  const float *keys, *values;  // in the first tile
  int64_t tiles, tile_stride;
  const TileSpan* spans;
};

// The same, as rows with a number for each token. Only the listed features get one.
struct Keys {
  float *keys, *values;
  int64_t stride;  // from one row to the next; each has a slot to spare
  const int32_t *key_features, *value_features;
  int64_t key_count, value_count;
  // Then they hold 16-bit integers, with two features of the keys in a row.
  bool is_rounded;
  float *key_units, *value_units;  // what those integers stand for
};

// Keys whose scores are held at once: those of a full tile of queries then fit L1.
inline constexpr int64_t kKeysAtOnce = 224;

static constexpr int64_t attention_slots(int64_t key_width, int64_t value_width) {
  return kKeysAtOnce + RegisterUse::kTallest + key_width + value_width;
}

struct BlockKernels {
  // A norm or an affine step, on that many rows of a tile or on one contiguous row.
  void (*normalize_tile)(const Step& step, int64_t rows, const float* input, float* output);
  void (*normalize_row)(const Step& step, const float* input, float* output);
  // An activation, sum or product. The output may be either input.
  void (*map)(const Step& step, Vectors vectors, const float* x, const float* y, float* output);
  // It fills in the rows. It may decline to round.
  void (*pack)(const HeadTiles& head, Keys& keys);
  // `work` has room for attention_slots(). It writes the listed features of the values, and
  // keeps the lanes before the queries'.
  void (*attend)(const Queries& queries, const Keys& keys, float* work);
};

}  // namespace torchbutterfly::cpu
