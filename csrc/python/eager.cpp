#include "python/eager.h"

#include <ATen/PythonTorchFunctionTLS.h>
#include <ATen/TracerMode.h>
#include <ATen/core/LegacyTypeDispatch.h>
#include <c10/core/GradMode.h>
#include <torch/csrc/autograd/python_variable.h>

#include "fuse/operator.h"
#include "multiply/multiply.h"
#include "support/memory.h"

namespace torchbutterfly {
namespace {

using Tensors = c10::SmallVector<at::Tensor, 12>;

// A subclass may have a __torch_function__.
bool is_plain(PyObject* object) { return object != nullptr && THPVariable_CheckExact(object); }

bool take(PyObject* object, OptionalTensor& tensor) {
  if (is_plain(object)) tensor = THPVariable_Unpack(object);
  return tensor || object == Py_None;
}

// Null if it is missing, or if that is no dict.
PyObject* item(PyObject* dict, PyObject* key) {
  return dict != nullptr && PyDict_Check(dict) ? PyDict_GetItem(dict, key) : nullptr;
}

bool take_all(PyObject* dict, PyObject* names, Tensors& tensors) {
  if (names == nullptr || !PyTuple_Check(names)) return false;
  for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(names); ++i) {
    PyObject* object = item(dict, PyTuple_GET_ITEM(names, i));
    if (!is_plain(object)) return false;
    tensors.push_back(THPVariable_Unpack(object));
  }
  return true;
}

struct Keys {
  PyObject* parameters = PyUnicode_InternFromString("_parameters");
  PyObject* buffers = PyUnicode_InternFromString("_buffers");
  PyObject* factor_names = PyUnicode_InternFromString("_factor_names");
  PyObject* scale_names = PyUnicode_InternFromString("_scale_names");
  PyObject* gains = PyUnicode_InternFromString("gains");
  PyObject* bias = PyUnicode_InternFromString("bias");
  PyObject* rows = PyUnicode_InternFromString("rows");
  PyObject* cols = PyUnicode_InternFromString("cols");
};

class LayerTensors {
 public:
  // Returns whether they are all plain, and where the layer put them. A null bias means its own.
  bool read(PyObject* attributes, PyObject* bias) {
    static const Keys keys;
    PyObject* parameters = item(attributes, keys.parameters);
    PyObject* buffers = item(attributes, keys.buffers);
    if (!take(bias != nullptr ? bias : item(parameters, keys.bias), bias_) ||
        !take(item(buffers, keys.rows), rows_) || !take(item(buffers, keys.cols), cols_)) {
      return false;
    }
    PyObject* names = item(attributes, keys.factor_names);
    PyObject* scale_names = item(attributes, keys.scale_names);
    if (scale_names == nullptr) return take_all(parameters, names, factors_);
    return take_all(buffers, names, factors_) && take_all(buffers, scale_names, scales_) &&
           take(item(parameters, keys.gains), gains_) && gains_.has_value();
  }

  at::Tensor apply(const at::Tensor& input) const {
    return gains_ ? multiply_rounded(input, factors_, scales_, *gains_, bias_, rows_, cols_)
                  : multiply(input, factors_, bias_, rows_, cols_);
  }

 private:
  Tensors factors_, scales_;
  OptionalTensor gains_, bias_, rows_, cols_;
};

template <class T>
at::ArrayRef<T> values_of(const pybind11::buffer_info& array) {
  TORCH_CHECK_VALUE(
      array.item_type_is_equivalent_to<T>() && array.ndim == 1 && array.strides[0] == sizeof(T),
      "the steps need contiguous arrays of 64 bits");
  return {static_cast<const T*>(array.ptr), static_cast<size_t>(array.size)};
}

// The weights of the blocks before have pushed all these small objects out of the caches. Asked for
// together, one pointer deep at a time, they arrive together.
void prefetch_tensors(const pybind11::list& tensors) {
  for (const pybind11::handle entry : tensors) __builtin_prefetch(entry.ptr());
  c10::SmallVector<const c10::TensorImpl*, 128> found;
  for (const pybind11::handle entry : tensors) {
    if (!is_plain(entry.ptr())) continue;
    found.push_back(THPVariable_Unpack(entry.ptr()).unsafeGetTensorImpl());
    prefetch_object(found.back(), sizeof(c10::TensorImpl));
  }
  for (const c10::TensorImpl* tensor : found) {
    prefetch_object(tensor->unsafe_storage().unsafeGetStorageImpl(), sizeof(c10::StorageImpl));
  }
}

}  // namespace

pybind11::object run_block_eagerly(const pybind11::list& tensors, const pybind11::buffer& integers,
                                   const pybind11::buffer& numbers, int64_t width,
                                   bool first_tokens) {
  prefetch_tensors(tensors);
  OptionalTensors taken;
  taken.reserve(tensors.size());
  for (const pybind11::handle entry : tensors) {
    OptionalTensor tensor;
    TORCH_CHECK_VALUE(take(entry.ptr(), tensor), "the steps take only plain tensors");
    taken.push_back(std::move(tensor));
  }
  const std::array arrays{integers.request(), numbers.request()};
  at::Tensor output;
  {
    const pybind11::gil_scoped_release released;
    // Autograd's fallback would copy all the lists, only to find nothing to record.
    std::optional<at::AutoDispatchBelowADInplaceOrView> unrecorded;
    if (!c10::GradMode::is_enabled()) unrecorded.emplace();
    output = run_block(taken, values_of<int64_t>(arrays[0]), values_of<double>(arrays[1]), width,
                       first_tokens);
  }
  return pybind11::reinterpret_steal<pybind11::object>(THPVariable_Wrap(std::move(output)));
}

PyObject* multiply_eagerly(PyObject* /*module*/, PyObject* const* arguments, Py_ssize_t count) {
  if (count < 2 || !is_plain(arguments[1]) || at::impl::torch_function_mode_enabled() ||
      at::tracer::impl::is_dispatch_enabled()) {
    Py_RETURN_NONE;
  }
  const at::Tensor& input = THPVariable_Unpack(arguments[1]);
  if (!input.is_cpu() || input.is_nested()) Py_RETURN_NONE;
  const auto attributes =
      pybind11::reinterpret_steal<pybind11::object>(PyObject_GenericGetDict(arguments[0], nullptr));
  if (!attributes) return nullptr;
  LayerTensors layer;
  if (!layer.read(attributes.ptr(), count > 2 ? arguments[2] : nullptr)) Py_RETURN_NONE;
  at::Tensor output;
  try {
    const pybind11::gil_scoped_release released;
    output = layer.apply(input);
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
