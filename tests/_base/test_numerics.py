"""Random variates against SciPy's laws, and special functions against mpmath."""

import jax
import mpmath
import numpy as np
import pytest
from agreement import float64  # noqa: F401
from scipy import special, stats

from grasp_numpyro._base import random
from grasp_numpyro._base import special as _special

COUNT = 100_000
SHAPES = np.array([1e-200, 1e-9, 0.007, 0.5, 1.0, 2.3, 40.0, 1e4, 1e9, 1e15])


def follows(draws, cdf):
    return stats.kstest(np.asarray(draws), cdf).pvalue > 1e-4


def test_bits_are_those_of_splitmix64():
    state, expected = 1234567, []
    for _ in range(5):
        x = state = (state + 0x9E3779B97F4A7C15) % 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(x ^ x >> 31)
    stream = jax.numpy.asarray(1234567, np.uint64)
    assert random.bits(stream, (5,)).tolist() == expected
    assert random.fold_in(stream, 3) == random.split(stream, 5)[3]


def test_uniforms_and_normals():
    uniforms = np.asarray(random.uniforms(jax.random.key(0), (COUNT,)))
    assert uniforms.min() > 0
    assert uniforms.max() < 1
    assert follows(uniforms, "uniform")
    normals = np.asarray(random.normals(jax.random.key(1), (COUNT,)))
    assert follows(normals, "norm")
    assert stats.binomtest(np.sum(abs(normals) > 3), COUNT, 2 * stats.norm.sf(3)).pvalue > 1e-4


def test_streams_of_neighbouring_seeds_and_of_one_split_are_independent():
    def streams(seed):
        first, second = random.split(jax.random.key(seed))
        keys = first, second, random.fold_in(first, 0), random.key_like(second, jax.random.key(0))
        return jax.numpy.concatenate([random.normals(key, (2,)) for key in keys])

    draws = np.asarray(jax.jit(jax.vmap(streams))(np.arange(COUNT)))
    table = np.hstack([draws[1:], draws[:-1]])
    for values in (table, table**2):
        assert abs(np.corrcoef(values.T) - np.eye(16)).max() < 4.5 / np.sqrt(COUNT)


def test_both_kinds_of_key_give_the_same_stream_and_keep_their_kind():
    new, old = jax.random.key(7), jax.random.PRNGKey(7)
    assert random.uniforms(new) == random.uniforms(old)
    assert (random.key_like(new, new).dtype, random.key_like(old, old).dtype) == (new.dtype, old.dtype)


@pytest.mark.parametrize("shape", [1e-8, 0.007, 0.5, 1.0, 7.3, 1e4, 1e10])
def test_log_gammas(shape):
    def cdf(x):
        # Below e^−30 the leading term is exact, and the variate itself may underflow.
        leading = np.exp(np.minimum(shape * x - special.gammaln(shape + 1), 0))
        return np.where(x < -30, leading, special.gammainc(shape, np.exp(x)))

    assert follows(random.log_gammas(jax.random.key(0), np.full(20_000, shape)), cdf)


def test_log_gammas_pass_nan_on_rather_than_loop():
    assert np.isnan(random.log_gammas(jax.random.key(0), np.array([1.0, np.nan]))).tolist() == [False, True]


def exactly(function, *arguments):
    with mpmath.workdps(260):
        return np.vectorize(lambda *point: float(function(*map(mpmath.mpf, point))))(*arguments)


def test_log_gamma():
    x = np.r_[SHAPES, np.linspace(0.05, 12, 60), 1e19, 1e41, 1e200]
    np.testing.assert_allclose(_special.log_gamma(x), exactly(mpmath.loggamma, x), rtol=1e-14, atol=1e-12)


def test_log_beta_does_not_cancel():
    a, b = np.meshgrid(SHAPES, SHAPES)
    expected = exactly(lambda a, b: mpmath.loggamma(a) + mpmath.loggamma(b) - mpmath.loggamma(a + b), a, b)
    np.testing.assert_allclose(_special.log_beta(a, b), expected, rtol=1e-13, atol=2e-12)


def test_softplus_keeps_its_digits_in_both_tails_and_has_the_right_slope():
    x = np.r_[-1e6, -700, np.linspace(-40, 40, 161), 700, 1e6]
    expected = exactly(lambda x: mpmath.log1p(mpmath.exp(x)), x)
    below, above = _special.softplus_pair(x)
    np.testing.assert_allclose(above, expected, rtol=1e-14)
    np.testing.assert_allclose(below, expected[::-1], rtol=1e-14)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(_special.softplus)))(x), special.expit(x), rtol=1e-12
    )


def test_log_add():
    x, y = np.meshgrid([-1e9, -800, -1, 0, 0.3, 800], [-np.inf, -1e9, -2, 0.3, 700])
    np.testing.assert_allclose(_special.log_add(x, y), np.logaddexp(x, y), rtol=1e-14, atol=1e-300)


def test_rough_digamma_gap_has_three_digits():
    a, b = np.meshgrid(SHAPES[1:], SHAPES[1:])
    expected = exactly(lambda a, b: a * (mpmath.digamma(a + b) - mpmath.digamma(a)), a, b)
    np.testing.assert_allclose(_special.rough_digamma_gap(a, b), expected, rtol=2e-3)


@pytest.mark.parametrize(("count", "expected"), [(1, [9]), (2, [9, 2])])
def test_group_sum_leaves_out_members_of_no_group(count, expected):
    index = np.minimum([0, 1, 2, 0], count)
    assert _special.group_sum(np.array([1.0, 2.0, np.nan, 8.0]), index, count).tolist() == expected
