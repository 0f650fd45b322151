"""Data in the shape that most tests share, and ways to compare fits of it."""

import arviz as az
import numpy as np
import pandas as pd

from grasp_numpyro import fit
from grasp_numpyro._design.compressed import CompressedDesign

GROUPS = ("a", "a", "a", "b", "b", "c")
NAMES = ("age", "dose (mg/l)", "height, cm", "x 3", "taux é", "%")
BETA = np.array([2.0, -1.0, 0.5, 0.0, 0.0, 1.5])
INTERCEPT, SIGMA = 3.0, 0.5
ROWS = 80


def house_data(rows=ROWS, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 6)) + 0.5 * rng.normal(size=(rows, 1))
    return X, INTERCEPT + X @ BETA + SIGMA * rng.normal(size=rows)


def house_frame(rows=ROWS, seed=0):
    X, y = house_data(rows, seed)
    return pd.DataFrame(X, columns=NAMES), pd.Series(y, name="y")


def quick_fit(X, y=None, **options):
    defaults = {"groups": GROUPS, "num_warmup": 200, "num_samples": 500, "num_chains": 2}
    return fit(X, y, progress_bar=False, **defaults | options)


def flat(idata, name):
    values = idata.posterior[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def standard_error(draws):
    """The Monte Carlo error of the mean of (chain, draw, ...)."""
    columns = np.asarray(draws).reshape(*draws.shape[:2], -1)
    errors = [np.asarray(az.mcse(columns[..., j])).item() for j in range(columns.shape[2])]
    return np.reshape(errors, draws.shape[2:])


def assert_same_distribution(first, second):
    """Means and mean absolute deviations of (chain, draw, ...) agree within 4.5 standard errors."""
    first, second = np.asarray(first), np.asarray(second)
    centre = first.mean(axis=(0, 1))
    for a, b in ((first - centre, second - centre), (abs(first - centre), abs(second - centre))):
        gap = a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))
        np.testing.assert_array_less(abs(gap), 4.5 * np.hypot(standard_error(a), standard_error(b)))


def likelihood_statistics(problem):
    """The row count and the cross-products of [1, X, y]: all that a Gaussian posterior depends on."""
    X, y = problem.X, problem.y
    if isinstance(X, CompressedDesign):
        table = np.column_stack([X.ones, X.matrix, y])
        products = table.T @ table
        products[-1, -1] += X.residual
        return float(X.rows), products
    weights = np.ones(len(y)) if problem.weights is None else problem.weights
    table = np.column_stack([X.ones, X.block(np.arange(X.shape[1])), y])
    return weights.sum(), table.T @ (weights[:, None] * table)


def assert_same_likelihood(first, second, tolerance=1e-11):
    (rows, products), (other_rows, other) = likelihood_statistics(first), likelihood_statistics(second)
    np.testing.assert_allclose(other_rows, rows, rtol=1e-13)
    np.testing.assert_allclose(other / rows, products / rows, atol=tolerance, rtol=0)
