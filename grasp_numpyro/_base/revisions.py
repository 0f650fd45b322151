"""Steps that an earlier release took in another way, for which a run that it began needs stand-ins."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from types import MappingProxyType
from typing import Any, ParamSpec, TypeVar

Steps = Mapping[Callable[..., Any], Callable[..., Any]]
_P = ParamSpec("_P")
_R = TypeVar("_R")
_STAND_INS: ContextVar[Steps] = ContextVar("stand_ins", default=MappingProxyType({}))


def revised(step: Callable[_P, _R]) -> Callable[_P, _R]:
    """Mark a step that `_upgrades` can replace. A change to its arguments must be made there too."""

    @wraps(step)
    def marked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        return _STAND_INS.get().get(marked, step)(*args, **kwargs)

    return marked


@contextmanager
def replaced(steps: Steps) -> Iterator[None]:
    """Call a stand-in for each of these marked steps, in this thread only."""
    token = _STAND_INS.set({**_STAND_INS.get(), **steps})
    try:
        yield
    finally:
        _STAND_INS.reset(token)
