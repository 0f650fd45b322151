"""Every file that a release saved goes through every reader. The files are in `released/`."""

import json
from contextlib import nullcontext
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import cases

import grasp_numpyro as grasp
from grasp_numpyro._results.container import as_result, group, has_group, read_record

RELEASED = Path(__file__).parents[1] / "released"
FILES = sorted(RELEASED.rglob("*.nc"))
FITS = [file for file in FILES if file.stem != "composed"]
CURVES = {"bases": "x", "smooths": "z", "slopes": "x", "cox": "x", "format1_arviz0": "age"}

# Twenty draws are too few for PSIS, and contrasts say when they average over an interaction.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning:arviz")


def file_id(file):
    return file.relative_to(RELEASED).with_suffix("").as_posix()


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def refused_unless(is_possible, reason):
    """What a file lacks the data for must be an error that says so."""
    return nullcontext() if is_possible else pytest.raises(ValueError, match=reason)


def assert_finite(table):
    assert len(table) and np.isfinite(table.filter(["importance", "lower", "upper"]).to_numpy(float)).all()


def assert_predicts_as_its_release_did(file, idata):
    if has_group(idata, "example"):
        expected = group(idata, "example").to_dataframe()
        found = grasp.predict(idata, expected)
    else:
        expected = json.loads(file.with_suffix(".json").read_text("utf-8"))["predictions"]
        found = cases.predict(file.stem, idata)
    for column in found:
        assert_allclose(found[column], expected[str(column)], rtol=1e-9, atol=1e-12)


def read_terms(idata):
    """The readers that also take a composed model's term. Returns the summary."""
    found = grasp.summary(idata)
    assert str(found.groups.index[0]) in repr(found) and "<table" in found._repr_html_()
    for table in (found.groups, found.effects, found.members):
        assert_finite(table)
    grasp.plot_importance(idata)
    grasp.plot_coefficients(idata)
    for name in found.groups.index:
        assert all(ax.has_data() for ax in np.ravel(grasp.plot_effect(idata, name)))
    selection = grasp.select(idata, progress_bar=False)
    assert "Selected" in repr(selection) and selection.plot().has_data()
    return found


@pytest.mark.parametrize("file", FITS, ids=file_id)
def test_a_fit_goes_through_every_reader(file, tmp_path):
    loaded = grasp.load(file)
    idata, name = as_result(loaded), file.stem
    record, beta = read_record(idata), group(idata, "posterior")["beta"]
    assert_predicts_as_its_release_did(file, idata)
    found = read_terms(idata)
    assert_allclose(found.coefficients["lower"], beta.quantile(0.025, ("chain", "draw")).to_numpy().ravel())
    if record.formula:
        assert record.formula["text"].partition(" ~")[0] in repr(found).splitlines()[0] or name == "cox"

    is_example = has_group(idata, "example")
    rows = group(idata, "example").to_dataframe() if is_example else cases.new_rows(name)
    draws = grasp.predict_draws(idata, rows).mean(("chain", "draw"))
    assert_allclose(np.ravel(draws), grasp.predict(idata, rows)["mean"])
    times = {"times": [0.55]} if name == "cox" else {}
    assert_finite(grasp.marginal_effects(idata, data=rows, **times))
    for factor in {"g", "C(k)", "site"} & set(found.groups.index):
        assert_finite(grasp.contrasts(idata, factor))
    with refused_unless(name != "selection", "did not keep"):
        assert np.isfinite(np.asarray(grasp.posterior_correlation(idata))).all()

    has_rows, has_variables = name != "moments", "variable_value" in group(idata, "constant_data")
    with refused_unless(has_rows and (has_variables or not record.formula), "data"):
        assert_finite(grasp.marginal_effects(idata, **times))
    with refused_unless(has_rows, "summary"):
        assert grasp.plot_predictions(idata).has_data()
    with refused_unless(has_rows, "summary"):
        pointwise = group(grasp.with_log_likelihood(idata), "log_likelihood")["y"]
        assert np.isfinite(pointwise).all() and np.isfinite(grasp.loo(idata).se)
    with refused_unless(has_rows, "summary"):
        assert group(grasp.with_posterior_predictive(idata), "posterior_predictive")["y"].notnull().all()
    if name in CURVES:
        assert grasp.plot_effect(idata, CURVES[name], scale="response").has_data()
        with refused_unless(has_variables, "variables"):
            assert grasp.plot_effect(idata, CURVES[name], residuals=True).has_data()

    grasp.save(loaded, tmp_path / "again.nc")
    again = grasp.load(tmp_path / "again.nc")
    assert type(again) is type(loaded) and read_record(again) == record
    assert_predicts_as_its_release_did(file, again)


@pytest.mark.parametrize("file", [file for file in FILES if file not in FITS], ids=file_id)
def test_a_composed_result_goes_through_its_readers(file, tmp_path):
    grasp.save(grasp.load(file), tmp_path / "again.nc")
    expected = json.loads(file.with_suffix(".json").read_text("utf-8"))["importance"]
    assert read_terms(grasp.load(file)).groups["importance"].to_dict() == pytest.approx(expected)
    found = grasp.summary(grasp.load(tmp_path / "again.nc"))
    assert found.groups["importance"].to_dict() == pytest.approx(expected)


@pytest.mark.versions
@pytest.mark.parametrize("release", sorted(file.parent.name for file in FILES if file.stem == "bases"))
def test_a_file_that_arviz_opens_is_upgraded_too(release):
    file = RELEASED / release / "bases.nc"
    opened = az.from_netcdf(str(file))
    assert repr(grasp.summary(opened)) == repr(grasp.summary(grasp.load(file)))
    assert_predicts_as_its_release_did(file, opened)
