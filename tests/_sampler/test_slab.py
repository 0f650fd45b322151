"""The slab under each solver and sweep, against the posterior without it, reweighted by its factor."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from agreement import assert_agrees, float64, small_data  # noqa: F401
from engine_steps import ADDED, SIGMA, STEPS, TALL, WIDE, Regression
from invariance import assert_invariant
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from oracle import Hierarchy, Weighted, gaussian_posterior, general_posterior
from scipy import sparse

import grasp_numpyro as grasp
from grasp_numpyro._model.distributions import Flat, Jeffreys
from grasp_numpyro._sampler import engine
from grasp_numpyro._sampler.slab import Slab
from grasp_numpyro._sampler.solvers import GaussianLikelihood, Wide

X, ETA, RNG = small_data()
Y, COUNTS = 1 + ETA + RNG.normal(size=len(X)), RNG.poisson(np.exp(ETA / 2))
SLAB = 0.3
PLAIN, LATENT = ((0, 1), (2, 3)), ((0, 1, 2), (0, 2, 3))
IN_CI = [pytest.mark.slow, pytest.mark.ci]


def groups_of(members):
    return grasp.Groups.from_members(dict(enumerate(members)), "latent" if members == LATENT else None)


def tilted(exact, unit=1.0):
    standardised = exact.draws["beta"] / (SLAB * unit)
    draws = {name if name in ("sigma", "intercept") else f"g.{name}": x for name, x in exact.draws.items()}
    return Weighted.of(draws, np.log(exact.weights) - np.sum(standardised**2, axis=1) / 2)


def sampler(model, thinning=1, **options):
    def sample(effort):
        kernel, count = grasp.ShrinkageGibbs(model, **options), 5000 * effort * thinning
        mcmc = MCMC(kernel, num_warmup=500, num_samples=count, thinning=thinning, progress_bar=False)
        mcmc.run(jax.random.key(effort))
        return jax.tree.map(np.asarray, mcmc.get_samples())

    return sample


@pytest.mark.parametrize(
    ("members", "design", "sigma_prior"),
    [
        pytest.param(LATENT, X, Jeffreys(), id="latent", marks=IN_CI),
        pytest.param(PLAIN, X, Jeffreys(), id="plain", marks=pytest.mark.slow),
        pytest.param(LATENT, sparse.csr_array(X), Jeffreys(), id="iterative", marks=IN_CI),
        pytest.param(PLAIN, X, dist.LogUniform(0.01, 100), id="sigma_by_nuts", marks=IN_CI),
    ],
)
def test_gaussian_posterior(members, design, sigma_prior):
    def model():
        sigma = numpyro.sample("sigma", sigma_prior)
        eta = grasp.linear_term("g", design, groups_of(members), scale=sigma, slab=SLAB)
        numpyro.sample("y", dist.Normal(eta + numpyro.sample("intercept", Flat()), sigma), obs=Y)

    def exact(**options):
        found = gaussian_posterior(X, Y, Hierarchy(members=members, latent=members == LATENT), **options)
        return tilted(found, found.draws["sigma"][:, None])

    assert_agrees(sampler(model), exact, count=200_000)


@pytest.mark.slow
@pytest.mark.ci
def test_poisson_posterior():
    def model():
        eta = grasp.linear_term("g", X, groups_of(PLAIN), slab=SLAB) + numpyro.sample("intercept", Flat())
        numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=COUNTS)

    def log_likelihood(draws):
        eta = draws["beta"] @ X.T + draws["intercept"][:, None]
        return np.sum(COUNTS * eta - np.exp(eta), axis=1)

    def exact(**options):
        return tilted(general_posterior(log_likelihood, {"": Hierarchy()}, {"intercept": 0}, **options))

    assert_agrees(sampler(model), exact, count=200_000)


@pytest.mark.parametrize(
    ("schedule", "rows"),
    [
        pytest.param(ADDED._replace(block_size=5), WIDE, marks=IN_CI, id="wide"),
        pytest.param(ADDED._replace(block_size=5), TALL, marks=pytest.mark.slow, id="tall"),
        pytest.param(STEPS["active_set"], WIDE, marks=pytest.mark.slow, id="active_set"),
    ],
)
def test_the_engine_keeps_the_posterior(schedule, rows):
    """The slab is the likelihood of observations of 0, so the joint law is had by rejection."""
    regression = Regression("light", rows=rows, fixed=2)
    slab = Slab(np.arange(regression.size) // 2, np.repeat([0.6, 0, 0.3, 0.1, 1.0, 0.2, 0.4, 0], 2)[:-1])

    def draw(rng, count):
        (scales, z), y = regression.draw_with_data(rng, 5 * count)
        beta = np.exp(regression.log_snr(scales) / 2) * z * SIGMA / regression.system.norms
        sums = np.add.reduceat(np.asarray(beta * slab.weight), np.arange(0, regression.size, 2), axis=1)
        kept = np.flatnonzero(rng.exponential(size=len(y)) > np.sum(sums**2, axis=1) / 2)[:count]
        assert len(kept) == count
        return jax.tree.map(lambda x: x[kept], ((scales, z), y))

    def step(key, state, y):
        system = engine.with_slab(regression.system.given(y).arrays(SIGMA), slab)
        return engine.sweep(key, schedule, regression.stack, *state, system, regression.relevance)[:2]

    assert_invariant(draw, step, regression.features)


def test_the_joint_draw_has_the_mean_and_covariance_of_the_added_rows():
    column, sd = np.array([0, 1, 1, 2, 3, 3, 3]), np.array([1e12, 0.5, 2.0, 0.0, 1.0, 0.1, 3.0])
    weight, design = np.array([2.0, 1.0, 1.0, 1.0, 0, 0, 0]), X[:3, column]
    likelihood, count = GaussianLikelihood(Wide.of(design).given(Y[:3]), SIGMA, None), 20_000
    keys = jax.random.split(jax.random.key(0), count)
    z = jax.jit(jax.vmap(lambda key: likelihood.draw(key, sd, Slab(column, weight)).z))(keys)
    scaled = np.vstack([design / SIGMA, np.eye(4)[:, column] * weight]) * sd
    unit = 1 / np.maximum(sd, 1)
    precision = (np.eye(7) + scaled.T @ scaled) * np.outer(unit, unit)
    mean = np.linalg.solve(precision, unit * (Y[:3] / SIGMA @ scaled[:3]))
    white = (np.asarray(z) / unit - mean) @ np.linalg.cholesky(precision)
    assert abs(white.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert abs(white.T @ white / count - np.eye(7)).max() < 4.5 * np.sqrt(2 / count)


def test_the_factor_is_on_each_standardised_coefficient_of_each_member_of_a_plate():
    def model(slab):
        with numpyro.plate("outcome", 2):
            options = {"standardize_by": X, "scale": 3.0, "slab": slab}
            grasp.linear_term("g", X, groups_of(LATENT), grasp.Ridge(tau=1.0), **options)

    def at(slab):
        return log_density(model, (slab,), {}, {"g.z": np.arange(12.0).reshape(2, 6)})

    (with_slab, trace), (without, _) = jax.jit(
        lambda: [(v, t["g.beta"]["value"]) for v, t in map(at, (2, None))]
    )()
    assert with_slab - without == pytest.approx(-np.sum((trace * X.std(axis=0) / 6) ** 2) / 2)


@pytest.mark.parametrize("slab", [0, -1.0, np.inf, np.nan, True, "auto", [2]])
def test_a_slab_that_is_no_width_is_refused(slab):
    with pytest.raises(ValueError, match="slab must be a positive number"):
        grasp.linear_term("g", X, slab=slab)
