"""Summaries, plots and effects of gamma, ordinal, categorical and survival responses, against statsmodels."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from formula_data import frame
from known_draws import result, with_draws
from numpy.testing import assert_allclose
from scipy.special import softmax
from statsmodels.miscmodels.ordinal_model import OrderedModel

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._data.rows import Rows
from grasp_numpyro._formulas.imputed import SharedDesign
from grasp_numpyro._plots.calibration import kaplan_meier
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._results.imputations import pool

DRAWS = 400


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def data():
    rows, rng = frame(300), np.random.default_rng(5)
    eta = 0.8 * rows["x"] + (rows["g"] == "b")
    time, lost = rng.exponential(np.exp(-eta)), rng.exponential(2, 300)
    grade = np.digitize(eta + rng.logistic(size=300), [-0.5, 1])
    return rows.assign(
        cost=rng.gamma(3, np.exp(3 + eta) / 3),
        grade=grade,
        kind=np.array(["p", "q", "r"])[grade],
        time=np.minimum(time, lost),
        dead=time < lost,
    )


def at(slopes, location=None, **others):
    """Draws of g + x whose linear predictors all equal those of treatment coding, with the rest scattered."""
    rng, slopes = np.random.default_rng(0), np.asarray(slopes)
    loose = rng.normal(size=(DRAWS, *slopes.shape[:-1]))
    beta = np.insert(slopes, 0, 0, axis=-1) + np.multiply.outer(loose, [1, 1, 1, 0])
    draws = {"beta": beta + (rng.normal(size=(DRAWS, 1, 4)) if slopes.ndim == 2 else 0)}
    if location == "intercept":
        draws["intercept"] = others.pop("intercept") - loose
    elif location == "cutpoints":
        draws["cutpoints"] = others.pop("cutpoints") + loose[:, None]
    return draws | {name: np.full(DRAWS, value) for name, value in others.items()}


def fitted(formula, family, draws, rows=None, **options):
    made, model, _ = from_formula(formula, data() if rows is None else rows, family=family, **options)
    return with_draws(prepare(made, model), draws)


def categorical():
    oracle = smf.mnlogit("grade ~ g + x", data()).fit(disp=0)
    params = np.vstack([np.zeros(4), oracle.params.T])
    return fitted(
        "kind ~ g + x", "categorical", at(params[:, 1:], "intercept", intercept=params[:, 0])
    ), oracle


def ordinal():
    oracle = OrderedModel.from_formula("grade ~ g + x", data(), distr="logit").fit(method="bfgs", disp=0)
    cutpoints = oracle.model.transform_threshold_params(oracle.params)[1:-1]
    return fitted("grade ~ g + x", "ordinal", at(oracle.params[:3], "cutpoints", cutpoints=cutpoints)), oracle


def gamma():
    oracle = smf.glm("cost ~ g + x", data(), family=sm.families.Gamma(sm.families.links.Log())).fit()
    draws = at(oracle.params[1:], "intercept", intercept=oracle.params.iloc[0], dispersion=0.3)
    return fitted("cost ~ g + x", "gamma", draws), oracle


def cox():
    oracle = smf.phreg("time ~ g + x", data(), status=data()["dead"], strata=data()["h"], ties="efron").fit()
    return fitted("Surv(time, dead) ~ g + x + strata(h)", "cox", at(oracle.params)), oracle


def printed(found, start):
    line = next(line for line in repr(found).splitlines() if line.startswith(start))
    return float(line.split("  ", 1)[1].split()[0])


@pytest.mark.versions
@pytest.mark.parametrize("make", [categorical, ordinal, gamma, cox])
def test_every_report_works_and_shows_the_identified_effects(make):
    idata, oracle = make()
    params = np.asarray(oracle.params)
    expected = params[1:].T.ravel() if make in (categorical, gamma) else params[:3]
    found = grasp.summary(idata, exponentiate=True)
    assert_allclose(np.log(found.effects[["lower", "upper"]]), np.c_[expected, expected])
    assert found.groups.index.tolist() == ["x", "g"] and 0 < found.model.loc["r2", "mean"] < 1
    assert "<table" in found._repr_html_() and found.members["importance"].sum() == pytest.approx(1)
    assert_allclose(
        grasp.contrasts(idata, "g", reference="a")["mean"], expected.reshape(-1, 3)[:, :2].ravel()
    )
    shown = grasp.plot_coefficients(idata).collections[-1].get_offsets()[:, 0]
    assert_allclose(np.sort(shown), np.sort(expected))
    x, curve = grasp.plot_effect(idata, "x").lines[-1].get_data()
    assert_allclose(curve, expected[-1] * (x - data()["x"].mean()), atol=1e-9)
    assert len(grasp.plot_importance(idata).get_yticks()) == 2
    training, given = grasp.plot_predictions(idata), grasp.plot_predictions(idata, data())
    for one, other in zip(training.lines, given.lines, strict=True):
        assert_allclose(one.get_xydata(), other.get_xydata())


def test_the_printed_intercepts_and_cutpoints_go_with_the_effects():
    idata, oracle = categorical()
    assert printed(grasp.summary(idata), "intercept[r]") == pytest.approx(oracle.params.iloc[0, 1], abs=1e-3)
    idata, oracle = ordinal()
    assert printed(grasp.summary(idata), "cutpoints[0|1]") == pytest.approx(oracle.params.iloc[3], abs=1e-3)
    assert f"with {data()['dead'].sum()} events, in 2 strata" in repr(grasp.summary(cox()[0]))


def test_marginal_effects_of_classes_are_those_of_statsmodels():
    idata, oracle = categorical()
    expected = oracle.get_margeff().margeff
    table = grasp.marginal_effects(idata, "x")
    assert table["category"].tolist() == list("pqr")
    assert_allclose(table["mean"], expected[2], rtol=1e-5)
    X, params = oracle.model.exog[:, 1:], np.vstack([np.zeros(4), oracle.params.T])
    draws = {"beta": np.tile(params[:, 1:], (4, 1, 1)), "intercept": np.tile(params[:, 0], (4, 1))}
    table = grasp.marginal_effects(result(X, data()["kind"], draws, family="categorical"))
    first, *others = (oracle.predict(data().assign(g=level)).mean() for level in "abc")
    assert_allclose(table["mean"], np.ravel([*(each - first for each in others), expected[2]]), rtol=1e-5)


def test_marginal_effects_of_gamma_and_grades_are_those_of_statsmodels():
    idata, oracle = gamma()
    assert_allclose(grasp.marginal_effects(idata, "x")["mean"], oracle.get_margeff().margeff[2], rtol=1e-5)
    idata, oracle = ordinal()
    change = oracle.predict(data().assign(g="b")) - oracle.predict(data().assign(g="a"))
    table = grasp.marginal_effects(idata, "g", by=data()["h"]).query("contrast == 'b - a'")
    assert_allclose(table["mean"], change.groupby(data()["h"]).mean().to_numpy().ravel())


def test_marginal_effects_on_survival_are_differences_of_its_curves():
    idata, oracle = cox()
    rows, times = data(), [0.2, 1.0]

    def survival(level):
        eta = oracle.params @ [np.full(300, level == "b"), np.zeros(300), rows["x"]]
        hazards = np.array([oracle.baseline_cumulative_hazard_function[h](times) for h in "uv"])
        return np.exp(-np.exp(eta)[:, None] * hazards[(rows["h"] == "v").astype(int)]).mean(axis=0)

    table = grasp.marginal_effects(idata, "g", times=times)
    assert table["time"].tolist() == times * 2
    assert_allclose(table["mean"][:2], survival("b") - survival("a"), atol=0.005)
    assert_allclose(grasp.marginal_effects(idata, "g", times=times, data=rows)["mean"], table["mean"])
    assert grasp.marginal_effects(idata, "x")["time"].item() == rows["time"][rows["dead"]].median()
    with pytest.raises(ValueError, match="times is only"):
        grasp.marginal_effects(gamma()[0], times=times)


def test_importance_and_r2_of_classes():
    idata, oracle = categorical()
    found, chance = grasp.summary(idata), oracle.predict()
    explained, residual = chance.var(axis=0).sum(), (oracle.model.wendog - chance).var(axis=0).sum()
    assert found.model.loc["r2", "mean"] == pytest.approx(explained / (explained + residual))
    slopes = np.r_[0, oracle.params.loc["x"]]
    assert found.groups.loc["x", "effect_sd"] == pytest.approx(slopes.std() * data()["x"].std(ddof=0))


def test_the_response_scale_has_each_probability_or_the_hazard_ratio():
    idata, oracle = categorical()
    ax, row = grasp.plot_effect(idata, "x", scale="response"), oracle.model.exog.mean(axis=0)
    row[3] = ax.lines[0].get_xdata()[0]
    assert_allclose([line.get_ydata()[0] for line in ax.lines], softmax(np.r_[0, row @ oracle.params]))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list("pqr")
    chances = grasp.plot_effect(ordinal()[0], "g", scale="response").collections[-1].get_offsets()[:, 0]
    assert_allclose(chances.reshape(3, 3).sum(axis=0), 1)
    idata, oracle = cox()
    x, curve = grasp.plot_effect(idata, "x", scale="response").lines[-1].get_data()
    assert_allclose(curve, np.exp(oracle.params[2] * (x - data()["x"].mean())))


def test_each_class_is_calibrated_in_tenths():
    idata, oracle = categorical()
    chance = pd.Series(oracle.predict()[:, 2])
    expected = (
        pd.DataFrame({"x": chance, "y": data()["kind"] == "r"}).groupby(pd.qcut(chance, 10, False)).mean()
    )
    assert_allclose(grasp.plot_predictions(idata).lines[2].get_xydata(), expected)
    with pytest.raises(ValueError, match="'z'"):
        grasp.plot_predictions(idata, data().assign(kind="z"))


def test_kaplan_meier_is_that_of_statsmodels():
    rows = data().assign(time=lambda rows: rows["time"].round(1) + 0.1)
    entry = rows["time"] * (rows["z"] > 2) * 0.437
    oracle = sm.SurvfuncRight(rows["time"], rows["dead"], entry=entry)
    outcomes = Rows(None, rows["time"].to_numpy(), event=rows["dead"].to_numpy(), entry=entry.to_numpy())
    times, estimate, lower, _ = (part[1:-1] for part in kaplan_meier(outcomes, 2.0, 0.95))
    chance, error = oracle.surv_prob[: len(times)], oracle.surv_prob_se[: len(times)]
    assert_allclose(estimate, chance)
    assert_allclose(lower, chance ** np.exp(1.959964 * error / (chance * -np.log(chance))), rtol=1e-5)


def test_risk_groups_are_ordered_and_follow_their_predictions():
    lines = grasp.plot_predictions(cox()[0]).lines[:6]
    observed, predicted = np.array([np.interp(0.5, *line.get_data()) for line in lines]).reshape(3, 2).T
    assert (np.diff(predicted) < -0.1).all()
    assert_allclose(observed, predicted, atol=0.1)


def test_survival_after_imputation_uses_each_frames_own_baseline():
    frames = [data(), data().assign(x=lambda rows: rows["x"] + 3)]
    learn, draws = SharedDesign(frames), at([1.0, 0.0, 0.8])
    parts = [fitted("Surv(time, dead) ~ g + x", "cox", draws, each, learn=learn) for each in frames]
    pooled, first = (grasp.predict(each, kind="survival", times=[0.5]) for each in (pool(parts), parts[0]))
    assert_allclose(pooled, first, atol=0.005)
    assert len(grasp.marginal_effects(pool(parts))) == 3
    assert grasp.plot_predictions(pool(parts)).get_title() == "300 training rows"
