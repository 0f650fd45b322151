"""The engine's own functions against mpmath, and its random variates against SciPy's laws."""

import ctypes
import shutil
from pathlib import Path

import mpmath
import numpy as np
import pytest
from agreement import LIMIT
from engine_builds import SOURCES, compile_library
from scipy import special, stats

from grasp_numpyro._sampler import native

EPS, COUNT = np.finfo(float).eps, 400_000
CHANCE = 2 * stats.norm.sf(LIMIT)


@pytest.fixture(scope="module", params=[(), ("-mavx2", "-mfma")], ids=["generic", "avx2"])
def call(request, tmp_path_factory):
    if request.param and not native.has_avx2():
        pytest.skip("This processor lacks AVX2.")
    source = shutil.copy(Path(__file__).with_name("engine_numerics.cpp"), tmp_path_factory.mktemp("numerics"))
    library = ctypes.CDLL(str(compile_library(Path(source), "-O3", f"-I{SOURCES}", *request.param)))

    def call(name, x, y=0.0):
        arrays = [np.resize(np.asarray(each, float), -(-len(x) // 4) * 4) for each in (x, y, 0)]
        getattr(library, f"test_{name}")(len(arrays[0]), *(each.ctypes for each in arrays))
        return arrays[2][: len(x)]

    return call


def exactly(function, *arguments):
    with mpmath.workdps(160):
        return np.array([float(function(*map(mpmath.mpf, each))) for each in zip(*arguments, strict=True)])


def either_sign(x):
    return np.r_[-x, x]


ELEMENTARY = {
    "exp": (mpmath.exp, np.r_[np.linspace(-708, 709, 2001), either_sign(np.geomspace(1e-20, 2, 500))]),
    "log": (
        mpmath.log,
        np.r_[np.geomspace(3e-308, 1e308, 2000), 1 + either_sign(np.geomspace(1e-15, 0.5, 500))],
    ),
    "log1p": (
        mpmath.log1p,
        np.r_[np.geomspace(1e-300, 1e300, 1000), either_sign(np.geomspace(1e-17, 0.999, 999))],
    ),
    "softplus": (lambda x: mpmath.log1p(mpmath.exp(x)), either_sign(np.geomspace(1e-10, 708, 1000))),
    "sin_pi": (mpmath.sinpi, np.r_[np.linspace(-0.5, 0.5, 2001), np.geomspace(1e-17, 0.5, 500)]),
}


@pytest.mark.parametrize("name", ELEMENTARY)
def test_elementary_function_is_right_to_a_few_rounding_errors(call, name):
    function, x = ELEMENTARY[name]
    np.testing.assert_allclose(call(name, x), exactly(function, x), rtol=4 * EPS)


def test_values_beyond_the_range(call):
    inf, nan = np.inf, np.nan
    np.testing.assert_array_equal(
        call("exp", [-inf, -1e9, -750, 710, 1e9, inf, nan]), [0, 0, 0, inf, inf, inf, nan]
    )
    np.testing.assert_array_equal(call("log", [0, inf, -1, -inf, nan]), [-inf, inf, nan, nan, nan])
    np.testing.assert_allclose(
        call("softplus", [-inf, -1e9, 1e9, inf, nan]), [0, 0, 1e9, inf, nan], atol=1e-300
    )


def test_log_gamma(call):
    x = np.r_[np.geomspace(1e-100, 1e30, 1000), np.linspace(0.01, 12, 1000)]
    np.testing.assert_allclose(call("log_gamma", x), exactly(mpmath.loggamma, x), rtol=1e-14, atol=1e-12)


def test_log_beta_does_not_cancel(call):
    a, b = (
        axis.ravel()
        for axis in np.meshgrid(
            np.geomspace(1e-15, 1e15, 47), np.r_[np.geomspace(1e-15, 1e15, 47), 1e29, 1e31, 1e40, 1e100]
        )
    )
    expected = exactly(lambda a, b: mpmath.loggamma(a) + mpmath.loggamma(b) - mpmath.loggamma(a + b), a, b)
    np.testing.assert_allclose(call("log_beta", a, b), expected, rtol=1e-14, atol=1e-12)


def assert_independent_uniforms(u):
    assert stats.kstest(u, "uniform").pvalue > CHANCE
    # Kolmogorov's distance is blind in the tails.
    for tail in (u, 1 - u):
        assert stats.binomtest(np.sum(tail < 1e-3), len(u), 1e-3).pvalue > CHANCE
    # The lags reach the other lanes, and the same lane's next draw.
    for lag in range(1, 5):
        assert abs(np.corrcoef(u[lag:], u[:-lag])[0, 1]) < LIMIT / np.sqrt(len(u))


@pytest.mark.parametrize(
    ("name", "law"), [("uniform", stats.uniform), ("normal", stats.norm), ("cauchy", stats.cauchy)]
)
def test_variates(call, name, law):
    assert_independent_uniforms(law.cdf(call(name, np.zeros(COUNT))))


@pytest.mark.parametrize("shapes", [(1e-8, 0.007, 0.3, 1.0), (0.5, 2.5, 60.0, 1e5)])
def test_log_gamma_variates_with_a_shape_for_each_lane(call, shapes):
    shapes = np.resize(shapes, COUNT)
    x = call("log_gamma_variate", shapes)
    # Where e^x underflows, the first term of the series is exact.
    series = np.exp(np.minimum(shapes * x - special.gammaln(shapes + 1), 0))
    u = np.where(x < -100, series, special.gammainc(shapes, np.exp(x)))
    assert_independent_uniforms(u)
    for lane in u.reshape(-1, 4).T:
        assert stats.kstest(lane, "uniform").pvalue > CHANCE


def test_the_gamma_sampler_ends_for_any_shape(call):
    drawn = call("log_gamma_variate", [np.nan, -1, np.inf, 0, 1e300])
    assert np.isnan(drawn[:2]).all()
    np.testing.assert_allclose(drawn[2:], [np.inf, -np.inf, np.log(1e300)])
