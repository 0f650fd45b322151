"""Cross-validating the search of `select`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from formula_data import FORMULA, QUICK, frame, matrix_of
from house_data import flat
from scipy import stats
from scipy.special import logsumexp

import grasp_numpyro as grasp

FOLDS = np.arange(60) % 3
DATA = frame()
# h matters only in the rows of one fold, so a search that has not seen them does not find it.
DATA["y"] += 3 * (DATA.h == "u") * (FOLDS == 0)


@pytest.fixture(scope="module")
def idata():
    return grasp.fit_formula(FORMULA, DATA, **QUICK)


@pytest.fixture(scope="module")
def found(idata):
    return grasp.select(idata, folds=FOLDS, progress_bar=False)


def held_out_density(result, rows):
    mean = grasp.predict_draws(result, rows).to_numpy().reshape(-1, len(rows))
    return logsumexp(stats.norm.logpdf(rows.y, mean, flat(result, "sigma")[:, None]), axis=0, b=1 / len(mean))


def test_each_fold_repeats_the_fit_and_the_search_without_its_rows(idata, found):
    densities, chosen = {name: np.empty(60) for name in ("full fit", "selected", 0, 1, 2, 3)}, []
    for out in (fold == FOLDS for fold in range(3)):
        fit = grasp.fit_formula(FORMULA, DATA[~out], **QUICK)
        own = grasp.select(fit)
        chosen += own.selected
        results = {"full fit": fit, "selected": own.idata} | {
            k: grasp.select(fit, size=k).idata for k in range(4)
        }
        for name, result in results.items():
            densities[name][out] = held_out_density(result, DATA[out])
    table = pd.concat([found.validation, found.path])
    for name, density in densities.items():
        gaps = densities["full fit"] - density
        expected = [density.sum(), gaps.sum(), np.sqrt(60) * gaps.std()]
        assert table.loc[name, ["elpd", "elpd_diff", "dse"]].tolist() == pytest.approx(expected, abs=1e-6)
    assert found.frequency.to_dict() == pytest.approx({name: chosen.count(name) / 3 for name in "ghx"})
    assert 0 < found.frequency["h"] < 1
    assert found.validation.loc["selected", "size"] == pytest.approx(len(chosen) / 3)
    assert found.selected == grasp.select(idata).selected


def test_it_works_after_load_and_on_an_executor_and_is_saved(idata, found, tmp_path):
    grasp.save(idata, tmp_path / "fit.nc")
    with ThreadPoolExecutor(2) as executor:
        other = grasp.select(grasp.load(tmp_path / "fit.nc"), folds=pd.Series(FOLDS)[::-1], executor=executor)
    grasp.save(other, tmp_path / "selection.nc")
    loaded = grasp.load(tmp_path / "selection.nc")
    pd.testing.assert_frame_equal(loaded.path, found.path)
    pd.testing.assert_frame_equal(loaded.validation, found.validation)
    pd.testing.assert_series_equal(loaded.frequency, found.frequency)
    assert "share of folds" in repr(loaded) and "share of folds" in loaded._repr_html_()
    assert loaded.plot().get_xlabel().startswith("Held-out elpd")


def test_the_folds_keep_what_is_kept_and_draw_new_levels_as_kfold_does(idata):
    found = grasp.select(idata, keep="h", size=2, folds="g", progress_bar=False)
    assert found.frequency["h"] == 1 and found.validation.loc["selected", "size"] == 2
    expected = grasp.kfold(FORMULA, DATA, folds="g", **QUICK)["elpd"].item()
    assert [found.validation.loc["full fit", "elpd"], found.path.loc[3, "elpd"]] == pytest.approx(
        [expected] * 2
    )


@pytest.mark.slow
@pytest.mark.ci
def test_labels_follow_the_rows_that_the_fit_kept():
    data, labels = DATA.assign(x=DATA.x.mask(DATA.index < 3)), pd.Series(FOLDS)
    with pytest.warns(grasp.DataWarning, match="Dropped 3"):
        idata = grasp.fit_formula(FORMULA, data, missing="drop", **QUICK)
    found = [grasp.select(idata, folds=each, progress_bar=False).path for each in (labels[::-1], FOLDS[3:])]
    pd.testing.assert_frame_equal(*found)
    with pytest.raises(ValueError, match=r"folds=frame\['k'\]"):
        grasp.select(idata, folds="k")


@pytest.mark.slow
@pytest.mark.ci
def test_imputed_frames_are_each_scored_under_their_own_chains():
    frames = [DATA.assign(x=DATA.x + (DATA.index % 7 == 0) * shift) for shift in (-1, 1)]
    alone = [grasp.kfold(FORMULA, each, folds=FOLDS, **QUICK)["elpd"].item() for each in frames]
    assert grasp.kfold(FORMULA, frames, folds=FOLDS, **QUICK)["elpd"].item() == pytest.approx(np.mean(alone))
    found = grasp.select(
        grasp.fit_formula(FORMULA, frames, **QUICK), folds=FOLDS, max_draws=1600, progress_bar=False
    )
    assert found.validation.loc["full fit", "elpd"] == pytest.approx(np.mean(alone))
    assert found.frequency["x"] == 1


def test_a_fit_without_its_rows_cannot_be_cross_validated():
    idata = grasp.fit(
        grasp.Moments.from_rows(matrix_of(FORMULA, DATA), DATA.y), groups=list("ggghhx"), **QUICK
    )
    with pytest.raises(ValueError, match="folds needs the training rows"):
        grasp.select(idata, folds=3)


@pytest.mark.slow
@pytest.mark.ci
def test_the_folds_fit_a_smooth_and_a_treatment_as_kfold_does():
    formula, options = "y ~ h + s(x, k=5) + g", {"treatment": "h", **QUICK}
    found = grasp.select(grasp.fit_formula(formula, DATA, **options), folds=FOLDS, progress_bar=False)
    expected = grasp.kfold(formula, DATA, folds=FOLDS, **options)["elpd"].item()
    assert found.validation.loc["full fit", "elpd"] == pytest.approx(expected)
    assert found.frequency["s(x, k=5)"] == 1
