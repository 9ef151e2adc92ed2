#pragma once

#include <Python.h>

namespace torchbutterfly {

// multiply_eagerly(layer, input) or multiply_eagerly(layer, input, bias), where the first takes the
// layer's own bias. It calls the layer's operator without torch.ops, whose boxing costs more than a
// small product. It returns None where Python must see the call, or where the call fails.
PyObject* multiply_eagerly(PyObject* module, PyObject* const* arguments, Py_ssize_t count);

}  // namespace torchbutterfly
