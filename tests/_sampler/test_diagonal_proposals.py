"""Proposals that take the columns for orthogonal are exact for any design, and suit a large factor."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from agreement import float64  # noqa: F401
from engine_steps import AS_PROPOSAL, SIGMA, Regression

import grasp_numpyro as grasp
from grasp_numpyro._running.diagnostics import worst_mixing
from grasp_numpyro._sampler import metropolis

pytestmark = pytest.mark.slow


def check(name):
    regression, schedule = Regression(name, boost=4), AS_PROPOSAL._replace(block_passes=0, batches=2)
    # A poor precision and reference leave the correction more to do.
    tuning = (regression.system.norms / SIGMA) ** 2 / 3, jnp.linspace(-0.3, 0.3, regression.size)
    regression.check_under(
        "logistic",
        lambda key, *at: metropolis.diagonal_proposals(key, schedule, regression.stack, *at, *tuning),
    )


@pytest.mark.parametrize("name", [pytest.param("small", marks=pytest.mark.ci), "light_chained"])
def test_they_keep_the_posterior(name):
    check(name)


def test_proposals_that_forget_their_approximation(monkeypatch):
    monkeypatch.setattr(metropolis, "_change_along", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="standard errors"):
        check("small")


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_the_shapes_of_a_factor_with_many_levels_mix():
    rng, levels = np.random.default_rng(0), 1600
    g, x = rng.integers(0, levels, 10 * levels), rng.normal(size=10 * levels)
    effects = 2 * rng.normal(size=levels) * (rng.random(levels) < 0.05)
    frame = pd.DataFrame({"g": g, "x": x, "y": x + effects[g] + rng.normal(size=len(g))})
    run = {"num_chains": 2, "num_warmup": 200, "num_samples": 500, "progress_bar": False}
    posterior = grasp.fit_formula("y ~ x + C(g)", frame, **run).posterior
    assert posterior.attrs["solver"] == "iterative"
    assert worst_mixing(posterior[["a_local", "b_local"]])[1] > 50
