"""What the sampler is handed for each kind of input. Equal problems give equal draws."""

import inspect
import subprocess
import sys
from decimal import Decimal

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from house_data import GROUPS, NAMES, assert_same_likelihood, house_data, house_frame, likelihood_statistics
from problems import prepared_fit
from scipy import sparse

import grasp_numpyro as grasp
from grasp_numpyro._base.optional import require
from grasp_numpyro._design.sparse import SparseDesign

pytestmark = pytest.mark.filterwarnings("error::grasp_numpyro.DataWarning", "error::RuntimeWarning")

# The Gaussian family is summarised and any other keeps its rows, so most checks have two paths.
BOTH_PATHS = pytest.mark.parametrize("family", ["gaussian", "laplace"])


def problem(X, y, weights=None, offset=None, **options):
    return prepared_fit(X, y, weights=weights, offset=offset, **options).problem


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def named(X):
    return pd.DataFrame(X, columns=NAMES)


CONTAINERS = {
    "lists": lambda X, y: (X.tolist(), y.tolist()),
    "integers": lambda X, y: (X.astype(np.int8), y.astype(np.uint8)),
    "float32": lambda X, y: (X.astype(np.float32), y.astype(np.float32)),
    "objects": lambda X, y: (X.astype(object), [Decimal(value) for value in y]),
    "fortran": lambda X, y: (np.asfortranarray(X), y[:, None]),
    "read-only": lambda X, y: (read_only(X), read_only(y)),
    "unmasked": lambda X, y: (np.ma.array(X), np.ma.array(y)),
    "pandas": lambda X, y: (named(X), pd.DataFrame(y)),
    "nullable": lambda X, y: (named(X).convert_dtypes(), pd.Series(y, dtype="Float64")),
    "booleans": lambda X, y: (named(X).astype({"age": bool, "%": "boolean"}), y),
    "sparse columns": lambda X, y: (named(X).astype({"age": pd.SparseDtype(float, 0)}), y),
    "polars": lambda X, y: (pl.DataFrame(X, schema=NAMES).cast({"age": pl.Boolean}), pl.Series(y)),
    "arrow": lambda X, y: (pa.Table.from_pandas(named(X)), pa.chunked_array([y])),
    "arrow batch": lambda X, y: (pa.RecordBatch.from_pandas(named(X)), pa.array(y)),
    "dict": lambda X, y: (dict(zip(NAMES, X.T, strict=True)), y),
    "xarray": lambda X, y: (xr.DataArray(named(X)), xr.DataArray(y)),
    "csc": lambda X, y: (sparse.csc_matrix(X.astype(int)), y),
    "coo": lambda X, y: (sparse.coo_array(X), y),
    "dok": lambda X, y: (sparse.dok_array(X), sparse.dok_matrix(y[:, None])),
    "lil": lambda X, y: (sparse.lil_matrix(X), y),
}


@BOTH_PATHS
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_give_the_float64_problem(container, family):
    rng = np.random.default_rng(0)
    X, y = rng.integers(0, 2, (40, 6)).astype(float), rng.integers(0, 200, 40).astype(float)
    X[:, 1:5] *= rng.integers(-9, 9, (40, 4))
    assert_same_likelihood(problem(X, y, family=family), problem(*CONTAINERS[container](X, y), family=family))


@BOTH_PATHS
def test_the_problem_is_the_standardised_data(family):
    X, y = house_data()
    table = np.column_stack([X, y])
    table = np.column_stack([np.ones(len(y)), (table - table.mean(axis=0)) / table.std(axis=0)])
    rows, products = likelihood_statistics(problem(X, y, family=family))
    assert rows == len(y)
    np.testing.assert_allclose(products, table.T @ table, atol=1e-10)


@BOTH_PATHS
@pytest.mark.parametrize(
    ("options", "centred", "scaled", "y_scaled"),
    [
        ({"standardize": False}, True, False, True),
        ({"intercept": False}, False, True, True),
        ({"sigma_prior": dist.HalfNormal(1.0)}, True, True, False),
        ({"intercept_prior": dist.Normal(0.0, 1.0)}, False, True, False),
    ],
)
def test_units_change_only_where_the_posterior_is_indifferent(family, options, centred, scaled, y_scaled):
    X, y = house_data()
    table = np.column_stack([X, y])
    scale = np.where([scaled] * 6 + [y_scaled], table.std(axis=0), 1.0)
    table = np.column_stack([np.ones(len(y)), (table - centred * table.mean(axis=0)) / scale])
    products = likelihood_statistics(problem(X, y, family=family, **options))[1]
    np.testing.assert_allclose(products, table.T @ table, atol=1e-9)


