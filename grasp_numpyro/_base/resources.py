"""The cores and the memory that this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_CGROUP_ROOT = Path("/sys/fs/cgroup")


class TooLargeError(MemoryError, ValueError):
    """A request that cannot fit in memory, refused before any of it is allocated."""


def usable_cores() -> int:
    """The number of cores that this process is allowed to run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_limit() -> float:
    """The bytes that this process can have at most, or infinity where the system does not say."""
    return min([*_system_limits(), *_container_limits()], default=math.inf)


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse a request for `size` bytes that cannot be met, naming `what` needs them and the way out."""
    limit = memory_limit()
    if size > limit:
        raise TooLargeError(
            f"{what} would take {format_size(size)}, and this process can have at most "
            f"{format_size(limit)} of memory. {advice}"
        )


def format_size(size: float) -> str:
    """A number of bytes in the unit that suits it."""
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def _system_limits() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        soft, _ = resource.getrlimit(kind)
        if soft != resource.RLIM_INFINITY:
            yield soft


def _container_limits() -> Iterator[int]:
    """Limits that a container or a batch scheduler sets on this process's control group or a parent of it."""
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            relative = Path(group.lstrip("/"))
            for folder in (relative, *relative.parents):
                text = _read(_CGROUP_ROOT / controllers / folder / name).strip()
                if text.isdigit():
                    yield int(text)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
