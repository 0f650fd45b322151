"""A formula on a Dask frame must mean what it means on the same rows in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from grasp_numpyro import Moments
from grasp_numpyro._data.moments import contents
from grasp_numpyro._formulas import partitions as _dask_formula
from grasp_numpyro._formulas.learn import learn_design, training_rows
from grasp_numpyro._formulas.parse import read_formula
from grasp_numpyro._formulas.partitions import read_partitions

ROWS = 3000
FORMULA = "y ~ region + region:flag + bs(age, df=5) + scale(dose) + C(year)"


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def frame():
    """Sorted, so that no partition has every level or the whole range; one level occurs once."""
    rng = np.random.default_rng(0)
    region = np.sort(rng.choice(["north", "south", "west"], ROWS))
    region[1717] = "isle"
    return pd.DataFrame(
        {
            "y": rng.normal(size=ROWS),
            "region": region,
            "flag": rng.random(ROWS) < 0.5,
            "age": np.sort(rng.uniform(20, 80, ROWS)),
            "dose": rng.exponential(size=ROWS),
            "year": 2020 - np.arange(ROWS) // 1000,
            "w": rng.integers(1, 3, ROWS),
        }
    )


def assert_summarises(moments, request, design, frame):
    rows = training_rows(request, design, frame)
    found = contents(moments)[0]
    X = design.products.columns(rows.X)
    expected = contents(Moments.from_rows(X, rows.y, weights=rows.weights, offset=rows.offset))[0]
    assert found.rows == expected.rows
    np.testing.assert_allclose(found.mean(), expected.mean(), atol=1e-12)
    np.testing.assert_allclose(found.products, expected.products, atol=1e-9)


@pytest.mark.versions
def test_a_small_frame_gives_the_design_and_statistics_of_pandas(frame, monkeypatch):
    monkeypatch.setattr(_dask_formula, "_SLAB_VALUES", 4000)
    request = read_formula(FORMULA, list(frame), options={"weights": "w", "offset": "dose"})
    design, moments, _ = read_partitions(request, dd.from_pandas(frame, npartitions=10))
    in_memory = learn_design(request, frame)
    assert design.labels == in_memory.labels
    assert_summarises(moments, request, in_memory, frame)


@pytest.mark.filterwarnings("error")
def test_a_sample_still_finds_every_level_and_the_whole_range(frame, monkeypatch):
    monkeypatch.setattr(_dask_formula, "SAMPLE_ROWS", 400)
    request = read_formula(FORMULA, list(frame))
    design, moments, _ = read_partitions(request, dd.from_pandas(frame, npartitions=10))
    in_memory = learn_design(request, frame)
    assert design.labels == in_memory.labels
    assert_summarises(moments, request, design, frame)
    # A sample of 400 places a quantile to 0.025, and the basis has a slope of up to 3 in it.
    (spline,) = design.find_terms("age")
    bases = [training_rows(request, each, frame).X[:, spline.columns] for each in (design, in_memory)]
    assert 0 < np.abs(bases[0] - bases[1]).max() < 0.25


def test_categories_of_numbers_that_differ_by_partition_stay_a_factor(frame):
    data = dd.from_pandas(frame, npartitions=6).astype({"year": "category"})
    design, *_ = read_partitions(read_formula("y ~ year", list(frame)), data)
    assert design.labels == ["year[2018]", "year[2019]", "year[2020]"]


@pytest.mark.versions
def test_missing_values_are_an_error_or_are_dropped_and_counted(frame):
    frame["flag"] = frame["flag"].astype("boolean")
    frame.loc[5, "flag"] = None
    frame.loc[2000:2599, "dose"] = np.nan
    data = dd.from_pandas(frame, npartitions=10)
    with pytest.raises(ValueError, match="missing values"):
        read_partitions(read_formula(FORMULA, list(frame)), data)
    request = read_formula(FORMULA, list(frame), missing="drop")
    with pytest.warns(UserWarning, match="Dropped 601 of 3000"):
        design, moments, _ = read_partitions(request, data)
    assert_summarises(moments, request, design, frame.dropna())


@pytest.mark.filterwarnings("ignore:A row's value")
@pytest.mark.parametrize("formula", ["y ~ demean(age)", "demean(y) ~ age"])
def test_a_function_that_looks_at_other_rows_is_refused(frame, formula):
    def demean(values):
        return values - values.mean()

    with pytest.raises(ValueError, match=r"demean.* would differ between partitions"):
        read_partitions(read_formula(formula, list(frame)), dd.from_pandas(frame, npartitions=3))


def test_each_partition_is_read_twice(frame):
    reads = []

    def read(start):
        reads.append(start)
        return frame.iloc[start : start + 1000]

    read_partitions(
        read_formula(FORMULA, list(frame)), dd.from_map(read, [0, 1000, 2000], meta=frame.iloc[:0])
    )
    assert sorted(reads) == [0, 0, 1000, 1000, 2000, 2000]
