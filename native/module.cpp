// The sweep as an XLA custom call, in a Python module. `_updates/native.py` is the only caller.
#include <Python.h>

#include "sweep.hpp"
#include "xla/ffi/api/ffi.h"

namespace {

namespace ffi = xla::ffi;
using Doubles = ffi::Buffer<ffi::F64>;
using Result = ffi::ResultBuffer<ffi::F64>;

// `numbers` holds σ, its degrees of freedom or 0, and target'target. `report` gets the factor by which σ has
// grown, and the mean acceptance probability of the shape steps.
ffi::Error sweep(ffi::Buffer<ffi::U64> key, Doubles scales, Doubles z, ffi::Buffer<ffi::S32> owners,
                 Doubles log_scale, Doubles focus, Doubles matrix, Doubles vector, Doubles norms,
                 Doubles numbers, Result new_scales, Result new_z, Result report,
                 ffi::Span<const double> description, ffi::Span<const double> counts, bool wide) {
  using namespace grasp;
  try {
    double* values = new_scales->typed_data();
    std::copy_n(scales.typed_data(), scales.element_count(), values);
    std::copy_n(z.typed_data(), z.element_count(), new_z->typed_data());
    std::vector<Hierarchy> hierarchies;
    Reader reader{description.begin()};
    for (int first = 0; reader.next < description.end(); first += hierarchies.back().local.size) {
      hierarchies.emplace_back(reader, values, first, owners.typed_data());
    }
    const double sigma = numbers.typed_data()[0], dof = numbers.typed_data()[1];
    System system{wide,
                  int(z.element_count()),
                  int(vector.element_count()),
                  matrix.typed_data(),
                  vector.typed_data(),
                  norms.typed_data(),
                  numbers.typed_data()[2]};
    Regression regression(system, sigma, log_scale.typed_data(), new_z->typed_data());
    Schedule schedule(Reader{counts.begin()});
    Sweep one(*key.typed_data(), schedule, hierarchies, regression, focus.typed_data());
    report->typed_data()[0] = one.run(dof);
    report->typed_data()[1] = one.acceptance.total / std::max(one.acceptance.steps, 1.0);
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "The sweep ran out of memory.");
  }
  return ffi::Error::Success();
}

XLA_FFI_DEFINE_HANDLER(kSweep, sweep,
                       ffi::Ffi::Bind()
                           .Arg<ffi::Buffer<ffi::U64>>()
                           .Arg<Doubles>()
                           .Arg<Doubles>()
                           .Arg<ffi::Buffer<ffi::S32>>()
                           .Arg<Doubles>()
                           .Arg<Doubles>()
                           .Arg<Doubles>()
                           .Arg<Doubles>()
                           .Arg<Doubles>()
                           .Arg<Doubles>()
                           .Ret<Doubles>()
                           .Ret<Doubles>()
                           .Ret<Doubles>()
                           .Attr<ffi::Span<const double>>("description")
                           .Attr<ffi::Span<const double>>("schedule")
                           .Attr<bool>("wide"));

PyObject* handler(PyObject*, PyObject*) {
  return PyCapsule_New(reinterpret_cast<void*>(kSweep), nullptr, nullptr);
}

PyObject* has_avx2(PyObject*, PyObject*) {
#ifdef __x86_64__
  return PyBool_FromLong(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"));
#else
  return PyBool_FromLong(0);
#endif
}

PyMethodDef methods[] = {
    {"handler", handler, METH_NOARGS, "The sweep, for jax.ffi.register_ffi_target."},
    {"has_avx2", has_avx2, METH_NOARGS, "Whether this processor can run the AVX2 build."},
    {}};
PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "sweep", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC GRASP_INIT() { return PyModule_Create(&definition); }
