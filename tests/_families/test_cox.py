"""The Cox model's likelihood, baseline hazard and inputs."""

import tracemalloc
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from agreement import float64  # noqa: F401
from known_draws import around, formula_result, result
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from outcomes import efron, risk_sets, survival_data
from problems import prepared_fit
from scipy import sparse, stats

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._families.partial_likelihood import TiledRiskSets
from grasp_numpyro._families.risk_sets import RiskSets
from grasp_numpyro._prediction.outcomes import read_outcomes
from grasp_numpyro._results.container import assemble, group, read_record

RNG = np.random.default_rng(0)
X = RNG.normal(size=(70, 2)) + np.array([0, 5])
BETA = np.array([0.8, -0.4])
WEIGHTS, OFFSET = RNG.choice([0.0, 1, 1, 2, 5], 70), RNG.normal(size=70) / 3
Y, GIVEN = survival_data((X - X.mean(0)) @ BETA, RNG, grid=0.2, strata=2, late=True)
FRAME = pd.DataFrame(
    {"u": X[:, 0], "v": X[:, 1], "time": Y, **GIVEN, "site": np.where(GIVEN["strata"], "b", "a")}
)
KINDS = {"plain": {}, "tied": {"grid": 0.3}, "all": {"grid": 0.1, "strata": 3, "late": True}}


def sets_of(y, given, weights=None):
    return RiskSets.of(SimpleNamespace(y=y, weights=weights, **given))


