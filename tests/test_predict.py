import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formula_data import FORMULA, QUICK, frame
from house_data import NAMES, SIGMA, flat, house_data, house_frame, quick_fit
from scipy import sparse, stats

import grasp_numpyro as grasp
from grasp_numpyro._predict import central_interval
from grasp_numpyro._results import assemble, group, read_record, with_posterior

NEW, NEW_Y = house_frame(300, seed=5)
KINDS = ["mean", "response", "linear"]


@pytest.fixture(scope="module")
def idata():
    return quick_fit(*house_frame(), num_samples=2000)


@pytest.fixture(scope="module")
def unnamed():
    return quick_fit(*house_data())


def test_the_mean_summarises_the_draws(idata):
    draws = flat(idata, "intercept")[:, None] + flat(idata, "beta") @ NEW.to_numpy().T
    expected = np.column_stack(
        [draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, [0.1, 0.9], axis=0)]
    )
    table = grasp.predict(idata, NEW, prob=0.8)
    assert list(table.columns) == ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(table, expected, atol=1e-12)
    found = grasp.predict_draws(idata, NEW)
    assert found.dims == ("chain", "draw", "obs")
    np.testing.assert_allclose(found, draws.reshape(2, 2000, 300), atol=1e-12)


def test_the_response_includes_the_noise(idata):
    mean, response = grasp.predict(idata, NEW), grasp.predict(idata, NEW, kind="response")
    np.testing.assert_allclose(response["mean"], mean["mean"])
    np.testing.assert_allclose(
        response["sd"] ** 2, mean["sd"] ** 2 + np.mean(flat(idata, "sigma") ** 2), rtol=0.05
    )
    assert response["sd"].min() == pytest.approx(SIGMA, rel=0.2)
    noise = grasp.predict_draws(idata, NEW, kind="response") - grasp.predict_draws(idata, NEW)
    noise = (noise / idata.posterior["sigma"]).values.reshape(-1, 300)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(noise.T) - np.eye(300)).max() < 6 / np.sqrt(4000)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 41, 1000])
@pytest.mark.parametrize("prob", [0.01, 0.5, 0.95, 0.9999])
def test_intervals_are_numpys_quantiles(count, prob):
    values, tail = np.random.default_rng(0).normal(size=(7, count)), (1 - prob) / 2
    expected = np.quantile(values, [tail, 1 - tail], axis=1)
    np.testing.assert_allclose(central_interval(values, prob), expected, atol=1e-12)


def test_columns_are_matched_by_name(idata):
    expected = grasp.predict(idata, NEW)
    shuffled = NEW.iloc[:, ::-1].assign(note="text", gap=np.nan)
    for X in (
        shuffled,
        pl.DataFrame(shuffled.to_dict("list")),
        NEW.to_numpy(),
        sparse.csc_matrix(NEW.to_numpy()),
    ):
        pd.testing.assert_frame_equal(grasp.predict(idata, X), expected, rtol=1e-11)


