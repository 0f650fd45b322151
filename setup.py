"""Builds the native code. The rest of the packaging is in pyproject.toml."""

import platform
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup

XLA_HEADERS = Path(find_spec("jaxlib").origin).parent / "include"
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-fvisibility=hidden", "-Wno-psabi"]


def build(name: str, *flags: str) -> Extension:
    return Extension(
        f"grasp_numpyro._sampler.{name}",
        ["grasp_numpyro/_sampler/cpp/module.cpp"],
        depends=sorted(path.as_posix() for path in Path("grasp_numpyro/_sampler/cpp").glob("*.hpp")),
        define_macros=[("GRASP_INIT", f"PyInit_{name}")],
        extra_compile_args=[*FLAGS, "-isystem", str(XLA_HEADERS), *flags],
        # Without a compiler the package still works, on its sweep in JAX, and warns.
        optional=True,
    )


# The build is chosen when it is loaded, so a wheel or an image runs on any processor of its kind.
builds = [build("_engine_generic")]
if platform.machine().lower() in ("x86_64", "amd64"):
    builds.append(build("_engine_avx2", "-mavx2", "-mfma"))
setup(ext_modules=builds)