def known(sd=0.05, count=200, X=X, y=Y, **options):
    draws = around(BETA, sd, count, intercept=None, sigma=None)
    return result(X, y, draws, family="cox", **GIVEN | options), draws["beta"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_partial_likelihood_is_efrons_with_a_weight_as_a_repeated_row(kind):
    rng = np.random.default_rng(1)
    y, given = survival_data(X @ BETA + 2, rng, **KINDS[kind])
    weights = None if kind == "plain" else WEIGHTS
    sets = sets_of(y, given, weights)
    # A difference of cumulative sums would have no digits left in the last two.
    eta = rng.uniform(-1, 1, (4, 70)) * np.array([0, 1, 40, 280])[:, None] + 1e3
    exact = efron(eta, y, weights=weights, **given)
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(TiledRiskSets.of(sets).log_likelihood)))(eta)
    np.testing.assert_allclose(found, exact, rtol=1e-10)
    step = 1e-5 * np.eye(70)
    above, below = (efron(eta[:, None] + sign * step, y, weights=weights, **given) for sign in (1, -1))
    np.testing.assert_allclose(slopes, (above - below) / 2e-5, atol=1e-4)
    terms = sets.log_likelihood_terms(eta.T)
    np.testing.assert_allclose(
        sets.weights @ terms - exact, sets.deaths @ (np.log(sets.deaths) - 1), rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.ci
def test_the_curvature_is_finite_as_far_as_the_likelihood_is():
    function = TiledRiskSets.of(sets_of(Y, GIVEN, WEIGHTS)).log_likelihood
    both = jax.jit(lambda eta: (function(eta), jax.jvp(jax.grad(function), (eta,), (X[:, 0],))[1]))
    order = -stats.rankdata(Y) / 70
    for eta in (590 * order, -590 * order):
        assert all(np.isfinite(part).all() for part in both(eta))
    assert both(5000 * order)[0] == -np.inf


def test_the_partial_likelihood_holds_in_float32():
    with jax.enable_x64(False):
        found = jax.jit(TiledRiskSets.of(sets_of(Y, GIVEN, WEIGHTS)).log_likelihood)(X @ BETA)
    assert found == pytest.approx(efron(X @ BETA, Y, weights=WEIGHTS, **GIVEN), rel=1e-4)


def test_a_rows_log_likelihood_is_that_of_a_poisson_process_at_the_estimated_hazard():
    y, given = survival_data(X @ BETA + 2, np.random.default_rng(2), strata=2, late=True)
    idata, beta = known(y=y, offset=OFFSET, **given)
    eta = beta @ X.T + OFFSET
    exact = np.zeros_like(eta)
    for _, _, at_risk, dying in risk_sets(y, **given):
        jump = np.exp(eta) / np.exp(eta[:, at_risk]).sum(axis=1, keepdims=True)
        exact += dying * np.log(jump) - at_risk * jump
    added = grasp.with_log_likelihood(idata)
    np.testing.assert_allclose(added.log_likelihood["y"].values.reshape(200, 70), exact, atol=1e-10)


@pytest.mark.filterwarnings("ignore:The Pareto k")
def test_loo_keeps_the_risk_sets_of_all_rows_in_each_block(monkeypatch):
    idata = known(weights=WEIGHTS + 1)[0]
    whole = grasp.loo(idata)
    monkeypatch.setattr("grasp_numpyro._base.blocks._BLOCK_ENTRIES", 500)
    np.testing.assert_allclose(grasp.loo(idata).pareto_k, whole.pareto_k)
    assert grasp.loo(idata).se == pytest.approx(whole.se)


def jumps(eta, weights=WEIGHTS):
    """The stratum, time, events and mean of each jump of the baseline hazard."""
    for stratum, time, at_risk, dying in risk_sets(Y, **GIVEN):
        count, risk = int(weights[dying].sum()), weights * np.exp(eta)
        if count:
            left = risk[at_risk].sum() - np.arange(count) / count * risk[dying].sum()
            yield stratum, time, count, np.sum(1 / left)


def test_the_curves_have_the_mean_and_the_spread_of_gamma_jumps():
    idata = known(sd=0, count=20_000, weights=WEIGHTS, offset=OFFSET)[0]
    times, new = [0, 0.1, 0.2, 0.5, 1.0], {"offset": 0.3, "strata": [1, 0, 1]}
    moments = np.ones((2, 3, 5))
    for stratum, time, count, mean in jumps(X @ BETA + OFFSET):
        applies = np.outer(np.equal(new["strata"], stratum), np.greater_equal(times, time))
        for power in (1, 2):
            moments[power - 1] *= (
                1 + power * np.exp(X[:3] @ BETA + 0.3)[:, None] * mean / count * applies
            ) ** -count
    sd = np.sqrt(moments[1] - moments[0] ** 2)
    table = grasp.predict(idata, X[:3], kind="survival", times=times, **new)
    assert table.columns.tolist() == times
    np.testing.assert_array_less(np.abs(table - moments[0]), 4 * sd / np.sqrt(20_000) + 1e-12)
    draws = grasp.predict_draws(idata, X[:3], kind="survival", times=times, **new)
    assert draws.dims == ("chain", "draw", "obs", "time")
    np.testing.assert_allclose(draws.mean(("chain", "draw")), table)
    np.testing.assert_allclose(draws.std(("chain", "draw")), sd, rtol=0.05)
    alone = grasp.predict(idata, X[1:2], kind="survival", times=0.5, offset=0.3, strata=0)
    assert alone.iloc[0, 0] == pytest.approx(table.loc[1, 0.5])
    # New times follow the curves.
    drawn = grasp.predict_draws(idata, X[:3], kind="response", **new).values.reshape(-1, 3, 1)
    np.testing.assert_allclose((drawn > times).mean(axis=0), moments[0], atol=4 * 0.5 / np.sqrt(20_000))
    summary = grasp.predict(idata, X[:3], kind="response", **new)
    np.testing.assert_allclose(summary["mean"], drawn.mean(axis=(0, 2)), rtol=0.04)


def test_the_memory_of_curves_does_not_grow_with_draws_and_times(monkeypatch):
    idata, times = known(count=4000)[0], np.linspace(0, 1, 200_001)
    new = {"X": X[:2], "kind": "survival", "strata": [0, 1]}
    tracemalloc.start()
    table = grasp.predict(idata, times=times, **new)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # the draws of the curves would take 13 GB
    few = grasp.predict_draws(idata, times=times[::-500], **new).mean(("chain", "draw"))
    np.testing.assert_allclose(table.iloc[:, ::-500], few)
    monkeypatch.setattr("grasp_numpyro._base.resources.memory_limit", lambda: 1e8)
    with pytest.raises(ValueError, match=r"70 rows × 200,001 values.*fewer rows or times"):
        grasp.predict(idata, kind="survival", times=times)
    with pytest.raises(ValueError, match="Use predict"):
        grasp.predict_draws(idata, times=times, **new)


def test_a_stratum_of_no_weight_has_no_curve():
    idata, is_first = known(weights=GIVEN["strata"] == 0)[0], GIVEN["strata"] == 0
    curves = grasp.predict(idata, kind="survival", times=0.5)
    np.testing.assert_array_equal(curves[0.5].notna(), is_first)
    assert np.isfinite(grasp.with_posterior_predictive(idata).posterior_predictive["y"]).all()
    with pytest.raises(ValueError, match="strata 1 had only rows of weight 0"):
        grasp.predict(idata, X[:2], kind="survival", times=0.5, strata=[0, 1])


def test_the_mean_is_the_hazard_against_the_mean_row_and_eta_is_not_centred():
    idata, beta = known(weights=WEIGHTS, offset=OFFSET + 7)
    eta = beta @ X.T + OFFSET + 7
    np.testing.assert_allclose(grasp.predict(idata, kind="linear")["mean"], eta.mean(axis=0))
    relative = np.exp(eta - np.average(eta, axis=1, weights=WEIGHTS)[:, None])
    np.testing.assert_allclose(grasp.predict(idata, X, offset=OFFSET + 7)["mean"], relative.mean(axis=0))


def test_replicates_are_censored_as_the_data_were():
    rng = np.random.default_rng(3)
    design = rng.normal(size=(1500, 2))
    y, given = survival_data(design @ BETA, rng, strata=2)
    entry = rng.exponential(0.2, 1500)
    seen = entry < y
    given = {"event": given["event"][seen], "strata": given["strata"][seen], "entry": entry[seen]}
    checked = grasp.with_posterior_predictive(known(X=design[seen], y=y[seen], **given)[0])
    time, event = (checked.posterior_predictive[name].values.reshape(200, -1) for name in ("y", "event"))
    assert (time > given["entry"]).all()
    assert (time <= y[seen])[:, given["event"] == 0].all()
    for statistic in (lambda t, e: e, lambda t, e: t > 0.5, lambda t, e: (t < 0.3) * e):
        replicated, observed = statistic(time, event).mean(axis=1), statistic(y[seen], given["event"]).mean()
        assert abs(replicated.mean() - observed) < 2 * replicated.std()
    np.testing.assert_array_equal(checked.observed_data["event"], given["event"])


@pytest.mark.slow
@pytest.mark.ci
def test_regression_has_the_partial_likelihood_and_samples_with_a_constant_hazard():
    options = {"family": "cox", "prior": grasp.Ridge(tau=1.0)}
    given = GIVEN | {"weights": WEIGHTS, "offset": OFFSET, "strata": FRAME["site"]}
    found = jax.jit(lambda z: log_density(grasp.regression, (X, Y), options | given, {"z": z})[0])(BETA)
    exact = efron(X @ BETA + OFFSET, Y, weights=WEIGHTS, **GIVEN) + stats.norm.logpdf(BETA).sum()
    assert found == pytest.approx(exact)
    with pytest.raises(ValueError, match="event must be 1, or 0"):
        grasp.regression(X, Y, event=GIVEN["event"] + 1, **options)
    drawn = Predictive(grasp.regression, num_samples=50)(jax.random.key(0), X, **options)
    assert stats.kstest(np.ravel(drawn["y"] * np.exp(drawn["beta"] @ X.T)), "expon").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.ci
def test_prior_times_have_a_hazard_of_one_at_the_mean_row():
    drawn = grasp.prior_predictive(X, family="cox", prior=grasp.Ridge(tau=1.0), offset=OFFSET, num_samples=50)
    eta = drawn.prior["beta"].values[0] @ X.T + OFFSET
    scaled = drawn.prior_predictive["y"].values[0] * np.exp(eta - eta.mean(axis=1, keepdims=True))
    assert stats.kstest(scaled.ravel(), "expon").pvalue > 1e-3


def events_read(event):
    return prepared_fit(X, Y, family="cox", event=event).rows.event


@pytest.mark.parametrize(
    "labels",
    [
        *((False, True), ("alive", "Dead"), ("censored", "relapse"), ("no", "yes"), (0.0, 1.0), ("0", "1")),
        *(
            ("0:LIVING", "1:DECEASED"),
            ("1 = Alive", "0 = Dead"),
            ("(1) No", "(2) Yes"),
            ("No_event", "Event"),
        ),
        *(("0:DiseaseFree", "1:Recurred/Progressed"), ("0:ALIVE OR DEAD TUMOR FREE", "1:DEAD WITH TUMOR")),
    ],
)
def test_clear_events_are_read(labels):
    event = pd.Series(np.array(labels)[GIVEN["event"].astype(int)])
    for column in (event, event.astype("category"), event.tolist()):
        np.testing.assert_array_equal(events_read(column), GIVEN["event"])


@pytest.mark.parametrize(
    ("labels", "shown"),
    [
        (["transplant", "dead"], "'dead'"),
        (["0:dead", "1:transplant"], "'0:dead'"),
        (["alive", "dead", "transplant"], "'dead'"),
        (["0:Recurred", "1:DiseaseFree"], "<"),
        (["remission", "relapse"], "<"),
        (["censored", "cancer", "accident"], "<"),
        ([0, 1, 9], "<"),
        ([2, 3], "<"),
    ],
)
def test_the_example_for_unclear_events_names_no_label_that_may_be_the_wrong_one(labels, shown):
    with pytest.raises(ValueError, match=f"status == {shown}"):
        events_read((labels * 35)[:70])


def test_one_and_two_are_read_as_in_r_and_no_event_as_no_censoring():
    with pytest.warns(grasp.DataWarning, match="1 is censored, and 2 is an event"):
        np.testing.assert_array_equal(events_read(GIVEN["event"] + 1), GIVEN["event"])
    with pytest.warns(grasp.DataWarning, match="none as censored"):
        assert events_read(None).all()
    assert events_read(1).all()


@pytest.mark.filterwarnings("ignore:event holds 1 and 2")
@pytest.mark.parametrize("labels", [(1, 2), ("censored", "relapse")])
def test_new_rows_with_one_outcome_are_read_as_the_fits_were(labels, tmp_path):
    grasp.save(known(event=np.array(labels)[GIVEN["event"].astype(int)])[0], tmp_path / "fit.nc")
    record = read_record(grasp.load(tmp_path / "fit.nc"))
    for event, expected in ([labels[0]] * 3, 0), ([labels[1]] * 3, 1), ([True] * 3, 1), (1, 1):
        given = {"trials": None, "event": event, "entry": None, "strata": None}
        assert (read_outcomes(record, X[:3], Y[:3], given, False).event == expected).all()


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_importance_and_r2_count_only_what_varies_within_strata(container):
    apart = X + np.outer(GIVEN["strata"], [0, 500])
    idata, beta = known(X=container(apart), weights=WEIGHTS, entry=None)
    within = X.copy()
    for own in (GIVEN["strata"] == 0, GIVEN["strata"] == 1):
        within[own] -= np.average(X[own], 0, WEIGHTS[own])
    covariance, summary = np.cov(within.T, aweights=WEIGHTS, ddof=0), grasp.summary(idata)
    shared = beta * (beta @ covariance)
    credit, explained = np.maximum(shared, beta**2 * covariance.diagonal()), shared.sum(axis=1)
    shares = (credit / credit.sum(axis=1, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(summary.groups["importance"].sort_index(), shares)
    assert summary.model.loc["r2", "mean"] == pytest.approx(np.mean(explained / (explained + np.pi**2 / 6)))


@pytest.mark.parametrize(("grid", "tolerance"), [(5.0, 1e-9), (1e-6, 0.25)])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_importance_and_r2_count_only_what_varies_among_rows_at_risk_together(container, grid, tolerance):
    rng = np.random.default_rng(4)
    entry, weights = grid * np.round(rng.uniform(40, 80, 600) / grid), rng.integers(1, 4, 600)
    y, design = entry + rng.exponential(3, 600), np.c_[rng.normal(size=600), entry]
    given = {"event": rng.random(600) < 0.7, "entry": entry, "strata": rng.integers(2, size=600)}
    idata, beta = known(X=container(design), y=y, weights=weights, **given)
    # Each row brings the covariance among the rows that are at risk as it enters.
    together = (
        (entry <= entry[:, None]) & (entry[:, None] < y) & (given["strata"] == given["strata"][:, None])
    )
    each = [np.cov(design.T, aweights=weights * own, ddof=0) for own in together]
    covariance, summary = np.average(each, 0, weights), grasp.summary(idata)
    effect_sd = np.abs(beta).mean(axis=0) * np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(summary.groups["effect_sd"].sort_index(), effect_sd, rtol=tolerance)
    explained = np.einsum("dj,jk,dk->d", beta, covariance, beta)
    r2 = np.mean(explained / (explained + np.pi**2 / 6))
    assert summary.model.loc["r2", "mean"] == pytest.approx(r2, rel=tolerance)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_with_strata_the_mean_is_the_hazard_against_the_stratums_mean_row(container):
    apart, strata = X + np.outer(GIVEN["strata"], [0, 500]), GIVEN["strata"]
    idata, beta = known(X=container(apart), weights=WEIGHTS, offset=OFFSET)
    eta = beta @ apart.T + OFFSET
    centres = np.array([np.average(eta, 1, WEIGHTS * (strata == k)) for k in (0, 1)])
    expected = np.exp(eta - centres[strata.astype(int)].T)
    np.testing.assert_allclose(grasp.predict(idata)["mean"], expected.mean(axis=0))
    found = grasp.predict_draws(idata, apart, offset=OFFSET, strata=strata)
    np.testing.assert_allclose(found.values.reshape(expected.shape), expected)
    with pytest.warns(UserWarning, match="mean of all training rows"):
        grasp.predict(idata, apart, offset=OFFSET)


def test_a_frames_strata_set_the_mean_row_where_they_are_known():
    idata, _ = formula_result("Surv(time, event) ~ u + v + strata(site)", FRAME, family="cox")
    eta = idata.posterior["beta"].values.reshape(-1, 2) @ X.T
    new = FRAME[:4].assign(site=["a", "b", "new", None])
    centres = [eta[:, FRAME["site"] == "a"], eta[:, FRAME["site"] == "b"], eta, eta]
    expected = np.exp(eta[:, :4].T - [each.mean(axis=1) for each in centres]).mean(axis=1)
    np.testing.assert_allclose(grasp.predict(idata, new)["mean"], expected)
    np.testing.assert_allclose(grasp.predict(idata, new[2:].drop(columns="site"))["mean"], expected[2:])
    without_rows = assemble({"posterior": group(idata, "posterior").drop_vars("intercept")})
    np.testing.assert_allclose(grasp.predict(without_rows, new[2:])["mean"], expected[2:])


def test_the_vectors_are_aligned_by_their_index():
    shuffled = FRAME.sample(frac=1, random_state=0)
    given = {name: shuffled[name] for name in GIVEN}
    rows = prepared_fit(FRAME[["u", "v"]], FRAME["time"], family="cox", **given).rows
    for name, values in GIVEN.items():
        np.testing.assert_array_equal(getattr(rows, name), values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.r_[Y[:5], 0, Y[6:]]}, "positive time.*row 5 holds 0"),
        ({"event": np.zeros(70)}, "no events"),
        ({"event": ["alive"] * 70}, "no events"),
        ({"weights": 1 - GIVEN["event"]}, "no events"),
        ({"entry": np.r_[GIVEN["entry"][:3], Y[3:]]}, "entry must be before.*row 3"),
        ({"event": np.arange(70) % 3}, "3 values.*competing"),
        ({"event": 2 * GIVEN["event"]}, "event must be 1, or 0"),
        ({"event": ["transplant", "dead"] * 35}, "does not say clearly"),
        ({"event": ["alive", "lost"] * 35}, "does not say clearly"),
        ({"event": np.r_[np.nan, GIVEN["event"][1:]]}, "event has missing"),
        ({"event": "status"}, "Only a formula can name a column"),
        ({"strata": [None] + ["a"] * 69}, "strata has missing"),
        ({"strata": np.arange(70)}, "No event has another row at risk"),
        (
            {"X": np.c_[X, GIVEN["strata"]], "unpenalized": [0, 2]},
            "columns 2 are constant or collinear among",
        ),
        ({"X": sparse.csr_array(np.c_[X, GIVEN["strata"]]), "unpenalized": 2}, "constant or collinear among"),
        ({"X": np.c_[X, 1 - GIVEN["event"]], "unpenalized": 2}, "separation by the unpenalized columns 2"),
        ({"intercept_prior": "normal"}, "intercept_prior"),
        ({"family": "gamma"}, 'event is only for family="cox"'),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        grasp.fit(**{"X": X, "y": Y, "family": "cox"} | GIVEN | options)


def test_matched_sets_with_one_time_are_a_fit():
    event, pairs = np.arange(70) % 2, np.arange(70) // 2
    found = prepared_fit(X, np.ones(70), family="cox", event=event, strata=pairs).problem.risk_sets
    eta = X @ BETA
    assert found.log_likelihood(eta) == pytest.approx(-np.logaddexp(0, eta[::2] - eta[1::2]).sum())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(entry, time, event) ~ u + v + strata(site)", {}),
        ("Surv(time=entry, time2=time, event=event == 1) ~ u + v", {"strata": "site"}),
        ("Surv(time, event=event) ~ u + v + strata(strata > 0)", {"entry": "entry"}),
        ("time ~ . - strata", {"event": "event", "entry": "entry", "strata": "site"}),
        ("Surv(entry, time, event) ~ . - strata + strata(site)", {}),
        ("time ~ 0 + u + v", GIVEN),
    ],
)
def test_every_spelling_of_a_formula_gives_the_same_rows(formula, options):
    data = from_formula(formula, FRAME, family="cox", **options).data
    assert data.columns == ("u", "v")
    for name, values in {"X": X, "y": Y, **GIVEN}.items():
        np.testing.assert_array_equal(getattr(data.rows, name), values)


