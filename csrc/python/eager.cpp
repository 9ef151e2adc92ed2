#include "python/eager.h"

#include <ATen/PythonTorchFunctionTLS.h>
#include <torch/csrc/autograd/python_variable.h>

#include "multiply/multiply.h"

namespace torchbutterfly {
namespace {

// A subclass may have a __torch_function__.
bool is_plain(PyObject* object) { return object != nullptr && THPVariable_CheckExact(object); }

bool take(PyObject* object, OptionalTensor& tensor) {
  if (is_plain(object)) tensor = THPVariable_Unpack(object);
  return tensor || object == Py_None;
}

}  // namespace

PyObject* multiply_eagerly(PyObject* /*module*/, PyObject* const* arguments, Py_ssize_t count) {
  static PyObject* const rows_key = PyUnicode_InternFromString("rows");
  static PyObject* const cols_key = PyUnicode_InternFromString("cols");
  if (count != 5 || at::impl::torch_function_mode_enabled()) Py_RETURN_NONE;
  const auto [input, parameters, names, given_bias, buffers] =
      std::tie(arguments[0], arguments[1], arguments[2], arguments[3], arguments[4]);
  OptionalTensor bias;
  OptionalTensor rows;
  OptionalTensor cols;
  if (!is_plain(input) || !PyDict_Check(parameters) || !PyTuple_Check(names) ||
      !PyDict_Check(buffers) || !take(given_bias, bias) ||
      !take(PyDict_GetItem(buffers, rows_key), rows) ||
      !take(PyDict_GetItem(buffers, cols_key), cols)) {
    Py_RETURN_NONE;
  }
  const at::Tensor& x = THPVariable_Unpack(input);
  if (!x.is_cpu() || x.is_nested()) Py_RETURN_NONE;
  c10::SmallVector<at::Tensor, 12> blocks;
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(names); ++i) {
    PyObject* factor = PyDict_GetItem(parameters, PyTuple_GET_ITEM(names, i));
    if (!is_plain(factor)) Py_RETURN_NONE;
    blocks.push_back(THPVariable_Unpack(factor));
  }
  at::Tensor output;
  try {
    const pybind11::gil_scoped_release released;
    output = multiply(x, blocks, bias, rows, cols);
  } catch (const c10::Error&) {
    Py_RETURN_NONE;
  } catch (const std::invalid_argument&) {
    Py_RETURN_NONE;
  } catch (...) {  // from a hook, which must not run twice
    torch::translate_exception_to_python(std::current_exception());
    return nullptr;
  }
  return THPVariable_Wrap(std::move(output));
}

}  // namespace torchbutterfly