@BOTH_PATHS
def test_the_callers_arrays_are_not_changed(family):
    X, y = house_data()
    matrix = sparse.csr_array((X[:, :3].ravel(), [1, 0, 1] * 80, range(0, 241, 3)))  # unsorted, with repeats
    originals = [X, y, np.arange(80.0), np.sin(y), matrix.data, matrix.indices]
    copies = [values.copy() for values in originals]
    problem(*originals[:4], family=family)
    problem(matrix, *originals[1:4], family=family)
    for original, copy in zip(originals, copies, strict=True):
        np.testing.assert_array_equal(original, copy)


def test_pandas_inputs_are_aligned_by_index():
    X, y = house_frame()
    weights, offset = pd.Series(np.arange(80) % 3 + 1), np.sin(y)
    expected = problem(X, y, weights, offset)
    shuffled = [part.sample(frac=1, random_state=k) for k, part in enumerate((X, y, weights, offset))]
    assert_same_likelihood(expected, problem(*shuffled))
    assert_same_likelihood(expected, problem(X.to_numpy(), y, *shuffled[2:]))


@pytest.mark.parametrize("index", [np.arange(80) + 1, np.arange(80)[::-1] // 2])
def test_indexes_that_cannot_be_aligned_are_refused(index):
    X, y = house_frame()
    with pytest.raises(ValueError, match="index of y cannot be aligned"):
        problem(X, y.set_axis(index))
    assert_same_likelihood(problem(X, y), problem(X.set_axis(index), y.set_axis(index)))


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(
    ("convert", "column"),
    [(np.asarray, "3"), (named, "'x 3'"), (sparse.csr_array, "3"), (np.ma.masked_invalid, "3")],
)
def test_missing_values_in_x_are_counted_by_column(value, convert, column):
    X, y = house_data()
    X[[4, 9], 3] = value
    with pytest.raises(ValueError, match=f"2 in column {column}"):
        grasp.fit(convert(X), y)


@pytest.mark.parametrize("name", ["y", "weights", "offset"])
@pytest.mark.parametrize("value", [np.nan, np.inf, None, pd.NA])
def test_missing_values_in_vectors_are_counted(name, value):
    X, y = house_data()
    vector = [*np.abs(y[:7]), value, value, value, *np.abs(y[10:])]
    with pytest.raises(ValueError, match=f"{name} has missing.*3 of 80, the first in row 7"):
        grasp.fit(X, **{"y": y, name: vector})


def test_nulls_of_pandas_and_polars_are_missing_values():
    values = {"u": [1, None, 3, 4], "v": [True, False, None, None]}
    for X in (pd.DataFrame(values).convert_dtypes(), pl.DataFrame(values)):
        with pytest.raises(ValueError, match="1 in column 'u', 2 in column 'v'"):
            grasp.fit(X, [1, 2, 3, 5])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1.5", "n/a", "2", "3"], "'v'.*text 'n/a'"),
        (["1", "2", "3", "4"], "'v'.*text '1'"),
        (pd.Categorical([1, 2, 3, 1]), "'v' of X is categorical"),
        (pd.date_range("2020", periods=4), "'v'.*dates.*dt.days"),
        (pd.date_range("2020", periods=4, tz="UTC"), "'v'.*dt.days"),
        ([1j, 2, 3, 4], "'v'.*real numbers"),
    ],
)
def test_columns_that_are_not_numbers_are_named(column, message):
    with pytest.raises(TypeError, match=message):
        grasp.fit(pd.DataFrame({"u": [1, 2, 4, 3], "v": column}), [1, 2, 3, 5])


