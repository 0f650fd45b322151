"""The exponential-family proposal and its Metropolis–Hastings step."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from grasp_numpyro import fit_proposal

CHAINS = 20_000
slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    ("family", "target", "points"),
    [
        ("gamma", stats.gamma(0.3, scale=5), [0.1, 1, 2, 9]),
        ("inverse_gamma", stats.invgamma(3, scale=2), [0.1, 1, 2, 9]),
        ("log_normal", stats.lognorm(0.7, scale=3), [0.1, 1, 2, 9]),
        ("normal", stats.norm(1e9, 2), 1e9 + np.array([-3, 0, 1, 2])),
        ("beta", stats.beta(0.5, 4), [0.1, 0.2, 0.5, 0.9]),
    ],
)
def test_a_member_of_the_family_is_recovered(family, target, points):
    proposal = fit_proposal(lambda x: target.logpdf(x) + 17, points, family=family)
    x = target.ppf([0.001, 0.3, 0.8, 0.999])
    np.testing.assert_allclose(proposal.distribution.log_prob(x), target.logpdf(x), atol=1e-6)


def test_columns_of_points_are_separate_targets_under_jit():
    @jax.jit
    def fitted(shape):
        return fit_proposal(lambda x: (shape - 1) * jnp.log(x) - 2 * x, jnp.outer(jnp.arange(1, 4), shape))

    gamma = fitted(jnp.array([0.5, 40.0])).distribution
    np.testing.assert_allclose([gamma.concentration, gamma.rate], [[0.5, 40], [2, 2]])


def half_cauchy(x):
    return -jnp.log1p(x**2)


def advance(log_density, points, family, start, steps, **options):
    proposal = fit_proposal(log_density, points, family=family)
    step = partial(proposal.step, log_density=log_density, **options)
    keys = jax.random.split(jax.random.key(0), steps)
    end, accepted = jax.lax.scan(lambda x, key: step(key, current=x), start, keys)
    return np.asarray(end), float(accepted.mean())


@pytest.mark.parametrize(
    ("family", "log_density", "target", "points", "tail_weight"),
    [
        ("gamma", half_cauchy, stats.halfcauchy(), [0.3, 1, 3], 0.0),
        slow("inverse_gamma", half_cauchy, stats.halfcauchy(), [0.3, 1, 3], 0.5),
        ("normal", lambda x: -jnp.abs(x), stats.laplace(), [-1, 0, 2], 0.5),
        slow("beta", lambda x: -6 * x, stats.truncexpon(6, scale=1 / 6), [0.05, 0.2, 0.5], 0.5),
    ],
)
def test_the_step_leaves_the_target_invariant(family, log_density, target, points, tail_weight):
    start = target.rvs(CHAINS, random_state=0)
    end, acceptance = advance(log_density, points, family, start, 10, tail_weight=tail_weight)
    assert 0.5 < acceptance < 0.99
    assert stats.kstest(end, target.cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.ci
def test_the_heavy_tail_frees_a_chain_that_the_gamma_alone_leaves_stuck():
    start = np.full(200, 1e3)
    assert (advance(half_cauchy, [0.3, 1, 3], "gamma", start, 20, tail_weight=0)[0] == 1e3).all()
    assert (advance(half_cauchy, [0.3, 1, 3], "gamma", start, 20)[0] != 1e3).all()


def test_a_fit_that_fails_under_jit_gives_nan():
    @jax.jit
    def step(points):
        return fit_proposal(jnp.square, points, family="normal").step(jax.random.key(0), jnp.square, 1.0)

    assert np.isnan(step(jnp.arange(3.0))[0])


@pytest.mark.parametrize(
    ("log_density", "points", "family", "message"),
    [
        (half_cauchy, [1, 2, 3], "weibull", "'gamma'"),
        (half_cauchy, [1, 2], "gamma", "three or more"),
        (half_cauchy, [1, 2, 2], "gamma", "must differ"),
        (half_cauchy, [0, 1, 2], "gamma", "support"),
        (half_cauchy, [0.1, 0.5, 2], "beta", "support"),
        (jnp.sum, [1, 2, 3], "gamma", "elementwise"),
        (lambda x: jnp.log(x - 1), [1, 2, 3], "gamma", "finite"),
        (jnp.square, [1, 2, 3], "gamma", "No gamma distribution"),
    ],
)
def test_bad_arguments_are_named(log_density, points, family, message):
    with pytest.raises(ValueError, match=message):
        fit_proposal(log_density, points, family=family)
