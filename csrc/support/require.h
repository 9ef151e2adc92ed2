// Argument checks that need no LibTorch. Python sees their failures as ValueError.
#pragma once

#include <sstream>
#include <stdexcept>
#include <string>

namespace torchbutterfly {

template <class... Parts>
std::string text(const Parts&... parts) {
  std::ostringstream stream;
  (stream << ... << parts);
  return stream.str();
}

template <class... Parts>
[[noreturn, gnu::cold, gnu::noinline]] void refuse(const Parts&... parts) {
  throw std::invalid_argument(text(parts...));
}

// The message is only built on failure.
template <class... Parts>
void require(bool condition, const Parts&... parts) {
  if (!condition) refuse(parts...);
}

}  // namespace torchbutterfly
