"""Cross-validation for classes, grades, costs and survival times, against scores computed from the draws."""

import numpy as np
import pandas as pd
import pytest
from formula_data import FORMULA, QUICK, frame
from known_draws import LABELS, around, correlated, result
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_arrays
from grasp_numpyro._results.container import group, read_record, stored_rows
from grasp_numpyro._validation.cross_validation import comparison
from grasp_numpyro._validation.folds import assign_folds
from grasp_numpyro._validation.held_out import HeldOut

pytestmark = pytest.mark.filterwarnings("ignore::grasp_numpyro.DataWarning")

X, ROWS = correlated(60)[0], np.arange(60)
BETA = np.array([0.5, 0.15, 0.0, 0.0, 0.0, -0.25])
FOLDS = ROWS // 20


def table_of(idata, folds=FOLDS):
    """The table of `kfold`, were these the draws of every fold."""
    rows, record, posterior = stored_rows(idata), read_record(idata), group(idata, "posterior")
    folds = assign_folds(folds, rows, record.options.family, 0, None, None)
    held_out = [HeldOut.of(rows, *folds.held_out(k), record, np.arange(6), 0) for k in range(3)]
    return comparison(folds, [[each.score(posterior, 0) for each in held_out]]).iloc[0]


@pytest.mark.parametrize("family", ["ordinal", "categorical"])
def test_classes_and_grades_get_their_log_score_and_brier_score(family):
    if family == "ordinal":
        draws = around(BETA, sd=0.2, intercept=None, sigma=None) | {"cutpoints": np.tile([-1, 0.5], (200, 1))}
        below = expit(draws["cutpoints"][:, None] - (draws["beta"] @ X.T)[..., None])
        chances = np.diff(below, prepend=0, append=1).mean(axis=0)
    else:
        draws = {
            "beta": np.random.default_rng(0).normal(0.1, 0.3, (200, 3, 6)),
            "intercept": np.zeros((200, 3)),
        }
        chances = softmax(X @ draws["beta"].swapaxes(1, 2), axis=2).mean(axis=0)
    found = table_of(result(X, np.array([2, 5, 9])[ROWS % 3], draws, groups=LABELS, family=family))
    assert found["elpd"] == pytest.approx(np.log(chances[ROWS, ROWS % 3]).sum())
    assert found["mse"] == pytest.approx(np.square(np.eye(3)[ROWS % 3] - chances).sum(axis=1).mean())


def test_a_survival_time_is_scored_within_the_risk_sets_of_all_rows():
    time, event, strata = np.random.default_rng(0).permutation(60) + 2.0, ROWS % 4 > 0, ROWS % 2
    entry, draws = np.where(ROWS % 5 == 0, time / 2, 0), around(BETA, sd=0.2, intercept=None, sigma=None)
    found = table_of(result(X, time, draws, family="cox", event=event, entry=entry, strata=strata))
    at_risk = (entry < time[event, None]) & (time[event, None] <= time) & (strata == strata[event, None])
    hazard = np.exp(draws["beta"] @ X.T)
    shares = at_risk * hazard[:, None] / (hazard @ at_risk.T)[..., None]
    terms = -shares.sum(axis=1)
    terms[:, event] += np.log(shares[:, np.arange(event.sum()), ROWS[event]])
    assert found["elpd"] == pytest.approx(logsumexp(terms, axis=0, b=1 / 200).sum())


def test_concordance_compares_the_rows_of_one_fold_and_stratum_that_are_at_risk_together():
    rng = np.random.default_rng(0)
    time, event, strata, weights = rng.integers(2, 9, 60), ROWS % 4 > 0, ROWS % 2, ROWS % 3 + 1
    entry, design = np.where(ROWS % 5 == 0, time - 1, 0), X.round()
    draws = around([1.0, 0, 0, 0, 0, 0], sd=0, intercept=None, sigma=None)
    by_row = {"event": event, "entry": entry, "strata": strata, "weights": weights}
    wins = [
        (1 + np.sign(design[i, 0] - design[j, 0])) / 2
        for i in ROWS.repeat(weights * event)
        for j in ROWS.repeat(weights)
        if (FOLDS[i], strata[i]) == (FOLDS[j], strata[j])
        and entry[j] < time[i]
        and (time[j], not event[j]) > (time[i], False)
    ]
    found = table_of(result(design, time, draws, family="cox", **by_row))
    assert found["concordance"] == pytest.approx(np.mean(wins)) and "mse" not in found


