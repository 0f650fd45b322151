"""One way to run tasks on threads, on a `concurrent.futures` executor or on a Dask cluster."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, Self

from .._base.filters import ignoring
from .._base.resources import usable_cores
from .._base.warnings import warn

# Waiting in short spells lets Ctrl-C through on every platform.
_POLL_SECONDS = 0.2


def check_executor(executor: Any) -> None:
    """Refuse anything that cannot run tasks."""
    if not (executor is None or isinstance(executor, Executor) or _is_dask_client(executor)):
        raise TypeError(
            "executor must be a concurrent.futures executor or a dask.distributed Client, "
            f"not {type(executor).__name__}."
        )


class Workers:
    """Runs `function(shared, task)` for many tasks, sending `shared` to a Dask cluster only once.

    Tasks must be pure: one whose worker dies is run again elsewhere. The caller's executor is left open.

    Args:
        executor: A `concurrent.futures` executor, a `dask.distributed.Client`, or None for threads.
        shared: The first argument of every call.
        threads: The most threads to start when the tasks run in this process.
    """

    def __init__(self, executor: Any, shared: Any, threads: int) -> None:
        check_executor(executor)
        self._shared = self._sent = shared
        self._threads = ThreadPoolExecutor(min(threads, usable_cores()), thread_name_prefix="grasp")
        self._executor = self._threads if executor is None else executor
        self._pending: dict[Future, int] = {}
        if _is_dask_client(executor):
            self._executor, self._sent = executor.get_executor(pure=False), _send(executor, shared)
        elif _forks(executor):
            self._fall_back(
                "The executor starts its workers by fork, which can deadlock JAX. To use processes, "
                "give it mp_context=multiprocessing.get_context('spawn')."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for future in self._pending:
            future.cancel()
        self._threads.shutdown(wait=False)

    def completed(
        self, function: Callable[[Any, Any], Any], tasks: Iterable[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Yield each task's position and result as it finishes."""
        remaining = dict(enumerate(tasks))
        while remaining:
            try:
                self._pending = {}
                for position, task in remaining.items():
                    self._pending[self._executor.submit(function, self._sent, task)] = position
                while self._pending:
                    for future in wait(self._pending, _POLL_SECONDS, FIRST_COMPLETED).done:
                        position, result = self._pending.pop(future), future.result()
                        del remaining[position]
                        yield position, result
            except BrokenExecutor as error:
                if self._executor is self._threads:
                    raise
                self._fall_back(f"The executor can take no more work ({error}).")

    def _fall_back(self, reason: str) -> None:
        warn(f"{reason} The work goes on in this process, with the same result.", RuntimeWarning)
        self._executor, self._sent = self._threads, self._shared


def _is_dask_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _forks(executor: Any) -> bool:
    context = getattr(executor, "_mp_context", None)
    return context is not None and context.get_start_method() == "fork"


class _Parcel:
    """Hides a value from Dask, which would otherwise take containers and dataclasses apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _open(parcel: _Parcel) -> Any:
    return parcel.value


def _send(client: Any, value: Any) -> Any:
    # Scattered data die with their worker. The scheduler can make the result of a task again.
    with ignoring("Sending large graph"):
        return client.submit(_open, _Parcel(value), pure=False)
