"""The data sets and the composed models that the speed benchmarks run."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import composed_models
import numpy as np
import numpyro.distributions as dist
import real_data_study
from scipy.special import expit

import grasp_numpyro as grasp

TRIALS = 5


class Workload(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray


def correlated_blocks(rows: int, columns: int, groups: int) -> Workload:
    """The paper's correlations at any size, with eight true coefficients and a signal thrice the noise."""
    rng = np.random.default_rng(0)
    labels = np.arange(columns) * groups // columns
    X = rng.normal(0, 0.2**0.5, (rows, columns))
    X += rng.normal(0, 0.2**0.5, (rows, 1))
    X += rng.normal(0, 0.6**0.5, (rows, groups))[:, labels]
    signal = X[:, [0, 1, 2, 3, 4, 20, 40, 41]] @ [1, 1, 1, 1, 1, 3, 2, 2]
    return Workload(X, rng.normal(signal, signal.std() / 3), labels)


def workload(name: str) -> Workload:
    if name == "wide":
        return correlated_blocks(200, 2000, 100)
    if name in real_data_study.FILES:
        return Workload(*real_data_study.load(name))
    data = grasp.simulate(name)
    return Workload(data.X, data.y, data.groups)


def prior_options(name: str) -> dict[str, Any]:
    """The arguments of `fit` that give `concentrated` another prior, or a second grouping across its own."""
    labels = workload("concentrated").groups
    across = np.arange(len(labels)) % 5
    return {
        "default": {},
        "log_normal": {"prior": grasp.GRASP(*[dist.LogNormal()] * 4)},
        "product": {"groups": grasp.Groups.from_labels(labels, across)},
    }[name]


def composed_model(name: str) -> Callable[[], None]:
    """A worked model or a family's regression, bound to data on the 500 × 50 `concentrated` design."""
    data, rng = grasp.simulate("concentrated"), np.random.default_rng(1)
    X, groups, rows = data.X, data.groups, len(data.y)
    eta = X @ data.beta / data.sigma
    if name == "random_effects":
        clinic = rng.integers(20, size=rows)
        y = rng.normal(eta + rng.normal(size=20)[clinic])
        return partial(composed_models.random_effects, X, groups, clinic, 20, y)
    if name == "two_terms":
        habits = rng.normal(size=(rows, 10))
        return partial(composed_models.two_terms, X, groups, habits, rng.normal(eta + habits[:, 0]))
    if name == "ordinal":
        return partial(composed_models.ordinal, X, groups, 3, np.digitize(rng.logistic(2 * eta), [-1.0, 1.0]))
    responses: dict[str, Any] = {
        "bernoulli": rng.binomial(1, expit(2 * eta)),
        "binomial": rng.binomial(TRIALS, expit(eta)),
        "negative_binomial": rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        "poisson": rng.poisson(np.exp(eta)),
        "student_t": eta + rng.standard_t(4, rows),
        "laplace": rng.laplace(eta),
    }
    trials = np.full(rows, TRIALS) if name == "binomial" else None
    return partial(grasp.regression, X, responses[name], groups=groups, family=name, trials=trials)