@BOTH_PATHS
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("level", [0.0, 0.1, 1e9, np.where(np.arange(80) % 2, 0.1 + 0.2, 0.3)])
def test_a_constant_column_becomes_zeros_and_leaves_the_rest(family, convert, level):
    X, y = house_data()
    X[:, 2] = level
    with pytest.warns(grasp.DataWarning, match="columns 2 are constant") as caught:
        products = likelihood_statistics(problem(convert(X), y, family=family))[1]
    assert caught[0].filename == inspect.getfile(prepared_fit)  # the nearest caller outside the package
    assert not products[3].any()
    without = likelihood_statistics(problem(np.delete(X, 2, axis=1), y, family=family))[1]
    np.testing.assert_allclose(np.delete(np.delete(products, 3, 0), 3, 1), without, atol=1e-10)


@BOTH_PATHS
def test_without_an_intercept_a_column_of_ones_is_kept(family):
    X, y = house_data()
    X[:, 0] = 5.0
    products = likelihood_statistics(problem(X, y, family=family, intercept=False, unpenalized=[0]))[1]
    np.testing.assert_allclose(products[1], products[0])


@BOTH_PATHS
def test_a_weight_counts_a_row_that_many_times(family):
    X, y = house_data()
    weights = np.arange(80) % 4
    X[0] = 1e12  # of weight 0
    repeated = problem(X.repeat(weights, axis=0), y.repeat(weights), family=family)
    assert_same_likelihood(repeated, problem(X, y, weights, family=family))
    assert_same_likelihood(repeated, problem(sparse.csr_array(X), y, weights, family=family))


@BOTH_PATHS
def test_an_offset_is_subtracted_under_an_identity_link(family):
    X, y = house_data()
    assert_same_likelihood(problem(X, y, family=family), problem(X, y + y**2, offset=y**2, family=family))


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_a_sparse_design_is_never_made_dense(family):
    rng = np.random.default_rng(0)
    size = 100_000  # 80 GB if it were dense
    X = sparse.diags_array([rng.normal(size=size), rng.normal(size=size - 1)], offsets=[0, 1])
    design = problem(X, rng.integers(0, 2, size), family=family, slab=2).X
    assert isinstance(design, SparseDesign)
    assert design.matrix.nnz == 2 * size - 1


@BOTH_PATHS
def test_an_exact_fit_is_reported(family):
    X, _ = house_data()
    with pytest.warns(grasp.DataWarning, match="exact linear function"):
        problem(X, 1 + X @ np.arange(6.0), family=family)
    problem(X, 1 + X @ np.arange(6.0) + 1e-4 * np.sin(np.arange(80)), family=family)
    problem(X[:7], X[:7, 0] ** 2, family=family)  # seven coefficients fit any seven rows


def test_weights_that_repeat_the_rows_of_a_wide_design_are_reported():
    X, y = house_data(3)
    with pytest.warns(grasp.DataWarning, match="weights sum to 6"):
        problem(X, y, [2, 2, 2])
    problem(X, y, [0.5, 1.5, 1])


def test_the_row_numbers_of_a_csv_file_are_reported():
    X, y = house_frame()
    with pytest.warns(grasp.DataWarning, match="'Unnamed: 0'"):
        problem(X.reset_index(names="Unnamed: 0"), y)


def collinear(X):
    X[:, 4] = 1e3 * X[:, 0] - X[:, 1] + 7
    return X


def every_level(X):
    X[:, :3] = np.eye(3)[np.arange(len(X)) % 3]
    return X


