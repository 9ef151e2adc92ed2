#include "permute/cpu/assignment.h"

#include <algorithm>
#include <limits>
#include <tuple>
#include <vector>

namespace torchbutterfly::cpu {
namespace {

// The Hungarian method, with a price for each group. Every item stays in a group where its gain
// less the price is greatest, and a new one pushes others along the cheapest path to a free place.
class Market {
 public:
  Market(const double* gains, int64_t groups, int64_t room)
      : gains_(gains), room_(room), prices_(groups), members_(groups), paths_(groups) {}

  void add(int64_t item) {
    std::ranges::fill(paths_, Path{});
    offer(item, -1, 0);
    int64_t group = settle_nearest();
    while (std::ssize(members_[group]) == room_) {
      for (const int64_t member : members_[group]) {
        offer(member, group, paths_[group].loss + profit(member, group));
      }
      group = settle_nearest();
    }
    for (size_t other = 0; other < paths_.size(); ++other) {
      if (paths_[other].is_settled) prices_[other] += paths_[group].loss - paths_[other].loss;
    }
    for (; group >= 0; group = paths_[group].from) {
      const Path& path = paths_[group];
      members_[group].push_back(path.mover);
      if (path.from >= 0) std::erase(members_[path.from], path.mover);
    }
  }

  const std::vector<std::vector<int64_t>>& members() const { return members_; }

 private:
  struct Path {
    double loss = std::numeric_limits<double>::infinity();
    int64_t mover = -1, from = -1;
    bool is_settled = false;
  };

  double profit(int64_t item, int64_t group) const {
    return gains_[(item * std::ssize(prices_)) + group] - prices_[group];
  }

  void offer(int64_t item, int64_t from, double start) {
    for (int64_t group = 0; group < std::ssize(paths_); ++group) {
      const double loss = start - profit(item, group);
      if (!paths_[group].is_settled && loss < paths_[group].loss)
        paths_[group] = {loss, item, from};
    }
  }

  // Of equals, the emptiest, which ends the search soonest.
  int64_t settle_nearest() {
    const auto key = [&](int64_t group) {
      return std::tuple(paths_[group].is_settled, paths_[group].loss, members_[group].size());
    };
    int64_t nearest = 0;
    for (int64_t group = 1; group < std::ssize(paths_); ++group) {
      if (key(group) < key(nearest)) nearest = group;
    }
    paths_[nearest].is_settled = true;
    return nearest;
  }

  const double* gains_;
  int64_t room_;
  std::vector<double> prices_;
  std::vector<std::vector<int64_t>> members_;
  std::vector<Path> paths_;
};

}  // namespace

void assign_evenly(const double* gains, int64_t groups, std::span<int64_t> order) {
  Market market(gains, groups, std::ssize(order) / groups);
  for (int64_t item = 0; item < std::ssize(order); ++item) market.add(item);
  auto next = order.begin();
  for (const auto& group : market.members()) next = std::ranges::copy(group, next).out;
}

void grow_groups(const double* likeness, const int64_t* seeds, int64_t size,
                 std::span<int64_t> order) {
  const int64_t count = std::ssize(order);
  std::vector<int64_t> free(seeds, seeds + count);
  std::vector<double> pull(count);
  for (int64_t place = 0; place < count; ++place) {
    if (place % size == 0) std::ranges::fill(pull, 0);
    const auto chosen = std::ranges::max_element(free, {}, [&](int64_t i) { return pull[i]; });
    order[place] = *chosen;
    free.erase(chosen);
    for (const int64_t item : free) pull[item] += likeness[(order[place] * count) + item];
  }
}

}  // namespace torchbutterfly::cpu
