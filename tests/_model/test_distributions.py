"""The beta prime distributions and the scales' laws, against SciPy and NumPyro's conventions."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from agreement import float64  # noqa: F401
from scipy import integrate, stats

from grasp_numpyro import BetaPrime, HalfCauchy, LogBetaPrime
from grasp_numpyro._model.hyperpriors import TruncatedHalfCauchy, positive_hyperprior
from grasp_numpyro._model.laws import BetaPrimeLaw, GammaLaw, InverseGammaLaw

A, B = np.array([0.3, 1.0, 6.0]), np.array([2.5, 0.4, 9.0])
VALUES = np.array([1e-40, 1e-3, 0.7, 1.0, 30.0, 1e40])[:, None]


def test_beta_prime_against_scipy():
    fn, reference = BetaPrime(A, B), stats.betaprime(A, B)
    np.testing.assert_allclose(fn.log_prob(VALUES), reference.logpdf(VALUES), atol=1e-10)
    np.testing.assert_allclose(fn.cdf(VALUES), reference.cdf(VALUES), rtol=1e-9)
    np.testing.assert_allclose(fn.mean, reference.mean())
    np.testing.assert_allclose(fn.variance, reference.var())
    np.testing.assert_allclose(fn.entropy()[2], stats.betaprime(6, 9).entropy(), rtol=1e-7)


def test_log_beta_prime_against_scipy_and_quadrature():
    fn, reference, x = LogBetaPrime(A, B), stats.betaprime(A, B), np.log(VALUES)
    np.testing.assert_allclose(fn.log_prob(x), reference.logpdf(VALUES) + x, atol=1e-10)
    np.testing.assert_allclose(fn.cdf(x), reference.cdf(VALUES), rtol=1e-9)
    grid = np.linspace(-150, 150, 6001)[:, None]
    log_density = reference.logpdf(np.exp(grid)) + grid
    for found, values in (
        (fn.mean, grid),
        (fn.variance, (grid - fn.mean) ** 2),
        (fn.entropy(), -log_density),
    ):
        np.testing.assert_allclose(
            found, integrate.trapezoid(values * np.exp(log_density), grid, axis=0), rtol=1e-8
        )


def test_draws_follow_the_law_even_where_the_variate_overflows():
    fn = LogBetaPrime(np.array([1e-4, 0.5, 30.0]), np.array([1e-3, 2.0, 0.01]))
    draws = fn.sample(jax.random.key(0), (5000,))
    assert abs(draws).max() > 1e4
    assert stats.kstest(np.asarray(fn.cdf(draws)), "uniform").pvalue.min() > 1e-4
    draws = BetaPrime(A, B).sample(jax.random.key(1), (5000,))
    assert stats.kstest(stats.betaprime.cdf(draws, A, B), "uniform").pvalue.min() > 1e-4


@pytest.mark.parametrize("kind", [BetaPrime, LogBetaPrime])
def test_conventions_of_numpyro(kind):
    fn = kind(A[:, None], np.array([1, 2]))
    assert (fn.batch_shape, fn.event_shape, fn.has_rsample) == ((3, 2), (), True)
    wrapped = fn.expand((4, 3, 2)).to_event(1)
    shapes = jax.eval_shape(
        lambda key: (x := wrapped.sample(key, (5,)), wrapped.log_prob(x)), jax.random.key(0)
    )
    assert [each.shape for each in shapes] == [(5, 4, 3, 2), (5, 4, 3)]
    slope = jax.jit(jax.grad(lambda fn: fn.log_prob(1.0)))(kind(2.0, 2.0))
    step = (kind(2.001, 2.0).log_prob(1.0) - kind(1.999, 2.0).log_prob(1.0)) / 0.002
    assert slope.concentration1 == pytest.approx(float(step), rel=1e-5)
    with pytest.raises(ValueError, match="concentration1"):
        kind(-1.0, 1.0, validate_args=True)


def test_float32_stays_float32():
    with jax.enable_x64(False):
        found = BetaPrime(0.5, 2).log_prob(3.0)
    assert found.dtype == np.float32
    assert found == pytest.approx(stats.betaprime.logpdf(3, 0.5, 2), abs=1e-5)


@pytest.mark.parametrize(
    ("law", "a", "b", "reference"),
    [
        (BetaPrimeLaw(), 0.4, 1.5, stats.betaprime(0.4, 1.5)),
        (GammaLaw(), 0.4, None, stats.gamma(0.4)),
        (InverseGammaLaw(2.5), None, 1.5, stats.invgamma(1.5, scale=2.5)),
    ],
)
def test_laws_describe_the_log_of_a_variance(law, a, b, reference):
    x = np.linspace(-5, 5, 7)
    np.testing.assert_allclose(law.log_prob(x, a, b), reference.logpdf(np.exp(x)) + x, atol=1e-10)
    assert stats.kstest(np.exp(law.sample(jax.random.key(0), a, b, (5000,))), reference.cdf).pvalue > 1e-4
    variance = reference.expect(lambda v: np.log(v) ** 2) - reference.expect(np.log) ** 2
    assert law.variance(a, b) == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (HalfCauchy(0.3), stats.halfcauchy(scale=0.3).pdf),
        (HalfCauchy(2.0, root=3), lambda v: stats.halfcauchy.pdf(v**3, scale=2) * 3 * v**2),
        (TruncatedHalfCauchy(0.1), lambda v: 1 / (1 + v * v) / (np.pi / 4 - np.arctan(0.1))),
        (dist.Uniform(0.1, 2.0), stats.uniform(0.1, 1.9).pdf),
    ],
)
def test_the_model_and_the_sampler_see_the_same_hyperprior(prior, density):
    prior, values = positive_hyperprior(prior, "a"), np.array([0.15, 0.5, 0.95])
    np.testing.assert_allclose(prior.distribution().log_prob(values), np.log(density(values)), atol=1e-10)
    assert np.ptp(prior.log_density(np.log(values)) - np.log(values * density(values))) < 1e-10
    assert np.isneginf(prior.log_density(np.log([0.05, 2.5]))).tolist() == [prior.is_bounded] * 2