X0, Y0 = house_data()
REFUSED = {
    "duplicate column names: 'u'": {"X": pd.DataFrame(X0, columns=list("uvwxyu"))},
    r"y is constant \(2.5": {"y": np.full(80, 2.5)},
    r"y is constant \(0.3": {"y": np.where(Y0 > 3, 0.1 + 0.2, 0.3)},
    "y less the offset is constant": {"offset": Y0},
    "At least 2 rows.*not 1": {"X": X0[:1], "y": Y0[:1]},
    "At least 2 rows.*not 0": {"X": X0[:0], "y": Y0[:0]},
    "no columns": {"X": X0[:, :0]},
    "X has no columns": {"X": pd.DataFrame(index=range(80))},
    "two dimensions": {"X": X0[None]},
    "not rectangular": {"X": [[1, 2], [3]]},
    "y has 79 values but X has 80 rows": {"y": Y0[1:]},
    r"shape is \(80, 2\)": {"y": X0[:, :2]},
    "y is missing": {"y": None},
    "y must hold real numbers.*'high'": {"y": ["high"] * 80},
    "too large to be squared": {"X": X0 * 1e200},
    "weights must not be negative, but row 0 holds -1": {"weights": np.arange(80) - 1},
    "weights sum to 1,": {"weights": np.full(80, 1 / 80), "weight_type": "frequency"},
    "trials is only for": {"trials": 3},
    "columns 0, 1, 4 are collinear": {"X": collinear(X0.copy()), "unpenalized": [0, 1, 2, 4]},
    "columns 0, 1, 2 are collinear.*intercept": {"X": every_level(X0.copy()), "unpenalized": [0, 1, 2]},
    "unpenalized columns 0 are constant": {"X": np.c_[np.ones(80), X0[:, 1:]], "unpenalized": 0},
    "leave none of the 3 rows": {"X": X0[:3], "y": Y0[:3], "unpenalized": [0, 1]},
    "unpenalized names unknown columns: 'age'": {"unpenalized": "age"},
    "Every column is unpenalized": {"unpenalized": range(6)},
    "5 labels but X has 6": {"groups": GROUPS[1:]},
    "needs groups": {"prior": grasp.GIGG()},
    "prior must be": {"prior": "horseshoe"},
    "num_samples must be a whole number of at least 1": {"num_samples": 0},
    "'auto', 'paper', 'nuts'": {"sampler": "gibbs"},
    "intercept must be True or False": {"intercept": "no"},
    "log_likelihood must be": {"log_likelihood": "yes"},
    "sigma_prior must be a distribution of positive": {"sigma_prior": dist.Normal()},
    "intercept_prior must be a NumPyro distribution": {"intercept_prior": (0, 1)},
    "leave out intercept_prior": {"intercept": False, "intercept_prior": dist.Normal()},
}


@BOTH_PATHS
@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_before_sampling(message, family):
    with pytest.raises((ValueError, TypeError), match=message):
        grasp.fit(**{"X": X0, "y": Y0, "family": family} | REFUSED[message])


def test_unknown_families_and_bad_shapes_list_what_is_allowed():
    with pytest.raises(ValueError, match="'gaussian', 'bernoulli'"):
        grasp.fit(X0, Y0, family="normal")
    with pytest.raises(ValueError, match="above 0"):
        grasp.fit(X0, Y0, prior=grasp.GRASP(a_local=0))


@pytest.mark.parametrize("options", [{"intercept": False}, {"intercept_prior": dist.Normal()}])
def test_every_level_may_be_unpenalized_without_a_flat_intercept(options):
    found = problem(every_level(X0.copy()), Y0, unpenalized=[2, 0, 1], **options)
    assert found.options.unpenalized == (0, 1, 2)


def test_a_lazy_frame_is_refused():
    with pytest.raises(TypeError, match="lazy LazyFrame"):
        grasp.fit(pl.LazyFrame(X0), Y0)


def test_a_column_with_a_name_keeps_it():
    for column in (pl.Series("u", X0[:, 0]), pd.Series(X0[:, 0], name="u"), pd.Index(X0[:, 0], name="u")):
        assert prepared_fit(column, Y0).record.columns == ("u",)
    assert not prepared_fit(pl.Series(X0[:, 0]), Y0).record.named


@pytest.mark.slow
@pytest.mark.ci
def test_polars_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
from datetime import UTC, datetime
import polars as pl
from grasp_numpyro._api.arguments import from_arrays, from_formula

frame = pl.DataFrame({"y": [1.0, 2, 4], "k": [3, 1, 2], "text": list("aba")}).with_columns(
    grade=pl.Series(["low", "high", "low"], dtype=pl.Enum(["low", "high"])),
    kind=pl.Series(list("vuv"), dtype=pl.Categorical),
    time=pl.Series([datetime(2020, 1, 1, hour, tzinfo=UTC) for hour in (1, 2, 3)]),
)
assert from_arrays(frame[["k"]], frame["y"]).data.rows.X.tolist() == [[3], [1], [2]]
data = from_formula("y ~ text + grade + kind + I(time.dt.hour)", frame.lazy()).data
assert data.columns[:6] == ("text[a]", "text[b]", "grade[low]", "grade[high]", "kind[u]", "kind[v]")
assert data.rows.X[1].tolist() == [0, 1, 0, 1, 1, 0, 2]
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r"grasp-numpyro\[plot\]"):
        require("no_such_module", "plot")
