import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from faults import python
from toy_chain import ToyChain, ToyProblem, assert_same_run

from grasp_numpyro import GRASP, Groups
from grasp_numpyro._design.compressed import CompressedDesign
from grasp_numpyro._design.sparse import SparseDesign
from grasp_numpyro._model.options import ModelOptions
from grasp_numpyro._running import blocks as _blocks
from grasp_numpyro._running import checkpoint as _checkpoint
from grasp_numpyro._running import runner as _runner
from grasp_numpyro._running.checkpoint import Checkpoint
from grasp_numpyro._running.identity import fingerprint
from grasp_numpyro._running.runner import Settings, run

SHORT = Settings(num_warmup=10, num_samples=60, thinning=3, progress_bar=False)


class Crash(Exception):
    pass


@pytest.fixture(autouse=True)
def toy(monkeypatch):
    monkeypatch.setattr(_runner, "Chain", ToyChain)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs" / "fit.checkpoint"


def run_until(monkeypatch, sweep, problem, settings):
    """Crash on reaching a sweep. Return the first sweep that was run."""
    advance, seen = ToyChain.advance, []

    def advance_or_crash(self, state, draws, thinning=1):
        seen.append(int(state[1]))
        if state[1] >= sweep:
            raise Crash
        return advance(self, state, draws, thinning)

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(ToyChain, "advance", advance_or_crash)
        patch.setattr(_blocks, "_BLOCK_SECONDS", 0)
        run(problem, settings)
    return seen[0]


def test_a_run_that_stops_again_and_again_ends_with_the_same_draws(monkeypatch, path):
    settings, reached = replace(SHORT, checkpoint=path), 0
    for sweep in (0, 4, 10, 14, 40):
        assert run_until(monkeypatch, sweep, ToyProblem(), settings) == reached
        reached = sweep
    assert_same_run(run(ToyProblem(), settings), run(ToyProblem(), SHORT))
    assert list(path.parent.iterdir()) == [path]


def test_a_run_with_a_target_ends_at_the_same_length_and_is_not_sampled_again(monkeypatch, path):
    settings = replace(SHORT, store=("tau",), target_ess=400, max_samples=9000)
    expected = run(ToyProblem(), settings)
    assert expected.position.sweeps > 100
    run_until(monkeypatch, 100, ToyProblem(), replace(settings, checkpoint=path))
    assert_same_run(run(ToyProblem(), replace(settings, checkpoint=path)), expected)
    monkeypatch.setattr(ToyChain, "advance", pytest.fail)
    assert_same_run(run(ToyProblem(), replace(settings, checkpoint=path)), expected)


KILLED_IN_A_WRITE = """
import sys
import numpy as np
from dying_checkpoint import die_in_third_write
from toy_chain import ToyChain, ToyProblem
from grasp_numpyro._running import runner as _runner

die_in_third_write()
_runner.Chain = ToyChain
settings = _runner.Settings(num_warmup=0, num_samples=5, progress_bar=False, checkpoint=sys.argv[1])
_runner.run(ToyProblem(np.zeros(100_000), solver="iterative"), settings)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_process_killed_in_the_middle_of_a_write(path):
    child = subprocess.run(**python("-c", KILLED_IN_A_WRITE, path))
    assert child.returncode == -signal.SIGKILL
    # A block of 3.2 MB overflows SQLite's cache, so a part of it is in the file, to be rolled back.
    assert path.with_name(path.name + "-journal").stat().st_size > 0

    problem = ToyProblem(np.zeros(100_000), solver="iterative")
    settings = Settings(num_warmup=0, num_samples=5, progress_bar=False)
    assert_same_run(run(problem, replace(settings, checkpoint=path)), run(problem, settings))


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (ToyProblem(np.array([0, 0, 1e-300])), {}, "other data"),
        (ToyProblem(options=ModelOptions(intercept=False)), {}, "other model"),
        (ToyProblem(), {"seed": 1}, "seed=0, not 1"),
        (ToyProblem(), {"num_samples": 90}, "num_samples=60, not 90"),
        (ToyProblem(), {"store": ("tau",)}, "store"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_left_whole(path, problem, options, words):
    settings = replace(SHORT, checkpoint=path)
    run(ToyProblem(), settings)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another run.*{words}"):
        run(problem, replace(settings, **options))
    assert path.read_bytes() == before


def test_a_checkpoint_with_another_kind_of_state_is_refused(monkeypatch, path):
    run(ToyProblem(), replace(SHORT, checkpoint=path))
    monkeypatch.setattr(_checkpoint, "STATE_RELEASE", "99.0")
    with pytest.raises(ValueError, match="release="):
        run(ToyProblem(), replace(SHORT, checkpoint=path))


def test_other_files_are_never_overwritten(tmp_path):
    (tmp_path / "data.csv").write_text("a,b\n1,2\n" * 100)
    (tmp_path / "byte").write_text("a")
    with closing(sqlite3.connect(tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE patients (name TEXT)")
    for file in list(tmp_path.iterdir()):
        before = file.read_bytes()
        with pytest.raises(ValueError, match="not a checkpoint"):
            Checkpoint(file, {})
        assert file.read_bytes() == before
    with pytest.raises(ValueError, match="folder"):
        Checkpoint(tmp_path, {})


def test_two_runs_cannot_share_a_checkpoint(path):
    with Checkpoint(path, {}), pytest.raises(ValueError, match="in use"):
        Checkpoint(path, {})


@pytest.mark.parametrize("damage", ["cut", "bit"])
def test_a_damaged_checkpoint_is_refused(path, damage):
    draws = run(ToyProblem(), replace(SHORT, checkpoint=path)).draws
    content = bytearray(path.read_bytes())
    if damage == "cut":
        del content[len(content) // 2 :]
    else:
        content[max(content.find(value.tobytes()) for value in draws["tau"][0, :3])] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        run(ToyProblem(), replace(SHORT, checkpoint=path))


def test_the_fingerprint_tells_designs_groups_and_priors_apart():
    def values():
        eye = np.eye(2)
        return [
            eye,
            eye.reshape(1, 4),
            None,
            SparseDesign.of(eye),
            SparseDesign.of(eye, centre=1.0),
            CompressedDesign(eye, eye[0], 10.0, 1.0),
            CompressedDesign(eye, eye[0], 11.0, 1.0),
            Groups.from_labels(["a", "a", "b"]),
            Groups.from_labels(["a", "b", "b"]),
            GRASP(),
            GRASP(a_local=0.5),
        ]

    first, again = (list(map(fingerprint, values())) for _ in range(2))
    assert first == again
    assert len(set(first)) == len(first)
