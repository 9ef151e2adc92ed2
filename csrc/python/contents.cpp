#include "python/contents.h"

#include "support/memory.h"

namespace torchbutterfly {
namespace {

// Roughly, of a dict. It is seldom in a cache, and a wrong guess only costs time.
constexpr int64_t kBytesOfATable = 96, kBytesOfAnEntry = 18;

}  // namespace

bool holds_the_same(const pybind11::tuple& containers, const pybind11::tuple& objects) {
  const Py_ssize_t count = PyTuple_GET_SIZE(objects.ptr());
  Py_ssize_t next = 0;
  const auto is_next = [&](PyObject* object) {
    const Py_ssize_t place = next++;
    return place < count && PyTuple_GET_ITEM(objects.ptr(), place) == object;
  };
  for (const pybind11::handle container : containers) __builtin_prefetch(container.ptr());
  for (const pybind11::handle container : containers) {
    if (!PyDict_Check(container.ptr()) || PyDict_GET_SIZE(container.ptr()) == 0) continue;
    const auto* dict = reinterpret_cast<const PyDictObject*>(container.ptr());
    prefetch_object(dict->ma_keys, kBytesOfATable + (kBytesOfAnEntry * dict->ma_used));
    __builtin_prefetch(dict->ma_values);
  }
  prefetch_object(objects.ptr(), count * sizeof(void*));
  for (const pybind11::handle container : containers) {
    PyObject* value = nullptr;
    if (PyDict_Check(container.ptr())) {
      if (PyDict_GET_SIZE(container.ptr()) == 0) continue;
      for (Py_ssize_t place = 0; PyDict_Next(container.ptr(), &place, nullptr, &value) != 0;) {
        if (!is_next(value)) return false;
      }
    } else {
      for (const pybind11::handle entry : container) {
        if (!is_next(entry.ptr())) return false;
      }
    }
  }
  return next == count;
}

}  // namespace torchbutterfly
