"""Holding BLAS to one thread while this package runs its own.

JAX factorises matrices with SciPy's LAPACK. When several chains call a threaded BLAS, its threads spin while
they wait for each other, which can cost many times the work itself, and its rounding depends on their number.

threadpoolctl's limit is for the calling thread in some libraries (MKL) and for the whole process in others
(the OpenBLAS of NumPy's and SciPy's wheels). So each thread sets a limit of its own, inside a shared one that
keeps the first thread to leave from lifting the limit for the rest.

threadpoolctl knows OpenBLAS, MKL, BLIS and FlexiBLAS. Apple's Accelerate has a switch for each thread.
"""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 (the controller finds only the libraries that are loaded)
from threadpoolctl import ThreadpoolController

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _accelerate() -> ctypes.CDLL | None:
    """Accelerate, if it has the switch, as it does from macOS 15."""
    try:
        library = ctypes.CDLL(_ACCELERATE) if sys.platform == "darwin" else None
    except OSError:
        return None
    return library if hasattr(library, "BLASSetThreading") else None


@contextmanager
def _thread_limit() -> Iterator[None]:
    with _libraries().limit(limits=1), ExitStack() as stack:
        if (accelerate := _accelerate()) is not None:
            stack.callback(accelerate.BLASSetThreading, accelerate.BLASGetThreading())
            accelerate.BLASSetThreading(_SINGLE_THREADED)
        yield


@contextmanager
def _process_limit() -> Iterator[None]:
    # threadpoolctl lets only the thread that set a process's limit change it, for as long as that thread
    # lives. A thread that ends at once leaves no such claim, and no limit of its own.
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(_libraries().limit, limits=1).result()
    try:
        yield
    finally:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(limit.restore_original_limits).result()


class _Shared:
    """A context that the first of its holders enters, and the last one leaves."""

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context, self._lock, self._holders, self._entered = context, threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._entered.enter_context(self._context())
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._entered.close()


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.limit = _Shared(_thread_limit)


_process, _thread = _Shared(_process_limit), _PerThread()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread until the last caller leaves. An unknown BLAS is left as it is."""
    with _process, _thread.limit:
        yield
