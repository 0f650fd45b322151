"""A fit to a list of imputed frames."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from formula_data import FORMULA, QUICK, frame
from house_data import flat
from known_draws import around, with_draws
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._formulas.imputed import SharedDesign
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._results.container import group, import_arviz, with_posterior
from grasp_numpyro._results.imputations import pool

RUN = QUICK | {"num_samples": 3000}
quiet = pytest.mark.filterwarnings("ignore::grasp_numpyro.ConvergenceWarning")


def imputed(count=4, rows=60, columns=("x",)):
    """A fifth of some columns is drawn anew in each frame, so that their posteriors differ."""
    data, frames = frame(rows), []
    for seed in range(count):
        rng, copy = np.random.default_rng(seed + 1), data.copy()
        for name in columns:
            is_number = data[name].dtype == float
            kept = data[name][: rows // 5]
            copy.loc[kept.index, name] = (
                kept + rng.normal(0, 0.5, len(kept)) if is_number else rng.permutation(kept)
            )
        frames.append(copy)
    return frames


def known(formula, frames, **options):
    """A pooled result with other arbitrary draws for each frame, and each frame's own result and design."""
    learn, parts, designs = SharedDesign(frames), [], []
    for k, each in enumerate(frames):
        data, model, _ = from_formula(formula, each, learn=learn, **options)
        beta = np.linspace(-1, 1, len(data.columns)) + 0.1 * k
        draws = around(beta, sd=0.1, seed=k, count=2000, sigma=2.0 if model.family.has_scale else None)
        parts.append(with_draws(prepare(data, model), draws))
        designs.append(data.rows.X)
    return pool(parts), parts, designs


@pytest.fixture(scope="module")
def fitted():
    with warnings.catch_warnings(action="error", category=grasp.ConvergenceWarning):
        return grasp.fit_formula(FORMULA, imputed(), unpenalized=["g", "x"], **RUN)


@pytest.mark.slow
@pytest.mark.ci
def test_pooling_agrees_with_rubins_rules(fitted):
    fits = [smf.ols(FORMULA, each).fit() for each in imputed()]
    estimates, errors = np.transpose([[fit.params["x"], fit.bse["x"]] for fit in fits])
    # Under a flat prior each posterior is Student's t, and the pooled draws are their mixture.
    within, between = np.mean(errors**2) * 55 / 53, estimates.var()
    row = grasp.summary(fitted).effects.loc["x"]
    assert between > 0.15 * within
    assert row["mean"] == pytest.approx(estimates.mean(), abs=0.1 * np.sqrt(within))
    assert row["sd"] ** 2 == pytest.approx(within + between, rel=0.08)


@pytest.mark.slow
@pytest.mark.ci
def test_convergence_is_judged_within_imputations(fitted):
    posterior = group(fitted, "posterior")
    assert import_arviz().rhat(posterior[["sigma"]])["sigma"] > 1.05
    text = repr(grasp.summary(fitted))
    assert "pooled over 4 imputations" in text and "Caution" not in text
    with warnings.catch_warnings(action="error", category=grasp.ConvergenceWarning):
        assert "h" not in grasp.select(fitted).selected
    stuck = posterior.assign(sigma=posterior["sigma"] + 0.1 * (posterior["chain"] == 7))
    assert "Caution" in repr(grasp.summary(with_posterior(fitted, stuck)))
    with pytest.warns(grasp.ConvergenceWarning, match="within each imputation") as caught:
        grasp.fit_formula(FORMULA, imputed(2), unpenalized=["g", "x"], **RUN | {"num_samples": 40})
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.ci
@quiet
def test_a_saved_fit_resumes_as_one_longer_run(fitted, tmp_path):
    run = RUN | {"num_samples": 40, "checkpoint": tmp_path / "run"}
    grasp.save(grasp.fit_formula(FORMULA, imputed(), unpenalized=["g", "x"], **run), tmp_path / "fit.nc")
    longer = grasp.resume(grasp.load(tmp_path / "fit.nc"), num_samples=30, progress_bar=False)
    assert_allclose(longer.posterior["beta"], fitted.posterior["beta"][:, :70], rtol=1e-9)
    assert longer.log_likelihood["y"].shape == (8, 70, 60)
    assert (tmp_path / "run.3").exists()


