"""Summaries and plots show what the data identify, whatever the prior does with the rest."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from formula_data import frame
from formulaic import model_matrix
from house_data import flat
from known_draws import around, correlated, formula_result, result
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.special import expit
from sklearn.preprocessing import SplineTransformer

import grasp_numpyro as grasp
from grasp_numpyro._effects.effects import effect_of
from grasp_numpyro._fitted.fitted import read_fitted
from grasp_numpyro._results.container import group, with_posterior


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def predictor(idata, X):
    return X @ flat(idata, "beta").T + flat(idata, "intercept")


def scrambled(idata, X):
    """The same linear predictor in every draw, from coefficients that are far more scattered."""
    null = linalg.null_space(np.column_stack([np.ones(len(X)), X]))
    posterior = group(idata, "posterior")
    moves = 10 * np.random.default_rng(1).normal(size=(2, 100, null.shape[1])) @ null.T
    moved = {"intercept": posterior["intercept"] + moves[..., 0], "beta": posterior["beta"] + moves[..., 1:]}
    return with_posterior(idata, posterior.assign(moved))


def data(empty_cell=False):
    rows = frame(200).assign(k=lambda rows: rows["k"].astype(str).radd("k"))
    return rows[(rows["g"] != "a") | (rows["h"] != "u")] if empty_cell else rows


@pytest.mark.parametrize("terms", ["g + x", "g * h", "g * x + h", "g + g:h", "g * h * k", "g * h * x"])
@pytest.mark.parametrize("unpenalized", [(), "g"])
def test_effects_are_the_coefficients_of_treatment_coding(terms, unpenalized):
    idata, X = formula_result(f"y ~ {terms}", data(), unpenalized=unpenalized)
    Z = model_matrix(terms, data()).rename(columns=lambda name: name.replace("[T.", "["))
    expected = pd.DataFrame(np.linalg.lstsq(Z, predictor(idata, X))[0], Z.columns)
    found = grasp.summary(idata)
    assert set(found.effects.index) == set(Z.columns[1:])
    for statistic in ("mean", "median"):
        assert_allclose(found.effects[statistic], expected.agg(statistic, axis=1)[found.effects.index])
    assert_allclose(found.effects["upper"], expected.quantile(0.975, axis=1)[found.effects.index])
    printed = next(line for line in repr(found).splitlines() if line.startswith("intercept")).split()[1]
    assert float(printed) == pytest.approx(expected.iloc[0].mean(), abs=0.006)
    assert len(found.coefficients) == X.shape[1]


@pytest.mark.parametrize("empty_cell", [False, True])
@pytest.mark.parametrize("terms", ["g * h", "g:h + g:k", "g * h * k", "g * x", "g * cr(z, df=4)"])
def test_nothing_shown_depends_on_what_the_data_leave_open(terms, empty_cell):
    idata, X = formula_result(f"y ~ {terms}", data(empty_cell))
    other = scrambled(idata, X)
    effects, others = (grasp.summary(each).effects[["mean", "sd"]] for each in (idata, other))
    assert len(effects) == np.linalg.matrix_rank(np.column_stack([np.ones(len(X)), X])) - 1
    assert_allclose(effects, others, atol=1e-8)
    for name in grasp.summary(idata).groups.index:
        one, two = (effect_of(each, read_fitted(each), name).draws for each in (idata, other))
        assert_allclose(one, two, atol=1e-6)


def test_a_main_effect_averages_its_interaction():
    balanced = pd.DataFrame({"g": list("aabbcc") * 3, "h": list("uv") * 9, "y": np.arange(18.0) ** 2})
    idata, X = formula_result("y ~ g * h", balanced)
    means = pd.DataFrame(predictor(idata, X)).groupby(balanced["g"]).mean().T
    with pytest.warns(UserWarning, match="averages"):
        table = grasp.contrasts(idata, "g", reference="a")
    assert_allclose(table["mean"], (means[["b", "c"]].sub(means["a"], axis=0)).mean())
    cells = predictor(idata, X)[:6].mean(axis=1)
    assert_allclose(grasp.contrasts(idata, "g:h", reference="a:u")["mean"], cells[1:] - cells[0])


def test_a_factor_is_adjusted_for_a_number_that_has_only_an_interaction():
    rows = data().assign(x=lambda rows: rows["x"] + 5 * (rows["h"] == "v"))
    idata, _ = formula_result("y ~ h + h:x", rows)
    posterior = group(idata, "posterior")
    parallel = with_posterior(idata, posterior.assign(beta=0 * posterior["beta"] + [0, 1, 2, 2]))
    with pytest.warns(UserWarning, match="h:x"):
        assert_allclose(grasp.contrasts(parallel, "h")["mean"], 1)


def test_references_are_named():
    rows = data().assign(town=lambda rows: rows["g"] + rows["k"])
    effects = grasp.summary(formula_result("y ~ g * h + x + g:town", rows)[0]).effects
    versus = effects["versus"][["g[c]", "g[b]:h[v]", "x", "g[c]:town[ck2]"]]
    assert versus.tolist() == ["a", "a:u", "", "ck1"]
    ax = grasp.plot_coefficients(formula_result("y ~ g + x", rows)[0])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["g[b] vs a", "g[c] vs a", "x"]


def test_without_an_intercept_the_first_factor_keeps_every_level():
    effects = grasp.summary(formula_result("y ~ 0 + g + h", data())[0]).effects
    assert effects.index.tolist() == ["g[a]", "g[b]", "g[c]", "h[v]"]


def test_dummies_made_by_hand_are_recoded_and_other_collinearity_is_named():
    rows = data()
    X = pd.get_dummies(rows["g"]).assign(x=rows["x"], z=rows["z"])
    found = grasp.summary(result(X, rows["y"], around([5.0, 7, 4, 1, 2]), groups=list("gggxx")))
    assert found.effects["mean"].to_dict() == pytest.approx({"b": 2, "c": -1, "x": 1, "z": 2})
    assert "collinear" not in repr(found)
    idata, _ = formula_result("y ~ x + z + w + g", rows.assign(w=1e6 * rows["x"]))
    assert "'x', 'w' are collinear" in repr(grasp.summary(idata))


def hand_made(columns, beta):
    """A result with these columns as one group beside a number, and its matrix."""
    X = pd.DataFrame(columns).add_prefix("part_").assign(z=data()["z"])
    groups = [*["whole"] * columns.shape[1], "z"]
    return result(X, data()["y"], around([*beta, 1.0]), groups=groups), X.to_numpy(float)


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize(("beta", "p_negligible"), [([3.0, 1, 0, 1, 3], 0), ([7.0] * 5, 1)])
def test_a_basis_made_by_hand_is_a_curve_and_has_no_levels(beta, p_negligible, dtype):
    idata, _ = hand_made(SplineTransformer(n_knots=3).fit_transform(data()[["x"]]).astype(dtype), beta)
    found = grasp.summary(idata)
    assert not found.effects["versus"].any()
    assert not any(word in repr(found) for word in ("part_", "versus", "collinear", "p_curved"))
    with pytest.raises(ValueError, match="no levels"):
        grasp.contrasts(idata, "whole")
    assert found.smooths["p_negligible"].to_dict() == {"whole": p_negligible}
    assert [label.get_text() for label in grasp.plot_coefficients(idata).get_yticklabels()] == ["z"]


def test_the_parts_of_a_mixture_are_measured_from_the_average_row():
    shares, beta = np.random.default_rng(0).dirichlet([1, 2, 3], 200), np.array([5.0, 7, 4])
    idata, X = hand_made(shares, beta)
    for found in map(grasp.summary, (idata, scrambled(idata, X))):
        assert_allclose(found.effects["mean"][:3], beta - (shares @ beta).mean())
        assert "part_0" in repr(found) and "versus" not in repr(found) and found.smooths.empty


@pytest.mark.parametrize("unpenalized", [False, True])
@pytest.mark.parametrize("basis", ["bs(x, df=5)", "cr(x, df=5)", "poly(x, 3)"])
def test_a_formulas_basis_is_a_curve(basis, unpenalized):
    rows = data()
    idata, X = formula_result(f"y ~ {basis} + z", rows, unpenalized=[basis] * unpenalized)
    posterior = group(idata, "posterior")
    for column, curve in {
        "p_negligible": 0 * rows["x"],
        "p_linear": rows["x"],
        "p_curved": rows["x"] ** 2,
    }.items():
        beta = np.linalg.lstsq(np.column_stack([np.ones(len(X)), X]), 5 * curve)[0][1:]
        known = posterior["beta"] / 100 - posterior["beta"].mean(("chain", "draw")) / 100 + beta
        found = grasp.summary(with_posterior(idata, posterior.assign(beta=known)))
        assert found.smooths.loc[basis, column] == 1
    assert f"{basis}[" not in repr(found) and not found.effects["versus"].any()
    assert [label.get_text() for label in grasp.plot_coefficients(idata).get_yticklabels()] == ["z"]


def test_plain_powers_are_printed():
    assert "raw=True)[" in repr(grasp.summary(formula_result("y ~ poly(x, 2, raw=True)", data())[0]))


def test_ratios_are_exponentiated_quantiles():
    idata, _ = formula_result("y ~ g + x", data().eval("y = flag"), family="bernoulli")
    a, b = flat(idata, "beta").T[:2]
    expected = np.exp(np.quantile(b - a, [0.5, 0.025, 0.975]))
    found = grasp.summary(idata, exponentiate=True)
    assert_allclose(found.effects.loc["g[b]", ["median", "lower", "upper"]].astype(float), expected)
    assert "Odds ratio for y = 1" in repr(found)
    assert_allclose(grasp.contrasts(idata, "g", exponentiate=True).iloc[0, :3], expected)
    ax = grasp.plot_coefficients(idata, exponentiate=True)
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], expected[1:])
    assert ax.get_xscale() == "log"
    with pytest.raises(ValueError, match="leave out exponentiate"):
        grasp.summary(formula_result("y ~ g + x", data())[0], exponentiate=True)


def test_the_summary_says_what_was_fitted():
    rows = data().assign(status=lambda rows: np.where(rows["x"] > 0, "sick", "healthy"), w=2.0)
    rows.loc[:6, "z"] = np.nan
    options = {"family": "bernoulli", "missing": "drop", "prior": grasp.GRASP(b_local=1), "weights": "w"}
    with pytest.warns(grasp.DataWarning, match="Dropped 7"):
        idata, _ = formula_result("status ~ g + z", rows, **options)
    title, used, prior = repr(grasp.summary(idata)).splitlines()[:3]
    assert title.startswith("bernoulli regression of status = sick, against healthy")
    assert used == "Rows: 193 used, whose weights add up to 386; 7 dropped for missing values"
    assert prior.startswith("Prior: GRASP(b_local=1.0)")
    assert "log odds of status = sick" in grasp.plot_coefficients(idata).get_xlabel()
    assert "probability of status = sick" in grasp.plot_predictions(idata).get_xlabel()
    named = result(rows[["x"]], rows["y"].rename("wage"), around([1.0]))
    assert "regression of wage" in repr(grasp.summary(named))


def test_calibration_has_jeffreys_intervals():
    X, y = correlated(200)
    idata = result(X[:, :1], y > 0, around([1.0], sd=0, sigma=None), family="bernoulli")
    lowest = (y > 0)[np.argsort(expit(X[:, 0]))[:20]].sum()
    segments = grasp.plot_predictions(idata, prob=0.8).collections[-1].get_segments()
    assert_allclose(segments[0][:, 1], stats.beta(lowest + 0.5, 20.5 - lowest).interval(0.8))
