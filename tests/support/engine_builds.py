"""Compiling the engine's sources for a test."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

import jax

from grasp_numpyro._sampler.native import Build

SOURCES = Path(__file__).parents[2] / "grasp_numpyro" / "_sampler" / "cpp"


def compile_library(source, *flags):
    library = source.with_suffix(".so")
    compiler = shlex.split(os.environ.get("CXX", "c++"))
    options = ["-std=c++17", "-fno-math-errno", "-Wno-psabi", "-fPIC", "-shared", *flags]
    subprocess.run([*compiler, *options, source, "-o", library], check=True)
    return library


def mutant(folder, name, edits):
    """The engine, built from a copy in which each (file, old, new) is replaced."""
    folder = shutil.copytree(SOURCES, folder / "cpp")
    for file, old, new in edits:
        source = (folder / file).read_text(encoding="utf-8")
        assert source.count(old) == 1, f"{file} has changed: say where this mistake would be now."
        (folder / file).write_text(source.replace(old, new), encoding="utf-8")
    flags = ["-O1", "-fvisibility=hidden", "-DGRASP_SOURCE_DIGEST=mutant", "-isystem", jax.ffi.include_dir()]
    # XLA knows a build by the name of its file.
    return Build(compile_library(folder / "module.cpp", *flags).rename(folder / f"{name}.so"))