@pytest.mark.slow
@pytest.mark.ci
def test_a_target_is_met_in_each_imputation_with_equally_many_draws():
    run = RUN | {"num_samples": 100, "target_ess": 300, "max_samples": 20_000}
    with warnings.catch_warnings(action="ignore"):
        idata = grasp.fit_formula(FORMULA, imputed(3), unpenalized=["g", "x"], **run)
    assert idata.posterior.sizes["draw"] > 100 and np.isfinite(idata.posterior["beta"]).all()
    assert grasp.summary(idata).effects["ess_bulk"].min() > 280


@pytest.mark.versions
def test_each_draw_meets_the_rows_of_its_own_imputation(tmp_path):
    frames = [each.assign(y=each["flag"]) for each in imputed(3, columns=("x", "z", "g", "flag"))]
    idata, parts, designs = known("y ~ g + x + offset(z)", frames, family="bernoulli")
    grasp.save(idata, tmp_path / "fit.nc")
    idata = grasp.load(tmp_path / "fit.nc")
    chances = [
        expit(1 + flat(part, "beta") @ X.T + each["z"].to_numpy())
        for part, X, each in zip(parts, designs, frames, strict=True)
    ]
    chance, y = np.vstack(chances), np.repeat([each["y"] for each in frames], 2000, axis=0)
    assert_allclose(grasp.predict_draws(idata).to_numpy().reshape(chance.shape), chance)
    assert_allclose(grasp.predict(idata)["upper"], np.quantile(chance, 0.975, axis=0))
    full = grasp.with_log_likelihood(idata)
    observed = np.ptp(y.astype(int), axis=0) == 0
    expected = stats.bernoulli.logpmf(y, chance)[:, observed]
    assert_allclose(full.log_likelihood["y"].to_numpy().reshape(6000, -1), expected)
    stored = pool([grasp.with_log_likelihood(part) for part in parts])
    assert_allclose(stored.log_likelihood["y"], full.log_likelihood["y"])
    assert_allclose(
        grasp.loo(idata).pareto_k, import_arviz().loo(full, pointwise=True, reff=1).pareto_k, atol=0.1
    )
    slopes = (chance * (1 - chance)).mean(axis=1) * flat(idata, "beta")[:, 3]
    assert_allclose(grasp.marginal_effects(idata, "x", draws=True).to_numpy().ravel(), slopes, rtol=1e-5)
    assert grasp.plot_predictions(idata).get_title() == f"{observed.sum()} training rows"
    assert grasp.with_posterior_predictive(idata).posterior_predictive["y"].shape == (6, 1000, 60)


@pytest.mark.parametrize("family", ["gaussian", "laplace"])
def test_one_design_serves_all_and_importance_uses_all_their_rows(family):
    frames = imputed(3, columns=("x", "g"))
    frames[2].loc[0, "x"] = 9.0
    idata, _, designs = known("y ~ g + bs(x, df=4)", frames, family=family)
    assert_allclose(designs[0][20:], designs[2][20:])
    effect = np.vstack(designs)[:, 3:] @ flat(idata, "beta")[:, 3:].T
    assert grasp.summary(idata).groups["effect_sd"]["bs(x, df=4)"] == pytest.approx(effect.std(axis=0).mean())
    assert grasp.plot_effect(idata, "x").lines[-1].get_xdata().max() == 9
    assert len(grasp.contrasts(idata, "g")) == 3
    assert len(grasp.predict(grasp.select(idata, size=1).idata)) == 60


