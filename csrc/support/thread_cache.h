// Values that are slow to make, kept by each thread for itself, so that a look-up takes no lock.
#pragma once

#include <cstdint>
#include <memory>
#include <unordered_map>

namespace torchbutterfly {

inline uint64_t mixed(uint64_t hash, uint64_t value) {
  return ((hash ^ (hash >> 29)) * 0x9E3779B97F4A7C15U) + value;
}

// The value under that hash if fits(value), else make()'s. Value::bytes() gives its size.
template <class Value, class Fits, class Make>
std::shared_ptr<const Value> cached(uint64_t hash, const Fits& fits, const Make& make) {
  constexpr int64_t kMostBytes = int64_t{64} << 20;
  thread_local std::unordered_map<uint64_t, std::shared_ptr<const Value>> values;
  thread_local int64_t bytes = 0;
  if (const auto found = values.find(hash); found != values.end()) {
    if (fits(*found->second)) return found->second;
    bytes -= found->second->bytes();
    values.erase(found);
  }
  auto value = std::make_shared<const Value>(make());
  if (bytes + value->bytes() > kMostBytes) {
    values.clear();
    bytes = 0;
  }
  bytes += value->bytes();
  return values[hash] = value;
}

}  // namespace torchbutterfly
