import pickle
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from house_data import NAMES, assert_same_likelihood, flat, house_data, house_frame, quick_fit
from problems import prepared_fit
from scipy import sparse

import grasp_numpyro as grasp
from grasp_numpyro import Moments
from grasp_numpyro._data.moments import contents

pytestmark = pytest.mark.filterwarnings("error::grasp_numpyro.DataWarning", "error::RuntimeWarning")


def statistics(X, y, centered=False):
    A, b = (X - X.mean(axis=0), y - y.mean()) if centered else (X, y)
    return A.T @ A, A.T @ b, b @ b, X.mean(axis=0), y.mean(), len(y)


def exact_products(table):
    exact = np.vectorize(Fraction)(table)
    exact = exact - exact.sum(axis=0) / len(exact)
    return (exact.T @ exact).astype(float)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_huge_means_cost_no_digits_in_any_order_of_merging(convert):
    X, y = house_data(200)
    X, y = X[:, :3] + np.array([1e9, -1e12, 0]), y + 1e9
    expected = exact_products(np.column_stack([X, y]))
    cuts = [0, 0, 1, 2, 50, 51, 120, 200]
    parts = [Moments.from_rows(convert(X[a:b]), y[a:b]) for a, b in pairwise(cuts)]
    for merged in (sum(parts), sum(parts[::-1]), sum(parts[::2]) + sum(parts[1::2])):
        assert merged.rows == 200
        np.testing.assert_allclose(
            contents(merged)[0].products, expected, rtol=0, atol=1e-13 * expected.max()
        )


def test_rows_that_mislead_the_first_guess_of_the_mean_cost_no_digits():
    X, y = house_data(9000)  # more than two blocks
    weights = np.ones(9000)
    weights[:8000], X[:8000] = 0, 1e9
    found = contents(Moments.from_rows(X, y, weights=weights))[0].products
    np.testing.assert_allclose(found, 1000 * np.cov(X[8000:].T, y[8000:], bias=True), rtol=1e-11)


LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "part of a table": lambda X: np.hstack([X, X])[:, : X.shape[1]],
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "frame": pd.DataFrame,
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("mean", [0, 1e9])
def test_many_rows_keep_their_digits_in_any_layout(layout, mean):
    X, y = house_data(5000)
    # On this grid the cross-products can be formed exactly, in integers.
    table = np.round(np.column_stack([X, y]) * 2**16).astype(np.int64)
    sums = table.sum(axis=0).astype(object)
    expected = ((5000 * (table.T @ table).astype(object) - np.outer(sums, sums)) / 5000).astype(float)
    X, y = table[:, :-1] / 2**16 + mean, table[:, -1] / 2**16 + 1e9
    found = contents(Moments.from_rows(LAYOUTS[layout](X), y))[0]
    np.testing.assert_allclose(found.products, expected / 2**32, rtol=0, atol=1e-14 * 5000)
    means = (found.origin - [*[mean] * 6, 1e9]) + found.drift
    np.testing.assert_allclose(means, table.mean(axis=0) / 2**16, rtol=0, atol=1e-14)


@pytest.mark.parametrize("row", [0, 4999])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_missing_value_among_many_rows_is_named(row, value):
    X, y = house_data(5000)
    X[row, 2] = value
    with pytest.raises(ValueError, match="1 in column 2"):
        Moments.from_rows(X, y)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("rows", [4, 80])
@pytest.mark.parametrize("intercept", [False, True])
def test_cross_products_give_the_problem_of_the_rows(centered, rows, intercept):
    X, y = house_data(rows)
    moments = Moments.from_cross_products(*statistics(X, y, centered), centered=centered)
    assert_same_likelihood(
        *(prepared_fit(*data, intercept=intercept).problem for data in ((X, y), (moments,)))
    )


def test_a_fit_from_chunks_has_the_draws_of_a_fit_from_the_rows():
    X, y = house_frame()
    moments = Moments.from_rows(X[:30], y[:30]) + Moments.from_rows(X[30:].iloc[:, ::-1], y[30:])
    short = {"num_warmup": 0, "num_samples": 5}  # before rounding errors grow
    from_rows, from_moments = (
        quick_fit(X, y, **short),
        quick_fit(pickle.loads(pickle.dumps(moments)), **short),
    )
    for name in ("beta", "intercept", "sigma", "log_delta"):
        np.testing.assert_allclose(flat(from_moments, name), flat(from_rows, name), rtol=1e-6, atol=1e-8)
    pd.testing.assert_frame_equal(grasp.predict(from_moments, X), grasp.predict(from_rows, X), rtol=1e-5)


def test_labelled_cross_products_are_matched_by_name():
    X, y = house_frame()
    xtx, xty, yty, x_mean, y_mean, n = statistics(X, y)
    moments = Moments.from_cross_products(xtx[::-1], xty[::-1], yty, x_mean.sort_values(), y_mean, n)
    assert moments.columns == NAMES
    assert_same_likelihood(prepared_fit(X, y).problem, prepared_fit(moments).problem)


def test_uncentred_products_that_have_lost_a_spread_say_so():
    X, y = house_data()
    X[:, 1] += 1e9
    with pytest.warns(grasp.DataWarning, match="no digits of the spread of 1"):
        Moments.from_cross_products(*statistics(X, y))
    kept = Moments.from_cross_products(*statistics(X, y, centered=True), centered=True)
    assert_same_likelihood(prepared_fit(X, y).problem, prepared_fit(kept).problem, tolerance=1e-6)


