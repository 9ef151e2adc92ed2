// LAPACK cannot be stopped, so a long call runs on a thread of its own that can be left behind.
#pragma once

#include <ATen/Parallel.h>
#include <c10/core/InferenceMode.h>

#include <chrono>
#include <future>
#include <memory>
#include <mutex>
#include <vector>

#include "support/interrupt.h"

namespace torchbutterfly {

// Keeps an interrupted call, so that a normal exit of the process waits for it to end.
inline void abandon(std::future<void> call) {
  static std::mutex mutex;
  static std::vector<std::future<void>> calls;
  const std::scoped_lock lock(mutex);
  calls.push_back(std::move(call));
}

// Returns work(), a dense decomposition of that many rows. `work` must own what it uses.
template <class Work>
auto interruptible(int64_t rows, Work work) {
  constexpr int64_t kSlowRows = 1500;  // about a second
  if (rows < kSlowRows || at::in_parallel_region()) return work();
  const auto result = std::make_shared<decltype(work())>();
  std::future<void> call =
      std::async(std::launch::async, [owned = std::move(work), target = result]() mutable {
        // Moved out, so that an abandoned call frees its tensors when it ends.
        const auto local_work = std::move(owned);
        const auto local_result = std::move(target);
        at::init_num_threads();
        const c10::InferenceMode inference;
        *local_result = local_work();
      });
  try {
    while (call.wait_for(std::chrono::milliseconds(50)) != std::future_status::ready) {
      check_interrupt();
    }
  } catch (...) {
    abandon(std::move(call));
    throw;
  }
  call.get();
  return *result;
}

}  // namespace torchbutterfly
