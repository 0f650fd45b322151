"""The build backend. `.ci/no-compiler` runs a whole installation with the fetched compiler."""

import os
import shlex
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest
import toolchain

from grasp_numpyro._sampler import native

ROOT = Path(__file__).parents[1]
CPP = "grasp_numpyro/_sampler/cpp"
# It accepts anything but what FAILS_ON names, and writes its arguments where the output belongs.
FAKE_COMPILER = """
import os, sys
from pathlib import Path
if any(word.endswith(os.environ.get("FAILS_ON", "nothing")) for word in sys.argv):
    sys.exit("the compiler's own words")
objects = [Path(word).read_text() for word in sys.argv[:-1] if word.endswith(".o")]
Path(sys.argv[-1]).write_text(" ".join(objects + sys.argv))
"""


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in ("GRASP_NO_ENGINE", "CXXFLAGS", "LD_PRELOAD"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def fake_compiler(tmp_path, monkeypatch):
    (tmp_path / "compiler.py").write_text(FAKE_COMPILER, encoding="utf-8")
    monkeypatch.setenv("CXX", shlex.join([sys.executable, str(tmp_path / "compiler.py")]))


@pytest.fixture
def clone(tmp_path):
    folder = tmp_path / "clone"
    for name in ("build_backend", "grasp_numpyro"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


def hook(folder, call):
    """Call a hook in a process of its own, as an installer does."""
    command = [sys.executable, "-c", f"import hooks; print(hooks.{call})"]
    environment = os.environ | {"PYTHONPATH": str(folder / "build_backend")}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def result_of(folder, call):
    done = hook(folder, call)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1]


def wheel_of(folder):
    with zipfile.ZipFile(folder / "dist" / result_of(folder, "build_wheel('dist')")) as wheel:
        return {name: wheel.read(name) for name in wheel.namelist()}


@pytest.mark.parametrize("kind", ["wheel", "editable"])
def test_zig_is_required_only_where_no_compiler_works(kind, clone, fake_compiler, monkeypatch):
    call = f"get_requires_for_build_{kind}()"
    assert "ziglang" not in result_of(clone, call)
    monkeypatch.setenv("FAILS_ON", "probe.cpp")
    assert toolchain.ZIG in result_of(clone, call)


def test_the_search_passes_over_missing_and_broken_compilers(tmp_path, monkeypatch):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert toolchain.requirements() == [toolchain.ZIG]
    for name, status in [("g++", 1), ("clang++", 0)]:
        (tmp_path / name).write_text(f"#!/bin/sh\nexit {status}\n", encoding="utf-8")
        (tmp_path / name).chmod(0o755)
    assert toolchain.system_compiler() == ["clang++"]


def test_with_neither_a_compiler_nor_zig_the_error_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "missing"))
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(toolchain.BuildError, match=r"(?s)No C\+\+ compiler works.*pip install 'ziglang"):
        toolchain.build({"_engine_generic": tmp_path / "engine.so"})


@pytest.mark.parametrize("kind", ["wheel", "editable"])
def test_a_failed_build_stops_the_installation_with_advice(kind, clone, fake_compiler, monkeypatch):
    monkeypatch.setenv("FAILS_ON", "module.cpp")
    done = hook(clone, f"build_{kind}('dist')")
    assert done.returncode != 0
    assert "the compiler's own words" in done.stderr
    assert "GRASP_NO_ENGINE=1" in done.stderr


def test_the_engine_can_be_left_out_on_purpose(clone, monkeypatch):
    monkeypatch.setenv("CXX", "false")
    monkeypatch.setenv("GRASP_NO_ENGINE", "1")
    assert toolchain.requirements() == []
    files = wheel_of(clone)
    assert "grasp_numpyro/_sampler/native.py" in files
    assert not any("_engine_" in name for name in files)


def test_a_wheel_from_the_sdist_holds_each_variant_and_the_sources_it_was_built_from(clone, fake_compiler):
    name = result_of(clone, "build_sdist('dist')")
    with tarfile.open(clone / "dist" / name) as sdist:
        sdist.extractall(clone.parent, filter="data")
    unpacked = clone.parent / name.removesuffix(".tar.gz")
    files = wheel_of(unpacked)
    assert {Path(name).name for name in files if name.startswith(CPP)} == set(os.listdir(ROOT / CPP))
    for variant in toolchain.variants():
        words = files[f"grasp_numpyro/_sampler/{variant}.abi3.so"].decode().split()
        assert f"-DGRASP_SOURCE_DIGEST={native.source_digest(ROOT / CPP)}" in words
        assert ("-mavx2" in words) == variant.endswith("avx2")


def test_a_header_that_was_deleted_between_two_builds_is_not_installed(clone, fake_compiler):
    (clone / CPP / "old.hpp").touch()
    assert f"{CPP}/old.hpp" in wheel_of(clone)
    (clone / CPP / "old.hpp").unlink()
    assert f"{CPP}/old.hpp" not in wheel_of(clone)
