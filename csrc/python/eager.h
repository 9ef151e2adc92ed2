#pragma once

#include <pybind11/pybind11.h>

namespace torchbutterfly {

// multiply_eagerly(layer, input) or multiply_eagerly(layer, input, bias), where the first takes the
// layer's own bias. It calls the layer's operator without torch.ops, whose boxing costs more than a
// small product. It returns None where Python must see the call, or where the call fails.
PyObject* multiply_eagerly(PyObject* module, PyObject* const* arguments, Py_ssize_t count);

// The operator of that name, likewise. Its integers and numbers come as arrays of "q" and "d".
pybind11::object run_block_eagerly(const pybind11::list& tensors, const pybind11::buffer& integers,
                                   const pybind11::buffer& numbers, int64_t width,
                                   bool first_tokens);

}  // namespace torchbutterfly
