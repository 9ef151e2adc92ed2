#include "fuse/cpu/attention.h"

#include "support/integers.h"
#include "support/memory.h"

namespace torchbutterfly::cpu {
namespace {

Mask mask_from(Mask mask, int64_t sequence, int64_t head, int64_t query) {
  if (mask.data == nullptr) return mask;
  const int64_t offset =
      (sequence * mask.sequence_stride) + (head * mask.head_stride) + (query * mask.query_stride);
  mask.data = static_cast<const char*>(mask.data) + (offset * (mask.is_boolean ? 1 : 4));
  return mask;
}

template <class Entry, class IsHidden, class IsPlain>
KeyRange trimmed(const Entry* row, int32_t end, const IsHidden& is_hidden,
                 const IsPlain& is_plain) {
  int32_t begin = 0;
  while (begin < end && is_hidden(row[begin])) ++begin;
  while (begin < end && is_hidden(row[end - 1])) --end;
  int32_t plain = 0;
  for (int32_t key = begin; key < end; ++key) plain += is_plain(row[key]) ? 1 : 0;
  return {begin, end, plain < end - begin};
}

KeyRange range_of(const Mask& mask, int32_t end) {
  if (mask.data == nullptr) return {0, end, false};
  if (mask.head_stride != 0) return {0, end, true};
  if (mask.is_boolean) {
    return trimmed(
        static_cast<const uint8_t*>(mask.data), end, [](uint8_t entry) { return entry == 0; },
        [](uint8_t entry) { return entry != 0; });
  }
  const KeyRange range = trimmed(
      static_cast<const float*>(mask.data), end, [](float entry) { return entry < -1e30F; },
      [](float entry) { return entry == 0; });
  // A finite entry hides its key only beside a plain one.
  return range.needs_mask || range.begin == range.end ? KeyRange{0, end, true} : range;
}

// False if only chains take that step's value, and each has dropped that feature.
bool is_read(std::span<const Step> steps, const Step& step, int64_t feature) {
  for (const Step& reader : std::span(&step + 1, steps.data() + steps.size())) {
    for (const Operand& operand : reader.operands) {
      if (&steps[operand.step] != &step) continue;
      if (reader.kind != Kind::linear || operand.first > 0) return true;
      const std::span<const int64_t> cols = reader.chain->cols;
      if (feature >= std::ssize(cols) || cols[feature] >= 0) return true;
    }
  }
  return &step == &steps.back();
}

}  // namespace

void Sequences::find_ranges(int64_t token, int64_t count) const {
  const Attention& attention = step.attention;
  for (const int64_t end = token + count; token < end; ++token) {
    const int64_t query = token % length;
    ranges[token] = range_of(mask_from(attention.mask, first + (token / length), 0, query),
                             static_cast<int32_t>(attention.is_causal ? query + 1 : length));
  }
}

void Sequences::attend(int64_t head, int64_t first_tile, int64_t end_tile) const {
  if (first_tile == end_tile) return;
  const Attention& attention = step.attention;
  const int64_t key_width = attention.key_width;
  const int64_t value_width = step.width / attention.heads;
  const auto head_of = [&](size_t operand, int64_t tile, int64_t which) {
    return operands[operand] + (tile * tile_stride) +
           (which * step.operands[operand].head_stride * slot);
  };

  // The tiles of all the sequences that those reach into.
  int64_t home = first_tile;
  int64_t past = end_tile;
  while (spans[home].first > spans[first_tile].first / length * length) --home;
  while (spans[past - 1].end() < round_up(spans[end_tile - 1].end(), length)) ++past;
  // An odd number of cache lines spreads the rows over all the sets of the cache.
  const int64_t stride = (ceil_div(spans[past - 1].end() - spans[home].first + slot, 16) | 1) * 16;
  const Scratch<float> rows((2 + key_width + value_width) * stride);
  const Scratch<int32_t> features(key_width + value_width);
  const auto row = [&](int64_t index) { return rows.data() + (index * stride); };
  const auto is_zero = [&](size_t which, int64_t feature) {
    const Operand& operand = step.operands[which];
    return steps[operand.step].is_always_zero(operand.first + (head * operand.head_stride) +
                                              feature);
  };
  int32_t* listed = features.data();
  for (int32_t feature = 0; feature < key_width; ++feature) {
    if (!is_zero(0, feature) && !is_zero(1, feature)) *listed++ = feature;
  }
  const int64_t key_count = listed - features.data();
  for (int32_t feature = 0; feature < value_width; ++feature) {
    if (!is_zero(2, feature)) {
      *listed++ = feature;
    } else if (const int64_t place = (head * value_width) + feature; is_read(steps, step, place)) {
      for (int64_t tile = first_tile; tile < end_tile; ++tile) {
        std::fill_n(output + (tile * tile_stride) + (place * slot), slot, 0.0F);
      }
    }
  }
  Keys keys{row(2),
            row(2 + key_width),
            stride,
            features.data(),
            features.data() + key_count,
            key_count,
            listed - features.data() - key_count,
            step.is_rough,
            row(0),
            row(1)};
  kernels.pack(
      {head_of(1, home, head), head_of(2, home, head), past - home, tile_stride, &spans[home]},
      keys);

  const Scratch<float> work(attention_slots(key_width, value_width) * slot);
  for (int64_t tile = first_tile; tile < end_tile; ++tile) {
    const TileSpan span = spans[tile];
    const int64_t next_head = std::min(head + 1, attention.heads - 1);
    const Upcoming upcoming{
        tile + 1 < end_tile ? head_of(0, tile + 1, head) : head_of(0, first_tile, next_head),
        head_of(1, tile, next_head), head_of(2, tile, next_head), std::min(key_width, value_width)};
    for (int64_t token = span.first; token < span.end();) {
      const int64_t query = token % length;
      const int64_t start = token - query;
      const int64_t end = std::min(start + length, span.end());
      if (const int64_t wanted = is_for_first_tokens ? start + 1 : end; token < wanted) {
        kernels.attend(
            {head_of(0, tile, head), output + (tile * tile_stride) + (head * value_width * slot),
             token - span.first, wanted - span.first, ranges + token,
             mask_from(attention.mask, first + (token / length), head, query),
             start - spans[home].first, attention.scale, upcoming},
            keys, work.data());
      }
      token = end;
    }
  }
}

}  // namespace torchbutterfly::cpu
