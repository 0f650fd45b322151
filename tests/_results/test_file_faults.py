"""Saved fits under a full disk, a kill, Ctrl-C and damage."""

import errno
import gc
import itertools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from faults import assert_passes_in_a_new_process, call, disk_full_at

import grasp_numpyro as grasp
from grasp_numpyro._results.container import assemble, group, group_names
from grasp_numpyro._results.files import ForgivingFile

RELEASED = Path(__file__).parents[1] / "released" / "format1_arviz0.nc"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")


def long_result():
    """A fit with a group that is too large for HDF5's cache."""
    idata = grasp.load(RELEASED)
    extra = xr.Dataset({"value": ("row", np.arange(1_500_000.0))})
    return assemble({"extra": extra} | {name: group(idata, name) for name in group_names(idata)})


def assert_same(found, expected):
    assert sorted(group_names(found)) == sorted(group_names(expected))
    for name in group_names(expected):
        xr.testing.assert_identical(group(found, name), group(expected, name))


@pytest.fixture
def path(tmp_path):
    grasp.save(grasp.load(RELEASED), tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def save_under_faults(path):
    path, idata = Path(path), long_result()
    grasp.save(idata, path)
    before = path.read_bytes()

    def assert_unchanged():
        gc.collect()
        assert path.read_bytes() == before
        assert list(path.parent.iterdir()) == [path]

    for size in (0, 50, 3000, 5_000_000, *(len(before) - lack for lack in (40_000, 3000, 100, 1))):
        with disk_full_at(size), pytest.raises(OSError, match=r"Nothing was saved.*fit\.nc") as caught:
            grasp.save(idata, path)
        assert caught.value.errno == errno.EFBIG
        assert_unchanged()

    write, calls = ForgivingFile.write, itertools.count()

    def press_and_write(self, data):
        if next(calls) == 30:
            os.kill(os.getpid(), signal.SIGINT)
        return write(self, data)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    ForgivingFile.write = press_and_write
    with pytest.raises(KeyboardInterrupt):
        grasp.save(idata, path)
    assert_unchanged()

    grasp.save(idata, path)
    assert_same(grasp.load(path), long_result())


@pytest.mark.slow
@pytest.mark.ci
@posix_only
@pytest.mark.versions
def test_a_full_disk_or_ctrl_c_costs_neither_the_old_file_nor_the_fit(tmp_path):
    assert_passes_in_a_new_process(save_under_faults, tmp_path / "fit.nc")


def save_for_ever(path):
    idata = long_result()
    while True:
        grasp.save(idata, path)
        print(flush=True)


@pytest.mark.slow
@pytest.mark.ci
@posix_only
def test_a_kill_at_any_moment_leaves_a_whole_file(path):
    for delay in np.random.default_rng(0).uniform(0, 0.4, 2):
        with subprocess.Popen(**call(save_for_ever, path), stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            time.sleep(delay)
            child.kill()
        assert child.returncode == -signal.SIGKILL
        assert_same(grasp.load(path), long_result())


def test_damage_to_any_part_is_noticed(path):
    whole = path.read_bytes()
    text = [whole.index(words) for words in (b'"scaling"', b"sampler_state", b"GCOL")]
    for at in (*range(60), *text, *range(60, len(whole), 499), *range(len(whole) - 80, len(whole))):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            grasp.load(path)
    for start in range(0, len(whole), 4096):
        lost = whole[start : start + 4096]
        if any(lost):
            path.write_bytes(whole[:start] + bytes(len(lost)) + whole[start + 4096 :])
            with pytest.raises(ValueError, match="damaged"):
                grasp.load(path)


@pytest.mark.versions
def test_a_file_that_another_program_has_edited_still_loads(path):
    with h5py.File(path, "r+") as file:
        file["posterior/beta"][0, 0, 0] = 7.0
    assert group(grasp.load(path), "posterior")["beta"][0, 0, 0] == 7
    grasp.save(grasp.load(path), path)
    xr.Dataset({"note": 1.0}).to_netcdf(path, mode="a", group="notes", engine="h5netcdf")
    assert group(grasp.load(path), "notes")["note"] == 1


def test_a_part_that_was_deleted_is_named_when_it_is_needed(path):
    with h5py.File(path, "r+") as file:
        del file["constant_data/pseudo_y"]
    with pytest.raises(ValueError, match=r"constant_data .* lacks 'pseudo_y'"):
        grasp.resume(grasp.load(path))
