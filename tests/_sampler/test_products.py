"""The engine's cross-products against extended precision, and against the code that they stand in for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import grasp_numpyro as grasp
from grasp_numpyro._data import centring
from grasp_numpyro._sampler import native, products, solvers
from grasp_numpyro._sampler.solvers import Wide

needs_avx2 = pytest.mark.skipif(not native.is_vectorised(), reason="Without AVX2 they are not used.")
pytestmark = pytest.mark.engine


@pytest.mark.parametrize(("rows", "columns", "extra"), [(1, 1, 0), (33, 10, 2), (70, 11, 2), (100, 101, 1)])
def test_rows_are_shifted_extended_and_scaled(rows, columns, extra):
    rng = np.random.default_rng(0)
    matrix, origin, tail = (rng.normal(size=shape) for shape in ((rows, columns), columns, (rows, extra)))
    factors = rng.normal(size=rows) * (np.arange(rows) % 5 != 3)
    found = products.cross_products(matrix, origin, tail, factors, native.call_on_host)
    block = factors[:, None] * np.hstack([matrix - origin, tail]).astype(np.longdouble)
    np.testing.assert_allclose(found, (block.T @ block).astype(float), atol=1e-12)


def test_arrays_of_the_wrong_size_are_refused():
    with pytest.raises(ValueError, match="'matrix' has 6 values, not 8"):
        products.cross_products(np.ones((3, 2)), np.ones(2), np.ones((4, 0)), np.ones(4), native.call_on_host)


@needs_avx2
@pytest.mark.parametrize("weighted", [False, True])
def test_many_rows_with_a_huge_mean_keep_their_digits(weighted, monkeypatch):
    rng = np.random.default_rng(0)
    both = rng.normal(size=(25_001, 6)) + np.array([1e9, 0, -5, 0, 3, 1e9])
    weights = rng.integers(3, size=len(both)).astype(float) if weighted else None
    monkeypatch.setattr(centring, "_blas_product", pytest.fail)
    found = centring.centred_products(both[:, :-1].copy(), both[:, -1], weights)
    gaps = both - both[0]
    expected = np.cov(gaps.T, fweights=None if weights is None else weights.astype(int), ddof=0)
    np.testing.assert_allclose(found.products / found.rows, expected, atol=1e-12)
    np.testing.assert_allclose(
        found.mean(), both[0] + np.average(gaps, axis=0, weights=weights), atol=1e-12, rtol=1e-15
    )


@needs_avx2
@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_a_missing_value_among_many_rows_is_named(weight):
    X, weights = np.random.default_rng(0).normal(size=(25_000, 3)), np.ones(25_000)
    X[20_001, 1], weights[20_001] = np.nan, weight
    with pytest.raises(ValueError, match="missing"):
        grasp.Moments.from_rows(X, X[:, 0], weights=weights)


@needs_avx2
def test_the_wide_solver_draws_the_same_with_and_without_them(monkeypatch):
    rng = np.random.default_rng(0)
    X, y, scale = rng.normal(size=(13, 450)), rng.normal(size=13), np.exp(rng.normal(-15, 6, 450))

    def solve():
        return Wide.of(jnp.asarray(X)).given(y).solve(jax.random.key(0), jnp.asarray(scale), 1.0)[:3]

    with jax.enable_x64(True):
        assert "cross_products" in str(jax.make_jaxpr(solve)())
        found = solve()
        monkeypatch.setattr(solvers, "suits_engine", lambda width: False)
        for in_engine, in_jax in zip(found, solve(), strict=True):
            np.testing.assert_allclose(in_engine, in_jax, atol=1e-9)
