"""Loading the engine, which is compiled from `cpp/`, and calling it with named arrays.

A call has settings, which are fixed when JAX compiles, inputs and outputs. Each is a mapping that may be
nested, and crosses the border under dotted names. The engine checks every name, type, size and index.
"""

import ctypes
import hashlib
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.warnings import warn

_FOLDER = Path(__file__).parent
_REINSTALL = "Install the package again, as in `pip install .` in its clone."
# In the order of `Type` in `cpp/arguments.hpp`, and of `Failure` in `cpp/module.cpp`.
_TYPES = tuple(map(np.dtype, ("float64", "float32", "int32", "int8", "uint64")))
_FAILURES = (None, ValueError, MemoryError, RuntimeError)


class _HostArray(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("type", ctypes.c_int),
        ("data", ctypes.c_void_p),
        ("size", ctypes.c_size_t),
    )


class _HostArrays:
    """Named arrays as a list that ctypes can pass. An entry with no name ends it."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        # The list holds only their addresses.
        self._kept = {name: np.require(x, requirements=["C", "A"]) for name, x in arrays.items()}
        self._as_parameter_ = (_HostArray * (len(arrays) + 1))()
        for number, (name, x) in enumerate(self._kept.items()):
            code = _TYPES.index(x.dtype) if x.dtype in _TYPES else len(_TYPES)
            self._as_parameter_[number] = _HostArray(name.encode(), code, x.ctypes.data, x.size)


class Build:
    """A compiled engine.

    Attributes:
        digest: That of the sources from which it was built.
        instructions, registers: What an expression may use: their names, between spaces, and their number.
        handler: The function that XLA calls.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._library = path, ctypes.CDLL(str(path))
        self.digest, self.instructions = self._text("grasp_source_digest"), self._text("grasp_instructions")
        self.registers = ctypes.c_int.in_dll(self._library, "grasp_registers").value
        self.handler = self._library.grasp_handler

    def _text(self, symbol: str) -> str:
        return ctypes.string_at(ctypes.c_void_p.in_dll(self._library, symbol)).decode()

    def call(self, operation: str, settings: _HostArrays, inputs: _HostArrays, outputs: _HostArrays) -> None:
        """Run an operation. Other threads run meanwhile."""
        message = ctypes.create_string_buffer(256)
        room = ctypes.c_size_t(len(message))
        status = self._library.grasp_call(operation.encode(), settings, inputs, outputs, message, room)
        if failure := _FAILURES[status]:
            raise failure(message.value.decode(errors="replace"))


def has_avx2() -> bool:
    """Whether this processor can run the AVX2 build."""
    extensions = np.show_config(mode="dicts")["SIMD Extensions"]
    names = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    return "X86_V3" in names or {"AVX2", "FMA3"} <= names  # as NumPy calls them since 2.4, and before


def source_digest(folder: Path) -> str:
    """What the build records of the C++ in a folder."""
    files = sorted([*folder.glob("*.hpp"), *folder.glob("*.cpp")], key=lambda path: path.name)
    text = b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in files)
    return "d" + hashlib.sha256(text).hexdigest()[:16]


def load_build(variant: str) -> Build:
    """The `"generic"` or `"avx2"` build of these sources. It is an ImportError if there is none.

    A Python started in a clone imports the source folder, so installed copies are searched too.
    """
    name, wanted = f"{__package__}._engine_{variant}", source_digest(_FOLDER / "cpp")
    problem = "it was not built"
    for folder in (_FOLDER, *(Path(entry, *__package__.split(".")) for entry in sys.path)):
        if (spec := PathFinder.find_spec(name, [str(folder)])) and spec.origin:
            try:
                if (build := Build(Path(spec.origin))).digest == wanted:
                    return build
                problem = f"{spec.origin} was built from other sources"
            except (OSError, ValueError) as error:
                problem = f"{spec.origin} cannot be loaded ({error})"
    raise ImportError(problem)


@cache
def engine() -> Build:
    """The fastest build that this processor can run."""
    if has_avx2():
        with suppress(ImportError):
            return load_build("avx2")
    return load_build("generic")


@cache
def _load_error() -> ImportError | None:
    try:
        engine()
    except ImportError as error:
        return error
    return None


def is_available(*, or_warn: bool = False) -> bool:
    """Whether the engine can be loaded."""
    if (error := _load_error()) and or_warn:
        warn(
            f"The engine is not available, because {error}. The paper's sweep runs in its place, which has "
            f"the same posterior and mixes far more slowly. {_REINSTALL}",
            RuntimeWarning,
        )
    return error is None


