"""Chains give the same draws wherever they run, and outlive their workers."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import pytest
from cluster import local_client
from toy_chain import ToyChain, ToyProblem, assert_same_run

from grasp_numpyro._running import runner as _runner
from grasp_numpyro._running.runner import Settings, run

SHORT = Settings(num_warmup=10, num_samples=200, progress_bar=False)
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs fork or SIGKILL")


@pytest.fixture
def expected(monkeypatch):
    monkeypatch.setattr(_runner, "Chain", ToyChain)
    return run(ToyProblem(), SHORT)


def test_a_pool_of_threads_is_used_and_left_open(expected):
    started = []
    with ThreadPoolExecutor(1, initializer=started.append, initargs=[True]) as pool:
        assert_same_run(run(ToyProblem(), replace(SHORT, executor=pool)), expected)
        assert started
        assert pool.submit(abs, -1).result() == 1


@posix_only
def test_a_pool_that_forks_is_not_allowed_to_deadlock(expected):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.warns(RuntimeWarning, match="spawn"):
        assert_same_run(run(ToyProblem(), replace(SHORT, executor=pool)), expected)


@pytest.mark.slow
@posix_only
def test_a_pool_of_processes_whose_worker_is_killed(expected, tmp_path):
    problem = ToyProblem(die_at=100, grave=str(tmp_path / "grave"))
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(RuntimeWarning, match="no more work"):
        assert_same_run(run(problem, replace(SHORT, executor=pool)), expected)


@posix_only
@pytest.mark.versions
@pytest.mark.slow
@pytest.mark.ci
def test_a_cluster_whose_only_worker_is_killed(expected, tmp_path):
    problem = ToyProblem(die_at=100, grave=str(tmp_path / "grave"))
    with local_client() as client:
        assert_same_run(run(problem, replace(SHORT, executor=client)), expected)
    assert (tmp_path / "grave").exists()
