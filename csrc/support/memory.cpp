#include "support/memory.h"

#include <sys/mman.h>
#include <unistd.h>

#include <memory>
#include <new>
#include <vector>

namespace torchbutterfly {
namespace {

constexpr std::align_val_t kCacheLine{64};

// Under AddressSanitizer nothing is kept, so that a buffer ends where its user says it does.
#ifdef __SANITIZE_ADDRESS__
constexpr size_t kKeptBytesPerThread = 0;
#else
constexpr size_t kKeptBytesPerThread = size_t{64} << 20;
#endif

struct Free {
  void operator()(void* data) const { ::operator delete(data, kCacheLine); }
};

struct Buffer {
  std::unique_ptr<void, Free> data;
  size_t bytes = 0;
};

// Scopes nest, so the buffers in use are always the first `depth`.
struct Pool {
  std::vector<Buffer> buffers;
  size_t depth = 0;
  size_t bytes = 0;

  void release(Buffer& buffer) {
    bytes -= buffer.bytes;
    buffer = {};
  }
};

thread_local Pool pool;

}  // namespace

void* detail::borrow_scratch(size_t bytes) {
  if (pool.depth == pool.buffers.size()) pool.buffers.emplace_back();
  Buffer& buffer = pool.buffers[pool.depth];
  if (buffer.bytes < bytes) {
    pool.release(buffer);
    buffer.data.reset(::operator new(bytes, kCacheLine));
    buffer.bytes = bytes;
    pool.bytes += bytes;
    prefer_huge_pages(buffer.data.get(), bytes);
  }
  ++pool.depth;
  return buffer.data.get();
}

void detail::return_scratch() {
  --pool.depth;
  if (pool.bytes > kKeptBytesPerThread) pool.release(pool.buffers[pool.depth]);
}

int64_t l1_cache_bytes() {
  constexpr int64_t kTypical = int64_t{32} << 10;
#ifdef _SC_LEVEL1_DCACHE_SIZE
  static const int64_t reported = sysconf(_SC_LEVEL1_DCACHE_SIZE);
  if (reported > 0) return reported;
#endif
  return kTypical;
}

int64_t l2_cache_bytes() {
  constexpr int64_t kTypical = int64_t{512} << 10;
#ifdef _SC_LEVEL2_CACHE_SIZE
  static const int64_t reported = sysconf(_SC_LEVEL2_CACHE_SIZE);
  if (reported > 0) return reported;
#endif
  return kTypical;
}

int64_t last_cache_bytes() {
  constexpr int64_t kTypical = int64_t{32} << 20;
#ifdef _SC_LEVEL3_CACHE_SIZE
  // Some processors report the sum over all their dies.
  static const int64_t reported = sysconf(_SC_LEVEL3_CACHE_SIZE);
  if (reported > 0 && reported < kTypical) return reported;
#endif
  return kTypical;
}

void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr size_t huge_page = size_t{2} << 20;
  if (bytes < 2 * huge_page) return;
  std::align(huge_page, huge_page, data, bytes);
  madvise(data, bytes - (bytes % huge_page), MADV_HUGEPAGE);
#endif
}

}  // namespace torchbutterfly
