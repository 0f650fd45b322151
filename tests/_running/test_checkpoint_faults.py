"""Checkpoints under a full disk, a kill and damage."""

import shutil
import signal
import sqlite3
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from faults import assert_passes_in_a_new_process, call, disk_full_at
from toy_chain import ToyChain, ToyProblem, assert_same_run

from grasp_numpyro._running import blocks as _blocks
from grasp_numpyro._running import checkpoint as _checkpoint
from grasp_numpyro._running import runner as _runner
from grasp_numpyro._running.runner import Settings, run

SHORT = Settings(num_warmup=4, num_samples=12, num_chains=2, progress_bar=False)
WIDE = ToyProblem(np.zeros(500))
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")


def use_toy(patch):
    """Make each sweep of the toy chain a block."""
    patch.setattr(_runner, "Chain", ToyChain)
    patch.setattr(_blocks, "_BLOCK_SECONDS", 0)
    return patch


@pytest.fixture
def settings(monkeypatch, tmp_path):
    use_toy(monkeypatch)
    return replace(SHORT, checkpoint=tmp_path / "fit.checkpoint")


def fill_the_disk(folder):
    patch = use_toy(pytest.MonkeyPatch())
    patch.setattr(_checkpoint, "_PATIENCE", 0)
    expected, advance = run(WIDE, SHORT), ToyChain.advance

    def run_with_full_disk(size, first, last):
        """Return the sweep that the file reaches by sweep 14, and at the end."""
        path, disk = Path(folder) / f"{size}-{first}-{last}", ExitStack()
        settings, copy = replace(SHORT, checkpoint=path), path.with_suffix(".copy")

        def advance_and_fill(self, state, *lengths):
            if state[0][1] == 0 and state[1] == first:
                disk.enter_context(disk_full_at(size))
            if state[0][1] == 0 and state[1] == last:
                disk.close()
            if state[0][1] == 0 and state[1] == 14 > last:
                shutil.copy(path, copy)
            return advance(self, state, *lengths)

        with disk, patch.context() as inner, warnings.catch_warnings(record=True, action="always") as caught:
            inner.setattr(ToyChain, "advance", advance_and_fill)
            if first < 0:
                disk.enter_context(disk_full_at(size))
            assert_same_run(run(WIDE, settings), expected)
        assert ["The run goes on" in str(warning.message) for warning in caught] == [True]
        reached = [saved_sweeps(file) for file in (copy, path)]
        assert_same_run(run(WIDE, settings), expected)
        return reached

    for size, first in ((0, -1), (5000, -1), (0, 7), (30_000, 7), (60_000, -1)):
        assert run_with_full_disk(size, first, 11) == [14, 16]
        assert run_with_full_disk(size, first, 99)[1] < 11


def saved_sweeps(path):
    with closing(sqlite3.connect(path)) as database:
        has_tables = database.execute("SELECT * FROM sqlite_master").fetchall()
        return database.execute("SELECT max(sweeps) FROM states").fetchone()[0] if has_tables else 0


@posix_only
def test_a_run_outlasts_a_full_disk_and_saves_what_it_missed(tmp_path):
    assert_passes_in_a_new_process(fill_the_disk, tmp_path)


def unseeded(path):
    return replace(SHORT, num_samples=400, seed=None, checkpoint=path)


def run_until_killed(path):
    patch, advance = use_toy(pytest.MonkeyPatch()), ToyChain.advance
    patch.setattr(ToyChain, "advance", lambda *arguments: print(flush=True) or advance(*arguments))
    run(ToyProblem(), unseeded(path))
    signal.pause()


@pytest.mark.slow
@pytest.mark.ci
@posix_only
def test_a_run_without_a_seed_that_is_killed_at_random_moments(settings):
    path, seeds = settings.checkpoint, set()
    for delay in np.random.default_rng(0).uniform(0, 0.05, 3):
        with subprocess.Popen(**call(run_until_killed, path), stdout=subprocess.PIPE) as child:
            for _ in range(10):
                child.stdout.readline()
            time.sleep(delay)
            child.kill()
        assert child.returncode == -signal.SIGKILL
        seeds.add(unseeded(path).seed)
    assert len(seeds) == 1 and saved_sweeps(path) > 10
    assert_same_run(
        run(ToyProblem(), unseeded(path)), run(ToyProblem(), replace(unseeded(path), checkpoint=None))
    )


def test_a_run_without_a_seed_takes_the_one_in_its_checkpoint(settings):
    first = replace(settings, seed=None)
    expected = run(ToyProblem(), first)
    assert replace(settings, seed=None).seed == first.seed != replace(SHORT, seed=None).seed
    assert_same_run(run(ToyProblem(), replace(settings, seed=None)), expected)


@pytest.mark.parametrize("has_checksum", [True, False], ids=["today's", "an earlier release's"])
def test_a_checkpoint_that_lacks_a_part_is_refused(settings, has_checksum):
    run(ToyProblem(), settings)
    path, whole = settings.checkpoint, settings.checkpoint.read_bytes()
    for statement in (
        *(f"DELETE FROM blocks WHERE sweeps = {sweeps}" for sweeps in (5, 9, 16)),
        *(f"DELETE FROM states WHERE chain = {chain}" for chain in (0, 1)),
        *(f"DELETE FROM {table}" for table in ("run", "blocks", "states")),
        *(f"DROP TABLE {table}" for table in ("run", "blocks", "states")),
        *(f"UPDATE states SET sweeps = {sweeps}" for sweeps in (2, 15, 17, 2**60, "NULL", "sweeps + chain")),
        *(
            f"UPDATE {table} SET arrays = {arrays}"
            for table in ("blocks", "states")
            for arrays in ("NULL", "'text'", "substr(arrays, 1, 300)", "zeroblob(length(arrays))")
        ),
        "UPDATE blocks SET arrays = (SELECT arrays FROM states) WHERE sweeps = 9",
        "UPDATE blocks SET sweeps = 17 WHERE sweeps = 9",
        *(f"UPDATE run SET description = {text}" for text in ("'{'", "'[1]'", "NULL")),
    ):
        path.write_bytes(whole)
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute("PRAGMA synchronous = OFF")
            database.execute(statement)
            if not has_checksum:
                database.execute("PRAGMA user_version = 0")
        with pytest.raises(ValueError, match="damaged"):
            run(ToyProblem(), settings)


def test_a_flipped_bit_anywhere_is_refused_or_does_no_harm(settings):
    expected = run(ToyProblem(), settings)
    path, whole, refused = settings.checkpoint, settings.checkpoint.read_bytes(), 0
    rng = np.random.default_rng(0)
    page_headers = [page + at for page in range(0, len(whole), 4096) for at in (0, 4, 8)]
    for at in (*range(16, 100, 4), *page_headers, *rng.choice(np.flatnonzero(list(whole)), 200)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << rng.integers(8)]) + whole[at + 1 :])
        try:
            found = run(ToyProblem(), replace(settings, seed=None))
        except ValueError as error:
            assert "is damaged" in str(error) or "not a checkpoint" in str(error)
            refused += 1
        else:
            assert_same_run(found, expected)
    assert refused > 150
