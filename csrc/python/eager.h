#pragma once

#include <Python.h>

namespace torchbutterfly {

// multiply_eagerly(input, parameters, names, bias, buffers), for a layer's dicts and the names of
// its factors. It calls the operator without torch.ops, whose boxing costs more than a small
// product. It returns None where Python must see the call, or where the call fails.
PyObject* multiply_eagerly(PyObject* module, PyObject* const* arguments, Py_ssize_t count);

}  // namespace torchbutterfly
