"""Sizes at which the sweep compiles differently from four columns, with effects too clear to miss."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC

import grasp_numpyro as grasp

pytestmark = pytest.mark.slow


def data(rows, columns):
    rng = np.random.default_rng(0)
    X, beta = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1)), np.zeros(columns)
    beta[[0, 1, columns - 1]] = 3, -2, 2
    return X, rng.normal(X @ beta), beta


def assert_recovers(draws, beta):
    assert np.all(abs(draws.mean(axis=0) - beta) < 4 * draws.std(axis=0))
    assert draws.std(axis=0).max() < 0.3


def windows(columns, overlap):
    members = {start: list(range(start, min(start + 8, columns))) for start in range(0, columns - 3, 5)}
    return grasp.Groups.from_members(members, overlap=overlap)


@pytest.mark.parametrize(
    ("rows", "columns", "groups"),
    [
        pytest.param(100, 40, windows(40, "product"), id="product"),
        pytest.param(80, 130, windows(130, "product"), id="wide_product"),
        pytest.param(100, 64, list(range(64)), id="singletons"),
        pytest.param(80, 130, windows(130, "latent"), id="wide_latent"),
    ],
)
def test_fit(rows, columns, groups):
    X, y, beta = data(rows, columns)
    idata = grasp.fit(X, y, groups=groups, num_samples=1000, num_chains=1, progress_bar=False)
    assert_recovers(idata.posterior["beta"].to_numpy()[0], beta)


def test_plate():
    X, y, beta = data(100, 30)
    signs = np.array([[1.0], [-1.0], [0.5]])

    def model():
        with numpyro.plate("outcome", 3):
            eta = grasp.linear_term("g", X, np.arange(30) // 5)
            numpyro.sample("y", dist.Normal(eta).to_event(1), obs=y + (signs - 1) * (X @ beta))

    with jax.enable_x64(True):
        mcmc = MCMC(grasp.ShrinkageGibbs(model), num_warmup=300, num_samples=600, progress_bar=False)
        mcmc.run(jax.random.key(0))
        assert_recovers(np.asarray(mcmc.get_samples()["g.beta"]), signs * beta)


def test_chains_under_vmap():
    X, y, beta = data(100, 60)

    def model():
        numpyro.sample("y", dist.Normal(grasp.linear_term("g", X, np.arange(60) // 5)), obs=y)

    with jax.enable_x64(True):
        options = {"num_chains": 4, "chain_method": jax.vmap, "progress_bar": False}
        mcmc = MCMC(grasp.ShrinkageGibbs(model), num_warmup=200, num_samples=200, **options)
        mcmc.run(jax.random.key(0))
        assert_recovers(np.asarray(mcmc.get_samples()["g.beta"]), beta)