@pytest.mark.parametrize("family", ["ordinal", "categorical", "cox"])
def test_random_folds_share_out_the_rare_outcomes(family):
    outcome = np.repeat([0, 1, 2], [45, 10, 5])
    y, options = (ROWS + 1, {"event": outcome == 2}) if family == "cox" else (outcome, {})
    data, model, _ = from_arrays(X, y, family=family, **options)
    folds = assign_folds(5, data.rows, model.family, 0, None, None)
    assert sorted(folds.fold[outcome[folds.row] == 2]) == list(range(5))


DATA = frame()
DATA = DATA.assign(
    cost=np.exp(DATA.y / 2) * DATA.z,
    grade=pd.qcut(DATA.y + DATA.z / 2, 3, labels=["low", "middle", "high"]),
    event=ROWS % 4 > 0,
)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("family", "left"),
    [("gamma", "cost"), ("ordinal", "grade"), ("categorical", "grade"), ("cox", "Surv(cost, event)")],
)
def test_kfold_and_a_validated_search_match_fits_to_each_fold(family, left):
    formula, options = FORMULA.replace("y", left), {"family": family, "slab": 2.0, **QUICK}
    table = grasp.kfold(
        {"true": formula, "noise": formula.replace("+ x", "+ k")}, DATA, folds=FOLDS, **options
    )
    assert table.index[0] == "true" and table.loc["noise", "elpd_diff"] > 2 * table.loc["noise", "dse"]
    elpd = 0.0
    for out in (fold == FOLDS for fold in range(3)):
        fit = grasp.fit_formula(formula, DATA[~out], **options)
        if family in ("ordinal", "categorical"):
            chances = grasp.predict(fit, DATA[out], kind="probability").to_numpy()
            elpd += np.log(chances[np.arange(20), DATA.grade.cat.codes[out]]).sum()
            continue
        eta = grasp.predict_draws(fit, DATA, kind="linear").to_numpy().reshape(-1, 60)
        if family == "gamma":
            dispersion = group(fit, "posterior")["dispersion"].to_numpy().reshape(-1, 1)
            terms = stats.gamma.logpdf(DATA.cost, 1 / dispersion, scale=dispersion * np.exp(eta))
        else:
            time, event = DATA.cost.to_numpy(), DATA.event.to_numpy()
            sums = np.exp(eta) @ (time[:, None] >= time)
            terms = event * (eta - np.log(sums)) - np.exp(eta) * ((event / sums) @ (time[:, None] <= time))
        elpd += logsumexp(terms[:, out], axis=0, b=1 / len(eta)).sum()
    assert table.loc["true", "elpd"] == pytest.approx(elpd)

    found = grasp.select(grasp.fit_formula(formula, DATA, **options), folds=FOLDS, progress_bar=False)
    # Its 200 draws leave a Monte Carlo error of about 0.2.
    assert found.validation.loc["full fit", "elpd"] == pytest.approx(elpd, abs=1)
    assert found.frequency["x"] == 1 and found.path.loc[0, "elpd_diff"] > 10
    assert found.path.loc[3, "elpd_diff"] == pytest.approx(0, abs=1e-5)

    # The prior of a level that training lacks has heavy tails, which must not overflow.
    unseen = DATA.assign(g=DATA.g.mask((FOLDS == 0) & (DATA.g == "c"), "d"))
    assert np.isfinite(grasp.kfold(formula, unseen, folds=FOLDS, **options).to_numpy()).all()


@pytest.mark.slow
@pytest.mark.ci
def test_the_automatic_slab_is_chosen_once_on_all_rows():
    data = DATA.assign(y=(DATA.x > 0) != (ROWS == 0))
    options = {"family": "bernoulli", "folds": FOLDS, **QUICK}
    data.loc[0, "x"] = 3 * np.sign(data.x[0])  # so only the rows outside the first fold are separated
    pd.testing.assert_frame_equal(
        grasp.kfold(FORMULA, data, **options), grasp.kfold(FORMULA, data, slab=None, **options)
    )