def test_a_formula_drops_rows_with_no_event_and_crosses_its_strata():
    frame = FRAME.assign(event=FRAME["event"].mask(FRAME.index == 4), old=np.arange(70) % 2)
    with pytest.warns(grasp.DataWarning, match="Dropped 1 of 70"):
        data = from_formula(
            "Surv(time, event) ~ u + strata(site, old)", frame, family="cox", missing="drop"
        ).data
    assert data.strata == ("a, 0", "a, 1", "b, 0", "b, 1")
    np.testing.assert_array_equal(data.rows.strata, np.delete(2 * GIVEN["strata"] + frame["old"], 4))
    flat = from_formula("Surv(time, event) ~ 0 + u + site", FRAME, family="cox", unpenalized="site")
    assert flat.data.columns == ("u", "site[b]")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, event) ~ u", {"family": "gaussian"}, 'event is only for family="cox"'),
        ("Surv(time, event, type='left') ~ u", {}, "Only right censoring"),
        ("Surv(time, event) ~ u", {"event": "event"}, "event is given both"),
        ("Surv(time, event) ~ u", {"event": GIVEN["event"]}, "event is given both"),
        ("Surv(time, evnet) ~ u", {}, "Did you mean event"),
        ("Surv(time, event) ~ u:strata(site)", {}, "as a term of its own"),
    ],
)
def test_bad_formulas_are_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        grasp.fit_formula(formula, FRAME, **{"family": "cox"} | options)


