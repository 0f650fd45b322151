"""Hands the engine to `build_backend/toolchain.py`. The rest of the packaging is in pyproject.toml."""

import shutil
import sysconfig
from pathlib import Path

import toolchain
from setuptools import Extension, setup
from setuptools.command.build import build
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

PACKAGE = "grasp_numpyro._sampler"
SOURCES = ["grasp_numpyro/_sampler/cpp/module.cpp"]
# The engine uses nothing of Python's, so one wheel serves every version. A free-threaded one has no such tag.
IS_ABI3 = not sysconfig.get_config_var("Py_GIL_DISABLED")


class BuildAfresh(build):
    def run(self) -> None:
        # A header left by an earlier build would be installed, and the loader would then refuse the engine.
        shutil.rmtree(Path(self.build_lib, "grasp_numpyro"), ignore_errors=True)
        super().run()


class BuildEngine(build_ext):
    def build_extensions(self) -> None:
        outputs = {name: Path(self.get_ext_fullpath(f"{PACKAGE}.{name}")) for name in toolchain.variants()}
        try:
            toolchain.build(outputs)
        except toolchain.BuildError as error:
            raise CompileError(str(error)) from None


setup(
    ext_modules=[
        Extension(f"{PACKAGE}.{name}", SOURCES, py_limited_api=IS_ABI3) for name in toolchain.variants()
    ],
    cmdclass={"build": BuildAfresh, "build_ext": BuildEngine},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_ABI3 else {},
)
