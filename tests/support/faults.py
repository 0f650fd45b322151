"""Real faults, for a process that a test has started."""

import os
import subprocess
import sys
from contextlib import contextmanager


def python(*arguments):
    """The arguments of `subprocess.run` or `Popen` for a Python that imports what this one does."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    return {"args": [sys.executable, "-P", *map(str, arguments)], "env": environment, "text": True}


def call(function, *arguments):
    """The same for one that calls a function of a test module with some text."""
    module = function.__module__
    return python("-c", f"import sys, {module}; {module}.{function.__name__}(*sys.argv[1:])", *arguments)


def assert_passes_in_a_new_process(function, *arguments):
    child = subprocess.run(**call(function, *arguments), capture_output=True, timeout=600)
    assert child.returncode == 0, child.stderr[-4000:]


@contextmanager
def disk_full_at(size):
    """Make every write beyond this many bytes of a file fail."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
