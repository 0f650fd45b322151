"""From a frame to predictions, through the sampler."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formula_data import FORMULA, QUICK, frame

import grasp_numpyro as grasp

pytestmark = pytest.mark.filterwarnings("ignore::grasp_numpyro._base.warnings.ConvergenceWarning")


@pytest.fixture(scope="module")
def idata():
    return grasp.fit_formula(FORMULA, frame(), **QUICK)


def beta(idata):
    return idata.posterior["beta"].to_numpy()


def test_a_formula_fit_is_the_fit_of_its_columns_and_groups(idata):
    data = frame()
    X = pd.get_dummies(data[["g", "h"]]).assign(x=data.x).to_numpy(float)
    np.testing.assert_array_equal(beta(idata), beta(grasp.fit(X, data.y, groups=list("ggghhx"), **QUICK)))
    assert idata.posterior["coef"].values.tolist() == ["g[a]", "g[b]", "g[c]", "h[u]", "h[v]", "x"]
    assert idata.posterior["group"].values.tolist() == ["g", "h", "x"]


@pytest.mark.versions
def test_polars_gives_the_same_draws_and_predictions(idata):
    data = pl.from_pandas(frame())
    np.testing.assert_array_equal(beta(grasp.fit_formula(FORMULA, data, **QUICK)), beta(idata))
    pd.testing.assert_frame_equal(grasp.predict(idata, data), grasp.predict(idata, frame()))


def test_predictions_are_near_the_truth_and_keep_the_index(idata):
    new = frame(20, seed=1).set_axis(list("abcdefghijklmnopqrst"))
    predicted = grasp.predict(idata, new.drop(columns="y"))
    assert predicted.index.equals(new.index)
    assert (abs(predicted["mean"] - (1 + 2 * (new.g == "b") - 1.5 * new.x)) < 4 * predicted["sd"]).all()
    assert predicted["sd"].max() < 0.2
    pd.testing.assert_frame_equal(grasp.predict(idata, new.iloc[[4]]), predicted.iloc[[4]])


@pytest.mark.versions
def test_an_unseen_level_is_refused_or_widens_the_interval(idata):
    new = pd.DataFrame({"g": ["a", "new"], "h": "u", "x": 0.0})
    with pytest.raises(ValueError, match="'new'"):
        grasp.predict(idata, new)
    predicted = grasp.predict(idata, new, new_levels="prior")
    known, unseen = predicted["upper"] - predicted["lower"]
    assert unseen > 5 * known


def test_rows_are_dropped_on_request_and_weights_follow_them():
    data = frame().set_axis(range(100, 160))
    expected = grasp.fit_formula(FORMULA, data.drop([103, 110]), weights="k", **QUICK)
    data.loc[[103, 110], "x"] = np.nan
    for weights in ("k", data.k.to_numpy(), data.k[::-1]):
        with pytest.warns(grasp.DataWarning, match="Dropped 2 of 60 rows"):
            dropped = grasp.fit_formula(FORMULA, data, weights=weights, missing="drop", **QUICK)
        np.testing.assert_array_equal(beta(dropped), beta(expected))


@pytest.mark.parametrize(("extra", "offset"), [("", "log(z)"), (" + offset(log(z))", None)])
def test_an_offset_is_read_from_the_new_frame(idata, extra, offset):
    data = frame()
    shifted = grasp.fit_formula(
        FORMULA + extra, data.assign(y=data.y + np.log(data.z)), offset=offset, **QUICK
    )
    once, twice = (grasp.predict(shifted, data.assign(z=z))["mean"] for z in (1.0, 2.0))
    np.testing.assert_allclose(twice - once, np.log(2))
    np.testing.assert_allclose(once, grasp.predict(idata, data)["mean"], atol=0.03)


def test_labels_work_as_a_binary_response():
    data = frame(200)
    data["outcome"] = np.where(data.y + np.random.default_rng(1).logistic(size=200) > 1.5, "yes", "no")
    idata = grasp.fit_formula("outcome ~ g + h + x", data, family="bernoulli", **QUICK)
    low, high = grasp.predict(idata, {"g": ["a", "b"], "h": "u", "x": [1.0, -1.0]})["mean"]
    assert low < 0.25 < 0.85 < high


@pytest.mark.slow
def test_trials_are_read_from_the_frames():
    data = frame().assign(tries=lambda d: 10 * d.k)
    data["hits"] = np.random.default_rng(1).binomial(data.tries, 1 / (1 + np.exp(data.x)))
    idata = grasp.fit_formula("hits ~ g + h + x", data, family="binomial", trials="tries", **QUICK)
    predicted = grasp.predict(idata, {"g": "a", "h": "u", "x": 0.0, "tries": 100}, kind="response")
    assert predicted["mean"].item() == pytest.approx(50, abs=10)


def test_an_unpenalized_factor_has_the_contrasts_of_least_squares():
    data = frame()
    idata = grasp.fit_formula(FORMULA + " + z", data, unpenalized="g", groups={"rest": ["h", "z"]}, **QUICK)
    assert idata.posterior["coef"].values.tolist()[:2] == ["g[b]", "g[c]"]
    assert idata.posterior["group"].values.tolist() == ["rest", "x"]
    X = np.c_[data.g == "b", data.g == "c", data.x, np.ones(60)]
    np.testing.assert_allclose(beta(idata).mean((0, 1))[:2], np.linalg.lstsq(X, data.y)[0][:2], atol=0.05)


@pytest.mark.slow
@pytest.mark.ci
def test_saved_fits_predict_the_same_in_a_new_process(tmp_path):
    def cube(x):
        return x**3

    data = frame().rename(columns={"x": "größe, %/m", "h": "h h"})
    data.to_pickle(tmp_path / "rows.pickle")
    plain = grasp.fit_formula("y ~ bs(`größe, %/m`, df=3) + `h h` + I(z - z.mean())", data, **QUICK)
    custom = grasp.fit_formula("y ~ g + `h h` + cube(z)", data, **QUICK)
    grasp.save(plain, tmp_path / "plain.nc")
    with pytest.warns(UserWarning, match=r"cube\(z\)"):
        grasp.save(custom, tmp_path / "custom.nc")
    with pytest.raises(ValueError, match="trusted=True"):
        grasp.predict(grasp.load(tmp_path / "custom.nc"), data)
    script = """
import numpy as np, pandas as pd, grasp_numpyro as grasp
def cube(x): return x**3
rows = pd.read_pickle("rows.pickle")[:5]
np.save("plain.npy", grasp.predict(grasp.load("plain.nc"), rows))
np.save("custom.npy", grasp.predict(grasp.load("custom.nc"), rows, trusted=True))
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for name, idata in {"plain": plain, "custom": custom}.items():
        np.testing.assert_allclose(
            np.load(tmp_path / f"{name}.npy"), grasp.predict(idata, data)[:5], rtol=1e-12
        )
