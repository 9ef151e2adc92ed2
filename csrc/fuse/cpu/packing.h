// Brings one head's keys and values out of their tiles, into a row for each feature.
//
// In 16 bits, each token's features are scaled to a length of kLongest. No sum of products of two
// such tokens can then leave 32 bits.
#pragma once

#include "fuse/cpu/kernels.h"
#include "multiply/cpu/micro_kernel.h"
#include "simd/shorts.h"

namespace torchbutterfly::cpu {
namespace {

constexpr float kLongest = 32000;

// Some features of one vector of tokens.
struct Features {
  const float* tile;
  const int32_t* listed;
  int64_t count;

  TORCHBUTTERFLY_INLINE Floats operator[](int64_t k) const {
    return load_floats(tile + (listed[k] * kSlot<float>));
  }

  // What one of its 16-bit integers stands for.
  TORCHBUTTERFLY_INLINE Floats unit() const {
    Floats squares[2] = {repeated(1e-30F), count % 2 == 1 ? (*this)[0] * (*this)[0] : Floats{}};
    for (int64_t k = count % 2; k < count; k += 2) {
      squares[0] += (*this)[k] * (*this)[k];
      squares[1] += (*this)[k + 1] * (*this)[k + 1];
    }
    return square_roots(squares[0] + squares[1]) * (1 / kLongest);
  }

  // Each two of them go to one row. Returns the unit.
  TORCHBUTTERFLY_INLINE Floats store_pairs(float* rows, int64_t stride) const {
    const Floats found = unit();
    const Floats inverse = 1 / found;
    for (int64_t k = 0; k < count; k += 2, rows += stride) {
      const Floats upper = k + 1 < count ? (*this)[k + 1] * inverse : Floats{};
      store_floats(rounded_pairs((*this)[k] * inverse, upper), rows);
    }
    return found;
  }

  TORCHBUTTERFLY_INLINE void store(float* rows, int64_t stride) const {
    for (int64_t k = 0; k < count; ++k) store_floats((*this)[k], rows + (k * stride));
  }
};

// Calls body(offset in the tiles, token) for each vector.
template <class Body>
TORCHBUTTERFLY_INLINE void each_vector(const HeadTiles& head, const Body& body) {
  for (int64_t tile = 0; tile < head.tiles; ++tile) {
    const TileSpan span = head.spans[tile];
    for (int64_t lane = 0; lane < span.count; lane += kLanes<float>) {
      body((tile * head.tile_stride) + lane, span.first + lane - head.spans[0].first);
    }
  }
}

inline void pack_head(const HeadTiles& head, Keys& keys) {
  keys.is_rounded = keys.is_rounded && has_quick_short_products();
  const Keys packed = keys;
  // A vector's idle lanes are written too, and the next one then takes their place.
  each_vector(head, [&](int64_t offset, int64_t token) TORCHBUTTERFLY_LAMBDA_INLINE {
    const Features of_keys{head.keys + offset, packed.key_features, packed.key_count};
    const Features of_values{head.values + offset, packed.value_features, packed.value_count};
    if (!packed.is_rounded) {
      of_keys.store(packed.keys + token, packed.stride);
      of_values.store(packed.values + token, packed.stride);
      return;
    }
    store_floats(of_keys.store_pairs(packed.keys + token, packed.stride), packed.key_units + token);
    const Floats unit = of_values.unit();
    store_floats(unit, packed.value_units + token);
    const Floats inverse = 1 / unit;
    for (int64_t k = 0; k < of_values.count; ++k) {
      store_rounded(of_values[k] * inverse,
                    reinterpret_cast<int16_t*>(packed.values + (k * packed.stride)) + token);
    }
  });
}

}  // namespace
}  // namespace torchbutterfly::cpu
