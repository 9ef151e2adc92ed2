// One stage on a few rows, by the kernel that suits its blocks.
#pragma once

#include "multiply/cpu/row_dots.h"
#include "multiply/cpu/row_narrow.h"

namespace torchbutterfly::cpu {
namespace {

template <class T>
void apply_to_rows(const Pass& pass, const Part& part, int64_t rows, int64_t stride, const T* input,
                   T* output) {
  if (pass.is_complex && pass.c >= kLanes<T>) {
    return apply_by_dots<T, T, true>(pass, part, rows, stride, input, output);
  }
  constexpr int kMostVectors = kUse.held_inputs;
  if (rows == 1 && !pass.is_complex && pass.factor.storage == Storage::native &&
      pass.c % kLanes<T> == 0 && pass.c <= kMostVectors * kLanes<T> &&
      (part.output_end - part.output_begin) % kLanes<T> == 0) {
    return with_constant<kMostVectors>(pass.c / kLanes<T>, [&]<int Vectors>() {
      apply_short_blocks<T, Vectors>(pass, part, input, output);
    });
  }
  with_storage<T>(pass.factor.storage, [&]<class Stored>() {
    if (pass.c >= kLanes<T>) {
      return apply_by_dots<T, Stored, false>(pass, part, rows, stride, input, output);
    }
    auto apply =
        pass.c == 4 ? apply_narrow_blocks<T, Stored, 4> : apply_narrow_blocks<T, Stored, 0>;
    if (pass.b == 2 && pass.c == 2) apply = apply_2x2_blocks<T, Stored>;
    if (pass.is_complex) apply = apply_narrow_complex_blocks<T>;
    for (int64_t r = 0; r < rows; ++r) {
      apply(pass, part, input + (r * stride), output + (r * stride));
    }
  });
}

}  // namespace
}  // namespace torchbutterfly::cpu
