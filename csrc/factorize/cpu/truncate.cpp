#include <algorithm>

#include "factorize/cpu/blockwise.h"
#include "support/integers.h"
#include "support/interrupt.h"
#include "support/memory.h"
#include "support/parallel.h"

namespace torchbutterfly::cpu {

void truncate_blocks(const SvdKernels& kernels, const Truncation& job) {
  constexpr int64_t kWorkBetweenChecks = int64_t{1} << 29;  // about a tenth of a second
  const int64_t blocks = count_of(job.source);
  const int64_t threads = thread_count();
  // With few blocks, threads gain more than full vectors do.
  const int64_t group = std::min(kernels.group_size(job), ceil_div(blocks, threads));
  const int64_t work = group * (job.source.rows + 16) * job.source.rows * job.source.cols;
  const int64_t slab = threads * ceil_div(kWorkBetweenChecks, work);
  const int64_t groups = ceil_div(blocks, group);
  for (int64_t done = 0; done < groups; done += slab) {
    check_interrupt();
    const int64_t count = std::min(slab, groups - done);
    const int64_t workers = std::min(threads, count);
    run_tasks(workers, [&](int64_t worker) {
      const Scratch<double> scratch(kernels.scratch_doubles(job));
      const Share share(count, worker, workers);
      for (int64_t index = done + share.begin; index < done + share.end; ++index) {
        kernels.truncate(job, index * group, std::min(group, blocks - (index * group)),
                         scratch.data());
      }
    });
  }
}

}  // namespace torchbutterfly::cpu
