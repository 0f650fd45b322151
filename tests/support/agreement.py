"""Comparing a sampler with an exact answer, in units of their joint standard error."""

import jax
import numpy as np
import pytest
from oracle import Hierarchy, gaussian_posterior

import grasp_numpyro as grasp
from grasp_numpyro._running.chain import Chain

LIMIT = 4.0
LEVELS = (0.05, 0.5, 0.9)
BATCHES = 100


@pytest.fixture(autouse=True, scope="module")
def float64():
    """Importing this runs a module's tests in float64."""
    with jax.enable_x64(True):
        yield


def small_data(rows=30, seed=1):
    """X, Xβ and a generator. Of four correlated columns one has a clear effect, and one has none."""
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(rows, 4)) + 0.7 * rng.normal(size=(rows, 1))) * [1.0, 0.6, 1.5, 1.0] + 0.3
    return X, X @ [0.7, -0.5, 0.15, 0.0], rng


def _scalars(draws, names):
    """Each number of each draw, and the sums and products in which a wrong joint law shows first."""
    found = {name: np.reshape(draws[name], (len(draws[name]), -1)) for name in names}
    for name in names:
        if name.endswith("log_lambda"):
            prefix, first = name.removesuffix("log_lambda"), found[name][:, :1]
            for other in ("log_delta", "a_local", "b_local"):
                if (value := found.get(prefix + other)) is not None:
                    joint = first + value[:, :1] if other == "log_delta" else first * value[:, :1]
                    found[f"{name} with {other}"] = joint
    return {f"{name}[{j}]": column for name, value in found.items() for j, column in enumerate(value.T)}


def discrepancies(draws, exact):
    """(sampler − exact) / standard error, for three quantiles of every variable and the coefficients' means.

    The scales have no moments to speak of, so they are compared through the mass below exact quantiles.
    """
    names = [name for name in exact.draws if name in draws]
    assert any("beta" in name for name in names)
    sampled, found = _scalars(draws, names), {}
    for name, values in _scalars(exact.draws, names).items():
        assert np.isfinite(sampled[name]).all(), f"{name} has draws that are not finite."
        cuts = dict(zip(LEVELS, exact.quantiles(values, LEVELS), strict=True))
        pairs = {f"{name} below {level}": (sampled[name] < cut, values < cut) for level, cut in cuts.items()}
        if "beta" in name:
            pairs[f"{name} mean"] = sampled[name], values
        for label, (chain, weighted) in pairs.items():
            mean, error = exact.mean(weighted.astype(float))
            batches = chain.reshape(BATCHES, -1).mean(axis=1)
            error = np.hypot(error, batches.std(ddof=1) / np.sqrt(BATCHES))
            # A chain that hardly moves would otherwise pass by having a large error.
            assert "mean" in label or error < 0.03, f"{label} is known only to {error:.3f}."
            found[label] = (batches.mean() - mean) / error
    return found


def assert_within_limit(scores_at):
    """`scores_at(effort)` gives named z-scores from `effort` times the usual number of fresh draws.

    Among thousands of scores a few pass 4 by chance. So a miss is tried again on four times the draws, where
    a real bias is twice as many standard errors.
    """
    for effort in (1, 4):
        missed = {name: round(float(z), 1) for name, z in scores_at(effort).items() if not abs(z) < LIMIT}
        if not missed:
            return
    raise AssertionError(f"Beyond {LIMIT} standard errors: {missed}")


def assert_agrees(sample, exact, *, count=100_000):
    """`sample(effort)` gives draws in chain order, and `exact(count=, seed=)` the oracle's."""
    assert_within_limit(
        lambda effort: discrepancies(sample(effort), exact(count=count * effort, seed=effort))
    )


def chain_sampler(problem, sampler, *, solver=None, draws=10_000, longer=1, warmup=500):
    """A `sample` for `assert_agrees` that runs one long chain, as `fit` would.

    The paper's sweep mixes slowly, so it is thinned, and `longer` times more so.
    """
    chain = Chain(problem, sampler, warmup)
    assert solver is None or chain.algorithm()["solver"] == solver
    thinning = 6 * longer if sampler == "paper" else 1

    def sample(effort):
        state = chain.advance(chain.start(effort, 0), 1, warmup)[0]
        return chain.advance(state, draws * effort, thinning)[1]

    return sample


def assert_fit_agrees(X, y):
    """A default `fit` of two groups of two columns, in the user's units."""

    def sample(effort):
        idata = grasp.fit(
            X, y, groups=list("aabb"), num_samples=2500 * effort, seed=effort, progress_bar=False
        )
        return {name: np.concatenate(idata.posterior[name].to_numpy()) for name in idata.posterior.data_vars}

    def exact(**options):
        found = gaussian_posterior((X - X.mean(0)) / X.std(0), y, Hierarchy(), **options)
        found.draws["beta"] /= X.std(0)
        found.draws["intercept"] -= found.draws["beta"] @ X.mean(0)
        return found

    assert_agrees(sample, exact)
