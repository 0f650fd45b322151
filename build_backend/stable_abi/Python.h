// The part of Python's stable ABI (3.11 and later) that `module.cpp` uses, for a Python without its headers.
#pragma once

#include <cstddef>
#include <cstring>

extern "C" {

using Py_ssize_t = std::ptrdiff_t;
struct PyTypeObject;
struct PyThreadState;

struct PyObject {
  Py_ssize_t ob_refcnt;
  PyTypeObject* ob_type;
};

struct Py_buffer {
  void* buf;
  PyObject* obj;
  Py_ssize_t len, itemsize;
  int readonly, ndim;
  char* format;
  Py_ssize_t *shape, *strides, *suboffsets;
  void* internal;
};

struct PyMethodDef {
  const char* ml_name;
  PyObject* (*ml_meth)(PyObject*, PyObject*);
  int ml_flags;
  const char* ml_doc;
};

struct PyModuleDef_Base {
  PyObject ob_base;
  PyObject* (*m_init)();
  Py_ssize_t m_index;
  PyObject* m_copy;
};

struct PyModuleDef {
  PyModuleDef_Base m_base;
  const char *m_name, *m_doc;
  Py_ssize_t m_size;
  PyMethodDef* m_methods;
  void *m_slots, *m_traverse, *m_clear, *m_free;
};

extern PyObject _Py_NoneStruct, *PyExc_MemoryError, *PyExc_RuntimeError, *PyExc_ValueError;
extern PyTypeObject PyDict_Type;

int PyArg_ParseTuple(PyObject*, const char*, ...);
PyObject* PyBool_FromLong(long);
void PyBuffer_Release(Py_buffer*);
PyObject* PyCapsule_New(void*, const char*, void (*)(PyObject*));
int PyDict_Next(PyObject*, Py_ssize_t*, PyObject**, PyObject**);
void PyErr_Clear();
PyObject* PyErr_Format(PyObject*, const char*, ...);
void PyEval_RestoreThread(PyThreadState*);
PyThreadState* PyEval_SaveThread();
int PyModule_AddIntConstant(PyObject*, const char*, long);
int PyModule_AddStringConstant(PyObject*, const char*, const char*);
PyObject* PyModule_Create2(PyModuleDef*, int);
int PyObject_GetBuffer(PyObject*, Py_buffer*, int);
const char* PyUnicode_AsUTF8AndSize(PyObject*, Py_ssize_t*);
void Py_DecRef(PyObject*);
PyObject* Py_NewRef(PyObject*);
}

#define METH_VARARGS 0x1
#define METH_NOARGS 0x4
#define PyBUF_WRITABLE 0x1
#define PyBUF_FORMAT 0x4
#define PyBUF_C_CONTIGUOUS 0x38
#define PyMODINIT_FUNC extern "C" __attribute__((visibility("default"))) PyObject*
#define PyModuleDef_HEAD_INIT {{1, nullptr}, nullptr, 0, nullptr}
#define PyModule_Create(definition) PyModule_Create2(definition, 3)
#define Py_CLEAR(object) (Py_DecRef(object), object = nullptr)
#define Py_None (&_Py_NoneStruct)
