"""Reading Dask arrays and frames: the statistics must be those of the rows in memory."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from problems import prepared_fit

from grasp_numpyro import Moments, fit
from grasp_numpyro._data.dask import predict_lazily, read_moments
from grasp_numpyro._data.moments import contents

ROWS = 230
RNG = np.random.default_rng(0)
X = RNG.normal(size=(ROWS, 6)) + np.array([0, 1e9, 0, 5, 0, 0])
Y, W, OFFSET = X[:, 0] + RNG.normal(size=ROWS), RNG.integers(0, 4, ROWS), RNG.normal(size=ROWS)
NAMES = list("abcdef")
FRAME = pd.DataFrame(X, columns=NAMES).assign(y=Y, w=W, offset=OFFSET, note="text")


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def assert_same(found, expected):
    found, expected = contents(found)[0], contents(expected)[0]
    assert found.rows == expected.rows
    np.testing.assert_allclose(found.origin - expected.origin + found.drift, expected.drift, atol=1e-12)
    np.testing.assert_allclose(found.products, expected.products, rtol=1e-11, atol=1e-10)


def frame(npartitions=20):
    return dd.from_pandas(FRAME, npartitions=npartitions)


def unknown_chunks(values):
    return da.from_array(values, chunks=50)[da.ones(ROWS, chunks=50, dtype=bool)]


PAIRS = {
    "arrays": lambda: (da.from_array(X, chunks=(7, 6)), da.from_array(Y, chunks=7)),
    "other chunks": lambda: (da.from_array(X, chunks=(60, 4)), da.from_array(Y[:, None], chunks=33)),
    "an empty block": lambda: (da.from_array(X, chunks=((100, 0, 130), 6)), da.from_array(Y, chunks=50)),
    "unknown chunks": lambda: (unknown_chunks(X), unknown_chunks(Y)),
    "array and list": lambda: (da.from_array(X, chunks=(50, 6)), list(Y)),
    "array and series": lambda: (da.from_array(X, chunks=(50, 6)), frame(3)["y"]),
    "frames": lambda: (frame()[NAMES], frame()["y"]),
    "frames without divisions": lambda: (frame().clear_divisions()[NAMES], frame().clear_divisions()[["y"]]),
    "frame and array": lambda: (frame()[NAMES], da.from_array(Y, chunks=100)),
    "frame and pandas": lambda: (frame()[NAMES], FRAME["y"]),
}


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.versions
def test_any_pairing_gives_the_statistics_of_the_rows(pair):
    assert_same(read_moments(*PAIRS[pair]()), Moments.from_rows(X, Y))


@pytest.mark.parametrize("pair", ["arrays", "frames"])
def test_weights_and_offset_in_memory(pair):
    found = read_moments(*PAIRS[pair](), weights=W, offset=OFFSET)
    assert_same(found, Moments.from_rows(X, Y, weights=W, offset=OFFSET))


@pytest.mark.versions
def test_a_folder_of_parquet_files_with_a_filter(tmp_path):
    FRAME.assign(**{f"unused{k}": 1.0 for k in range(40)}).pipe(dd.from_pandas, npartitions=9).to_parquet(
        tmp_path
    )
    data = dd.read_parquet(tmp_path)
    data, kept = data[data["a"] > 0], FRAME[FRAME["a"] > 0]
    expected = Moments.from_rows(kept[NAMES], kept["y"], weights=kept["w"], offset=2.0)
    found = read_moments(data[NAMES], data["y"], weights=data["w"], offset=2.0)
    assert found.columns == tuple(NAMES)
    assert_same(found, expected)
    assert_same(read_moments(data[NAMES], data["y"], weights=kept["w"].to_numpy(), offset=2.0), expected)


@pytest.mark.versions
def test_each_block_is_read_once():
    reads = []

    def read(start):
        reads.append(start)
        return FRAME.iloc[start : start + 46, :8]

    starts = list(range(0, ROWS, 46))
    data = dd.from_map(read, starts, meta=FRAME.iloc[:0, :8])
    read_moments(data[NAMES], data["y"], weights=data["w"])
    assert sorted(reads) == starts

    reads.clear()
    blocks = [da.from_delayed(dask.delayed(read)(start).to_numpy(), (46, 8), float) for start in starts]
    table = da.concatenate(blocks)
    read_moments(table[:, :6], table[:, 6])
    assert sorted(reads) == starts


def test_rows_are_never_paired_against_their_index():
    backwards = FRAME["y"].iloc[::-1]
    for y in (backwards, dd.from_pandas(backwards, npartitions=10, sort=False)):
        for weights in (None, W):
            with pytest.raises(ValueError, match="cannot be aligned"):
                read_moments(frame(10).clear_divisions()[NAMES], y, weights=weights)
    with pytest.raises(ValueError, match="same partitions"):
        read_moments(frame()[NAMES], frame(3)["y"])


def test_a_response_of_the_wrong_length():
    with pytest.raises(ValueError, match="each of X's 230 rows"):
        read_moments(da.from_array(X, chunks=(50, 6)), da.from_array(Y[1:]))


def test_a_missing_value_names_its_column():
    data = dd.from_pandas(FRAME.assign(c=FRAME["c"].mask(FRAME.index == 200)), npartitions=4)
    with pytest.raises(ValueError, match="1 in column 'c'"):
        read_moments(data[NAMES], data["y"])


def test_other_families_are_refused_before_anything_is_read():
    unreadable = da.from_delayed(dask.delayed(pytest.fail)("read"), (10, 2), float)
    with pytest.raises(ValueError, match=r"'laplace' needs every row.*compute\(\)"):
        fit(unreadable, np.ones(10), family="laplace")


def first_column_plus_offset(X, offset, trials):
    table = pd.DataFrame(X)
    return pd.DataFrame({"mean": table.iloc[:, 0] + np.asarray(offset).ravel()})


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.versions
def test_lazy_results_keep_the_order_of_the_rows(pair):
    design, offset = PAIRS[pair]()
    lazy = predict_lazily(first_column_plus_offset, design, offset=offset)
    assert isinstance(lazy, dd.DataFrame)
    result = lazy.compute()
    np.testing.assert_array_equal(result["mean"], X[:, 0] + Y)
    if pair != "unknown chunks":
        np.testing.assert_array_equal(result.index, np.arange(ROWS))


def tables():
    """Two tables of the same people in different orders, in which y is exactly 2x."""
    left = pd.DataFrame({"id": np.arange(ROWS), "x": X[:, 0], "z": X[:, 2], "k": np.arange(ROWS) % 50})
    right = pd.DataFrame({"id": left["id"], "y": 2 * left["x"], "w": W}).sample(frac=1, random_state=0)
    return dd.from_pandas(left, npartitions=4), dd.from_pandas(right.reset_index(drop=True), npartitions=3)


def merged(**options):
    return dd.merge(*tables(), on="id", **options)


def assert_slope_of_2(moments):
    products = contents(moments)[0].products
    np.testing.assert_allclose(np.linalg.solve(products[:2, :2], products[:2, 2]), [2, 0], atol=1e-9)


SHUFFLED = {
    "merge": merged,
    "by tasks": lambda: merged(shuffle_method="tasks"),
    "by broadcast": lambda: merged(broadcast=True),
    "shuffle": lambda: merged().persist().shuffle("k"),
    "set_index": lambda: merged().persist().set_index("k"),
    "groupby": lambda: merged().persist().groupby("k").mean(split_out=2),
}


@pytest.mark.parametrize("way", SHUFFLED)
@pytest.mark.versions
def test_inputs_that_are_shuffled_apart_are_refused(way):
    data = SHUFFLED[way]()
    design = data[["x", "z"]]
    for name, arguments, options in [
        ("y", (design.values, data["y"].values), {}),
        ("y", (design, data["y"].to_dask_array()), {}),
        ("y", (design.values, data["y"]), {}),
        ("y", (design, data["y"].compute()), {}),
        ("weights", (design, data["y"]), {"weights": data["w"].values}),
        ("trials", (design, data["y"]), {"trials": np.ones(ROWS), "family": "binomial"}),
    ]:
        with pytest.raises(ValueError, match=rf"X and {name} cannot be paired.*persist\(\)"):
            fit(*arguments, **options)
    with pytest.raises(ValueError, match="X and offset cannot be paired"):
        predict_lazily(first_column_plus_offset, design.values, offset=data["y"].values)
    with pytest.raises(ValueError, match="X and its predictions cannot be paired"):
        predict_lazily(first_column_plus_offset, design.values, offset=0)
    both = data.assign(mean=predict_lazily(first_column_plus_offset, design, offset=data["y"])["mean"])
    assert (both["mean"] - 3 * both["x"]).abs().max().compute() < 1e-9

    assert_slope_of_2(read_moments(design, data["y"], weights=data["w"]))
    whole, kept = data[["x", "z", "y"]].values, data.persist()
    assert_slope_of_2(read_moments(whole[:, :2], whole[:, 2]))
    assert_slope_of_2(read_moments(kept[["x", "z"]].values, kept["y"].compute()))


@pytest.mark.versions
def test_so_are_those_that_a_cluster_would_shuffle():
    for data in (merged(shuffle_method="p2p"), merged().persist().shuffle("k", shuffle_method="p2p")):
        with pytest.raises(ValueError, match="cannot be paired"):
            read_moments(data[["x", "z"]].values, data["y"].values)


def test_rows_that_keep_their_order_or_their_labels_are_paired():
    left, right = tables()
    sample = left.merge(right.compute(), on="id").sample(frac=0.5)
    assert_slope_of_2(read_moments(sample[["x", "z"]].values, sample["y"].values))
    left, right = (each.set_index("id", divisions=[0, 100, ROWS]) for each in (left, right))
    assert_slope_of_2(read_moments(left[["x", "z"]], right["y"]))
    order, table = RNG.permutation(ROWS), da.from_array(X[:, [0, 2]], chunks=50)
    assert_slope_of_2(read_moments(table[order], (2 * table[:, 0])[order]))


def test_rows_that_change_between_passes_are_refused():
    seeds = iter(range(1000))
    data = frame(2).map_partitions(
        lambda part: part.sample(frac=0.5, random_state=next(seeds)), meta=FRAME[:0]
    )
    with pytest.raises(ValueError, match=r"other rows when they were read again.*persist"):
        fit(data[["a", "c"]], data["w"], family="poisson")


def test_trials_count_in_the_spreads_but_do_not_pass_for_weights():
    trials, lazy = 2 * W + 2, da.from_array(X[:, 2:], chunks=(50, 4))
    options = {"family": "binomial", "trials": trials, "weights": W, "slab": None}
    found, expected = (prepared_fit(each, W, **options).record for each in (lazy, X[:, 2:]))
    assert found.rows == expected.rows
    np.testing.assert_allclose(found.scaling.scale, expected.scaling.scale, rtol=1e-12)
    with pytest.raises(ValueError, match="not whole numbers"):
        fit(lazy, W, family="binomial", trials=trials, weights=np.full(ROWS, 2.5))
