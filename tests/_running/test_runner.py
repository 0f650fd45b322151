import _thread
import os
import threading

import numpy as np
import pytest
from toy_chain import ToyChain, ToyProblem, assert_same_run

from grasp_numpyro._base import resources as _resources
from grasp_numpyro._base.warnings import ConvergenceWarning
from grasp_numpyro._running import blocks as _blocks
from grasp_numpyro._running import executors as _executors
from grasp_numpyro._running import runner as _runner
from grasp_numpyro._running.diagnostics import worst_mixing
from grasp_numpyro._running.position import read_position, state_dataset
from grasp_numpyro._running.runner import Settings, run


@pytest.fixture(autouse=True)
def toy(monkeypatch):
    monkeypatch.setattr(_runner, "Chain", ToyChain)


def settings(**options):
    return Settings(**{"num_warmup": 20, "num_samples": 100, "progress_bar": False} | options)


def interrupt_at(monkeypatch, sweep):
    """Press Ctrl-C once, while the third chain is in the block that holds this sweep."""
    advance, pressed = ToyChain.advance, []

    def advance_and_press(self, state, draws, thinning=1):
        if state[0][1] == 2 and state[1] <= sweep < state[1] + draws * thinning and not pressed:
            pressed.append(_thread.interrupt_main())
        return advance(self, state, draws, thinning)

    monkeypatch.setattr(ToyChain, "advance", advance_and_press)


@pytest.mark.parametrize("block_seconds", [0, 0.002, 100])
@pytest.mark.parametrize(("warmup", "thinning"), [(20, 1), (0, 1), (13, 7), (5, 100)])
def test_the_kept_draws_do_not_depend_on_the_blocks(monkeypatch, block_seconds, warmup, thinning):
    monkeypatch.setattr(_blocks, "_BLOCK_SECONDS", block_seconds)
    result = run(ToyProblem(), settings(num_warmup=warmup, thinning=thinning, seed=5))
    chain = ToyChain(ToyProblem(), "auto", warmup)
    kept = slice(warmup + thinning - 1, None, thinning)
    for index in range(4):
        _, draws, stats = chain.advance(chain.start(5, index), warmup + 100)
        np.testing.assert_array_equal(result.draws["beta"][index], draws["beta"][kept])
        np.testing.assert_array_equal(result.stats["diverging"][index], stats["diverging"][kept])
    assert not result.interrupted


def test_a_slow_sweep_makes_short_blocks_even_within_one_thinning_interval(monkeypatch):
    lengths, advance = [], ToyChain.advance
    monkeypatch.setattr(
        ToyChain, "advance", lambda *args: lengths.append(args[2] * args[3]) or advance(*args)
    )
    monkeypatch.setattr(_blocks, "_BLOCK_SECONDS", 0.01)
    run(ToyProblem(sweep_seconds=0.001), settings(thinning=50, num_chains=1))
    assert max(lengths) <= 10


@pytest.mark.parametrize("cores", [1, 3])
def test_chains_use_as_many_threads_as_there_are_cores(monkeypatch, cores):
    together, threads, start = threading.Barrier(cores, timeout=60), set(), ToyChain.start

    def start_together(*args):
        threads.add(threading.get_ident())
        together.wait()
        return start(*args)

    monkeypatch.setattr(ToyChain, "start", start_together)
    monkeypatch.setattr(_executors, "usable_cores", lambda: cores)
    run(ToyProblem(), settings(num_chains=6))
    assert len(threads) == cores


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="the system has no CPU affinity")
def test_the_cores_follow_the_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        assert _resources.usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize("thinning", [1, 30])
def test_ctrl_c_hands_back_draws_from_which_the_run_goes_on_exactly(monkeypatch, thinning):
    options = {"num_samples": 300, "thinning": thinning}
    whole = run(ToyProblem(), settings(**options))
    monkeypatch.setattr(_blocks, "_BLOCK_SECONDS", 0.008)
    interrupt_at(monkeypatch, 130)
    with pytest.warns(ConvergenceWarning, match="interrupted.*resume"):
        first = run(ToyProblem(sweep_seconds=0.0002), settings(**options))
    count = first.draws["tau"].shape[1]
    assert first.interrupted and 0 < count < 300 // thinning

    rest = run(
        ToyProblem(), settings(num_samples=300 - count * thinning, thinning=thinning), start=first.position
    )
    for name, values in whole.draws.items():
        np.testing.assert_array_equal(np.concatenate([first.draws[name], rest.draws[name]], axis=1), values)


def test_ctrl_c_before_any_draw_is_raised(monkeypatch):
    interrupt_at(monkeypatch, 0)
    with pytest.raises(KeyboardInterrupt):
        run(ToyProblem(sweep_seconds=0.01), settings())


