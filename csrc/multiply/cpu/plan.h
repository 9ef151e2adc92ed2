// Where every feature lives in scratch memory between the factors of a chain.
//
// On tiles, a stage reads each block's inputs from neighbouring slots and scatters its outputs to
// where the next stage wants them, so the permutations between factors cost only a table look-up.
// On rows it gathers its inputs instead: threads that scattered single numbers would write to the
// same cache lines.
// A plan depends on the patterns alone, never on the weights, and is cached.
#pragma once

#include <memory>
#include <vector>

#include "architecture/architecture.h"

namespace torchbutterfly::cpu {

enum class Layout : std::uint8_t {
  rows,          // a slot is one number
  tiles,         // a slot is one feature of a tile's rows; blocks are spaced against cache aliasing
  windows,       // the same, and the first two factors of shared bases meet in a window
  paired_tiles,  // the same again, and two neighbouring factors of 2×2 blocks make one stage
};

struct Stage {
  size_t factor;         // its place in the chain; of a pair, the one applied first
  int64_t blocks, b, c;  // `blocks` dense b×c blocks, in real numbers
  int64_t pitch;         // slots from one block's inputs to the next block's
  // On tiles, [blocks][b]: where each output goes. On rows, [blocks][c]: where each input is, or
  // empty if they are in order.
  std::vector<int32_t> slots;
  std::vector<int32_t> quartets;  // of a pair, [blocks][4]: two blocks of each factor
  // If so, each block's output r goes to the next stage's block r. The two then take turns, on
  // kWindow of those at a time, and `slots` lead into a window with room for just so many.
  bool fills_window = false;

  // A pair works in place: its inputs are in the slots that its outputs go to.
  bool is_pair() const { return !quartets.empty(); }
  int64_t input_slots() const { return blocks * pitch; }
};

struct Plan {
  Architecture chain;
  Layout layout = Layout::rows;
  bool is_complex = false;
  std::vector<Stage> stages;   // in the order they run: rightmost factor first
  std::vector<int32_t> entry;  // the slot of each input feature
  std::vector<int32_t> exit;   // the slot of each output feature
  int64_t slots = 0;           // the most that any stage reads or writes

  int64_t bytes() const { return 4 * (slots + 64) * (std::ssize(stages) + 2); }
};

// A complex feature counts as two real ones.
std::shared_ptr<const Plan> plan_for(Patterns chain, Layout layout, bool is_complex);

}  // namespace torchbutterfly::cpu
