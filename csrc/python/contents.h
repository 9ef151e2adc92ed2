#pragma once

#include <pybind11/pybind11.h>

namespace torchbutterfly {

// Whether those dicts and other containers hold these very objects, in this order. A fused block
// asks before each call, when its weights have emptied the caches. This touches the containers
// alone.
bool holds_the_same(const pybind11::tuple& containers, const pybind11::tuple& objects);

}  // namespace torchbutterfly
