// Two ways for threads to share work within one parallel region.
#pragma once

#include <atomic>
#include <memory>
#include <thread>

#include "support/memory.h"
#include "support/parallel.h"

namespace torchbutterfly {

// A queue of numbered tasks for each worker. One that has finished its own takes those of the
// others, because cores rarely run at the same speed.
class Queues {
 public:
  explicit Queues(int64_t workers) : workers_(workers), next_(workers) {
    std::uninitialized_value_construct_n(next_.data(), workers);
  }

  // Calls task(owner, index) for each index below count(owner) that nobody has taken, for the
  // owners from `first` up to `end`. After the last owner comes the first again.
  template <class Count, class Task>
  void drain(int64_t first, int64_t end, const Count& count, const Task& task) const {
    for (int64_t turn = first; turn < end; ++turn) {
      const int64_t owner = turn % workers_;
      const int64_t tasks = count(owner);
      std::atomic<int64_t>& next = next_.data()[owner].index;
      for (int64_t index = next++; index < tasks; index = next++) task(owner, index);
    }
  }

 private:
  struct alignas(64) Next {
    std::atomic<int64_t> index = 0;
  };

  int64_t workers_;
  Scratch<Next> next_;
};

// One of a team of threads that take a series of short steps together. A parallel region for each
// step would cost microseconds.
//
// A member waits only for a share that another is running, and takes over any that nobody has
// begun. So a team finishes even if its members run one after another.
class Member {
 public:
  // Calls body(member) for each member. All must take the same steps.
  template <class Body>
  static void run_team(int64_t size, const Body& body) {
    if (size == 1) {
      Member alone(nullptr, 0, 1);
      return body(alone);
    }
    const Scratch<Progress> shares(size);
    std::uninitialized_value_construct_n(shares.data(), size);
    const auto join = [&](int64_t index) {
      Member member(shares.data(), index, size);
      body(member);
    };
    run_tasks(size, std::cref(join));
  }

  int64_t team_size() const { return size_; }

  // Returns once task(0) .. task(size - 1) have each run, on some member.
  template <class Task>
  void step(const Task& task) {
    if (size_ == 1) return task(0);
    const int64_t open = 2 * steps_++;
    for (int64_t turn = 0; turn < size_; ++turn) {
      const int64_t index = (index_ + turn) % size_;
      std::atomic<int64_t>& state = shares_[index].state;
      int64_t seen = state.load(std::memory_order_relaxed);
      if (seen != open || !state.compare_exchange_strong(seen, open + 1)) continue;
      const Finish finish{state, open + 2};
      task(index);
    }
    for (int64_t index = 0; index < size_; ++index) wait(shares_[index].state, open + 2);
  }

 private:
  // Twice the steps that a share has finished, and one more while it runs.
  struct alignas(64) Progress {
    std::atomic<int64_t> state = 0;
  };

  // A task that throws must not leave the others waiting.
  struct Finish {  // NOLINT(*-special-member-functions)
    std::atomic<int64_t>& state;
    int64_t value;
    ~Finish() { state.store(value, std::memory_order_release); }
  };

  Member(Progress* shares, int64_t index, int64_t size)
      : shares_(shares), index_(index), size_(size) {}

  static void wait(const std::atomic<int64_t>& state, int64_t value) {
    constexpr int64_t kSpins = 1 << 14;  // then the other thread may be waiting for this core
    for (int64_t spins = 0; state.load(std::memory_order_acquire) < value; ++spins) {
      if (spins > kSpins) std::this_thread::yield();
    }
  }

  Progress* shares_;
  int64_t index_, size_;
  int64_t steps_ = 0;
};

}  // namespace torchbutterfly