def test_a_saved_formula_reads_the_strata_of_new_rows(tmp_path):
    idata = formula_result("Surv(entry, time, event) ~ u + v + strata(site)", FRAME, family="cox")[0]
    grasp.save(idata, tmp_path / "fit.nc")
    loaded, new, curve = (
        grasp.load(tmp_path / "fit.nc"),
        FRAME[["u", "v", "site"]],
        {"kind": "survival", "times": [0.4]},
    )
    pd.testing.assert_frame_equal(grasp.predict(loaded, new, **curve), grasp.predict(idata, **curve))
    moved = grasp.predict(loaded, new.assign(site="b"), **curve)
    pd.testing.assert_frame_equal(grasp.predict(loaded, new[["u", "v"]], strata="b", **curve), moved)
    assert len(grasp.predict(loaded, new[["u", "v"]])) == 70
    with pytest.raises(ValueError, match=r"strata 'c' were not in the training data"):
        grasp.predict(loaded, new.assign(site="c"), **curve)


def test_requests_for_curves_are_checked():
    idata = known()[0]
    for message, options in {
        "needs the times": {"strata": 0},
        "times must be a list of numbers": {"times": [1, -1], "strata": 0},
        "pass strata=": {"times": [1]},
        'times is only for kind="survival"': {"kind": "mean", "times": [1]},
        'kind="probability" is only for family="bernoulli" or': {"kind": "probability"},
    }.items():
        with pytest.raises(ValueError, match=message):
            grasp.predict(idata, X, **{"kind": "survival"} | options)
    with pytest.warns(grasp.DataWarning, match="times 99.* when follow-up ended"):
        grasp.predict(idata, kind="survival", times=[0.2, 99])
