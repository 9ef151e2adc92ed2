// Every tile size and threshold of the multiply. An instruction set's table follows from its
// registers, and from the caches of the processor that runs it.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "support/memory.h"

namespace torchbutterfly::cpu {

// Sums that a micro-kernel holds in registers. A strip is a few outputs, on two vectors of rows.
//
//                        registers  strip  half  rows  8-bit  8-bit with a dot product
//   SSE2, AVX2                  16      6     8     3      3      5
//   AVX-512, NEON               32      8     8     4      8      8
struct RegisterUse {
  int strip, half_strip, rows_at_once, integer_strip, dot_product_strip, held_inputs;

  // Beyond this, a strip's row pointers no longer fit the integer registers.
  static constexpr int kTallest = 8;

  explicit consteval RegisterUse(int registers)
      // Beside the sums: two inputs and a weight.
      : strip(std::min((registers - 3) / 2, kTallest)),
        // On one vector of rows.
        half_strip(kTallest),
        // Of dot products with four outputs: four sums and an input for each row, and a weight.
        rows_at_once(std::min((registers - 1) / 5, 4)),
        // Four inputs, two weights, two products and a constant.
        integer_strip(std::min((registers - 9) / 2, kTallest)),
        // The instruction needs no room for products.
        dot_product_strip(std::min((registers - 6) / 2, kTallest)),
        // Vectors of one row that stay in registers while a short block runs.
        held_inputs(std::min(registers / 2, kTallest)) {}
};

// The most tiles in a panel, which is the rows that meet the same weights while those are cached.
inline constexpr int64_t kMostPanelTiles = 8;

// A few rows go by quarters of a vector if their idle quarters, times a block's inputs, reach this.
inline constexpr int64_t kLeastSavedByQuarters = 128;

// A few rows are bound by memory, and ask for their 8-bit weights this far ahead.
inline constexpr int64_t kBytesAhead = 16384;

// The ranks of shared bases that pass from the first factor to the middle one at a time.
inline constexpr int64_t kWindow = 8;

// Blocks with this many inputs get a kernel compiled for that depth.
inline constexpr std::array<int, 5> kFixedDepths{8, 12, 16, 24, 32};

struct Thresholds {
  // Work that repays handing it to another thread: about three microseconds.
  int64_t cycles_per_task = 10000;
  int64_t weights_per_copying_task = 32768;
  // Below both of these, threads had better take rows of their own than share a stage.
  int64_t weights_per_exchanged_output = 48;
  int64_t weight_bytes_of_one_core = l2_cache_bytes();
  // A piece of the weights stays in a quarter of L1 while it meets each tile of a panel.
  int64_t piece_bytes = l1_cache_bytes() / 4;
  // A backward panel may grow while its activations stay within this.
  int64_t backward_panel_bytes = l2_cache_bytes() / 2;
  // Larger weights come from memory, and so should meet several tiles.
  int64_t cached_weight_bytes = last_cache_bytes() / 8;
  int64_t forward_panel_tiles = kMostPanelTiles / 2;
  // A larger result would leave the caches before its last rows arrive.
  int64_t streamed_bytes = last_cache_bytes();
  // With this many activations for each 16-bit weight, one widened copy beats widening by pieces.
  int64_t activations_per_widened_weight = 5;
  // A strip reads all of a block's inputs. If a tile of them is far beyond L2, and there are rows
  // and outputs enough to repay its packing, BLAS is faster.
  int64_t widest_block = 2 * l2_cache_bytes() / 64;
  int64_t least_side_for_blas = 128;
  // Saving a value between factors costs about as much as recomputing it from this many others.
  int64_t least_work_per_saved_value = 32;
  int64_t least_rows_to_save = 64;
  // Rows that repay multiplying out two factors of 2×2 blocks.
  int64_t least_rows_to_merge = 96;
  // Rows summed in single precision before their sums move to a double, which bounds the rounding.
  int64_t rows_per_flush = 4096;
};

const Thresholds& thresholds();

}  // namespace torchbutterfly::cpu
