// What an operator schema cannot carry: the pattern algebra, build facts, Ctrl-C, a quick call and
// the settings of one thread. Importing the module also registers the operators.
#include <ATen/Context.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>
#include <torch/csrc/Exceptions.h>

#include "architecture/families.h"
#include "architecture/order.h"
#include "multiply/dense.h"
#include "multiply/on_device.h"
#include "python/contents.h"
#include "python/eager.h"
#include "simd/dot_product.h"
#include "simd/instruction_set.h"
#include "support/interrupt.h"

namespace py = pybind11;
namespace tb = torchbutterfly;

// A pattern crosses the boundary as a 4-tuple.
template <>
struct py::detail::type_caster<tb::Pattern> {
  PYBIND11_TYPE_CASTER(tb::Pattern, const_name("tuple[int, int, int, int]"));

  bool load(handle source, bool convert) {
    make_caster<std::array<int64_t, 4>> caster;
    if (!caster.load(source, convert)) return false;
    const auto& [a, b, c, d] = cast_op<const std::array<int64_t, 4>&>(caster);
    value = {a, b, c, d};
    return true;
  }

  static handle cast(const tb::Pattern& pattern, return_value_policy /*policy*/,
                     handle /*parent*/) {
    return py::make_tuple(pattern.a, pattern.b, pattern.c, pattern.d).release();
  }
};

namespace {

// Wraps a function of a chain so that it only ever sees a valid one.
template <class Result>
auto on_valid_chain(Result (*function)(tb::Patterns)) {
  return [function](const tb::Architecture& chain) {
    tb::validate(chain);
    return function(chain);
  };
}

tb::Architecture without_redundancy(tb::Patterns chain) {
  return tb::remove_redundancy(chain).chain;
}

// Makes a context manager of a guard.
template <class Guard>
void define_scope(const py::module_& module, const char* name) {
  struct Scope {
    std::optional<Guard> guard;
  };
  py::class_<Scope>(module, name, py::module_local())
      .def(py::init())
      .def("__enter__", [](Scope& scope) { scope.guard.emplace(); })
      .def("__exit__", [](Scope& scope, const py::args& /*error*/) { scope.guard.reset(); });
}

void raise_pending_signals() {
  const py::gil_scoped_acquire gil;
  if (PyErr_CheckSignals() != 0) throw py::error_already_set();
}

}  // namespace

PYBIND11_MODULE(_C, module) {
  tb::set_interrupt_check(raise_pending_signals);
  module.def("instruction_set", tb::active_instruction_set_name);
  module.def("has_byte_dot_product",
             [] { return tb::has_byte_dot_product(tb::active_instruction_set()); });
  module.def("kernel_outruns_blas", tb::kernel_outruns_blas);
  module.def("run_block", torch::wrap_pybind_function(tb::run_block_eagerly));
  module.def("holds_the_same", tb::holds_the_same);
  define_scope<at::NoTF32Guard>(module, "WithoutTF32");
  define_scope<tb::RoundingAsOnCpu>(module, "RoundingAsOnCpu");
  // Python's table takes every kind of function as one type.
  const auto untyped = reinterpret_cast<void (*)()>(&tb::multiply_eagerly);
  static PyMethodDef bare_functions[] = {
      {"multiply_eagerly", reinterpret_cast<PyCFunction>(untyped), METH_FASTCALL, nullptr}, {}};
  if (PyModule_AddFunctions(module.ptr(), bare_functions) != 0) throw py::error_already_set();

  module.def("validate_pattern", [](const tb::Pattern& pattern) { tb::validate(pattern); });
  module.def("validate", [](const tb::Architecture& chain) { tb::validate(chain); });
  module.def("is_chainable", on_valid_chain<bool>(tb::is_chainable));
  module.def("is_refinable", on_valid_chain<bool>(tb::is_refinable));
  module.def("ranks", on_valid_chain(tb::ranks));
  module.def("transposed", on_valid_chain(tb::transposed));
  module.def("without_redundancy", on_valid_chain(without_redundancy));
  module.def("named_order", [](const std::string& name, const tb::Architecture& chain) {
    tb::validate(chain);
    return tb::named_order(name, std::ssize(chain));
  });
  module.def("validate_order", [](const tb::Order& order, const tb::Architecture& chain) {
    tb::validate_order(order, std::ssize(chain));
  });
  module.def("is_chainable_only_transposed", [](const tb::Architecture& chain) {
    tb::validate(chain);
    return tb::chainable_form(chain, "an operator").is_transposed;
  });

  module.def("from_factors", tb::from_factors);
  module.def("low_rank", tb::low_rank);
  module.def("monarch", tb::monarch);
  module.def("shared_bases", tb::shared_bases);
  module.def("square_dyadic", tb::square_dyadic);
  module.def("kaleidoscope", tb::kaleidoscope);
  module.def("deformable", tb::deformable);
  module.def("enumerate", tb::enumerate, py::call_guard<py::gil_scoped_release>());
}