def test_an_error_in_a_chain_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(ToyChain, "advance", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(ToyProblem(), settings())


def test_the_progress_bar_counts_every_sweep_and_can_be_silent(capsys):
    run(ToyProblem(), settings())
    assert capsys.readouterr() == ("", "")
    run(ToyProblem(), settings(progress_bar=True))
    assert "480/480" in capsys.readouterr().err


def test_store_keeps_what_it_names_and_what_prediction_needs():
    assert list(run(ToyProblem(), settings(store="tau")).draws) == ["beta", "tau"]
    assert list(run(ToyProblem(), settings(store=[])).draws) == ["beta"]
    with pytest.raises(ValueError, match=r"'lambda'.*beta, tau"):
        run(ToyProblem(), settings(store=["lambda"]))


def test_a_run_grows_until_it_meets_its_target():
    result = run(ToyProblem(correlation=0.9), settings(store="tau", target_ess=300, max_samples=50_000))
    rhat, ess = worst_mixing(result.draws)
    count = result.draws["tau"].shape[1]
    assert ess >= 300 and rhat <= 1.01 and count < 10_000
    assert_same_run(result, run(ToyProblem(correlation=0.9), settings(store="tau", num_samples=count)))


def test_a_target_is_checked_on_the_reported_draws_and_stops_at_the_limit():
    options = settings(num_samples=1000, thinning=2, target_ess=100, max_samples=3001)
    assert run(ToyProblem(), options).draws["tau"].shape == (4, 1500)
    mixed = run(ToyProblem(), options, reported=lambda draws: {"beta": draws["beta"]})
    assert mixed.draws["tau"].shape == (4, 500)


def test_a_target_does_not_grow_beyond_the_memory(monkeypatch):
    monkeypatch.setattr(_runner, "memory_limit", lambda: 100_000)
    draws = run(ToyProblem(), settings(target_ess=1e9, max_samples=10**9)).draws
    assert 20_000 < sum(values.nbytes for values in draws.values()) < 50_000


def test_draws_or_matrices_that_cannot_fit_are_refused_before_sampling(monkeypatch):
    monkeypatch.setattr(ToyChain, "start", pytest.fail)
    with pytest.raises(ValueError, match=r"would take 256\.0 TB.*thinning=.*store="):
        run(ToyProblem(), settings(num_samples=10**12))
    with pytest.raises(MemoryError, match=r"1,000,000 × 1,000,000 design.*TB.*sparse"):
        run(ToyProblem(np.zeros(10**6)), settings(num_samples=1))


def test_a_limit_on_a_parent_control_group_counts(monkeypatch):
    files = {"/proc/self/cgroup": "0::/job/step\n", "/sys/fs/cgroup/job/step/memory.max": "max\n"}
    files["/sys/fs/cgroup/job/memory.max"] = "12345\n"
    monkeypatch.setattr(_resources, "_read", lambda path: files.get(path.as_posix(), ""))
    assert _resources.memory_limit() == 12345


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "6400000 100000"}, 8),
        ("3:cpu,cpuacct:/docker/a", {"cpu/cpu.cfs_quota_us": "300", "cpu/cpu.cfs_period_us": "100"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 8),
    ],
)
def test_the_cores_follow_a_containers_quota(monkeypatch, group, files, cores):
    files = {f"/sys/fs/cgroup/{name}": text for name, text in files.items()} | {"/proc/self/cgroup": group}
    monkeypatch.setattr(_resources, "_read", lambda path: files.get(path.as_posix(), ""))
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    assert _resources.usable_cores() == cores


def test_a_position_is_read_back_only_for_the_same_release_and_layout():
    position = run(ToyProblem(), settings()).position
    dataset, template = state_dataset(position), position.states[0]
    np.testing.assert_equal(read_position(dataset, template), position)
    assert read_position(dataset, template[::-1]) is None
    assert read_position(dataset.assign_attrs(release="0.0.0"), template) is None
    with pytest.raises(ValueError, match="lacks 'state'"):
        read_position(dataset.drop_vars("state"), template)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"num_samples": 0}, "num_samples.*at least 1"),
        ({"num_samples": 2.5}, "num_samples.*whole"),
        ({"num_warmup": -1}, "num_warmup.*at least 0"),
        ({"num_chains": True}, "num_chains"),
        ({"thinning": 101}, "keep none"),
        ({"seed": -1}, "seed"),
        ({"seed": 2**63}, "seed"),
        ({"seed": "1"}, "seed"),
        ({"sampler": "gibbs"}, "'auto', 'paper', 'nuts'"),
        ({"store": [1]}, "store"),
        ({"target_ess": float("nan")}, "target_ess"),
        ({"max_samples": 500}, "give target_ess"),
        ({"max_samples": 50, "target_ess": 10}, "max_samples.*at least 100"),
        ({"checkpoint": True}, "path"),
        ({"executor": 4}, "concurrent.futures"),
    ],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        settings(**options)


def test_counts_may_be_numpy_integers_or_whole_floats_and_the_seed_none():
    chosen = settings(num_samples=1e3, num_chains=np.int32(2), thinning=2.0, seed=None)
    assert [type(value) for value in (chosen.num_samples, chosen.num_chains, chosen.seed)] == [int] * 3
    assert Settings(**chosen.to_dict(), progress_bar=False) == chosen