def test_impossible_statistics_are_refused():
    X, y = house_data()
    xtx, xty, yty, *rest = statistics(X, y)
    for message, arguments in {
        "No data have": (xtx, 1.1 * xty, yty, *rest),
        "centered=True if and only if": statistics(X + 5, y, centered=True),
        "symmetric": (np.triu(xtx), xty, yty, *rest),
        "square": (xtx[1:], xty, yty, *rest),
        "xty needs 6 values": (xtx, xty[1:], yty, *rest),
        "yty has missing": (xtx, xty, np.nan, *rest),
        "n must be": (xtx, xty, yty, *rest[:2], 0),
    }.items():
        with pytest.raises(ValueError, match=message):
            Moments.from_cross_products(*arguments)


def test_what_moments_cannot_do_is_refused():
    X, y = house_frame()
    moments = Moments.from_rows(X, y)
    with pytest.raises(ValueError, match="only one has 'age'"):
        moments + Moments.from_rows(X.iloc[:, 1:], y)
    with pytest.raises(ValueError, match="needs the rows"):
        grasp.fit(moments, family="laplace")
    with pytest.raises(ValueError, match="log_likelihood=True needs the rows"):
        grasp.fit(moments, log_likelihood=True)
    with pytest.raises(TypeError, match="leave out y"):
        grasp.fit(moments, y)
    with pytest.raises(ValueError, match="At least 2 rows"):
        grasp.fit(Moments.from_rows(X[:0], y[:0]))


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("weights", [None, np.arange(80) % 2])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_missing_value_in_a_chunk_is_named(convert, weights, value):
    X, y = house_data()
    X[4, 2] = value
    with pytest.raises(ValueError, match="1 in column 2"):
        Moments.from_rows(convert(X), y, weights=weights)


def genotypes(rows, columns, seed=0):
    """Neighbouring variants: each allele is its neighbour's, but for a rare change. Two are duplicates."""
    rng = np.random.default_rng(seed)
    alleles = (rng.random((2, rows, 1)) < 0.5) + np.cumsum(rng.random((2, rows, columns)) < 0.03, axis=-1)
    X = (alleles % 2).sum(axis=0).astype(float)
    X[:, 1] = X[:, 0]
    return X


def from_correlations(R, r, rows):
    return Moments.from_cross_products(rows * R, rows * r, rows, np.zeros(len(r)), 0, rows, centered=True)


ROUNDED = {
    "five decimals": lambda values: values.round(5),
    "four decimals": lambda values: values.round(4),
    "six digits": np.vectorize(lambda value: float(f"{value:.6g}")),
    "float32": lambda values: values.round(5).astype(np.float32).astype(float),
}


@pytest.mark.parametrize("way", ROUNDED)
@pytest.mark.parametrize("design", ["wide", "tall", "every level"])
def test_rounded_correlations_give_the_likelihood_of_the_rows(way, design):
    rng = np.random.default_rng(1)
    if design == "every level":
        X = np.hstack([np.eye(4)[rng.integers(0, 4, 50_000)], rng.normal(size=(50_000, 2))])
    else:
        X = genotypes(60 if design == "wide" else 2000, 120)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = 0.3 * X[:, 2] + rng.normal(size=len(X))
    y, table = (y - y.mean()) / y.std(), ROUNDED[way](np.corrcoef(X.T, y))
    found = prepared_fit(from_correlations(table[:-1, :-1], table[:-1, -1], len(X))).problem
    expected = prepared_fit(Moments.from_rows(X, y)).problem
    # Points as far apart as draws of the posterior, and far along the directions that the rows cannot see.
    unseen = np.linalg.svd(X, full_matrices=design == "wide")[2][-1]
    beta = 0.3 * np.eye(X.shape[1])[2] + rng.normal(size=(20, X.shape[1])) / np.sqrt(X.size)
    beta += 0.3 * rng.normal(size=(20, 1)) * unseen
    squares = [np.square(each.y - beta @ each.X.matrix.T).sum(axis=1) for each in (found, expected)]
    assert np.ptp(squares[0] - squares[1]) < 0.1
    assert squares[0] + found.X.residual == pytest.approx(squares[1] + expected.X.residual, rel=1e-3)


@pytest.mark.parametrize("way", [None, *ROUNDED])
@pytest.mark.parametrize("effect", [0, 0.03])
def test_correlations_from_a_reference_panel_are_refused(way, effect):
    rows, population = 450_000, genotypes(3000, 120)
    R, noise = np.corrcoef(population.T), np.random.default_rng(1).normal(size=3000)
    r = effect * R[:, 5] + noise @ (population - population.mean(axis=0)) / population.std(axis=0) / np.sqrt(
        3000 * rows
    )
    rounded = ROUNDED.get(way, np.asarray)
    assert from_correlations(rounded(R), rounded(r), rows).rows == rows
    with pytest.raises(ValueError, match="not from the same rows"):
        from_correlations(rounded(np.corrcoef(population[:80].T)), rounded(r), rows)


def test_exact_products_of_nearly_collinear_columns_are_left_as_they_are():
    for seed in range(20):
        year, y = np.random.default_rng(seed).normal(size=(2, 100))
        given = statistics(np.vander(2000 + 5 * year, 3)[:, :2], y + year**2, centered=True)
        found = contents(Moments.from_cross_products(*given, centered=True))[0].products
        np.testing.assert_allclose(found[:2], np.column_stack(given[:2]), rtol=1e-14)
