// The register-blocked core of the forward pass and of the weight gradient.
#pragma once

#include "multiply/cpu/kernels.h"
#include "simd/vector.h"
#include "support/integers.h"

namespace torchbutterfly::cpu {
namespace {

// Numbers in a slot, and rows in a full tile.
template <class T>
constexpr int64_t kSlot = 2 * kLanes<T>;

constexpr RegisterUse kUse(kRegisters);
constexpr int kStrip = kUse.strip;

// Asks for Count numbers from base[offset] on, which may lie past the array's end. A strip reads
// several rows of weights side by side, which the processor's own prefetcher follows poorly.
template <int64_t Count, class Stored>
TORCHBUTTERFLY_INLINE void prefetch(const Stored* base, int64_t offset) {
  const uintptr_t first = reinterpret_cast<uintptr_t>(base) + (offset * sizeof(Stored));
  TORCHBUTTERFLY_UNROLL
  for (size_t byte = 0; byte < Count * sizeof(Stored); byte += 64) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    __builtin_prefetch(reinterpret_cast<const void*>(first + byte), 0, 2);
  }
}

template <class T, int Height, int Width>
struct Sums {
  Vec<T> at[Height][Width];

  TORCHBUTTERFLY_INLINE Sums() {
    TORCHBUTTERFLY_UNROLL
    for (int i = 0; i < Height * Width; ++i) at[i / Width][i % Width] = Vec<T>(T{0});
  }

  // at[j] += Σ_k scalars[j·stride + k] · slots[k], on the first Width vectors of each slot.
  TORCHBUTTERFLY_INLINE void accumulate(const T* scalars, int64_t stride, const T* slots,
                                        int64_t depth) {
    _Pragma("GCC unroll 2") for (int64_t k = 0; k < depth; ++k) {
      Vec<T> slot[Width];
      TORCHBUTTERFLY_UNROLL
      for (int v = 0; v < Width; ++v)
        slot[v] = Vec<T>::loadu(slots + (k * kSlot<T>)+(v * kLanes<T>));
      add(slot, [&](int j) { return Vec<T>(scalars[(j * stride) + k]); });
    }
  }

  // The same for whole rows of scalars, while it fetches the rows that follow them.
  TORCHBUTTERFLY_INLINE void accumulate_rows(const T* rows, const T* slots, int64_t depth) {
    int64_t k = 0;
    _Pragma("GCC unroll 1") for (; k + 2 <= depth; k += 2) {
      prefetch<2 * Height>(rows, Height * (depth + k));
      accumulate(rows + k, depth, slots + (k * kSlot<T>), 2);
    }
    if (k < depth) accumulate(rows + k, depth, slots + (k * kSlot<T>), 1);
  }

  // The same for rows of a known length, which need no pointer each. Setting those up is a good
  // part of a short block's time.
  template <int Depth>
  TORCHBUTTERFLY_INLINE void accumulate_rows(const T* rows, const T* slots) {
    constexpr int64_t kStep = Depth % 8 == 0 ? 8 : Depth;
    _Pragma("GCC unroll 1") for (int64_t k = 0; k < Depth; k += kStep) {
      prefetch<kStep * Height>(rows, Height * (Depth + k));
      TORCHBUTTERFLY_UNROLL
      for (int64_t i = 0; i < kStep; ++i) {
        accumulate(rows + k + i, Depth, slots + ((k + i) * kSlot<T>), 1);
      }
    }
  }

  // The same for complex scalars, on one vector of each slot. Real and imaginary parts alternate:
  // among the scalars, among the slots, and in at[j].
  TORCHBUTTERFLY_INLINE void accumulate_complex(const T* scalars, int64_t stride, const T* slots,
                                                int64_t depth) {
    for (int64_t k = 0; k < depth; k += 2) {
      const Vec<T> re = Vec<T>::loadu(slots + (k * kSlot<T>));
      const Vec<T> im = Vec<T>::loadu(slots + ((k + 1) * kSlot<T>));
      add({re, im}, [&](int j) { return Vec<T>(scalars[(j * stride) + k]); });
      add({from_raw<T>(-raw<T>(im)), re},
          [&](int j) { return Vec<T>(scalars[(j * stride) + k + 1]); });
    }
  }

 private:
  template <class Scalar>
  TORCHBUTTERFLY_INLINE void add(const Vec<T> (&slot)[Width], const Scalar& scalar_of) {
    TORCHBUTTERFLY_UNROLL
    for (int j = 0; j < Height; ++j) {
      const Vec<T> scalar = scalar_of(j);
      TORCHBUTTERFLY_UNROLL
      for (int v = 0; v < Width; ++v) at[j][v] = fmadd(scalar, slot[v], at[j][v]);
    }
  }
};

// Calls body.operator()<value>() for a value from 1 to Max that is known only at run time.
template <int Max, class Body>
TORCHBUTTERFLY_INLINE void with_constant(int64_t value, const Body& body) {
  if (value == Max) {
    body.template operator()<Max>();
  } else if constexpr (Max > 1) {
    with_constant<Max - 1>(value, body);
  }
}

// Outputs cut into strips whose heights differ by at most one. A short last strip would have too
// few sums in flight to hide the latency of an FMA: 32 is better cut 6+6+5+5+5+5 than 6×5+2.
struct Strips {
  int64_t height, tall, count;  // the first `tall` have that height, the others one less
  Strips(int64_t outputs, int64_t max_height)
      : height(ceil_div(outputs, ceil_div(outputs, max_height))),
        tall(outputs - ((height - 1) * ceil_div(outputs, max_height))),
        count(ceil_div(outputs, max_height)) {}

  // Calls strip.operator()<its height>(its first output). Height must equal `height`.
  template <int Height, class Strip>
  TORCHBUTTERFLY_INLINE void each(int64_t first, const Strip& strip) const {
    for (int64_t i = 0; i < tall; ++i, first += Height) strip.template operator()<Height>(first);
    if constexpr (Height > 1) {
      for (int64_t i = tall; i < count; ++i, first += Height - 1) {
        strip.template operator()<Height - 1>(first);
      }
    }
  }
};

// Calls body.operator()<the C++ type of that storage>().
template <class T, class Body>
TORCHBUTTERFLY_INLINE void with_storage([[maybe_unused]] Storage storage, const Body& body) {
  if constexpr (std::is_same_v<T, float>) {
    if (storage == Storage::bfloat16) return body.template operator()<c10::BFloat16>();
    if (storage == Storage::float16) return body.template operator()<c10::Half>();
  }
  body.template operator()<T>();
}

}  // namespace
}  // namespace torchbutterfly::cpu
