// Compiled once per instruction set.
#include "fuse/cpu/kernels.h"

#include "fuse/cpu/activations.h"
#include "fuse/cpu/norms.h"
#include "fuse/cpu/packing.h"
#include "fuse/cpu/softmax.h"

namespace torchbutterfly {

template <>
const cpu::BlockKernels& kernels_for<cpu::BlockKernels, kThisSet>() {
  static constexpr cpu::BlockKernels kKernels{cpu::normalize_tile, cpu::normalize_row,
                                              cpu::map_vectors, cpu::pack_head, cpu::attend};
  return kKernels;
}

}  // namespace torchbutterfly
