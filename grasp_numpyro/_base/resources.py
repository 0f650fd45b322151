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
    """The number of cores that this process is allowed to run on, and has the CPU time for."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_container_cores()])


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
    for folder in _control_groups("memory"):
        text = (_read(folder / "memory.max") or _read(folder / "memory.limit_in_bytes")).strip()
        if text.isdigit():
            yield int(text)


def _container_cores() -> Iterator[int]:
    for folder in _control_groups("cpu"):
        words = _read(folder / "cpu.max").split() or [
            _read(folder / f"cpu.cfs_{part}_us").strip() for part in ("quota", "period")
        ]
        # No quota reads "max" or "-1".
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            yield math.ceil(int(words[0]) / int(words[1]))


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's control group and its parents, in which a container or a scheduler sets its limits."""
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        # Version 2 has one tree for all controllers, and version 1 a tree for each.
        if not controllers or controller in controllers.split(","):
            root, relative = _CGROUP_ROOT / (controllers and controller), Path(group.lstrip("/"))
            yield from (root / folder for folder in (relative, *relative.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
