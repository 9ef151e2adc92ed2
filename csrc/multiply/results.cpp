#include "multiply/results.h"

#include <ATen/EmptyTensor.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/alloc_cpu.h>

#include <list>
#include <memory>
#include <mutex>

#include "support/memory.h"

namespace torchbutterfly {
namespace {

// malloc gives larger blocks back to the system, and their fresh pages can cost more than a
// product.
constexpr size_t kSmallestKept = size_t{256} << 10;
constexpr size_t kKeptBytes = size_t{128} << 20;

struct Buffer {
  std::unique_ptr<void, decltype(&c10::free_cpu)> data;
  size_t bytes;
};

// It never waits for its lock, so a process that forked at the wrong moment cannot hang on it.
class Recycler final : public c10::Allocator {
 public:
  // Never destroyed: tensors may outlive static objects.
  static Recycler& instance() {
    static auto* const recycler = new Recycler;
    return *recycler;
  }

  c10::DataPtr allocate(size_t bytes) override {
    std::unique_ptr<Buffer> buffer = take(bytes);
    if (!buffer) {
      buffer = std::make_unique<Buffer>(Buffer{{c10::alloc_cpu(bytes), c10::free_cpu}, bytes});
      prefer_huge_pages(buffer->data.get(), bytes);
    }
    void* data = buffer->data.get();
    c10::profiledCPUMemoryReporter().New(data, bytes);
    return {data, buffer.release(), give_back, at::kCPU};
  }

  void copy_data(void* target, const void* source, size_t bytes) const override {
    default_copy_data(target, source, bytes);
  }

 private:
  std::unique_ptr<Buffer> take(size_t bytes) {
    const std::unique_lock lock(mutex_, std::try_to_lock);
    if (!lock) return nullptr;
    const auto found = std::ranges::find_if(kept_, [bytes](const auto& buffer) {
      return buffer->bytes >= bytes && buffer->bytes - bytes <= bytes / 8;
    });
    if (found == kept_.end()) return nullptr;
    std::unique_ptr<Buffer> buffer = std::move(*found);
    kept_.erase(found);
    bytes_ -= buffer->bytes;
    return buffer;
  }

  static void give_back(void* context) {
    std::unique_ptr<Buffer> buffer(static_cast<Buffer*>(context));
    c10::profiledCPUMemoryReporter().Delete(buffer->data.get());
    Recycler& self = instance();
    const std::unique_lock lock(self.mutex_, std::try_to_lock);
    if (!lock || buffer->bytes > kKeptBytes || buffer->bytes < kSmallestKept) return;
    self.bytes_ += buffer->bytes;
    self.kept_.push_front(std::move(buffer));
    for (; self.bytes_ > kKeptBytes; self.kept_.pop_back()) self.bytes_ -= self.kept_.back()->bytes;
  }

  std::mutex mutex_;
  std::list<std::unique_ptr<Buffer>> kept_;  // the most recent first
  size_t bytes_ = 0;
};

}  // namespace

at::Tensor new_result(at::IntArrayRef shape, at::ScalarType dtype) {
  if (at::detail::computeStorageNbytesContiguous(shape, c10::elementSize(dtype)) < kSmallestKept) {
    return at::detail::empty_cpu(shape, dtype);
  }
  return at::detail::empty_generic(shape, &Recycler::instance(),
                                   c10::DispatchKeySet(c10::DispatchKey::CPU), dtype, std::nullopt);
}

}  // namespace torchbutterfly
