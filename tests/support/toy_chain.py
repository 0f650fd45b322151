"""A stand-in for the sampler, so that the ways of running chains can be tested without compiling one."""

import os
import signal
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from grasp_numpyro._model.options import ModelOptions


@dataclass(frozen=True)
class ToyProblem:
    """Autoregressive draws. The process that first reaches sweep `die_at` creates `grave` and is killed."""

    y: np.ndarray = field(default_factory=lambda: np.zeros(3))
    correlation: float = 0.5
    sweep_seconds: float = 0.0
    die_at: int | None = None
    grave: str | None = None
    solver: str = "tall"
    options: ModelOptions = field(default_factory=ModelOptions)
    X: None = None
    weights: None = None
    offset: None = None
    trials: None = None
    risk_sets: None = None


class ToyChain:
    def __init__(self, problem, sampler, num_warmup):
        self.problem = problem

    def continuing(self, state):
        return self

    def shapes(self):
        return {"beta": self.problem.y.shape, "tau": (), "sweep": ()}

    def algorithm(self):
        return {"solver": self.problem.solver}

    def start(self, seed, chain):
        return [np.array([seed, chain], np.uint64), np.array(0), np.zeros(len(self.problem.y) + 1)]

    def advance(self, state, draws, thinning=1):
        key, sweep, value = state
        problem, count = self.problem, draws * thinning
        if problem.die_at in range(sweep, sweep + count) and not Path(problem.grave).exists():
            Path(problem.grave).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(problem.sweep_seconds * count)
        stream = np.random.PCG64(key.tolist()).advance(int(sweep) * len(value))
        path = ndtri(np.random.Generator(stream).random((count, len(value))))
        for step in path:
            step += problem.correlation * value
            value = step
        kept = slice(thinning - 1, None, thinning)
        sweeps = sweep + 1 + np.arange(count)[kept]
        values = {"beta": path[kept, 1:] + problem.y, "tau": path[kept, 0], "sweep": sweeps}
        return [key, np.array(sweep + count), value.copy()], values, {"diverging": path[kept, 0] > 0}


def assert_same_run(found, expected):
    np.testing.assert_equal(found.draws, expected.draws)
    np.testing.assert_equal(found.stats, expected.stats)
    np.testing.assert_equal(found.position, expected.position)
