// The Python module, which `_base/extension.py` loads: two XLA custom calls, and a function on NumPy arrays.
#include <Python.h>

#include "products.hpp"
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

// The sum of the outer products of the rows, each times its factor.
ffi::Error products(Doubles matrix, Doubles factors, Result out) {
  try {
    const std::vector<double> origin(matrix.dimensions()[1]);
    grasp::cross_products({factors.element_count(), int(origin.size()), 0, matrix.typed_data(), origin.data(),
                           nullptr, factors.typed_data()},
                          out->typed_data());
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "The cross-products ran out of memory.");
  }
  return ffi::Error::Success();
}

XLA_FFI_DEFINE_HANDLER(kProducts, products, ffi::Ffi::Bind().Arg<Doubles>().Arg<Doubles>().Ret<Doubles>());

// A C-contiguous float64 array, lent by Python for the length of a call.
struct Array : Py_buffer {
  Array() : Py_buffer{} {}
  ~Array() { PyBuffer_Release(this); }
  double* data() const { return static_cast<double*>(buf); }
  size_t size() const { return len / sizeof(double); }
};

PyObject* cross_products(PyObject*, PyObject* arguments) {
  Array matrix, origin, tail, factors, out;
  if (!PyArg_ParseTuple(arguments, "y*y*y*y*w*", &matrix, &origin, &tail, &factors, &out)) return nullptr;
  const size_t count = factors.size(), columns = origin.size(), extra = count ? tail.size() / count : 0;
  if (!count || matrix.size() != count * columns || out.size() != (columns + extra) * (columns + extra)) {
    return PyErr_Format(PyExc_ValueError, "The arrays' sizes do not match.");
  }
  bool done = true;
  PyThreadState* thread = PyEval_SaveThread();
  try {
    grasp::cross_products(
        {count, int(columns), int(extra), matrix.data(), origin.data(), tail.data(), factors.data()},
        out.data());
  } catch (const std::bad_alloc&) {
    done = false;
  }
  PyEval_RestoreThread(thread);
  return done ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

PyObject* products_handler(PyObject*, PyObject*) {
  return PyCapsule_New(reinterpret_cast<void*>(kProducts), nullptr, nullptr);
}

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
    {"products_handler", products_handler, METH_NOARGS, "The cross-products, likewise."},
    {"cross_products", cross_products, METH_VARARGS,
     "(matrix, origin, tail, factors, out), as in products.hpp."},
    {"has_avx2", has_avx2, METH_NOARGS, "Whether this processor can run the AVX2 build."},
    {}};
PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "native", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC GRASP_INIT() { return PyModule_Create(&definition); }
