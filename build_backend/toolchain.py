"""Finding a C++ compiler and compiling the engine with it.

`python build_backend/toolchain.py FOLDER` builds the engine into a folder, with CXX and no other compiler.
"""

import ast
import hashlib
import os
import platform
import shlex
import subprocess
import sys
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

SAMPLER = Path(__file__).resolve().parents[1] / "grasp_numpyro" / "_sampler"
# Zig's command line changes between its minor releases.
ZIG = "ziglang==0.17.*"

_FLAGS = ["-std=c++17", "-O3", "-g0", "-DNDEBUG", "-fPIC", "-fvisibility=hidden"]
_FLAGS += ["-fno-math-errno", "-ffp-contract=fast", "-Wno-psabi"]
# It needs C++17, GCC's vector extension, the C++ library and a linker, as the engine does.
_PROBE = """
#include <stdexcept>
#include <string_view>
using Lanes = double __attribute__((vector_size(32)));
void probe(Lanes& x, std::string_view text) {
  if (x = x > 0 ? x : -x; text.empty()) throw std::invalid_argument("");
}
"""
_ADVICE = """
The engine of grasp-numpyro could not be built. Install again in one of these ways:
  - with another compiler, as in CXX=clang++. It must be a GCC or a Clang with C++17.
  - with CXX=false, so that the installer fetches a compiler. This needs build isolation, or
    `pip install '{zig}'` beforehand.
  - with GRASP_NO_ENGINE=1, to go without the engine. The paper's sweep then runs, and mixes far more slowly.
"""


class BuildError(Exception):
    """What went wrong, and then what a user can do about it."""

    def __str__(self) -> str:
        return f"{self.args[0]}\n{_ADVICE.format(zig=ZIG)}"


def _machine() -> str:
    name = os.environ.get("_PYTHON_HOST_PLATFORM", platform.machine()).rpartition("-")[2].lower()
    return {"amd64": "x86_64", "arm64": "aarch64"}.get(name, name)


def variants() -> dict[str, list[str]]:
    """The libraries to build, and their own flags. The loader picks one, so a wheel suits any processor."""
    if os.environ.get("GRASP_NO_ENGINE", "") not in ("", "0"):
        return {}
    return {"_engine_generic": []} | ({"_engine_avx2": ["-mavx2", "-mfma"]} if _machine() == "x86_64" else {})


def _words(*variables: str) -> list[str]:
    return [word for name in variables for word in shlex.split(os.environ.get(name, ""))]


def _run(command: list[str], scratch: str) -> subprocess.CompletedProcess[str]:
    # Zig would otherwise need a home folder, and leave its C++ library there.
    environment = {"ZIG_GLOBAL_CACHE_DIR": scratch, "ZIG_LOCAL_CACHE_DIR": scratch, **os.environ}
    try:
        return subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace")
    except OSError as error:
        return subprocess.CompletedProcess(command, 127, "", str(error))


def _require(command: list[str], scratch: str) -> None:
    print(shlex.join(command), flush=True)
    done = _run(command, scratch)
    if done.returncode:
        raise BuildError(f"The compiler ended with status {done.returncode}:\n{done.stderr}")
    print(done.stderr, end="", file=sys.stderr)


def _works(compiler: list[str]) -> bool:
    with TemporaryDirectory() as scratch:
        path = Path(scratch, "probe.cpp")
        path.write_text(_PROBE, encoding="utf-8")
        command = [*compiler, *_FLAGS, "-shared", str(path), "-o", str(path.with_suffix(".out"))]
        return _run(command, scratch).returncode == 0


def system_compiler() -> list[str] | None:
    """The command in CXX, or else the first of the usual ones, provided that it works."""
    # MSVC lacks the vector extension, and MinGW's GCC misaligns AVX values on the stack.
    usual = [] if sys.platform == "win32" else [["c++"], ["g++"], ["clang++"]]
    candidates = [_words("CXX")] if _words("CXX") else usual
    return next(filter(_works, candidates), None)


def requirements() -> list[str]:
    """What the installer must fetch before the engine can be built."""
    return [ZIG] if variants() and system_compiler() is None else []


def _zig() -> list[str]:
    if find_spec("ziglang") is None:
        raise BuildError("No C++ compiler works, and the ziglang package is not installed.")
    # With a named target Zig uses its own C headers, and assumes nothing of this processor.
    system = {"darwin": "macos", "win32": "windows-gnu"}.get(sys.platform, "linux-gnu.2.27")
    return [sys.executable, "-m", "ziglang", "c++", "-target", f"{_machine()}-{system}", "-s"]


def _xla_headers() -> Path:
    spec = find_spec("jaxlib")
    if spec is None or spec.origin is None:
        raise BuildError("The jaxlib package, which holds XLA's headers, is not installed.")
    return Path(spec.origin).with_name("include")


def source_digest(folder: Path) -> str:
    """The loader's function of this name, taken alone because its module imports JAX."""
    loader = ast.parse((SAMPLER / "native.py").read_bytes())
    loader.body = [node for node in loader.body if getattr(node, "name", None) == "source_digest"]
    scope: dict = {"hashlib": hashlib, "Path": Path}
    exec(compile(loader, "native.py", "exec"), scope)
    return scope["source_digest"](folder)


def build(outputs: Mapping[str, Path], compiler: list[str] | None = None) -> None:
    """Compile the named variants side by side, each to its path, by default with any compiler that works."""
    compiler, sources = compiler or system_compiler() or _zig(), SAMPLER / "cpp"
    command = [*compiler, *_FLAGS, *_words("ARCHFLAGS", "CXXFLAGS")]
    common = [*_words("CPPFLAGS"), f"-DGRASP_SOURCE_DIGEST={source_digest(sources)}"]
    common += ["-isystem", str(_xla_headers())]

    with TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:

        def compiled(name: str) -> str:
            path = str(Path(scratch, f"{name}.o"))
            own = variants()[name]
            _require([*command, *common, *own, "-c", str(sources / "module.cpp"), "-o", path], scratch)
            return path

        # Linking is a step of its own, since Zig builds its C++ library anew for each set of features.
        for output, path in zip(outputs.values(), pool.map(compiled, outputs), strict=True):
            output.parent.mkdir(parents=True, exist_ok=True)
            _require([*command, path, "-shared", *_words("LDFLAGS"), "-o", str(output)], scratch)


if __name__ == "__main__":
    try:
        build({name: Path(sys.argv[1], f"{name}.abi3.so") for name in variants()}, _words("CXX") or ["c++"])
    except BuildError as error:
        sys.exit(error.args[0])