def test_a_fit_without_names_takes_columns_by_position(unnamed):
    expected = grasp.predict(unnamed, NEW.to_numpy())
    for X in (NEW, pd.DataFrame(NEW.to_numpy()).iloc[:, ::-1]):
        pd.testing.assert_frame_equal(grasp.predict(unnamed, X), expected, rtol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_one_row_gets_the_value_that_it_gets_in_a_batch(idata, kind):
    expected = grasp.predict(idata, NEW, kind=kind).iloc[[290]]
    row = NEW.iloc[290]
    for X in (NEW.iloc[[290]], row[::-1]):
        pd.testing.assert_frame_equal(grasp.predict(idata, X, kind=kind), expected, rtol=1e-11)
    for X in (row.to_numpy(), [row.tolist()], row.to_dict()):
        np.testing.assert_allclose(grasp.predict(idata, X, kind=kind), expected, rtol=1e-11)


def test_no_rows(idata):
    assert grasp.predict(idata, NEW[:0]).shape == (0, 4)
    assert grasp.predict_draws(idata, NEW[:0]).shape == (2, 2000, 0)


def test_an_offset_is_required_again_and_aligned():
    X, y = house_frame()
    fit = quick_fit(X, y, offset=np.sin(y))
    with pytest.raises(ValueError, match="had an offset"):
        grasp.predict(fit, NEW)
    shift = grasp.predict(fit, NEW, offset=NEW_Y[::-1]) - grasp.predict(fit, NEW, offset=0)
    np.testing.assert_allclose(shift["lower"], NEW_Y, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": NEW.drop(columns="age")}, "lacks the columns 'age'"),
        ({"X": NEW.to_numpy()[:, 1:]}, "5 columns, but the fit had 6"),
        ({"X": np.ones(7)}, "7 columns, but the fit had 6"),
        ({"X": NEW.assign(age="1")}, "'age'.*text '1'"),
        ({"X": NEW.assign(age=np.nan)}, "300 in column 'age'"),
        ({"X": NEW[[*NAMES, "age"]]}, "duplicate column names: 'age'"),
        ({"kind": "median"}, "'mean', 'response', 'linear'"),
        ({"prob": 95}, "between 0 and 1"),
        ({"new_levels": "zero"}, "'error' or 'prior'"),
        ({"trials": 3}, "trials is only for"),
        ({"offset": [1, 2]}, "offset has 2 values"),
    ],
)
def test_bad_requests_are_refused(idata, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        grasp.predict(idata, **{"X": NEW} | options)


def test_results_that_cannot_predict_are_refused(idata):
    posterior = group(idata, "posterior")
    for message, changed in {
        "not made by fit": assemble({"posterior": posterior.drop_attrs()}),
        "needs intercept": with_posterior(idata, posterior.drop_vars("intercept")),
        "coef has been changed": with_posterior(idata, posterior.sortby("coef")),
    }.items():
        with pytest.raises(ValueError, match=message):
            grasp.predict(changed, NEW)
    with pytest.raises(TypeError, match="result of fit"):
        grasp.predict(NEW, idata)


def test_a_million_rows_take_memory_in_proportion_to_the_rows(idata):
    thinned = idata.sel(draw=slice(None, None, 20))
    X = np.random.default_rng(0).normal(size=(1_000_000, 6))
    tracemalloc.start()
    table = grasp.predict(thinned, X, kind="response")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # the draws would take 1.6 GB
    np.testing.assert_allclose(table[-3:], grasp.predict(thinned, X[-3:], kind="response"))


def test_draws_that_cannot_fit_in_memory_are_refused(idata):
    with pytest.raises(ValueError, match="Use predict"):
        grasp.predict_draws(idata, sparse.csr_array((50_000_000, 6)))


def test_a_new_level_is_a_draw_from_its_groups_prior():
    fit = grasp.fit_formula(FORMULA, frame(), **QUICK | {"num_samples": 5000})
    rows = frame(3).assign(g=["new", "a", "other"])
    with pytest.raises(ValueError, match="'new'"):
        grasp.predict(fit, rows)

    posterior, record = group(fit, "posterior"), read_record(fit)
    known = posterior.sel(group="g")
    seen = grasp.predict_draws(fit, rows.assign(g="a")) - posterior["beta"].isel(coef=0)
    draws = grasp.predict_draws(fit, rows, new_levels="prior")
    spread = (
        known["sigma"] * known["tau"] * np.exp(known["log_delta"] / 2) / np.median(record.scaling.scale[:3])
    )
    found = ((draws - seen).isel(obs=0) / spread).values.ravel()
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        local = rng.standard_gamma(known["a_local"]) / rng.standard_gamma(known["b_local"])
    expected = np.sqrt(local).ravel() * rng.normal(size=found.size)
    for edge in (-10, -1, -0.1, 0.1, 1, 10):
        assert np.mean(found < edge) == pytest.approx(
            np.mean(expected < edge), abs=4 * np.sqrt(0.5 / found.size)
        )

    table = grasp.predict(fit, rows, new_levels="prior")
    assert np.isfinite(table.to_numpy()).all()
    assert table["sd"][0] > 2 * table["sd"][1]
    assert table["mean"][0] == pytest.approx(seen[..., 0].median().item(), abs=0.3)
    for row in (1, 2):
        pd.testing.assert_frame_equal(
            grasp.predict(fit, rows[row : row + 1], new_levels="prior"), table[row : row + 1]
        )