def test_a_subgroup_that_some_imputations_lack_is_left_out():
    frames = imputed(2)
    frames[1].loc[0, "k"] = 0
    idata, parts, _ = known("y ~ k * x", frames)
    with pytest.warns(UserWarning, match="Some imputations lack"):
        table = grasp.marginal_effects(idata, "x", by="k")
    each = pd.concat(grasp.marginal_effects(part, "x", by="k") for part in parts)
    assert_allclose(table["mean"], each.groupby("k")["mean"].mean()[[1, 2, 3]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[1:], "frame 1: It has 59 rows"),
        (lambda rows: rows[::-1], "frame 1: Its index"),
        (lambda rows: rows.drop(columns="x"), "frame 1: The data have no column 'x'"),
        (lambda rows: rows.astype({"x": str}), "frame 1: Column 'x' has another type"),
        (lambda rows: rows.assign(x=rows["x"].mask(rows.index == 3)), "frame 1: Other rows are incomplete"),
        (lambda rows: rows.to_numpy(), "holds a ndarray"),
    ],
)
def test_frames_that_are_not_copies_are_refused(change, message):
    first, second = imputed(2)
    with pytest.raises((TypeError, ValueError), match=message):
        grasp.fit_formula(FORMULA, [first, change(second)], **RUN)


def drawn_frames(missing, rows=80, seed=0):
    """Each column in `missing` has that share of its rows filled in from donors, anew in each frame."""
    rng, data = np.random.default_rng(seed), frame(rows, seed)
    holes = {name: rng.random(rows) < share for name, share in missing.items()}
    return [
        data.assign(**{n: np.where(h, rng.choice(data[n], rows), data[n]) for n, h in holes.items()})
        for _ in range(3)
    ]


def learn_from(formula, frames):
    return from_formula(formula, frames[0], learn=SharedDesign(frames))


@pytest.mark.parametrize(
    ("formula", "missing", "others", "by", "rows"),
    [
        ("y ~ x", {"x": 0.2}, [], "x", 80),
        ("y ~ x", {"x": 0.2}, [], "x", 25),
        ("y ~ x + z", {"x": 0.2, "y": 0.2, "z": 0.2}, [], "y", 80),
        ("y ~ x + z", {"k": 0.2}, [], "k", 12),
        ("flag ~ g + h", {"g": 0.2}, [], "g", 80),
        ("flag ~ g", {"g": 0.2, "flag": 0.2, "k": 0.2}, ["z"], "k", 80),
    ],
)
def test_frames_that_were_each_sorted_and_numbered_afresh_are_refused(formula, missing, others, by, rows):
    columns = [*re.findall(r"\w+", formula), *others]
    frames = [
        each.sort_values(by, kind="stable", ignore_index=True)[columns].assign(row=range(rows))
        for each in drawn_frames(missing, rows)
    ]
    with pytest.raises(ValueError, match="rows in different orders"):
        learn_from(formula, frames)


@pytest.mark.parametrize("share", [0.05, 0.5, 1.0])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + g + k", "k ~ g + h + flag"])
def test_imputations_in_one_order_are_accepted_however_much_was_missing(formula, share):
    columns = re.findall(r"\w+", formula)
    for seed, missing in enumerate([columns, columns[:1], columns[1:]]):
        frames = [each[columns] for each in drawn_frames(dict.fromkeys(missing, share), seed=seed)]
        assert learn_from(formula, frames).data.rows.y.shape == (80,)


def test_values_that_were_dealt_out_anew_are_no_change_of_order():
    frames = [frame().assign(x=lambda rows, k=k: np.roll(rows["x"], k), notes=[[k]] * 60) for k in range(3)]
    assert learn_from(FORMULA, frames).data.rows.y.shape == (60,)


def test_missing_values_point_to_imputation_and_equal_frames_are_noticed():
    with pytest.raises(ValueError, match="list of frames"):
        grasp.fit_formula(FORMULA, frame().assign(x=lambda rows: rows["x"].mask(rows.index == 3)))
    with pytest.warns(grasp.DataWarning, match="draw them at random"):
        known(FORMULA, [frame(), frame()])


def test_the_recipe_in_the_manual_gives_frames_that_differ():
    page = Path(__file__).parents[2] / "docs" / "formulas.md"
    code = re.search(r"(from sklearn.experimental.*?)\nidata =", page.read_text("utf-8"), re.DOTALL)[1]
    names = {"pd": pd, "frame": frame().assign(x=lambda rows: rows["x"].mask(rows.index < 9))}
    exec(code.replace("range(10)", "range(2)"), names)
    _, _, designs = known(FORMULA, names["frames"])
    assert (designs[0] != designs[1]).any(axis=1).tolist() == [True] * 9 + [False] * 51
