"""Real fits in processes that are killed, interrupted or kept busy for long."""

import gc
import multiprocessing
import os
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing

import dask.array as da
import jax
import psutil
import pytest
import xarray as xr
from cluster import local_client
from dying_checkpoint import die_in_third_write
from faults import call
from house_data import house_data, quick_fit

import grasp_numpyro as grasp
from grasp_numpyro._results.container import group
from grasp_numpyro._running import blocks as _blocks
from grasp_numpyro._running import program as _program

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")]

X, Y = house_data()


@pytest.fixture(scope="module")
def undisturbed():
    return quick_fit(X, Y)


def assert_same_fit(found, expected):
    for name in ("posterior", "sample_stats", "sampler_state"):
        xr.testing.assert_equal(group(found, name), group(expected, name))


def die_once(grave):
    """Kill this process, unless one has been killed already."""
    try:
        grave.touch(exist_ok=False)
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


def die_while_sampling(grave):
    """Make this worker die with a block of kept draws that it has not yet sent back."""
    advance = _blocks.Chain.advance

    def advance_and_die(self, state, draws, thinning=1):
        result = advance(self, state, draws, thinning)
        if draws > 1:  # a block of warm-up has one
            die_once(grave)
        return result

    _blocks.Chain.advance = advance_and_die


def test_a_dask_worker_killed_while_it_samples(undisturbed, tmp_path):
    with local_client() as client:
        client.run(die_while_sampling, tmp_path / "grave")
        assert_same_fit(quick_fit(X, Y, executor=client), undisturbed)
    assert (tmp_path / "grave").exists()


def test_a_pool_worker_killed_while_it_samples(undisturbed, tmp_path):
    pool = ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), die_while_sampling, [tmp_path / "grave"]
    )
    with pool, pytest.warns(RuntimeWarning, match="no more work"):
        assert_same_fit(quick_fit(X, Y, executor=pool), undisturbed)
    assert (tmp_path / "grave").exists()


def test_a_dask_worker_killed_while_it_reads(tmp_path):
    def read(block, block_id=None):
        if block_id == (5, 0):
            die_once(tmp_path / "grave")
        return block

    lazy, y = da.from_array(X, chunks=(8, 6)), da.from_array(Y, chunks=8)
    expected = quick_fit(lazy, y)
    with local_client():
        assert_same_fit(quick_fit(lazy.map_blocks(read, meta=X[:0]), y), expected)
    assert (tmp_path / "grave").exists()


def fit_and_die_in_a_write(path):
    die_in_third_write()
    quick_fit(X, Y, checkpoint=path)


def test_a_process_killed_while_it_writes_a_checkpoint(undisturbed, monkeypatch, tmp_path):
    path = tmp_path / "fit.checkpoint"
    assert subprocess.run(**call(fit_and_die_in_a_write, path)).returncode == -signal.SIGKILL
    assert path.with_name(path.name + "-journal").stat().st_size > 0

    monkeypatch.setattr(_blocks.Chain, "start", pytest.fail)
    assert_same_fit(quick_fit(X, Y, checkpoint=path), undisturbed)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("SELECT min(sweeps), max(sweeps) FROM blocks").fetchone() == (201, 700)


def test_ctrl_c_stops_a_fit_within_the_block_under_way(undisturbed, monkeypatch):
    advance, pressed, made, after = _blocks.Chain.advance, threading.Lock(), [], []

    def press_and_advance(self, state, draws, thinning=1):
        if pressed.locked():
            after.append(draws)
        elif draws > 1 and made.count(True) >= 2 and pressed.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        made.append(draws > 1)
        return advance(self, state, draws, thinning)

    monkeypatch.setattr(_blocks.Chain, "advance", press_and_advance)
    with pytest.warns(grasp.ConvergenceWarning, match="interrupted"):
        part = quick_fit(X, Y, num_samples=10**6, log_likelihood=False)
    assert len(after) <= 1  # the other chain's share of that block
    found, expected = group(part, "posterior"), group(undisturbed, "posterior")
    assert 0 < found.sizes["draw"] < 10**6
    shared = slice(min(found.sizes["draw"], expected.sizes["draw"]))
    xr.testing.assert_equal(found.isel(draw=shared), expected.isel(draw=shared))


def test_200_fits_compile_once_and_keep_memory_flat(caplog):
    def memory_after(seeds):
        for seed in seeds:
            grasp.fit(
                *house_data(300 + seed, seed), seed=seed, num_warmup=10, num_samples=100, progress_bar=False
            )
        gc.collect()
        return psutil.Process().memory_info().rss, threading.active_count()

    _program.program_for.cache_clear()
    memory_after(range(1))
    jax.config.update("jax_log_compiles", True)
    try:
        (before, threads_before), (after, threads_after) = (
            memory_after(range(1, 40)),
            memory_after(range(40, 200)),
        )
    finally:
        jax.config.update("jax_log_compiles", False)
    assert _program.program_for.cache_info().misses == 1
    assert "Compiling" not in caplog.text
    # The last fit's idle threads may not have ended yet.
    assert threads_after <= threads_before + 4
    # The 160 results together hold over 200 MB.
    assert after - before < 10e6
