// Linked in place of dot_product.cpp: claims AVX-VNNI, and where the processor lacks it, does the
// instruction's work in the handler of the signal that it raises.
#include <ucontext.h>

#include <csignal>
#include <cstdlib>
#include <cstring>

#include "simd/dot_product.h"

namespace torchbutterfly {
namespace {

// Where the kernel has saved the four bytes of that lane of a 256-bit register.
template <class Part>
Part* lane_of(_xstate& saved, int number, int lane) {
  uint32_t* half =
      lane < 4 ? saved.fpstate._xmm[number].element : &saved.ymmh.ymmh_space[4 * number];
  return reinterpret_cast<Part*>(half + (lane % 4));
}

// The three bytes of a VEX prefix, the opcode, and the byte that names two registers.
struct Instruction {
  unsigned escape : 8;
  unsigned map : 5, not_b : 1, not_x : 1, not_r : 1;
  unsigned prefix : 2, is_wide : 1, not_second : 4, w : 1;
  unsigned opcode : 8;
  unsigned third : 3, first : 3, mode : 2;
};
constexpr int kLength = 5;

void play(int /*signal*/, siginfo_t* info, void* context) {
  Instruction code{};
  std::memcpy(&code, info->si_addr, kLength);
  const bool is_vpdpbusd =
      code.escape == 0xc4 && code.map == 2 && code.prefix == 1 && code.opcode == 0x50;
  if (!is_vpdpbusd || code.is_wide == 0 || code.mode != 3) std::abort();
  mcontext_t& machine = static_cast<ucontext_t*>(context)->uc_mcontext;
  auto& saved = *reinterpret_cast<_xstate*>(machine.fpregs);
  for (int lane = 0; lane < 8; ++lane) {
    const auto* inputs = lane_of<uint8_t>(saved, 15 - code.not_second, lane);
    const auto* weights = lane_of<int8_t>(saved, code.third + (code.not_b != 0 ? 0 : 8), lane);
    int products = 0;
    for (int byte = 0; byte < 4; ++byte) products += inputs[byte] * weights[byte];
    *lane_of<uint32_t>(saved, code.first + (code.not_r != 0 ? 0 : 8), lane) += products;
  }
  machine.gregs[REG_RIP] += kLength;
}

}  // namespace

bool has_byte_dot_product(InstructionSet /*set*/) {
  static const bool is_played = [] {
    struct sigaction action{};
    action.sa_sigaction = play;
    action.sa_flags = SA_SIGINFO;
    return sigaction(SIGILL, &action, nullptr) == 0;
  }();
  return is_played;
}

bool has_byte_matrix_product() { return false; }

}  // namespace torchbutterfly
