// Compiled once per instruction set.
#include "multiply/cpu/kernels.h"

#include "multiply/cpu/gradient.h"
#include "multiply/cpu/integer_rows.h"
#include "multiply/cpu/pack.h"
#include "multiply/cpu/row_apply.h"
#include "multiply/cpu/row_transfer.h"
#include "multiply/cpu/tile_apply.h"
#include "multiply/cpu/tile_transfer.h"

namespace torchbutterfly {
namespace cpu {
namespace {

// constexpr, so that no AVX code runs while the library loads.
template <class T>
constexpr IntegerKernels<T> kIntegerKernels{};
template <>
constexpr IntegerKernels<float> kIntegerKernels<float>{round_tiles, apply_integers_to_tiles,
                                                       apply_integers_to_row};

template <class T>
constexpr Kernels<T> kKernels{
    {kLanes<T>, load_tile<T>, store_tile<T>, gather_slots<T>, fill_slots<T>, apply_to_tile<T>},
    {load_rows<T>, store_rows<T>, gather_inputs<T>, apply_to_rows<T>},
    kIntegerKernels<T>,
    {sum_weight_gradient<T>, sum_bias_gradient<T>},
    {widen<T>, transpose_blocks<T>, adjoint_blocks<T>},
};

}  // namespace
}  // namespace cpu

template <>
const cpu::Kernels<float>& kernels_for<cpu::Kernels<float>, kThisSet>() {
  return cpu::kKernels<float>;
}

template <>
const cpu::Kernels<double>& kernels_for<cpu::Kernels<double>, kThisSet>() {
  return cpu::kKernels<double>;
}

}  // namespace torchbutterfly
