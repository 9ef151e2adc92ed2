// One head of attention on one tile of queries.
//
// The queries are the lanes. Keys and values are read as scalars from their own tiles, so nothing
// is transposed. Keys come a few hundred at a time, and the sums so far are rescaled whenever the
// greatest score rises (Milakov and Gimelshein, 2018).
#pragma once

#include "fuse/cpu/activations.h"
#include "multiply/cpu/micro_kernel.h"

namespace torchbutterfly::cpu {
namespace {

constexpr float kInfinity = __builtin_inff();

// Keys that are neighbours in one tile.
struct KeyRun {
  int64_t offset;  // of the first, from the same feature's slot in the first tile
  int64_t count;
};

template <int Width>
class HeadAttention {
 public:
  // The queries' lanes lie within the first Width vectors.
  HeadAttention(const Queries& queries, const Keys& keys, float* work)
      : queries_(queries), keys_(keys), scores_(work), sums_(work + (kKeysAtOnce * kSlot<float>)) {
    for (int64_t lane = queries.first_lane; lane < queries.end_lane; ++lane) {
      const KeyRange& range = queries.ranges[lane - queries.first_lane];
      begins_[lane / kLanes<float>][lane % kLanes<float>] = range.begin;
      ends_[lane / kLanes<float>][lane % kLanes<float>] = range.end;
      if (range.begin < range.end && range.begin < some_.begin) some_.begin = range.begin;
      if (range.end > some_.end) some_.end = range.end;
      if (range.begin > all_.begin) all_.begin = range.begin;
      if (range.end < all_.end) all_.end = range.end;
      some_.needs_mask |= range.needs_mask;
    }
    // Finite, so that hidden keys give exp(-∞) and not NaN.
    for (int v = 0; v < Width; ++v) greatest_[v] = repeated(-__FLT_MAX__);
  }

  void run() {
    int64_t tile = 0;
    for (int64_t key = some_.begin; key < some_.end;) {
      KeyRun runs[kKeysAtOnce];
      int64_t count = 0;
      const int64_t first = key;
      const int64_t end = lesser(first + kKeysAtOnce, some_.end);
      for (; key < end; key += runs[count++].count) {
        const int64_t token = keys_.first_token + key;
        while (keys_.spans[tile].first + keys_.spans[tile].count <= token) ++tile;
        const int64_t lane = token - keys_.spans[tile].first;
        runs[count] = {(tile * keys_.tile_stride) + lane,
                       lesser(keys_.spans[tile].count - lane, end - key)};
      }
      score(runs, count);
      hide(first, end);
      mix(runs, count, end - first, first == some_.begin);
    }
    finish();
  }

 private:
  static float* at(float* slots, int64_t slot, int v) {
    return slots + (slot * kSlot<float>)+(v * kLanes<float>);
  }

  template <class Strip>
  TORCHBUTTERFLY_INLINE static void each_strip(int64_t count, const Strip& strip) {
    for (int64_t first = 0; first < count; first += kStrip) {
      with_constant<kStrip>(lesser(kStrip, count - first),
                            [&]<int Height>() TORCHBUTTERFLY_LAMBDA_INLINE {
                              strip.template operator()<Height>(first);
                            });
    }
  }

  void score(const KeyRun* runs, int64_t count) const {
    const float* queries = queries_.tile;
    const int64_t depth = keys_.key_width;
    const float scale = keys_.scale;
    float* scores = scores_;
    for (const KeyRun* run = runs; run < runs + count; ++run) {
      const float* keys = keys_.keys + run->offset;
      const float* values = keys_.values + run->offset;
      each_strip(run->count, [&]<int Height>(int64_t first) TORCHBUTTERFLY_LAMBDA_INLINE {
        Sums<float, Height, Width> sums;
        for (int64_t k = 0; k < depth; ++k) {
          prefetch<1>(values, (k * kSlot<float>)+first);
          sums.accumulate(keys + (k * kSlot<float>)+first, 1, queries + (k * kSlot<float>), 1);
        }
        TORCHBUTTERFLY_UNROLL
        for (int i = 0; i < Height * Width; ++i) {
          store_floats(raw<float>(sums.at[i / Width][i % Width]) * scale,
                       at(scores, i / Width, i % Width));
        }
        scores += Height * kSlot<float>;
      });
    }
  }

  void hide(int64_t first, int64_t end) const {
    if (some_.needs_mask) add_mask(first, end);
    for (auto key = static_cast<int32_t>(first); key < end; ++key) {
      if (key >= all_.begin && key < all_.end) key = all_.end;
      for (int v = 0; v < Width && key < end; ++v) {
        float* score = at(scores_, key - first, v);
        const auto is_seen = (begins_[v] <= key) & (ends_[v] > key);
        store_floats(is_seen ? load_floats(score) : repeated(-kInfinity), score);
      }
    }
  }

