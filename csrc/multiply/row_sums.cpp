#include "multiply/row_sums.h"

#include <vector>

#include "multiply/cpu/kernels.h"
#include "simd/instruction_set.h"
#include "support/integers.h"
#include "support/parallel.h"
#include "support/thread_cache.h"

namespace torchbutterfly {
namespace {

// What tells one state of a tensor from another.
struct Contents {
  const c10::StorageImpl* storage;
  const int8_t* values;
  int64_t rows, c, version;
  // Of a few dozen bytes. PyTorch counts no writes through `.data`, nor to an inference tensor.
  uint64_t sample = 0;

  explicit Contents(const at::Tensor& tensor)
      : storage(tensor.storage().unsafeGetStorageImpl()),
        values(tensor.const_data_ptr<int8_t>()),
        rows(tensor.numel() / tensor.size(3)),
        c(tensor.size(3)),
        version(tensor.is_inference() ? 0 : tensor._version()) {
    constexpr int64_t kSamples = 32;
    for (int64_t i = 0; i <= kSamples; ++i) {
      sample = mixed(sample, static_cast<uint8_t>(values[((rows * c) - 1) * i / kSamples]));
    }
  }

  bool operator==(const Contents&) const = default;
};

struct RowSums {
  Contents contents;
  // It frees the values with their tensor, but keeps any new storage from taking that address.
  c10::weak_intrusive_ptr<c10::StorageImpl> storage;
  std::vector<float> sums;

  int64_t bytes() const { return 512 + (4 * std::ssize(sums)); }
};

std::vector<float> summed(const Contents& contents) {
  std::vector<float> sums(contents.rows);
  const int64_t parts =
      std::min(thread_count(),
               ceil_div(contents.rows * contents.c, cpu::thresholds().weights_per_copying_task));
  run_tasks(parts, [&](int64_t index) {
    const Share share(contents.rows, index, parts);
    active_kernels<cpu::Kernels<float>>().integer.sum_rows(contents.values, contents.c, share.begin,
                                                           share.end, sums.data());
  });
  return sums;
}

}  // namespace

std::shared_ptr<const float> row_sums(const at::Tensor& values) {
  const Contents contents(values);
  const auto found = cached<RowSums>(
      reinterpret_cast<uintptr_t>(contents.values),
      [&](const RowSums& known) { return known.contents == contents; },
      [&] { return RowSums{contents, values.storage().getWeakStorageImpl(), summed(contents)}; });
  return {found, found->sums.data()};
}

}  // namespace torchbutterfly
