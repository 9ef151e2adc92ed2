// One head of attention on one tile of queries.
//
// The queries are the lanes, and keys and values are read as scalars. Keys come a few hundred at a
// time, and the sums so far are rescaled whenever the greatest score rises (Milakov and Gimelshein,
// 2018).
#pragma once

#include "fuse/cpu/activations.h"
#include "fuse/cpu/packing.h"

namespace torchbutterfly::cpu {
namespace {

constexpr float kInfinity = __builtin_inff();

// As Sums, where each scalar and each lane is a pair of 16-bit integers.
template <int Height, int Width>
struct PairSums {
  Ints at[Height][Width] = {};

  TORCHBUTTERFLY_INLINE void accumulate(const float* scalars, int64_t stride, const float* slots,
                                        int64_t depth) {
    _Pragma("GCC unroll 2") for (int64_t k = 0; k < depth; ++k) {
      Ints slot[Width];
      TORCHBUTTERFLY_UNROLL
      for (int v = 0; v < Width; ++v)
        slot[v] = load_bytes(slots + (k * kSlot<float>)+(v * kLanes<float>));
      TORCHBUTTERFLY_UNROLL
      for (int j = 0; j < Height; ++j) {
        const Ints pair = repeat_four(reinterpret_cast<const int8_t*>(scalars + (j * stride) + k));
        TORCHBUTTERFLY_UNROLL
        for (int v = 0; v < Width; ++v) at[j][v] = add_two(at[j][v], slot[v], pair);
      }
    }
  }
};

TORCHBUTTERFLY_INLINE Floats value_of(Ints sum) { return __builtin_convertvector(sum, Floats); }
TORCHBUTTERFLY_INLINE Floats value_of(Vec<float> sum) { return raw<float>(sum); }

template <int Width, bool IsRounded>
class HeadAttention {
 public:
  // The queries' lanes lie within the first Width vectors.
  HeadAttention(const Queries& queries, const Keys& keys, float* work)
      : queries_(queries),
        keys_(keys),
        scores_(work),
        packed_(at(scores_, kKeysAtOnce + kStrip, 0)),
        sums_(at(packed_, keys.key_count, 0)) {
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
    for (int v = 0; v < Width; ++v) {
      const Features queries{queries_.tile + (v * kLanes<float>), keys_.key_features,
                             keys_.key_count};
      scales_[v] = repeated(queries_.scale);
      if constexpr (IsRounded) {
        scales_[v] *= queries.store_pairs(at(packed_, 0, v), kSlot<float>);
      } else {
        queries.store(at(packed_, 0, v), kSlot<float>);
      }
    }
    for (int64_t first = some_.begin; first < some_.end; first += kKeysAtOnce) {
      const int64_t count = lesser(kKeysAtOnce, some_.end - first);
      score(queries_.first_key + first, count);
      hide(first, first + count);
      mix(queries_.first_key + first, count, first == some_.begin);
    }
    finish();
  }

 private:
  template <int Height>
  using Products =
      std::conditional_t<IsRounded, PairSums<Height, Width>, Sums<float, Height, Width>>;
  static constexpr int64_t kInALane = IsRounded ? 2 : 1;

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

