"""`select` for the gamma, ordinal, categorical and Cox families, against a direct search for the minimum."""

import numpy as np
import pandas as pd
import pytest
from house_data import flat
from known_draws import LABELS, around, correlated, result
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, log_softmax, logsumexp, softmax

import grasp_numpyro as grasp

pytestmark = pytest.mark.filterwarnings(
    "ignore::grasp_numpyro.DataWarning", "error::RuntimeWarning", "error:A projection did not converge"
)

BETA = np.array([0.5, 0.15, 0.0, 0.0, 0.0, -0.25])
X = correlated(40)[0]
ROWS = np.arange(40)
OFFSET, WEIGHTS = np.linspace(-0.5, 0.5, 40), ROWS % 2 + 1.0
OPTIONS = {"groups": LABELS, "weights": WEIGHTS}


def minimum(loss, start):
    with np.errstate(all="ignore"):
        return optimize.minimize(loss, start, method="BFGS", jac="3-point", tol=1e-9)


def nearest(chances, log_chances, start):
    """The least cross-entropy, from probabilities of (row, outcome)."""
    return minimum(lambda point: -WEIGHTS @ (chances * log_chances(point)).sum(axis=1), start)


def assert_scored(found, chances, log_chances, start):
    """The loss at size 1, from each draw's probabilities."""
    mean = np.mean(chances, axis=0)
    regret = WEIGHTS @ (chances * (np.log(mean) - log_chances(nearest(mean, log_chances, start).x))).sum(2).T
    assert found.selected == ["a"]
    assert found.path.loc[1, "loss"] == pytest.approx(2 * regret.mean() / WEIGHTS.sum(), rel=1e-6)
    assert found.path.loc[1, "p_as_good"] == pytest.approx(np.mean(regret <= 0), abs=0.006)


def test_a_gamma_projection_minimizes_the_kl_divergence_in_any_units():
    draws = around(BETA, intercept=25.0, sigma=None, dispersion=0.2)
    idata = result(X, 1e11 * (ROWS + 1.0), draws, family="gamma", offset=OFFSET, **OPTIONS)
    found = grasp.select(idata, size=1).idata
    responses = stats.gamma.ppf((np.arange(2) + 0.5) / 2, 5)
    responses = np.exp(OFFSET + X @ draws["beta"][7])[:, None] * responses / responses.mean()
    mean = lambda point: np.exp(OFFSET + point[3] + X[:, :3] @ point[:3])[:, None]  # noqa: E731
    best = nearest(0.5, lambda point: stats.gamma.logpdf(responses, 5, scale=mean(point) / 5), np.zeros(4)).x
    assert_allclose([*flat(found, "beta")[7, :3], flat(found, "intercept")[7] - 25], best, atol=1e-6)
    assert (flat(found, "dispersion") > 0.2).all()


@pytest.mark.parametrize("cutpoints", [[0.3], [-1.0, 0.5, 2.0], [-1.0, -0.9999, 2.0]])
def test_an_ordinal_projection_fits_the_cutpoints_too(cutpoints):
    draws = around(2 * BETA, sd=0.3, intercept=None, sigma=None)
    draws["cutpoints"] = cutpoints + np.linspace(-0.3, 0.3, 200)[:, None]
    idata = result(X, ROWS % (len(cutpoints) + 1), draws, family="ordinal", offset=OFFSET, **OPTIONS)
    found = grasp.select(idata, size=1)

    def chances(eta, cuts):
        return np.diff(expit(cuts - OFFSET[:, None] - eta[:, None]), axis=1, prepend=0, append=1)

    def cuts(point):
        return np.cumsum([point[3], *np.exp(point[4:])])

    def log_chances(point):
        return np.log(chances(X[:, :3] @ point[:3], cuts(point)))

    each = np.array(
        [chances(X @ beta, own) for beta, own in zip(draws["beta"], draws["cutpoints"], strict=True)]
    )
    start = np.r_[0, 0, 0, cutpoints[0], np.log(np.diff(cutpoints))]
    best = nearest(each[7], log_chances, start).x
    assert_allclose(flat(found.idata, "beta")[7, :3], best[:3], atol=1e-5)
    assert_allclose(flat(found.idata, "cutpoints")[7], cuts(best), atol=1e-5)
    assert_scored(found, each, log_chances, start)
    assert found.intercept == 0


def categorical_draws(sd=0.2):
    beta = np.outer([1, -0.2, -0.8], 2 * BETA) + sd * np.random.default_rng(0).standard_normal((200, 3, 6))
    return {"beta": beta - beta.mean(axis=1, keepdims=True), "intercept": np.tile([0.5, 0, -0.5], (200, 1))}


