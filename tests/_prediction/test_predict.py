import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from formula_data import FORMULA, frame
from house_data import NAMES, SIGMA, flat, house_data, house_frame, quick_fit
from known_draws import formula_result
from scipy import sparse, stats

import grasp_numpyro as grasp
from grasp_numpyro._prediction.predict import central_interval
from grasp_numpyro._results.build import posterior_attrs
from grasp_numpyro._results.container import assemble, group, read_record, with_posterior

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
        "needs the draws of intercept": with_posterior(idata, posterior.drop_vars("intercept")),
        "coefficients, in their order": with_posterior(idata, posterior.sortby("coef")),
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


@pytest.fixture(scope="module")
def by_formula():
    """A fit by formula whose groups g, h and x have known and unlike scales and shapes."""
    fit, _ = formula_result(FORMULA, frame())
    posterior = group(fit, "posterior").isel(draw=np.arange(3000) % 100).assign_coords(draw=np.arange(3000))
    ones = xr.ones_like(posterior["sigma"])
    by_group = {"log_delta": [-2, 1.5, 0], "a_local": [0.5, 3, 1], "b_local": [0.01, 5, 1]}
    known = {name: ones * xr.DataArray(values, {"group": list("ghx")}) for name, values in by_group.items()}
    return with_posterior(fit, posterior.assign(tau=0.3 * ones, **known))


def local_normals(a, b, seed):
    rng = np.random.default_rng(seed)
    return np.sqrt(stats.betaprime.rvs(a, b, size=20_000, random_state=rng)) * rng.normal(size=20_000)


def test_a_new_level_is_a_draw_from_its_groups_prior(by_formula):
    rows = frame(3).assign(h=["new", "other", "new"])
    with pytest.raises(ValueError, match="'new'"):
        grasp.predict(by_formula, rows)
    without = grasp.predict_draws(by_formula, rows.assign(h="u")) - by_formula.posterior["beta"][..., 3]
    effects = (grasp.predict_draws(by_formula, rows, new_levels="prior") - without).values.reshape(-1, 3)
    spread = 0.5 * 0.3 * np.exp(1.5) / (frame().h == "u").std(ddof=0)
    assert stats.ks_2samp(effects[:, 0], spread * local_normals(3, 5, 0)).pvalue > 1e-3
    np.testing.assert_allclose(effects[:, 2], effects[:, 0], atol=1e-12)
    assert abs(stats.spearmanr(effects[:, 0], effects[:, 1]).statistic) < 4 / np.sqrt(len(effects))


def test_a_new_level_whose_prior_has_no_moments_gets_usable_numbers(by_formula):
    rows = frame(3).assign(g=["new", "a", "other"])
    table = grasp.predict(by_formula, rows, new_levels="prior")
    draws = grasp.predict_draws(by_formula, rows, new_levels="prior")[..., 0]
    assert np.isfinite(table.to_numpy()).all()
    assert table["mean"][0] == pytest.approx(np.median(draws))
    assert table["upper"][0] > table["upper"][1] > table["lower"][1] > table["lower"][0]
    pd.testing.assert_frame_equal(table[1:2], grasp.predict(by_formula, rows[1:2]))
    pd.testing.assert_frame_equal(table[2:], grasp.predict(by_formula, rows[2:], new_levels="prior"))


@pytest.mark.parametrize("overlap", ["product", "latent"])
def test_a_new_level_in_overlapping_groups(by_formula, overlap):
    groups = grasp.Groups.from_members({"g": [0, 1, 2], "h": [3, 4, 5], "x": [3, 4]}, overlap)
    record = read_record(by_formula)
    record = replace(record, options=replace(record.options, groups=groups))
    posterior = group(by_formula, "posterior").assign_attrs(posterior_attrs(record))
    posterior["log_delta"] = posterior["log_delta"] + xr.DataArray([0, 0, 1.0], dims="group")
    fit, rows = with_posterior(by_formula, posterior), frame(1).assign(h="new")
    without = grasp.predict_draws(fit, rows.assign(h="u")) - posterior["beta"][..., 3]
    effect = (grasp.predict_draws(fit, rows, new_levels="prior") - without).values.ravel()
    expected = np.exp(1.5) * local_normals(3, 5, 0)
    expected = expected * np.e if overlap == "product" else expected + np.e * local_normals(1, 1, 1)
    assert stats.ks_2samp(effect, 0.5 * 0.3 / record.scaling.scale[3] * expected).pvalue > 1e-3


@pytest.mark.parametrize("convert", [sparse.dok_array, sparse.dok_matrix])
def test_a_sparse_matrix_that_is_also_a_mapping_is_read_as_a_matrix(unnamed, convert):
    X = NEW.to_numpy()[:5]
    pd.testing.assert_frame_equal(grasp.predict(unnamed, convert(X)), grasp.predict(unnamed, X))
