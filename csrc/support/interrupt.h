// Lets the host program stop long work. Python uses it for Ctrl-C.
#pragma once

namespace torchbutterfly {

// `check` stops the work by throwing.
void set_interrupt_check(void (*check)());
// To be called between steps. Python answers on its main thread only.
void check_interrupt();

}  // namespace torchbutterfly
