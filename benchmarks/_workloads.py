"""The data sets and the composed models that the speed benchmarks run."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import composed_models
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import real_data_study
from scipy.special import expit

import grasp_numpyro as grasp

TRIALS = 5
SIGNAL_COLUMNS, SIGNAL = [0, 1, 2, 3, 4, 20, 40, 41], [1, 1, 1, 1, 1, 3, 2, 2]


class Workload(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray


def correlated_blocks(rows: int, columns: int, groups: int, snr: float = 3) -> Workload:
    """The paper's correlations at any size, with eight true coefficients and a signal of `snr` × noise."""
    rng = np.random.default_rng(0)
    labels = np.arange(columns) * groups // columns
    X = rng.normal(0, 0.2**0.5, (rows, columns))
    X += rng.normal(0, 0.2**0.5, (rows, 1))
    X += rng.normal(0, 0.6**0.5, (rows, groups))[:, labels]
    signal = X[:, SIGNAL_COLUMNS] @ SIGNAL
    return Workload(X, rng.normal(signal, signal.std() / snr), labels)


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


def slow_arguments(name: str) -> dict[str, Any]:
    """The arguments of `fit` for a problem whose hierarchy is slow to mix."""
    sizes = {
        "one_column_groups": (60, 60),
        "no_groups": (300, 30),
        "little_noise": (50, 5, 1e3),
        "almost_no_noise": (50, 5, 1e5),
    }
    X, y, groups = correlated_blocks(500, *sizes[name])
    return {"X": X, "y": y, "groups": None if name == "no_groups" else groups}


def composed_model(name: str) -> Callable[[], None]:
    """A worked model or a user's own regression, bound to data on the 500 × 50 `concentrated` design."""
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
    likelihood, y = {
        "normal": (dist.Normal, rng.normal(eta)),
        "weibull": (
            lambda eta, shape: dist.Weibull(jnp.exp(eta), shape),
            np.exp(eta) * rng.weibull(1.5, rows),
        ),
        "beta": (
            lambda eta, precision: dist.BetaProportion(jax.nn.sigmoid(eta), 10 * precision),
            rng.beta(10 * expit(eta / 2), 10 * expit(-eta / 2)),
        ),
    }[name]

    def model() -> None:
        eta = numpyro.sample("intercept", dist.Normal(0.0, 5.0)) + grasp.linear_term("genes", X, groups)
        numpyro.sample("y", likelihood(eta, numpyro.sample("shape", dist.LogNormal())), obs=y)

    return model


def family_arguments(name: str, wide: bool) -> dict[str, Any]:
    """The arguments of `fit` for a family, with `_large` after its name for counts in the thousands.

    The design is `concentrated`, or 150 × 1,000 in 50 groups of which three matter.
    """
    rng = np.random.default_rng(1)
    if wide:
        X, _, groups = correlated_blocks(150, 1000, 50)
        eta = X[:, SIGNAL_COLUMNS] @ SIGNAL
        eta *= 1.5 / eta.std()
    else:
        data = grasp.simulate("concentrated")
        X, groups, eta = data.X, data.groups, data.X @ data.beta / data.sigma
    rows, size = len(eta), 1000 if name.endswith("_large") else 1
    time, censoring = rng.exponential(np.exp(-eta)), rng.exponential(3, rows)
    utilities = np.column_stack([eta, -eta, X[:, 20], 0 * eta]) + rng.gumbel(size=(rows, 4))
    family = name.removesuffix("_large")
    y = {
        "gaussian": rng.normal(eta),
        "bernoulli": rng.binomial(1, expit(2 * eta)),
        "binomial": rng.binomial(TRIALS * size, expit(eta)),
        "negative_binomial": rng.negative_binomial(3, 3 / (3 + size * np.exp(eta))),
        "poisson": rng.poisson(np.exp(eta)),
        "student_t": eta + rng.standard_t(4, rows),
        "laplace": rng.laplace(eta),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
        "ordinal": np.digitize(rng.logistic(2 * eta), [-1.5, 0.0, 1.5]),
        "categorical": utilities.argmax(axis=1),
        "cox": np.minimum(time, censoring),
    }[family]
    by_row = {"binomial": {"trials": TRIALS * size}, "cox": {"event": time < censoring}}.get(family, {})
    return {"X": X, "y": y, "groups": groups, "family": family, **by_row}
