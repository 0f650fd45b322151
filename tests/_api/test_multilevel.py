"""What users do with a fit that has random terms: predict, read, select, compare, save and resume."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import grasp_numpyro as grasp

pytestmark = pytest.mark.filterwarnings("ignore::grasp_numpyro.ConvergenceWarning")
FORMULA = "y ~ x + size + noise + (x | clinic)"
RUN = {"num_chains": 2, "num_warmup": 200, "num_samples": 1000, "progress_bar": False}


def patients(levels=24, rows=8):
    """`size` is a property of the clinic, and `noise` has no effect."""
    rng, clinic = np.random.default_rng(1), np.repeat(np.arange(levels), rows)
    effects = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 0.25]], levels)[clinic]
    x, noise, error = rng.normal(size=(3, len(clinic)))
    size = rng.normal(size=levels)[clinic]
    eta = x + 1.5 * size + effects[:, 0] + effects[:, 1] * x
    names = [f"c{k}" for k in clinic]
    return pd.DataFrame({"y": eta + error / 2, "x": x, "size": size, "noise": noise, "clinic": names})


@pytest.fixture(scope="module")
def idata():
    return grasp.fit_formula(FORMULA, patients(), **RUN)


def fixed_part(idata, frame):
    posterior, names = idata.posterior, ["x", "size", "noise"]
    beta = posterior["beta"].sel(coef=names).to_numpy()
    return posterior["intercept"].to_numpy()[..., None] + beta @ frame[names].to_numpy().T


def test_predictions_with_and_without_the_random_effects(idata):
    frame, beta = patients()[:8], idata.posterior["beta"]
    own = beta.sel(coef=["1|clinic[c0]", "x|clinic[c0]"]).to_numpy() @ [np.ones(8), frame.x]
    fixed = fixed_part(idata, frame)
    np.testing.assert_allclose(grasp.predict_draws(idata, frame), fixed + own, atol=1e-12)
    without = grasp.predict_draws(idata, frame.drop(columns="clinic"), random_effects=False)
    np.testing.assert_allclose(without, fixed, atol=1e-12)
    np.testing.assert_allclose(grasp.predict_draws(idata, random_effects=False)[..., :8], fixed, atol=1e-12)
    with pytest.raises(TypeError, match="random_effects must be True or False"):
        grasp.predict(idata, random_effects="clinic")


def test_a_new_level_is_drawn_from_the_population(idata):
    frame = pd.DataFrame({"x": [0.0, 1, 0], "size": 0.0, "noise": 0.0, "clinic": ["new", "new", "other"]})
    draws = grasp.predict_draws(idata, frame).to_numpy()
    first, moved, other = (draws - fixed_part(idata, frame)).reshape(-1, 3).T
    sd, rho = (
        idata.posterior["random_sd"].to_numpy().reshape(-1, 2),
        idata.posterior["random_corr"].values.ravel(),
    )
    intercept, slope = first / sd[:, 0], (moved - first) / sd[:, 1]
    normals = np.array([intercept, (slope - rho * intercept) / np.sqrt(1 - rho**2), other / sd[:, 0]])
    assert rho.mean() > 0.5
    np.testing.assert_allclose(normals @ normals.T / 2000, np.eye(3), atol=4 * np.sqrt(2 / 2000))
    table = grasp.predict(idata, frame)
    np.testing.assert_allclose(table["mean"], draws.mean(axis=(0, 1)))
    pd.testing.assert_frame_equal(grasp.predict(idata, frame[1:2]), table[1:2])


def test_summary_reports_the_population_and_not_each_level(idata):
    found = grasp.summary(idata)
    assert list(found.random.index) == ["sd(1|clinic)", "sd(x|clinic)", "corr(1,x|clinic)"]
    assert (abs(found.random["mean"] - [1, 0.5, 0.8]) < 3 * found.random["sd"]).all()
    assert list(found.effects.index) == ["x", "size", "noise"]
    assert found.coefficients.loc["x|clinic[c3]", "group"] == "(x | clinic)"
    assert found.groups["importance"].sum() == pytest.approx(1)
    assert "24 levels of clinic" in repr(found)


def test_plot_effect_orders_the_levels(idata):
    slopes = idata.posterior["beta"].mean(("chain", "draw")).to_series().filter(like="x|")
    ax = grasp.plot_effect(idata, "x|clinic")
    assert [f"x|clinic[{t.get_text()}]" for t in ax.get_yticklabels()] == list(
        slopes.sort_values().index[::-1]
    )
    for name in ("clinic", "(x | clinic)", "(1 + x|clinic)"):
        titles = [each.get_title() for each in grasp.plot_effect(idata, name).figure.axes]
        assert titles == ["Intercept by clinic", "x by clinic"]
    with pytest.raises(ValueError, match=r"2 panels.*'x\|clinic'"):
        grasp.plot_effect(idata, "clinic", ax=ax)
    plt.close("all")


def test_a_marginal_slope_includes_the_random_slopes(idata):
    beta = idata.posterior["beta"].mean(("chain", "draw")).to_series()
    found = grasp.marginal_effects(idata, "x", by="clinic").set_index("clinic")["mean"]
    np.testing.assert_allclose(found, [beta["x"] + beta[f"x|clinic[{name}]"] for name in found.index])
    with pytest.raises(ValueError, match="has not seen the levels"):
        grasp.marginal_effects(idata, data=patients().assign(clinic="new"), by="clinic")


def test_select_keeps_the_random_effects_and_what_is_constant_within_levels(idata):
    selection = grasp.select(idata, size=2, keep="(x | clinic)")
    assert set(selection.selected) == {"x", "size"}
    full, sparse = idata.posterior["beta"], selection.idata.posterior["beta"]
    np.testing.assert_array_equal(sparse[..., 3:], full[..., 3:])
    assert not sparse.sel(coef="noise").any()
    new = patients().assign(clinic="new")
    ours, theirs = grasp.predict(selection.idata, new.drop(columns="noise")), grasp.predict(idata, new)
    np.testing.assert_allclose(ours, theirs, atol=0.15)


def test_a_saved_fit_predicts_and_resumes_exactly(idata, tmp_path):
    half = grasp.fit_formula(FORMULA, patients(), **RUN | {"num_samples": 500, "store": ["beta"]})
    grasp.save(half, tmp_path / "fit.nc")
    whole = grasp.resume(grasp.load(tmp_path / "fit.nc"), num_samples=500, progress_bar=False)
    for name in ("beta", "random_sd", "random_corr"):
        np.testing.assert_array_equal(whole.posterior[name], idata.posterior[name])
    new = patients()[:3].assign(clinic=["c1", "new", "c2"])
    pd.testing.assert_frame_equal(grasp.predict(whole, new), grasp.predict(idata, new))


@pytest.mark.slow
@pytest.mark.ci
def test_kfold_scores_held_out_levels_as_predict_does():
    frame = patients()
    folds = frame["clinic"].str[1:].astype(int) % 2
    found = grasp.kfold({"mixed": FORMULA}, frame, folds=folds, **RUN)
    errors = [
        grasp.predict(grasp.fit_formula(FORMULA, frame[folds != k], **RUN), frame[folds == k])["mean"]
        - frame.y
        for k in range(2)
    ]
    assert found["mse"].iloc[0] == pytest.approx((pd.concat(errors) ** 2).mean(), rel=0.05)
    # Were the new levels taken to be 0, the noise alone would have to explain errors of twice its size.
    assert found["elpd"].iloc[0] / len(frame) > -0.5 * np.log(2 * np.pi * np.e * found["mse"].iloc[0]) - 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["student_t", "negative_binomial", "gamma", "ordinal", "categorical", "cox", "bernoulli"]
)
def test_every_kind_of_family(family):
    frame, rng = patients(30, 16), np.random.default_rng(0)
    eta, latent = frame.y, frame.y + rng.logistic(size=len(frame))
    responses = {
        "student_t": eta,
        "negative_binomial": rng.poisson(np.exp(eta)),
        "gamma": np.exp(eta),
        "ordinal": np.digitize(latent, [-1, 1]),
        "categorical": np.array(["a", "b", "c"])[np.digitize(latent, [-1, 1])],
        "cox": rng.exponential(np.exp(-eta)),
        "bernoulli": latent > 0,
    }
    run = RUN | {"num_samples": 300, "family": family}
    idata = grasp.fit_formula(FORMULA, frame.assign(y=responses[family]), **run)
    sd = grasp.summary(idata).random.loc["sd(1|clinic)"]
    print(grasp.summary(idata).random)
    assert 0.3 < sd["mean"] < 1.5 and sd["sd"] < 0.3
    rows = frame[:2].assign(x=0.0, size=0.0, noise=0.0, clinic=["c0", "new"])
    seen, new = grasp.predict_draws(idata, rows, kind="linear").std(("chain", "draw"))
    assert (new > 1.2 * seen).all()
    assert set(grasp.select(idata, size=2, max_draws=100).selected) == {"x", "size"}
    assert grasp.plot_effect(idata, "clinic").get_title().startswith("Intercept by clinic")
    plt.close("all")


@pytest.mark.slow
def test_a_treatment_given_to_whole_clinics_has_their_uncertainty():
    frame = patients().assign(treated=lambda frame: frame["clinic"].str[1:].astype(int) % 2)
    frame["y"] += 2 * frame["treated"]
    idata = grasp.fit_formula("y ~ treated + x + size + (1 | clinic)", frame, treatment="treated", **RUN)
    effect = grasp.summary(idata).effects.loc["treated"]
    means = frame.groupby("clinic").mean()
    X = np.column_stack([means["treated"], means["size"], np.ones(24)])
    beta, squares = np.linalg.lstsq(X, means["y"] - means["x"])[:2]
    error = np.sqrt(squares[0] / 21 * np.linalg.inv(X.T @ X)[0, 0])
    assert effect["mean"] == pytest.approx(beta[0], abs=error / 3)
    assert effect["sd"] == pytest.approx(error, rel=0.2)


@pytest.mark.slow
def test_imputed_frames_pool_their_random_effects():
    frames = [patients().assign(x=lambda frame, k=k: frame.x.mask(frame.index < 3, k)) for k in (0.0, 1.0)]
    pooled = grasp.fit_formula(FORMULA, frames, **RUN)
    assert pooled.posterior["random_corr"].shape == (4, 1000, 1)
    alone = grasp.predict_draws(pooled, frames[1], random_effects=False)
    np.testing.assert_allclose(grasp.predict_draws(pooled, random_effects=False)[2:], alone[2:], atol=1e-12)
    assert set(grasp.select(pooled, size=2).selected) == {"x", "size"}