  void score(int64_t first_key, int64_t count) const {
    const int64_t depth = ceil_div(keys_.key_count, kInALane);
    const int64_t stride = keys_.stride;
    const float* queries = packed_;
    const float* keys = keys_.keys + first_key;
    const float* units = keys_.key_units + first_key;
    float* scores = scores_;
    Floats scales[Width];
    for (int v = 0; v < Width; ++v) scales[v] = scales_[v];
    each_strip(count, [&]<int Height>(int64_t first) TORCHBUTTERFLY_LAMBDA_INLINE {
      Products<Height> sums;
      for (int64_t k = 0; k < depth; ++k) {
        sums.accumulate(keys + (k * stride) + first, 1, queries + (k * kSlot<float>), 1);
      }
      TORCHBUTTERFLY_UNROLL
      for (int i = 0; i < Height * Width; ++i) {
        Floats score = value_of(sums.at[i / Width][i % Width]) * scales[i % Width];
        if constexpr (IsRounded) score *= units[first + (i / Width)];
        store_floats(score, at(scores, first + (i / Width), i % Width));
      }
    });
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

  // Makes weights of the scores. What was summed before must be multiplied by `rescale`, and what
  // these weights give by `unit`.
  void weigh(int v, const float* value_units, int64_t keys, Floats& rescale, Floats& unit) {
    float* scores = at(scores_, 0, v);
    Floats parts[4] = {greatest_[v], greatest_[v], greatest_[v], greatest_[v]};
    for (int64_t key = keys; key % 4 != 0; ++key)
      store_floats(repeated(-kInfinity), at(scores, key, 0));
    for (int64_t key = 0; key < keys; key += 4) {
      TORCHBUTTERFLY_UNROLL
      for (int i = 0; i < 4; ++i)
        parts[i] = greater_lanes(load_floats(at(scores, key + i, 0)), parts[i]);
    }
    const Floats greatest =
        greater_lanes(greater_lanes(parts[0], parts[1]), greater_lanes(parts[2], parts[3]));
    rescale = exponential(greatest_[v] - greatest);
    Floats total = totals_[v] * rescale;
    Floats reach = repeated(1e-30F);
    const auto weigh_key = [&](int64_t key) TORCHBUTTERFLY_LAMBDA_INLINE {
      Floats weight = exponential<IsRounded>(load_floats(at(scores, key, 0)) - greatest);
      total += weight;
      if constexpr (IsRounded) reach += weight *= value_units[key];
      store_floats(weight, at(scores, key, 0));
    };
    const Upcoming upcoming = queries_.upcoming;
    const float* output = queries_.output;
    int64_t done = 0;
    for (int64_t slot = 0; slot < upcoming.slots && done + 4 <= keys; ++slot, done += 4) {
      const int64_t offset = (slot * kSlot<float>)+(v * kLanes<float>);
      __builtin_prefetch(output + offset, 1);
      prefetch<1>(upcoming.queries, offset);
      prefetch<1>(upcoming.keys, offset);
      prefetch<1>(upcoming.values, offset);
      TORCHBUTTERFLY_UNROLL
      for (int i = 0; i < 4; ++i) weigh_key(done + i);
    }
    _Pragma("GCC unroll 4") for (; done < keys; ++done) weigh_key(done);
    greatest_[v] = greatest;
    totals_[v] = total;
    if constexpr (IsRounded) {  // they sum to kLongest, so no product with the values leaves 32
                                // bits
      unit = reach * (1 / kLongest);
      const Floats inverse = 1 / unit;
      store_floats(Floats{}, at(scores, keys, 0));
      _Pragma("GCC unroll 4") for (int64_t key = 0; key < keys; key += 2) {
        store_floats(rounded_pairs(load_floats(at(scores, key, 0)) * inverse,
                                   load_floats(at(scores, key + 1, 0)) * inverse),
                     at(scores, key / 2, 0));
      }
    }
  }

  void mix(int64_t first_key, int64_t keys, bool is_first) {
    Floats rescale[Width];
    Floats units[Width];
    for (int v = 0; v < Width; ++v)
      weigh(v, keys_.value_units + first_key, keys, rescale[v], units[v]);
    const auto* values = reinterpret_cast<const float*>(
        reinterpret_cast<const char*>(keys_.values) + (first_key * 4 / kInALane));
    const int64_t stride = keys_.stride;
    each_strip(keys_.value_count, [&]<int Height>(int64_t first) TORCHBUTTERFLY_LAMBDA_INLINE {
      Products<Height> sums;
      sums.accumulate(values + (first * stride), stride, scores_, ceil_div(keys, kInALane));
      float* slots = at(sums_, first, 0);
      TORCHBUTTERFLY_UNROLL
      for (int i = 0; i < Height * Width; ++i) {
        float* sum = at(slots, i / Width, i % Width);
        Floats more = value_of(sums.at[i / Width][i % Width]);
        if constexpr (IsRounded) more *= units[i % Width];
        store_floats(is_first ? more : more + (load_floats(sum) * rescale[i % Width]), sum);
      }
    });
  }

  // A query that sees no key gets zeros, as in PyTorch.
  void finish() const {
    const bool has_sums = some_.begin < some_.end;
    Ints lanes;
    for (int lane = 0; lane < kLanes<float>; ++lane) lanes[lane] = lane;
    for (int v = 0; v < Width; ++v) {
      const Floats inverse = totals_[v] == 0 ? Floats{} : 1 / totals_[v];
      const int32_t kept = v == 0 ? static_cast<int32_t>(queries_.first_lane) : 0;
      for (int64_t k = 0; k < keys_.value_count; ++k) {
        const Floats result = has_sums ? load_floats(at(sums_, k, v)) * inverse : Floats{};
        float* output = at(queries_.output, keys_.value_features[k], v);
        store_floats(kept == 0 ? result : (lanes < kept ? load_floats(output) : result), output);
      }
    }
  }

  const Queries queries_;
  const Keys keys_;
  float* const scores_;
  float* const packed_;  // the queries
  float* const sums_;
  Ints begins_[Width] = {}, ends_[Width] = {};
  // The keys that some query sees, and those that all do.
  KeyRange some_{INT32_MAX, 0, false}, all_{0, INT32_MAX, false};
  Floats scales_[Width], greatest_[Width], totals_[Width] = {};
};

inline void attend(const Queries& given, const Keys& keys, float* work) {
  Queries queries = given;
  if (queries.first_lane >= kLanes<float>) {
    queries.tile += kLanes<float>;
    queries.output += kLanes<float>;
    queries.first_lane -= kLanes<float>;
    queries.end_lane -= kLanes<float>;
  }
  with_constant<2>(ceil_div(queries.end_lane, kLanes<float>), [&]<int Width>() {
    keys.is_rounded ? HeadAttention<Width, true>(queries, keys, work).run()
                    : HeadAttention<Width, false>(queries, keys, work).run();
  });
}

}  // namespace
}  // namespace torchbutterfly::cpu
