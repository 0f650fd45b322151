"""The posterior of the shapes of beta-distributed data, against quadrature."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import grasp_numpyro as grasp
from grasp_numpyro._running.mixing import rhat_and_ess

pytestmark = pytest.mark.filterwarnings("error::grasp_numpyro.ConvergenceWarning")


def assert_moments(draws, grid, weights):
    mean = (weights * grid).sum()
    for found, exact in ((draws, grid), ((draws - mean) ** 2, (grid - mean) ** 2)):
        error = found.std() / np.sqrt(rhat_and_ess(found)[1])
        assert found.mean() == pytest.approx((weights * exact).sum(), abs=4 * error)


def log_likelihood(x, a, b):
    return a * np.log(x).sum() + b * np.log1p(-x).sum() - x.size * special.betaln(a, b)


@pytest.mark.parametrize(("a", "b", "size"), [(0.1, 2, 4), (2, 5, 50), (900, 300, 200)])
def test_the_posterior_matches_quadrature(a, b, size):
    x = np.random.default_rng(0).beta(a, b, size)
    idata = grasp.fit_beta_shapes(x)
    grid = np.log([a, b])[:, None, None] + np.mgrid[-1:1:700j, -1:1:700j] * 20 / np.sqrt(size)
    prior = (stats.halfcauchy.logpdf(np.exp(grid)) + grid).sum(axis=0)
    weights = special.softmax(log_likelihood(x, *np.exp(grid)) + prior)
    for name, axis in zip("ab", grid, strict=True):
        assert_moments(np.log(idata.posterior[name].values), axis, weights)
    assert idata.sample_stats["shape_acceptance"].mean() > 0.85


@pytest.mark.slow
def test_one_shape_fixed_and_another_prior():
    x = np.random.default_rng(1).beta(2, 5, 10)
    idata = grasp.fit_beta_shapes(x, a=2, b=dist.Gamma(3.0, 2.0))
    assert list(idata.posterior.data_vars) == ["b"]
    grid = np.linspace(0.01, 20, 2000)
    weights = special.softmax(log_likelihood(x, 2, grid) + stats.gamma.logpdf(grid, 3, scale=0.5))
    assert_moments(idata.posterior["b"].values, grid, weights)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([0.2, 1.0], {}, "1.0, at position 1"),
        ([np.nan, 0.5], {}, "nan, at position 0"),
        ([], {}, "at least one"),
        ([[0.1, 0.2]], {}, "vector"),
        ([0.5] * 9, {}, "two different"),
        ([0.2, 0.3], {"a": 1, "b": 2}, "nothing to sample"),
        ([0.2, 0.3], {"a": -1}, "above 0"),
        ([0.2, 0.3], {"num_samples": 0}, "num_samples"),
    ],
)
def test_bad_arguments_are_named(x, options, message):
    with pytest.raises(ValueError, match=message):
        grasp.fit_beta_shapes(x, **options)
