// How a product's rows are shared among threads, from its shapes alone. docs/kernel.md lists the
// routes.
#pragma once

#include "multiply/cpu/fused.h"

namespace torchbutterfly::cpu {

// Of a whole chain.
struct Cost : Cycles {
  int64_t lanes;

  Cost(const Chain& chain, int64_t lanes);

  // Of a vector's rows or fewer.
  int64_t in_a_tile(int64_t rows) const {
    return per_vector - ((lanes - rows) * 4 / lanes * per_quarter);
  }
  // The rows past the last whole vector, if they are cheaper one by one.
  int64_t loose_rows(int64_t rows) const;
  int64_t of(int64_t rows) const;
};

// One worker's rows: those that go in tiles, and then a few loose ones.
struct Lot {
  int64_t first = 0, tiled = 0, loose = 0;
};

struct Workload {
  int64_t rows, threads, lanes;
  int64_t number_bytes;  // of the type that sums are taken in
  bool saves;            // the values between factors, which takes whole tiles
};

class Route {
 public:
  Route(const Chain& chain, const Workload& workload);

  Lot lot_of(int64_t worker) const;

  int64_t workers = 1;  // threads that take rows of their own
  int64_t team = 1;     // threads that share each stage
  int64_t panel_rows = 0;
  bool has_tiles = false, has_loose_rows = false;
  bool widens_ahead = false;  // 16-bit weights, once for the call and not by pieces

 private:
  Workload workload_;
  Cost cost_;
};

}  // namespace torchbutterfly::cpu
