#include "multiply/cpu/tuning.h"

namespace torchbutterfly::cpu {

const Thresholds& thresholds() {
  static const Thresholds of_this_processor;
  return of_this_processor;
}

}  // namespace torchbutterfly::cpu
