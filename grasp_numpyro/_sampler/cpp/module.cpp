// The Python module, which `_sampler/native.py` loads. XLA and Python reach the same operations through it.
#include <Python.h>

#include <deque>

#include "operations.hpp"
#include "xla/ffi/api/ffi.h"

#define GRASP_TEXT_OF(token) #token
#define GRASP_TEXT(macro) GRASP_TEXT_OF(macro)

// The attributes as XLA holds them. Its `Dictionary` would search for each by name, in every sweep.
struct Attributes : XLA_FFI_Attrs {};

template <>
struct xla::ffi::AttrDecoding<Attributes> {
  using Type = Attributes;
  static std::optional<Type> Decode(XLA_FFI_AttrType, void* attributes, DiagnosticEngine&) {
    return Attributes{*static_cast<XLA_FFI_Attrs*>(attributes)};
  }
};

namespace {

namespace ffi = xla::ffi;
using grasp::Argument;
using grasp::Arguments;
using grasp::Type;

struct Failure {
  enum Kind { kNone, kArgument, kMemory, kOther } kind = kNone;
  char message[256] = "";
};

// No exception may pass into XLA or Python.
template <class Work>
Failure guarded(Work work) noexcept {
  auto failure = [](Failure::Kind kind, const char* message) {
    Failure made{kind};
    std::strncpy(made.message, message, sizeof made.message - 1);
    return made;
  };
  try {
    work();
    return {};
  } catch (const std::invalid_argument& error) {
    return failure(Failure::kArgument, error.what());
  } catch (const std::bad_alloc&) {
    return failure(Failure::kMemory, "The engine ran out of memory.");
  } catch (const std::exception& error) {
    return failure(Failure::kOther, error.what());
  } catch (...) {
    return failure(Failure::kOther, "The engine failed for an unknown reason.");
  }
}

Type type_of(ffi::DataType given) {
  return given == ffi::F64   ? Type::kFloat64
         : given == ffi::F32 ? Type::kFloat32
         : given == ffi::S32 ? Type::kInt32
         : given == ffi::S8  ? Type::kInt8
         : given == ffi::U64 ? Type::kUint64
                             : Type::kOther;
}

// XLA's operands have no names, so `names` lists them, each followed by a space.
template <class BufferAt>
std::vector<Argument> named_buffers(std::string_view names, size_t count, BufferAt buffer_at) {
  if (size_t(std::count(names.begin(), names.end(), ' ')) != count) {
    throw std::invalid_argument("The engine needs one name for each array.");
  }
  std::vector<Argument> found;
  found.reserve(count);
  for (size_t i = 0, end; i < count; ++i, names.remove_prefix(end + 1)) {
    const ffi::AnyBuffer buffer = buffer_at(i);
    end = names.find(' ');
    found.push_back({names.substr(0, end), type_of(buffer.element_type()), buffer.untyped_data(),
                     buffer.element_count()});
  }
  return found;
}

template <class T>
T value_of(ffi::ErrorOr<T> found) {
  if (!found.has_value()) throw std::invalid_argument(found.error().message());
  return *found;
}

// An attribute that is not an array has no valid type.
std::vector<Argument> named_attributes(const Attributes& attributes) {
  std::vector<Argument> found;
  found.reserve(attributes.size);
  for (int64_t i = 0; i < attributes.size; ++i) {
    const bool is_array = attributes.types[i] == XLA_FFI_AttrType_ARRAY;
    const auto array = is_array ? *static_cast<XLA_FFI_Array*>(attributes.attrs[i]) : XLA_FFI_Array{};
    const std::string_view name(attributes.names[i]->ptr, attributes.names[i]->len);
    found.push_back({name, type_of(ffi::DataType(array.dtype)), array.data, array.size});
  }
  return found;
}

ffi::Error from_xla(ffi::RemainingArgs operands, ffi::RemainingRets results, Attributes attributes) {
  const Failure failure = guarded([&] {
    const ffi::Dictionary by_name(&attributes);
    auto text = [&](const char* name) { return value_of(by_name.get<std::string_view>(name)); };
    auto settings = named_attributes(attributes);
    auto inputs = named_buffers(text("inputs"), operands.size(),
                                [&](size_t i) { return value_of(operands.get<ffi::AnyBuffer>(i)); });
    auto outputs = named_buffers(text("outputs"), results.size(),
                                 [&](size_t i) { return *value_of(results.get<ffi::AnyBuffer>(i)); });
    grasp::perform(text("operation"), {Arguments(settings), Arguments(inputs), Arguments(outputs)});
  });
  constexpr ffi::ErrorCode kCodes[] = {ffi::ErrorCode::kOk, ffi::ErrorCode::kInvalidArgument,
                                       ffi::ErrorCode::kResourceExhausted, ffi::ErrorCode::kInternal};
  return ffi::Error(kCodes[failure.kind], failure.message);
}

XLA_FFI_DEFINE_HANDLER(kHandler, from_xla,
                       ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs<Attributes>());

// An array and its name, lent by Python for the length of a call.
struct Loan {
  Py_buffer buffer{};
  std::string name;
  ~Loan() { PyBuffer_Release(&buffer); }
};

std::vector<Argument> borrow(PyObject* arrays, bool writable, std::deque<Loan>& loans) {
  std::vector<Argument> found;
  PyObject *key, *value;
  for (Py_ssize_t position = 0; PyDict_Next(arrays, &position, &key, &value);) {
    const char* name = PyUnicode_AsUTF8AndSize(key, nullptr);
    if (!name) throw std::invalid_argument("The names of the engine's arguments must be text.");
    Loan& loan = loans.emplace_back();
    loan.name = name;
    if (PyObject_GetBuffer(value, &loan.buffer,
                           PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (writable ? PyBUF_WRITABLE : 0))) {
      throw std::invalid_argument("The engine's argument '" + loan.name + "' must be a C-contiguous" +
                                  (writable ? ", writable array." : " array."));
    }
    const std::string_view format = loan.buffer.format ? loan.buffer.format : "B";
    const Py_ssize_t bytes = loan.buffer.itemsize;
    const Type type = format == "d"                                    ? Type::kFloat64
                      : format == "f"                                  ? Type::kFloat32
                      : format == "b"                                  ? Type::kInt8
                      : (format == "i" || format == "l") && bytes == 4 ? Type::kInt32
                      : (format == "L" || format == "Q") && bytes == 8 ? Type::kUint64
                                                                       : Type::kOther;
    found.push_back({loan.name, type, loan.buffer.buf, size_t(bytes ? loan.buffer.len / bytes : 0)});
  }
  return found;
}

PyObject* from_python(PyObject*, PyObject* arguments) {
  const char* operation;
  PyObject* given[3];
  if (!PyArg_ParseTuple(arguments, "sO!O!O!", &operation, &PyDict_Type, given, &PyDict_Type, given + 1,
                        &PyDict_Type, given + 2)) {
    return nullptr;
  }
  const Failure failure = guarded([&] {
    std::deque<Loan> loans;
    auto settings = borrow(given[0], false, loans), inputs = borrow(given[1], false, loans),
         outputs = borrow(given[2], true, loans);
    // Other threads run until this goes out of scope.
    const std::unique_ptr<PyThreadState, void (*)(PyThreadState*)> released(PyEval_SaveThread(),
                                                                            PyEval_RestoreThread);
    grasp::perform(operation, {Arguments(settings), Arguments(inputs), Arguments(outputs)});
  });
  if (!failure.kind) return Py_NewRef(Py_None);
  PyObject* const kinds[] = {nullptr, PyExc_ValueError, PyExc_MemoryError, PyExc_RuntimeError};
  PyErr_Clear();
  return PyErr_Format(kinds[failure.kind], "%s", failure.message);
}

PyObject* handler(PyObject*, PyObject*) {
  return PyCapsule_New(reinterpret_cast<void*>(kHandler), nullptr, nullptr);
}

PyObject* has_avx2(PyObject*, PyObject*) {
#ifdef __x86_64__
  return PyBool_FromLong(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"));
#else
  return PyBool_FromLong(0);
#endif
}

PyMethodDef methods[] = {
    {"call", from_python, METH_VARARGS, "(operation, settings, inputs, outputs): dicts of arrays by name."},
    {"handler", handler, METH_NOARGS, "The same for jax.ffi.register_ffi_target."},
    {"has_avx2", has_avx2, METH_NOARGS, "Whether this processor can run the AVX2 build."},
    {}};
PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "engine", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC GRASP_INIT() {
  PyObject* module = PyModule_Create(&definition);
  if (module && (PyModule_AddStringConstant(module, "source_digest", GRASP_TEXT(GRASP_SOURCE_DIGEST)) ||
                 PyModule_AddStringConstant(module, "instructions", grasp::Expression::kInstructionNames) ||
                 PyModule_AddIntConstant(module, "registers", grasp::Expression::kRegisters))) {
    Py_CLEAR(module);
  }
  return module;
}
