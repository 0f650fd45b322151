"""The groups that ArviZ's checks need, made after the fit, and the rows that they stand for."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from known_draws import around, correlated, formula_result, result
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import grasp_numpyro as grasp
from grasp_numpyro._results.container import group, has_group

X, NOISE = correlated()
BETA = np.linspace(-0.2, 0.2, 6)
Y = 1 + X @ BETA + NOISE / 2
FRAME = pd.DataFrame({"x": np.where(np.arange(80) % 10, X[:, 0], np.nan), "y": Y}, np.arange(80)[::-1] * 3)


def test_the_log_likelihood_is_added_after_loading(tmp_path):
    draws, weights = around(BETA), np.arange(80) % 3
    grasp.save(result(X, Y, draws, weights=weights), tmp_path / "fit.nc")
    loaded = grasp.load(tmp_path / "fit.nc")
    found = group(grasp.with_log_likelihood(loaded), "log_likelihood")["y"]
    expected = stats.norm.logpdf(Y, 1 + draws["beta"] @ X.T, 0.5)
    assert_allclose(found.values.reshape(200, -1), expected.repeat(weights, axis=1))
    assert_array_equal(found["obs"], np.arange(80).repeat(weights))
    assert not has_group(loaded, "log_likelihood")


@pytest.mark.versions
def test_loo_in_blocks_is_that_of_arviz(monkeypatch):
    idata = result(X, Y, around(BETA, sd=0.005, count=1000), weights=np.arange(80) % 3)
    expected = az.loo(grasp.with_log_likelihood(idata), pointwise=True)
    monkeypatch.setattr("grasp_numpyro._base.blocks._BLOCK_ENTRIES", 13_000)
    found = grasp.loo(idata)
    names = ("elpd_loo", "p_loo", "loo_i") if isinstance(found, pd.Series) else ("elpd", "p", "elpd_i")
    for name in (*names, "se", "pareto_k", "n_data_points", "n_samples"):
        assert_allclose(found[name], expected[name], rtol=1e-8, err_msg=name)
    assert type(found) is type(expected) and str(found) == str(expected)
    worse = grasp.loo(result(X, Y, around(-BETA, sd=0.001, count=1000), weights=np.arange(80) % 3))
    assert list(az.compare({"worse": worse, "right": found}).index) == ["right", "worse"]


def test_loo_warns_once_of_unreliable_rows():
    with pytest.warns(UserWarning, match="Pareto k of") as caught:
        assert grasp.loo(result(X, Y, around(BETA, sd=1))).warning
    assert len(caught) == 1


@pytest.mark.versions
def test_replicated_counts_follow_the_posterior_and_can_be_plotted():
    draws, offset = around(BETA, count=400, sigma=None), np.linspace(-1, 1, 80)
    idata = result(X, np.arange(80) % 5, draws, family="poisson", offset=offset)
    checked = grasp.with_posterior_predictive(idata)
    found, rate = group(checked, "posterior_predictive")["y"], np.exp(1 + offset + draws["beta"] @ X.T)
    residual = (found.values.reshape(400, -1) - rate) / np.sqrt(rate)
    assert found.dtype == group(checked, "observed_data")["y"].dtype == np.int64
    assert abs(residual.mean()) < 4 / np.sqrt(residual.size)
    assert abs(residual.var() - 1) < 4 * (residual**2).std() / np.sqrt(residual.size)
    az.plot_ppc(checked, num_pp_samples=3) if hasattr(az, "plot_ppc") else az.plot_ppc_rootogram(checked)
    pd.testing.assert_frame_equal(grasp.predict(checked), grasp.predict(idata, X, offset=offset))


@pytest.mark.parametrize(
    "index", [FRAME.index, FRAME.index.map("row {}".format), pd.date_range("2020", periods=80)]
)
def test_rows_keep_their_labels_when_some_are_dropped(index, tmp_path):
    frame = FRAME.set_axis(index)
    with pytest.warns(grasp.DataWarning, match="Dropped 8"):
        grasp.save(formula_result("y ~ x", frame, missing="drop")[0], tmp_path / "fit.nc")
    idata, complete = grasp.with_log_likelihood(grasp.load(tmp_path / "fit.nc")), frame.dropna()
    for name in ("observed_data", "log_likelihood"):
        assert list(group(idata, name).indexes["obs"]) == list(complete.index)
    found = grasp.predict(idata)
    assert list(found.index) == list(complete.index)
    assert_allclose(found, grasp.predict(idata, complete))


@pytest.mark.parametrize("index", [np.arange(80) // 2, pd.MultiIndex.from_product([range(8), range(10)])])
def test_rows_without_plain_labels_keep_their_positions(index):
    with pytest.warns(grasp.DataWarning, match="Dropped 8"):
        idata, _ = formula_result("y ~ x", FRAME.set_axis(index), missing="drop")
    assert_array_equal(group(idata, "observed_data")["obs"], np.flatnonzero(FRAME["x"].notna()))


def test_otherwise_obs_counts_the_rows_and_predictions_have_their_index():
    idata = result(pd.DataFrame(X, FRAME.index), FRAME["y"], around(BETA))
    assert_array_equal(group(idata, "observed_data")["obs"], np.arange(80))
    assert list(grasp.predict(idata).index) == list(FRAME.index)


@pytest.mark.parametrize(
    "function",
    [
        grasp.loo,
        grasp.with_log_likelihood,
        grasp.with_posterior_predictive,
        grasp.predict,
        grasp.marginal_effects,
    ],
)
def test_a_fit_without_rows_says_so(function):
    with pytest.raises(ValueError, match="needs the training rows"):
        function(result(grasp.Moments.from_rows(X, Y), None, around(BETA)))


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::grasp_numpyro.ConvergenceWarning")
def test_a_resumed_run_keeps_its_labels_and_the_names_of_its_statistics():
    options = {"num_warmup": 20, "num_samples": 10, "num_chains": 1, "progress_bar": False}
    with pytest.warns(grasp.DataWarning, match="Dropped 8"):
        idata = grasp.fit_formula(
            "y ~ x", FRAME, missing="drop", prior=grasp.Ridge(), sampler="nuts", **options
        )
    idata = grasp.resume(idata, progress_bar=False)
    found = group(idata, "sample_stats")
    assert_array_equal(found["n_steps"], found["num_steps"])
    assert_array_equal(found["acceptance_rate"], found["accept_prob"])
    assert_array_equal(group(idata, "log_likelihood")["obs"], FRAME.dropna().index)