  void add_mask(int64_t first, int64_t end) const {
    const Mask mask = queries_.mask;
    for (int64_t lane = queries_.first_lane; lane < queries_.end_lane; ++lane) {
      const int64_t row = (lane - queries_.first_lane) * mask.query_stride;
      float* score = scores_ + lane;
      for (int64_t key = first; key < end; ++key, score += kSlot<float>) {
        if (!mask.is_boolean) {
          *score += static_cast<const float*>(mask.data)[row + key];
        } else if (static_cast<const uint8_t*>(mask.data)[row + key] == 0) {
          *score = -kInfinity;
        }
      }
    }
  }

  // Makes weights of the scores. What was summed before must be multiplied by `rescale`.
  void weigh(int64_t keys, Floats* rescale) {
    float* scores = scores_;
    for (int v = 0; v < Width; ++v) {
      Floats parts[4] = {greatest_[v], greatest_[v], greatest_[v], greatest_[v]};
      for (int64_t key = 0; key < keys; key += 4) {
        TORCHBUTTERFLY_UNROLL
        for (int i = 0; i < 4; ++i) {
          parts[i] = greater_lanes(load_floats(at(scores, lesser(key + i, keys - 1), v)), parts[i]);
        }
      }
      const Floats greatest =
          greater_lanes(greater_lanes(parts[0], parts[1]), greater_lanes(parts[2], parts[3]));
      rescale[v] = exponential(greatest_[v] - greatest);
      Floats total = totals_[v] * rescale[v];
      _Pragma("GCC unroll 4") for (int64_t key = 0; key < keys; ++key) {
        const Floats weight = exponential(load_floats(at(scores, key, v)) - greatest);
        store_floats(weight, at(scores, key, v));
        total += weight;
      }
      greatest_[v] = greatest;
      totals_[v] = total;
    }
  }

  void mix(const KeyRun* runs, int64_t count, int64_t keys, bool is_first) {
    Floats rescale[Width];
    weigh(keys, rescale);
    each_strip(keys_.value_width, [&]<int Height>(int64_t first) TORCHBUTTERFLY_LAMBDA_INLINE {
      Sums<float, Height, Width> sums;
      const float* weights = scores_;
      for (const KeyRun* run = runs; run < runs + count; ++run) {
        sums.accumulate(keys_.values + run->offset + (first * kSlot<float>), kSlot<float>, weights,
                        run->count);
        weights += run->count * kSlot<float>;
      }
      float* slots = at(sums_, first, 0);
      TORCHBUTTERFLY_UNROLL
      for (int i = 0; i < Height * Width; ++i) {
        float* sum = at(slots, i / Width, i % Width);
        const Floats more = raw<float>(sums.at[i / Width][i % Width]);
        store_floats(is_first ? more : more + (load_floats(sum) * rescale[i % Width]), sum);
      }
    });
  }

  // A query that sees no key gets zeros, as in PyTorch.
  void finish() const {
    const bool has_keys = some_.begin < some_.end;
    Ints lanes;
    for (int lane = 0; lane < kLanes<float>; ++lane) lanes[lane] = lane;
    for (int v = 0; v < Width; ++v) {
      const Floats inverse = totals_[v] == 0 ? Floats{} : 1 / totals_[v];
      const int32_t kept = v == 0 ? static_cast<int32_t>(queries_.first_lane) : 0;
      float* output = at(queries_.output, 0, v);
      const float* sum = at(sums_, 0, v);
      for (int64_t left = keys_.value_width; left > 0; --left) {
        const Floats result = has_keys ? load_floats(sum) * inverse : Floats{};
        store_floats(kept == 0 ? result : (lanes < kept ? load_floats(output) : result), output);
        output += kSlot<float>;
        sum += kSlot<float>;
      }
    }
  }

  const Queries queries_;
  const Keys keys_;
  float* const scores_;
  float* const sums_;
  Ints begins_[Width] = {}, ends_[Width] = {};
  // The keys that some query sees, and those that all do.
  KeyRange some_{INT32_MAX, 0, false}, all_{0, INT32_MAX, false};
  Floats greatest_[Width], totals_[Width] = {};
};

inline void attend(const Queries& given, const Keys& keys, float* work) {
  Queries queries = given;
  if (queries.first_lane >= kLanes<float>) {
    queries.tile += kLanes<float>;
    queries.output += kLanes<float>;
    queries.first_lane -= kLanes<float>;
    queries.end_lane -= kLanes<float>;
  }
  with_constant<2>(ceil_div(queries.end_lane, kLanes<float>),
                   [&]<int Width>() { HeadAttention<Width>(queries, keys, work).run(); });
}

}  // namespace
}  // namespace torchbutterfly::cpu
