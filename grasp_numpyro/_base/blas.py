"""Holding BLAS to one thread while this package runs its own.

JAX factorises matrices with SciPy's LAPACK. When several chains call a threaded BLAS, its threads spin while
they wait for each other, which can cost many times the work itself, and its rounding depends on their number.
threadpoolctl does this job in general, but none of the core dependencies brings it.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy
import scipy
from numpy.linalg import _umath_linalg
from scipy.linalg import cython_lapack

# The getter and the setter in the wheels of SciPy and NumPy, in a system's OpenBLAS, and in MKL.
_SYMBOLS = (
    ("scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"),
    ("scipy_openblas_get_num_threads64_", "scipy_openblas_set_num_threads64_"),
    ("openblas_get_num_threads", "openblas_set_num_threads"),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
)

_lock = threading.Lock()
_holders = 0
_before: list[int] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit the whole process until the last thread leaves this context. An unknown BLAS is left as it is."""
    global _holders
    with _lock:
        if not _holders:
            _before[:] = [get() for get, _ in _controls()]
            for _, set_threads in _controls():
                set_threads(1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                for (_, set_threads), count in zip(_controls(), _before, strict=True):
                    set_threads(count)


@cache
def _controls() -> list[tuple[Callable[[], int], Callable[[int], object]]]:
    # A search for a symbol covers the libraries that a module links to, except on Windows.
    paths = [str(module.__file__) for module in (cython_lapack, _umath_linalg)]
    for package in (scipy, numpy):
        paths += map(str, Path(str(package.__file__)).parent.with_suffix(".libs").glob("*openblas*.dll"))
    return [
        (getattr(library, getter), getattr(library, setter))
        for library in map(ctypes.CDLL, paths)
        for getter, setter in _SYMBOLS
        if hasattr(library, getter) and hasattr(library, setter)
    ]
