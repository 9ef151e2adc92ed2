// Rounds the inputs of 8-bit blocks. docs/kernel.md gives the arithmetic.
//
// Each row's inputs to a block are rounded to 256 levels between their least and their greatest.
#pragma once

#include "multiply/cpu/integer_sums.h"

namespace torchbutterfly::cpu {
namespace {

// The least and the greatest in each lane. `total` is NaN after a NaN, which those two miss, and
// else zero.
struct Extremes {
  Floats low, high, total;

  Extremes() = default;
  TORCHBUTTERFLY_INLINE explicit Extremes(Floats first) : low(first), high(first), total{} {}

  TORCHBUTTERFLY_INLINE void add(Floats values) { add(values, values, values); }
  TORCHBUTTERFLY_INLINE void add(Floats lower, Floats higher, Floats more) {
    low = lesser_lanes(low, lower);
    high = greater_lanes(high, higher);
    total += more * 0;
  }
};

// Level q stands for low + q·step.
struct Levels {
  Floats low, step;

  Levels() = default;
  TORCHBUTTERFLY_INLINE explicit Levels(const Extremes& extremes)
      : low(extremes.low),
        step((greater_lanes(extremes.high - low, repeated(1e-35F)) / 255) + extremes.total) {}

  // In the lowest byte. Adding 2²³ leaves no bits for a fraction.
  TORCHBUTTERFLY_INLINE Bits of(Floats values, Floats inverse_step) const {
    return Bits(((values - low) * inverse_step) + 0x1p23F);
  }

  // Σ weight·input, from Σ weight·q and Σ weight.
  template <int InputShift>
  TORCHBUTTERFLY_INLINE Floats product(Ints sums, Floats weight_sums) const {
    if constexpr (InputShift != 0) sums += InputShift * __builtin_convertvector(weight_sums, Ints);
    return (__builtin_convertvector(sums, Floats) * step) + (low * weight_sums);
  }
};

// One block's inputs on one tile. It takes rounded_size(c) numbers.
struct Rounded {
  Levels levels[2];

  // As integer_sums.h takes them.
  TORCHBUTTERFLY_INLINE Ints* bytes() { return reinterpret_cast<Ints*>(this + 1); }
  TORCHBUTTERFLY_INLINE const Ints* bytes() const {
    return reinterpret_cast<const Ints*>(this + 1);
  }
};

// at(k, v) is input k on vector v.
template <int InputShift, int Width, class At>
TORCHBUTTERFLY_INLINE void round_block(const At& at, int64_t c, Rounded& rounded) {
  Extremes extremes[Width];
  TORCHBUTTERFLY_UNROLL
  for (int v = 0; v < Width; ++v) {
    extremes[v] = Extremes(at(c - 1, v));
    extremes[v].total = extremes[v].low * 0;
  }
  for (int64_t k = 0; k + 1 < c; k += 2) {
    TORCHBUTTERFLY_UNROLL
    for (int v = 0; v < Width; ++v) {
      const Floats x = at(k, v);
      const Floats y = at(k + 1, v);
      extremes[v].add(lesser_lanes(x, y), greater_lanes(x, y), x - y);
    }
  }
  Levels levels[Width];
  Floats inverse[Width];
  TORCHBUTTERFLY_UNROLL
  for (int v = 0; v < Width; ++v) {
    rounded.levels[v] = levels[v] = Levels(extremes[v]);
    inverse[v] = 1 / levels[v].step;
  }
  constexpr uint32_t kFlip = InputShift * 0x01010101U;
  const auto level = [&](int64_t k, int v) TORCHBUTTERFLY_LAMBDA_INLINE {
    return levels[v].of(at(k, v), inverse[v]);
  };
  Ints* bytes = rounded.bytes();
  int64_t k = 0;
  for (; k + 4 <= c; k += 4, bytes += 2) {
    Bits fours[Width];
    TORCHBUTTERFLY_UNROLL
    for (int v = 0; v < Width; ++v) fours[v] = level(k, v) & 0xFF;
    TORCHBUTTERFLY_UNROLL
    for (int i = Width; i < 4 * Width; ++i) {
      fours[i % Width] |= level(k + (i / Width), i % Width) << (8 * (i / Width));
    }
    TORCHBUTTERFLY_UNROLL
    for (int v = 0; v < Width; ++v) bytes[v] = Ints(fours[v] ^ kFlip);
  }
  for (; k < round_up(c, 16); k += 4, bytes += 2) {
    TORCHBUTTERFLY_UNROLL
    for (int v = 0; v < Width; ++v) {
      Bits four{};
      for (int64_t i = 0; k + i < c; ++i) four |= ((level(k + i, v) ^ kFlip) & 0xFF) << (8 * i);
      bytes[v] = Ints(four);
    }
  }
}

template <int InputShift, int Width>
void round_block(const float* tile, int64_t first, const int32_t* sources, const float* gains,
                 int64_t c, Rounded& rounded) {
  const auto in_tile = [tile](int64_t slot, int v) TORCHBUTTERFLY_LAMBDA_INLINE {
    return load_floats(tile + (slot * kSlot<float>)+(v * kLanes<float>));
  };
  const auto in_order = [=](int64_t k, int v)
                            TORCHBUTTERFLY_LAMBDA_INLINE { return in_tile(first + k, v); };
  const auto gathered = [=](int64_t k, int v) TORCHBUTTERFLY_LAMBDA_INLINE {
    const int64_t feature = sources[first + k];
    return __builtin_expect(feature < 0, 0) != 0 ? Floats{} : in_tile(feature, v) * gains[feature];
  };
  if (sources == nullptr) return round_block<InputShift, Width>(in_order, c, rounded);
  round_block<InputShift, Width>(gathered, c, rounded);
}

inline void round_tiles(const Pass& pass, const Part& part, int64_t rows,
                        const Inputs<float>& inputs, float* rounded) {
  with_byte_products([&]<bool InOne>() {
    for (int64_t block = part.block_begin; block < part.block_end; ++block) {
      const float* tile = inputs.data;
      for (int64_t left = rows; left > 0; left -= kSlot<float>, tile += inputs.stride) {
        auto& result = *reinterpret_cast<Rounded*>(rounded);
        with_constant<2>(left > kLanes<float> ? 2 : 1, [&]<int Width>() {
          round_block<ByteProducts<InOne>::kInputShift, Width>(
              tile, block * pass.pitch, inputs.sources, inputs.gains, pass.c, result);
        });
        if (quarters_for<InOne>(left, pass.c) > 0) into_quarters(result.bytes(), pass.c);
        rounded += rounded_size(pass.c, kLanes<float>);
      }
    }
  });
}

}  // namespace
}  // namespace torchbutterfly::cpu
