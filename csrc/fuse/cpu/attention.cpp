#include "fuse/cpu/attention.h"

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
  const Attention& attention = step.attention;
  const int64_t value_width = step.width / attention.heads;
  const Scratch<float> work((kKeysAtOnce + value_width) * slot);
  const auto head_of = [&](size_t operand, int64_t tile) {
    return operands[operand] + (tile * tile_stride) +
           (head * step.operands[operand].head_stride * slot);
  };
  for (int64_t tile = first_tile; tile < end_tile; ++tile) {
    const TileSpan span = spans[tile];
    for (int64_t token = span.first; token < span.first + span.count;) {
      const int64_t query = token % length;
      const int64_t start = token - query;
      const int64_t end = std::min(start + length, span.first + span.count);
      int64_t home = tile;
      while (spans[home].first > start) --home;
      kernels.attend({head_of(0, tile), output + (tile * tile_stride) + (head * value_width * slot),
                      token - span.first, end - span.first, ranges + token,
                      mask_from(attention.mask, first + (token / length), head, query)},
                     {head_of(1, home), head_of(2, home), tile_stride, &spans[home], start,
                      attention.key_width, value_width, attention.scale},
                     work.data());
      token = end;
    }
  }
}

}  // namespace torchbutterfly::cpu