def test_a_categorical_projection_fits_all_classes_together(tmp_path):
    draws = categorical_draws()
    found = grasp.select(
        result(X, np.array(list("uvw"))[ROWS % 3], draws, family="categorical", **OPTIONS), size=1
    )
    design = np.column_stack([X[:, :3], np.ones(40)])

    def coefficients(point):
        return np.vstack([point.reshape(2, 4), -point.reshape(2, 4).sum(axis=0)])

    def log_chances(point):
        return log_softmax(design @ coefficients(point).T, axis=1)

    each = softmax(X @ draws["beta"].swapaxes(1, 2) + draws["intercept"][:, None], axis=2)
    best = coefficients(nearest(each[7], log_chances, np.zeros(8)).x)
    assert_allclose(flat(found.idata, "beta")[7, :, :3], best[:, :3], atol=1e-5)
    assert_allclose(flat(found.idata, "intercept")[7], best[:, 3], atol=1e-5)
    assert_scored(found, each, log_chances, np.zeros(8))
    grasp.save(found, tmp_path / "selection.nc")
    loaded = grasp.load(tmp_path / "selection.nc")
    pd.testing.assert_frame_equal(loaded.coefficients, found.coefficients)
    assert loaded.intercept.index.tolist() == loaded.coefficients.columns.tolist() == list("uvw")
    assert_allclose(loaded.predict(pd.DataFrame(X[:, :3]), kind="probability").sum(axis=1), 1)


def test_a_cox_projection_matches_who_fails_in_each_risk_set():
    rng = np.random.default_rng(0)
    time, event, strata = rng.integers(2, 14, 40), ROWS % 4 > 0, ROWS % 3 == 0
    entry = np.where(ROWS % 5 == 0, time - 1.5, 0)
    draws = around(2 * BETA, sd=0.2, intercept=None, sigma=None)
    by_row = {"event": event, "entry": entry, "strata": strata, "offset": OFFSET}
    found = grasp.select(result(X, time, draws, family="cox", **by_row, **OPTIONS), size=1)
    at_risk = (entry < time[event, None]) & (time[event, None] <= time) & (strata == strata[event, None])

    def log_chances(eta):
        """Of each row at risk being the one, at each event."""
        return np.where(
            at_risk, eta + np.log(WEIGHTS) - logsumexp(eta + 0 * at_risk, 1, at_risk * WEIGHTS, True), 0
        )

    def cross_entropy(chances, eta):
        return -WEIGHTS[event] @ (chances * log_chances(eta)).sum(axis=1)

    each = at_risk * np.exp([log_chances(OFFSET + X @ beta) for beta in draws["beta"]])
    best = minimum(lambda point: cross_entropy(each[7], OFFSET + X[:, :3] @ point), np.zeros(3))
    assert_allclose(flat(found.idata, "beta")[7], [*best.x, 0, 0, 0], atol=1e-5)
    mean = each.mean(axis=0)
    least = minimum(lambda point: cross_entropy(mean, OFFSET + X[:, :3] @ point), np.zeros(3)).fun
    floor = optimize.minimize(lambda eta: cross_entropy(mean, eta), np.zeros(40), tol=1e-5).fun
    assert found.path.loc[1, "loss"] == pytest.approx(2 * (least - floor) / WEIGHTS.sum(), rel=1e-5)
    curves = found.predict(X, kind="survival", times=[3, 9], offset=0, strata=strata)
    assert (curves[3] > curves[9]).all()


def result_of(family, scale, sd):
    draws, options = around(scale * BETA, sd=sd, intercept=None, sigma=None), {"family": family, **OPTIONS}
    if family == "categorical":
        draws = {name: scale * values for name, values in categorical_draws(sd / scale).items()}
    elif family == "ordinal":
        draws["cutpoints"] = np.tile([-0.5, 0.5], (200, 1))
    else:
        options["event"] = ROWS % 4 > 0
    return result(X, ROWS + 1 if family == "cox" else ROWS % 3, draws, **options), draws


@pytest.mark.parametrize("family", ["ordinal", "categorical", "cox"])
def test_the_groups_with_signal_are_selected_and_keeping_all_changes_nothing(family):
    idata, draws = result_of(family, 2, 0.02)
    assert grasp.select(idata, max_draws=40).selected == ["a", "c"]
    everything = grasp.select(idata, size=3).idata
    for name, values in draws.items():
        assert_allclose(flat(everything, name), values, atol=1e-7)


@pytest.mark.parametrize(("family", "scale"), [("ordinal", 1e4), ("categorical", 1e4), ("cox", 40)])
def test_draws_that_separate_the_rows_give_a_finite_model(family, scale):
    found = grasp.select(result_of(family, scale, 0.05 * scale)[0], size=1, max_draws=20)
    assert found.selected == ["a"] and np.isfinite(found.path["loss"]).all()
    assert np.isfinite(flat(found.idata, "beta")).all()
