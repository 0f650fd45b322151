"""Pólya–Gamma draws against the `polyagamma` package and the exact Laplace transform."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from polyagamma import random_polyagamma
from scipy import stats

from grasp_numpyro._families import polya_gamma as module

DRAWS = 20_000
general = jax.jit(module.polya_gamma)
unit = jax.jit(module.polya_gamma_one)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def draw(h, z, size=DRAWS, seed=0):
    """Draws of PG(h, z); h=None takes the path for h = 1."""
    key, z = jax.random.key(seed), np.resize(np.asarray(z, float), size)
    return np.asarray(unit(key, z) if h is None else general(key, np.resize(np.asarray(h, float), size), z))


def log_laplace(s, h, z):
    return h * mpmath.log(mpmath.cosh(z / 2) / mpmath.cosh(mpmath.sqrt(z**2 / 4 + s / 2)))


@mpmath.workdps(60)
def assert_exact(draws, h, z):
    """The mean and the Laplace transform at three arguments, each within 4.5 exact standard errors."""
    h, z = mpmath.mpf(h), mpmath.mpf(z)
    _, slope, variance = (mpmath.re(d) for d in mpmath.diffs(lambda s: log_laplace(s, h, z), 0, 2))
    mean, sd = -float(slope), float(mpmath.sqrt(variance))
    assert abs(draws.mean() - mean) < 4.5 * sd / np.sqrt(draws.size)
    # A skewed law has most of its mass far below its mean, which only a large argument probes.
    shift, largest = (0.0, 100.0) if mean < sd else (mean, 1.5)
    for s in np.array([0.3, 1.0, largest]) / sd:
        first, second = (mpmath.exp(log_laplace(k * s, h, z) + k * s * shift) for k in (1, 2))
        error = float(mpmath.sqrt((second - first**2) / draws.size))
        assert abs(np.exp(-s * (draws - shift)).mean() - float(first)) < 4.5 * error


@pytest.mark.parametrize("z", [0, 1e-12, 0.7, -1.99, 2, 3, -12, 1e3, 1e9])
@pytest.mark.parametrize("h", [None, 0.02, 0.5, 1, 2.7, 70, 1e4, 1e9])
def test_draws_have_the_exact_laplace_transform(h, z):
    assert_exact(draw(h, z, seed=int(abs(z) + (h or 0)) % 1000), h or 1, z)


@pytest.mark.parametrize("z", [0, 1.5, -4, 30])
@pytest.mark.parametrize("h", [None, 1, 3, 12, 80])
def test_draws_match_the_polyagamma_package(h, z):
    reference = random_polyagamma(h or 1, z, size=DRAWS, method="devroye", random_state=1)
    assert stats.ks_2samp(draw(h, z), reference).pvalue > 1e-3


@pytest.mark.parametrize(("h", "z"), [(0.3, 0), (0.3, 5), (2.5, 1)])
def test_fractional_shapes_match_the_polyagamma_package(h, z):
    reference = random_polyagamma(h, z, size=DRAWS, method="gamma", random_state=1)
    assert stats.ks_2samp(draw(h, z), reference).pvalue > 1e-3


@pytest.mark.parametrize("largest", [9.0, 5000.0])
def test_neighbours_with_other_arguments_are_exact_and_independent(largest):
    h, z = [0.4, 0.0, largest, 2.0], [0.0, 1.0, 3.0, -20.0]
    draws = draw(h, z).reshape(-1, 4)
    assert not draws[:, 1].any()
    for column in (0, 2, 3):
        assert_exact(draws[:, column], h[column], z[column])
    correlations = stats.spearmanr(draws[:, [0, 2, 3]]).statistic[np.triu_indices(3, 1)]
    assert np.abs(correlations).max() < 4 / np.sqrt(len(draws))


def test_the_jump_density_is_the_theta_function_and_stays_under_its_bound():
    x = np.geomspace(1e-9, 60, 400)
    with mpmath.workdps(60):
        theta = [mpmath.jtheta(4, 0, mpmath.exp(-2 / mpmath.mpf(v))) for v in x]
        exact = [float(t * mpmath.exp(mpmath.pi**2 * v / 8) - 1) for t, v in zip(theta, x, strict=True)]
    np.testing.assert_allclose(module._excess(jnp.asarray(x)), exact, rtol=1e-14)
    assert np.all((np.array(exact) > 0) & (exact < module._JUMP_BOUND * x))


@mpmath.workdps(120)
def test_inversion_is_exact_to_rounding():
    def cdf(x, h, c):
        """The alternating series of inverse Gaussian distribution functions, which needs many digits."""
        x, h, c = map(mpmath.mpf, (x, h, c))
        root = mpmath.sqrt(x)
        return (2 * mpmath.cosh(c)) ** h * mpmath.fsum(
            mpmath.binomial(-h, n) * mpmath.exp(sign * m * c) * mpmath.ncdf(-m / root - sign * c * root)
            for n in range(150)
            for m in [2 * n + h]
            for sign in (-1, 1)
        )

    u = np.array([1e-9, 0.3, 0.999, 1 - 1e-9, 0.01, 0.6, 0.9])
    h = np.array([62.9, 62.9, 62.9, 62.9, 90.5, 200.0, 2000.0])
    c = np.array([0.0, 0.0, 1e-3, 0.0, 1.5, 0.02, 40.0])
    x = np.asarray(jax.jit(module._quantile)(u, h, c))
    np.testing.assert_allclose([float(cdf(*row)) for row in zip(x, h, c, strict=True)], u, rtol=0, atol=1e-13)


def test_extreme_and_invalid_arguments_end_the_loops():
    h = [1, np.nan, -1, np.inf, 0, 1, 1e-300, 3, 1e15]
    z = [np.nan, 1, 1, 1, 0, -np.inf, 0, 1e300, 0]
    expected = [np.nan] * 4 + [0, 0, 0, 1.5e-300, 2.5e14]
    np.testing.assert_allclose(draw(h, z)[:9], expected, rtol=1e-6)
    np.testing.assert_allclose(draw(None, [np.nan, np.inf, -1e300])[:3], [np.nan, 0, 5e-301])


@pytest.mark.slow
def test_scalars_under_vmap():
    both = jax.vmap(lambda key: (module.polya_gamma(key, 2.5, 1), module.polya_gamma_one(key, 1)))
    fractional, one = jax.jit(both)(jax.random.split(jax.random.key(0), 2000))
    assert_exact(np.asarray(fractional), 2.5, 1)
    assert_exact(np.asarray(one), 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("h", "z"), [(None, 0), (None, 1.9), (None, 2.1), (0.5, 0), (3.3, 2), (65, 0)])
def test_millions_of_draws_show_no_bias(h, z):
    assert_exact(np.concatenate([draw(h, z, seed=seed) for seed in range(200)]), h or 1, z)