def is_vectorised() -> bool:
    """Whether the AVX2 build is in use."""
    return is_available() and "avx2" in engine().path.name


@cache
def _xla_target(build: Build) -> str | None:
    """The name under which XLA calls a build, or None if this JAX refuses the headers it was built with."""
    name = f"grasp_numpyro_{build.path.name.partition('.')[0]}"
    try:
        # Otherwise the registration, and any error, would wait until the backend starts.
        jax.devices("cpu")
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(build.handler), platform="cpu")
    except RuntimeError as error:
        if jax.default_backend() == "cpu":
            warn(
                f"JAX cannot call the engine directly ({error}), so it is slower. {_REINSTALL}",
                RuntimeWarning,
            )
        return None
    return name


def _flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The leaves by their dotted names, in order. None leaves a name out."""
    found: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, Mapping):
            found |= _flatten(value, f"{prefix}{name}.")
        elif value is not None:
            found[prefix + name] = value
    return dict(sorted(found.items()))


def _as_settings(settings: Mapping[str, Any]) -> dict[str, np.ndarray]:
    arrays = {name: np.atleast_1d(value) for name, value in _flatten(settings).items()}
    return {name: x.astype(np.float64 if x.dtype.kind == "f" else np.int32) for name, x in arrays.items()}


def _on_host(
    operation: str, settings: _HostArrays, inputs: Mapping[str, Any], outputs: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    results = {name: np.empty(like.shape, like.dtype) for name, like in outputs.items()}
    engine().call(operation, settings, _HostArrays(inputs), _HostArrays(results))
    return results


def call_on_host(
    operation: str, settings: Mapping[str, Any], inputs: Mapping[str, Any], outputs: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """Run an operation on NumPy arrays. `outputs` gives shapes and types, and the result has dotted names."""
    return _on_host(operation, _HostArrays(_as_settings(settings)), _flatten(inputs), _flatten(outputs))


def call(
    operation: str, settings: Mapping[str, Any], inputs: Mapping[str, Any], outputs: Mapping[str, Any]
) -> dict[str, Array]:
    """The same on JAX arrays: as one XLA operation on a CPU, and through the host from any other device."""
    arrays = {name: jnp.asarray(value) for name, value in _flatten(inputs).items()}
    shapes = {name: jax.ShapeDtypeStruct(like.shape, like.dtype) for name, like in _flatten(outputs).items()}

    def through_host(arrays: dict[str, Array]) -> dict[str, Array]:
        # A callback's thread may have float64 switched off, and JAX would round. So numbers travel as bits.
        def as_words(arrays: dict[str, Array]) -> dict[str, Array]:
            return {
                name: x if x.dtype == np.int8 else lax.bitcast_convert_type(x, np.uint32).ravel()
                for name, x in arrays.items()
            }

        def run(words: dict[str, Array]) -> dict[str, np.ndarray]:
            given = {name: np.asarray(x).view(types[name]) for name, x in words.items()}
            found = _on_host(operation, fixed, given, shapes)
            return {name: x.ravel().view(np.uint32) for name, x in found.items()}

        def from_words(words: Array, like: jax.ShapeDtypeStruct) -> Array:
            words = words.reshape(-1, 2) if like.dtype.itemsize == 8 else words
            return lax.bitcast_convert_type(words, like.dtype).reshape(like.shape)

        fixed = _HostArrays(_as_settings(settings))
        types, wanted = {name: x.dtype for name, x in arrays.items()}, jax.eval_shape(as_words, shapes)
        found = jax.pure_callback(run, wanted, as_words(arrays), vmap_method="sequential")
        return {name: from_words(found[name], like) for name, like in shapes.items()}

    if (target := _xla_target(engine())) is None:
        return through_host(arrays)

    def directly(arrays: dict[str, Array]) -> dict[str, Array]:
        results = jax.ffi.ffi_call(target, list(shapes.values()), vmap_method="sequential")(
            *arrays.values(),
            operation=operation,
            inputs="".join(f"{name} " for name in arrays),
            outputs="".join(f"{name} " for name in shapes),
            **_as_settings(settings),
        )
        return dict(zip(shapes, results, strict=True))

    if jax.default_backend() == "cpu":
        return directly(arrays)
    return lax.platform_dependent(arrays, cpu=directly, default=through_host)
