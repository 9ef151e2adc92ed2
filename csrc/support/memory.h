// Working memory, and what the machine's memory system is like.
#pragma once

#include <cstddef>
#include <cstdint>

namespace torchbutterfly {

// Asks for it to be brought into the caches. It is safe at any address.
inline void prefetch_object(const void* object, size_t bytes) {
  for (size_t at = 0; at < bytes; at += 64) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(object) + at));
  }
}

namespace detail {
void* borrow_scratch(size_t bytes);
void return_scratch();
}  // namespace detail

// Uninitialized, cache-line aligned memory for one scope. A thread keeps its buffers for the next
// call, up to a limit, because fresh pages cost more than a small product.
template <class T>
class Scratch {
 public:
  explicit Scratch(int64_t count)
      : data_(static_cast<T*>(detail::borrow_scratch(count * sizeof(T)))) {}
  ~Scratch() { detail::return_scratch(); }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;

  T* data() const { return data_; }

 private:
  T* data_;
};

int64_t l1_cache_bytes();
int64_t l2_cache_bytes();
// Of the last level, as far as one process can count on it.
int64_t last_cache_bytes();

// Asks for huge pages under a large buffer that is about to be filled. Only a hint.
void prefer_huge_pages(void* data, size_t bytes);

}  // namespace torchbutterfly
