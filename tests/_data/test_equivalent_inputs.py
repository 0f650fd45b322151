"""Changes of the input that must not change the posterior.

The posterior is a function of the problem that the sampler is handed, so these compare problems exactly, on
many designs. `test_fit.py` follows the same changes through the sampler.
"""

from itertools import pairwise

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from house_data import assert_same_likelihood, likelihood_statistics
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import prepared_fit
from scipy import sparse

from grasp_numpyro import Moments
from grasp_numpyro._data.dask import read_moments
from grasp_numpyro._preparation.scaling import to_user_units

pytestmark = pytest.mark.filterwarnings("ignore::grasp_numpyro.DataWarning")

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
families = st.sampled_from(["gaussian", "student_t"])


@st.composite
def designs(draw):
    """Tall and wide designs with zeros, at times with weights or a repeated column."""
    rows, columns = draw(st.integers(3, 30)), draw(st.integers(1, 12))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    X = rng.normal(size=(rows, columns))
    X[2:] *= rng.random((rows - 2, columns)) < draw(st.sampled_from([0.2, 1.0]))
    if draw(st.booleans()):
        X[:, -1] = X[:, 0]
    weights = rng.uniform(0.7, 2, rows) if draw(st.booleans()) else np.ones(rows)
    return X, X[:, 0] + rng.normal(size=rows), weights, rng.integers(0, 3, columns), rng


def prepared(X, y, weights, groups, family="gaussian"):
    return prepared_fit(X, y, groups=groups, family=family, weights=weights, weight_type="frequency")


@seeded
@given(designs(), families, st.floats(-9, 9), st.floats(0, 6), st.booleans())
def test_units(design, family, log_unit, log_shift, as_sparse):
    X, y, weights, groups, rng = design
    unit = 10 ** (log_unit * rng.uniform(-1, 1, X.shape[1]))
    shift, y_unit, y_shift = 10**log_shift * rng.normal(size=X.shape[1]), 10**log_unit, 10**log_shift
    moved = (X + shift) * unit
    first = prepared(X, y, weights, groups, family)
    second = prepared(
        sparse.csr_array(moved) if as_sparse else moved, (y + y_shift) * y_unit, weights, groups, family
    )
    assert_same_likelihood(first.problem, second.problem, tolerance=1e-7)

    draws = {
        "beta": rng.normal(size=(3, X.shape[1])),
        "intercept": rng.normal(size=3),
        "sigma": rng.random(3),
    }
    old, new = (to_user_units(draws, side.record.scaling, ()) for side in (first, second))
    np.testing.assert_allclose(new["beta"] * unit / y_unit, old["beta"], rtol=1e-7)
    np.testing.assert_allclose(new["sigma"] / y_unit, old["sigma"], rtol=1e-7)
    fitted = (new["intercept"] + moved @ new["beta"].T) / y_unit - y_shift
    np.testing.assert_allclose(fitted, old["intercept"] + X @ old["beta"].T, atol=1e-6)


@seeded
@given(designs(), families)
def test_row_order(design, family):
    X, y, weights, groups, rng = design
    order = rng.permutation(len(y))
    shuffled = prepared(X[order], y[order], weights[order], groups, family)
    assert_same_likelihood(prepared(X, y, weights, groups, family).problem, shuffled.problem)


@seeded
@given(designs(), families)
def test_column_order(design, family):
    X, y, weights, groups, rng = design
    order = rng.permutation(X.shape[1])
    first = prepared(X, y, weights, groups, family).problem
    second = prepared(X[:, order], y, weights, groups[order], family).problem
    back = [0, *(order + 1), -1]
    expected = likelihood_statistics(first)[1][np.ix_(back, back)]
    np.testing.assert_allclose(likelihood_statistics(second)[1], expected, atol=1e-9)
    moved = zip(second.options.groups.names, second.options.groups.members, strict=True)
    assert {name: tuple(sorted(order[list(members)])) for name, members in moved} == dict(
        zip(first.options.groups.names, first.options.groups.members, strict=True)
    )


@seeded
@given(designs(), st.lists(st.text() | st.integers(), min_size=3, max_size=3, unique_by=str))
def test_group_labels(design, names):
    X, y, weights, groups, _ = design
    first = prepared(X, y, weights, groups).problem.options.groups
    second = prepared(X, y, weights, [names[g] for g in groups]).problem.options.groups
    assert second.members == first.members
    assert second.names == tuple(names[g] for g in first.names)


@seeded
@given(designs(), families)
def test_dense_against_sparse(design, family):
    X, *rest, _ = design
    assert_same_likelihood(
        prepared(X, *rest, family).problem, prepared(sparse.csc_array(X), *rest, family).problem
    )


@seeded
@given(designs(), st.integers(0, 6))
def test_dense_against_chunks_in_any_order(design, cuts):
    X, y, weights, groups, rng = design
    edges = [0, *np.sort(rng.integers(0, len(y), cuts)), len(y)]
    parts = [
        Moments.from_rows(sparse.csr_array(X[a:b]) if a % 2 else X[a:b], y[a:b], weights=weights[a:b])
        for a, b in pairwise(edges)
    ]
    rng.shuffle(parts)
    whole, chunked = prepared(X, y, weights, groups).problem, prepared(sum(parts), None, None, groups).problem
    assert_same_likelihood(whole, chunked)
    if type(whole.X) is type(chunked.X):
        # The pseudo-rows themselves agree, not just their cross-products.
        np.testing.assert_allclose(chunked.X.matrix, whole.X.matrix, atol=1e-8)
        np.testing.assert_allclose(chunked.y, whole.y, atol=1e-8)


@settings(seeded, max_examples=25)
@given(designs(), st.integers(1, 30), st.integers(1, 12), st.booleans())
def test_dense_against_dask(design, rows, columns, as_frame):
    X, y, weights, groups, _ = design
    lazy = da.from_array(X, chunks=(rows, columns))
    if as_frame:
        lazy = dd.from_pandas(pd.DataFrame(X), chunksize=rows)
    with dask.config.set(scheduler="synchronous"):
        moments = read_moments(lazy, da.from_array(y, chunks=7), weights=weights)
    assert_same_likelihood(
        prepared(X, y, weights, groups).problem, prepared(moments, None, None, groups).problem
    )
