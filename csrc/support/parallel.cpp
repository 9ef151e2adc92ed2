#include "support/parallel.h"

#include <ATen/Parallel.h>
#include <torch/csrc/stable/c/shim.h>

#include <atomic>
#include <exception>

namespace torchbutterfly {
namespace {

struct Tasks {
  const std::function<void(int64_t)>& task;
  std::atomic<bool> has_failed = false;
  std::exception_ptr failure = nullptr;  // the first, which a C interface cannot carry
};

void run_range(int64_t begin, int64_t end, void* context) {
  Tasks& tasks = *static_cast<Tasks*>(context);
  try {
    for (int64_t index = begin; index < end; ++index) tasks.task(index);
  } catch (...) {
    if (!tasks.has_failed.exchange(true)) tasks.failure = std::current_exception();
  }
}

}  // namespace

int64_t thread_count() { return at::in_parallel_region() ? 1 : at::get_num_threads(); }

void run_tasks(int64_t count, const std::function<void(int64_t)>& task) {
  if (count == 1) {
    task(0);
    return;
  }
  // at::parallel_for is inline, and would bring this compiler's OpenMP beside PyTorch's. This one
  // is compiled into PyTorch, with whatever threads that was built for.
  Tasks tasks{task};
  const AOTITorchError status = torch_parallel_for(0, count, 1, run_range, &tasks);
  if (tasks.failure) std::rethrow_exception(tasks.failure);
  TORCH_CHECK(status == AOTI_TORCH_SUCCESS, "PyTorch could not start its threads");
}

}  // namespace torchbutterfly
