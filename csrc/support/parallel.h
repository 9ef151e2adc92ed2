// PyTorch's thread pool, for code that includes no LibTorch header.
#pragma once

#include <cstdint>
#include <functional>

namespace torchbutterfly {

// The threads that run_tasks may use: 1 inside another parallel region.
int64_t thread_count();

// Calls task(0) .. task(count - 1), each thread taking one run of neighbouring indices.
void run_tasks(int64_t count, const std::function<void(int64_t)>& task);

// The part of 0 .. total that falls to one of `parts` even shares.
struct Share {
  int64_t begin, end;
  Share(int64_t total, int64_t index, int64_t parts)
      : begin(total * index / parts), end(total * (index + 1) / parts) {}
  int64_t size() const { return end - begin; }
};

}  // namespace torchbutterfly
