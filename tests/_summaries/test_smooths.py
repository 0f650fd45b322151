"""Fits with smooth terms: what they find, and what `summary` and `plot_effect` say of it."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from known_draws import around, with_draws
from matplotlib.collections import PathCollection
from matplotlib.contour import ContourSet
from scipy.optimize import brentq
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._preparation.prepare import prepare

RUN = {"num_warmup": 200, "num_samples": 1000, "num_chains": 2, "progress_bar": False}
SHAPES = ["p_negligible", "p_linear", "p_curved"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def frame(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((rows, 3)), columns=list("abc"))
    return data.assign(g=rng.choice(["u", "v"], rows), y=rng.normal(size=rows))


def holding(formula, data, values, sigma=0.5):
    """A result all of whose draws have Xβ = values, as nearly as the columns allow, and its X."""
    made, options, _ = from_formula(formula, data)
    X = made.rows.X
    beta = np.linalg.lstsq(np.column_stack([np.ones(len(X)), X]), values)[0]
    return with_draws(prepare(made, options), around(beta[1:], 0.0, intercept=beta[0], sigma=sigma)), X


def test_edf_is_the_trace_of_the_hat_matrix_of_a_ridge():
    made, options, _ = from_formula("y ~ s(a) + g + s(b, k=5)", frame(), weights=np.arange(300) % 3 + 1)
    X, w = made.rows.X, made.rows.weights
    X = X - np.average(X, axis=0, weights=w)
    information = (X.T * w) @ X / 0.5**2
    covariance = np.linalg.inv(information + 0.3 * np.eye(17))
    noise = np.random.default_rng(0).normal(size=(200, 17))
    noise = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(200)
    draws = around(np.ones(17)) | {"beta": 1 + noise @ np.linalg.cholesky(covariance).T}
    table = grasp.summary(with_draws(prepare(made, options), draws)).smooths
    exact = np.diag(covariance @ information)
    assert list(table.index) == ["s(a)", "s(b, k=5)"]
    np.testing.assert_allclose(table["edf"], [exact[:11].sum(), exact[13:].sum()])


@pytest.mark.parametrize(
    ("line", "curve", "shape"),
    [(1.9, 0, "p_negligible"), (2.1, 0, "p_linear"), (50, 1.9, "p_linear"), (0, 2.1, "p_curved")],
)
def test_a_part_of_a_curve_counts_from_two_standard_errors(line, curve, shape):
    data = frame()
    X = from_formula("y ~ s(a)", data)[0].rows.X
    values = (X / X.std(axis=0))[:, [0, 3]] @ [line, curve] * 0.5 / np.sqrt(300)
    assert grasp.summary(holding("y ~ s(a)", data, values)[0]).smooths.loc["s(a)", shape] == 1


def test_each_level_and_an_interaction_have_a_shape_of_their_own():
    data = frame()
    values = np.where(data.g == "u", 9 + 3 * data.a, np.sin(6 * data.a)) + 4 * data.b * data.c
    found = grasp.summary(holding("y ~ s(a, by=g) + te(b, c) + ti(a, b)", data, values, sigma=1.0)[0])
    assert found.smooths[SHAPES].idxmax(axis=1).to_dict() == {
        "s(a, by=g)[u]": "p_linear",
        "s(a, by=g)[v]": "p_curved",
        "s(b)": "p_linear",
        "s(c)": "p_linear",
        "te(b, c)": "p_linear",
        "ti(a, b)": "p_negligible",
    }
    assert "s(a, by=g)[v]" in repr(found) and "g[v]" in repr(found) and "[linear]" not in repr(found)
    assert grasp.summary(holding("y ~ a", data, values)[0]).smooths.empty


def test_partial_residuals_are_the_response_less_the_other_terms():
    data = frame()
    curves = np.where(data.g == "u", 2 * data.a, 1 - data.a)
    idata, _ = holding("y ~ s(a, by=g) + b", data, curves + 3 * data.b)
    ax = grasp.plot_effect(idata, "a", residuals=True)
    expected = data.assign(y=data.y - 3 * data.b - curves.mean())
    dots = [each for each in ax.collections if isinstance(each, PathCollection)]
    for level, drawn in zip("uv", dots, strict=True):
        np.testing.assert_allclose(drawn.get_offsets(), expected.loc[data.g == level, ["a", "y"]], atol=1e-8)
    with pytest.raises(ValueError, match="curve in one number"):
        grasp.plot_effect(idata, "g", residuals=True)
    with pytest.raises(ValueError, match="linear predictor"):
        grasp.plot_effect(idata, "a", residuals=True, scale="response")


def test_a_surface_holds_its_main_effects_and_is_blank_far_from_the_data():
    data = frame(600).query("a + b < 1.2")
    values = 3 * data.a - data.b + 2 * data.a * data.b
    idata, _ = holding("y ~ te(a, b)", data, values)
    ax = grasp.plot_effect(idata, "te(a,b)")
    filled = next(each for each in ax.collections if isinstance(each, ContourSet))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    for low, high, path in zip(filled.levels, filled.levels[1:], filled.get_paths(), strict=False):
        a, b = path.vertices.T
        height = 3 * a - b + 2 * a * b - values.mean()
        assert np.all((low - 1e-3 < height) & (height < high + 1e-3) & (a + b < 1.4))
    assert sum(len(path.vertices) for path in filled.get_paths()) > 100
    assert len(grasp.plot_effect(idata, "te(a, b)", surface=False).get_legend().texts) == 3
    # A main effect is shown as it is, without a wiggly share of the interaction.
    x, drawn = grasp.plot_effect(idata, "a").lines[-1].get_data()
    np.testing.assert_allclose(drawn, (3 + 2 * data.b.mean()) * (x - data.a.mean()), atol=1e-8)


def test_a_fit_finds_a_curve_a_line_and_nothing_and_keeps_them_in_a_file(tmp_path):
    data = frame()
    truth = np.sin(7 * data.a) + 2 * data.b
    idata = grasp.fit_formula("y ~ s(a) + s(b) + s(c)", data.assign(y=truth + 0.4 * data.y), **RUN)
    table = grasp.summary(idata).smooths
    assert list(table[SHAPES].idxmax(axis=1)) == SHAPES[::-1]
    assert table.edf["s(c)"] < 2 and 1 < table.edf["s(b)"] < table.edf["s(a)"] < 8
    found = grasp.predict(idata, data, kind="mean")
    # Least squares on all 33 columns would have an error of 0.4 √(34/300) = 0.135.
    assert np.std(found["mean"] - truth) < 0.09

    grasp.save(idata, tmp_path / "fit.nc")
    loaded = grasp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(grasp.predict(loaded, data, kind="mean"), found)
    pd.testing.assert_frame_equal(grasp.summary(loaded).smooths, table)


def respond(family, eta, rng):
    """A response, and the options that go with it."""
    latent = eta + rng.logistic(size=len(eta))
    match family:
        case "student_t" | "laplace":
            return latent, {}
        case "bernoulli":
            return latent > 0, {}
        case "binomial":
            return rng.binomial(4, expit(eta)), {"trials": 4}
        case "poisson" | "negative_binomial":
            return rng.poisson(np.exp(eta)), {"offset": rng.normal(0, 0.1, len(eta))}
        case "gamma":
            return rng.gamma(2, np.exp(eta)), {}
        case "cox":
            return rng.exponential(np.exp(-eta)), {"event": rng.random(len(eta)) < 0.8}
    return np.digitize(latent, [-0.7, 0.7]), {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [
        *(pytest.param(name, marks=pytest.mark.ci) for name in ("poisson", "cox", "categorical")),
        *("student_t", "laplace", "bernoulli", "binomial", "negative_binomial", "gamma", "ordinal"),
    ],
)
def test_every_family_finds_the_curve_and_gives_a_flat_column_one_degree_of_freedom(family):
    data = frame(400)
    y, options = respond(family, 1.5 * np.sin(7 * data.a.to_numpy()), np.random.default_rng(1))
    options |= {"family": family, "unpenalized": "c", "weights": np.arange(400) // 7 % 2 + 1.0}
    idata = grasp.fit_formula("y ~ s(a) + s(b) + s(c, k=4)", data.assign(y=y), **options, **RUN)
    table, predictors = grasp.summary(idata).smooths, 2 if family == "categorical" else 1
    assert table.p_curved["s(a)"] > 0.99 and table.edf["s(a)"] > 3 and table.edf["s(b)"] < table.edf["s(a)"]
    # Stein's identity. The estimate's standard error is about √(2 × 3 / 1000).
    assert table.edf["s(c, k=4)"] == pytest.approx(3 * predictors, rel=0.12)
    if predictors == 1:
        ax = grasp.plot_effect(idata, "a", residuals=True)
        x, values = next(each for each in ax.collections if isinstance(each, PathCollection)).get_offsets().T
        residuals = values - np.interp(x, *ax.lines[-1].get_data())
        assert abs(residuals.mean()) < 0.2 * residuals.std() and 0.3 < residuals.std() < 3


@pytest.mark.slow
@pytest.mark.ci
def test_a_slab_bounds_each_standardised_column_and_so_leaves_a_steep_curve():
    data, rng = frame(400), np.random.default_rng(1)
    chance = expit(3 * np.sin(9 * data.a) - 40 * np.maximum(0.3 - data.b, 0))
    data["y"] = rng.random(400) < chance
    idata = grasp.fit_formula("y ~ s(a) + s(b)", data, family="bernoulli", slab=2, **RUN)
    # A slab on the coefficients of the pooled scale gives about 0.025.
    assert np.mean((grasp.predict(idata, data, kind="mean")["mean"] - chance) ** 2) < 0.008


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("sampler", ["auto", "nuts"])
def test_the_posterior_under_a_slab_is_that_of_a_ridge(sampler):
    """With a fixed τ, coefficient j has the prior precision (pooled spread² / τ² + own spread² / c²) / σ²."""
    data = frame(40).assign(y=lambda d: 3 * np.sin(7 * d.a) + d.y)
    X = from_formula("y ~ s(a, k=5) + b", data)[0].rows.X
    X = X - X.mean(axis=0)
    own = X.var(axis=0)
    pooled = np.r_[[own[:4].sum()] * 4, own[4]]
    exact = np.linalg.solve(X.T @ X + np.diag(pooled / 3**2 + own / 0.2**2), X.T @ data.y)
    options = {"prior": grasp.Ridge(tau=3.0), "slab": 0.2, "sampler": sampler}
    beta = grasp.fit_formula("y ~ s(a, k=5) + b", data, **options, **RUN).posterior["beta"].to_numpy()
    assert np.all(np.abs(beta.mean(axis=(0, 1)) - exact) < 0.15 * beta.std(axis=(0, 1)))


@pytest.mark.parametrize("family", ["cox", "ordinal"])
def test_a_shift_that_the_baseline_or_the_cutpoints_absorb_changes_no_shape_and_no_residual(family):
    data, rng = frame(), np.random.default_rng(1)
    data["y"], options = respond(family, data.b.to_numpy(), rng)
    found, draws = [], around(0.5 * rng.normal(size=5), 0.3, intercept=None, sigma=None)
    for origin in (0, 1980):
        made, model, _ = from_formula(
            "y ~ b + s(a, k=5)", data.assign(b=data.b + origin), family=family, **options
        )
        if count := len(made.categories):
            draws["cutpoints"] = np.linspace(-1, 1, count - 1) + origin * draws["beta"][:, :1]
        idata = with_draws(prepare(made, model), draws)
        ax = grasp.plot_effect(idata, "a", residuals=True)
        points = next(each for each in ax.collections if isinstance(each, PathCollection)).get_offsets()
        found.append(np.r_[grasp.summary(idata).smooths.iloc[0], points[:, 1]])
    np.testing.assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize(("errors", "shape"), [(1.95, "p_negligible"), (2.05, "p_linear")])
def test_with_strata_a_smooth_is_judged_by_what_varies_within_them(errors, shape):
    """Matched pairs with one event each. Their likelihood is the logistic one of their differences."""
    data = frame().assign(pair=np.arange(300) // 2, case=np.arange(300) % 2, time=1)
    data["a"] += data.pair
    made, options, _ = from_formula("Surv(time, case) ~ s(a, k=5) + strata(pair)", data, family="cox")
    is_line = np.array(["[linear]" in name for name in made.columns])
    gaps = np.diff(made.rows.X[:, is_line].reshape(-1, 2))
    beta = is_line * brentq(lambda b: np.linalg.norm(b * gaps / 2 / np.cosh(b * gaps / 2)) - errors, 0, 100)
    idata = with_draws(prepare(made, options), around(beta, 0.0, intercept=None, sigma=None))
    assert grasp.summary(idata).smooths[shape].item() == 1
