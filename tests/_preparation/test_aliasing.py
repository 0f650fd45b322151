"""What the likelihood cannot see is left out, and does not take its size from the prior's tail."""

import numpy as np
import pandas as pd
import pytest
from formula_data import QUICK, frame
from scipy import sparse

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_arrays, from_formula
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._preparation.scaling import to_user_units

DATA = frame(150).assign(
    time=lambda d: np.exp(d.x / 2) * np.random.default_rng(1).exponential(size=len(d)),
    died=lambda d: d.k > 1,
    of_g=lambda d: d.g.map({"a": 1.0, "b": 5.0, "c": 2.0}),
    site=lambda d: d.g + d.h,
)
COX = {"family": "cox"}


def record_of(formula, data=DATA, **options):
    return prepare(*from_formula(formula, data, **options)[:2]).record


@pytest.mark.parametrize(
    ("formula", "options", "left_out"),
    [
        ("Surv(time, died) ~ x + of_g + strata(g)", COX, ["of_g"]),
        ("Surv(time, died) ~ x + I(of_g + 1e9) + strata(g)", COX, ["I(of_g + 1000000000.0)"]),
        ("Surv(time, died) ~ x * g + strata(g)", COX, ["g[a]", "g[b]", "g[c]"]),
        ("Surv(time, died) ~ x + z + I(z + of_g) + strata(g)", COX | {"unpenalized": "z"}, ["I(z + of_g)"]),
        ("y ~ x + of_g + g", {"unpenalized": "g"}, ["of_g"]),
        ("y ~ x + of_g + g", {"unpenalized": "g", "family": "laplace"}, ["of_g"]),
        ("flag ~ x + of_g + g", {"unpenalized": "g", "family": "bernoulli"}, ["of_g"]),
    ],
)
def test_a_column_that_others_can_stand_in_for_is_left_out(formula, options, left_out):
    with pytest.warns(grasp.DataWarning, match="The data say nothing of the columns"):
        fit = prepare(*from_formula(formula, DATA, **options)[:2])
    assert [fit.record.columns[j] for j in fit.record.constant] == left_out
    assert not fit.problem.X.matrix[:, list(fit.record.constant)].any()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_only_the_span_of_correlated_flat_columns_is_left_out(family, form):
    first, second, third = np.random.default_rng(0).standard_normal((3, len(DATA)))
    X = form(np.column_stack([first, first + 0.1 * second, first + third, second, third]))
    y, event = (DATA.time, DATA.died) if family == "cox" else (DATA.k, None)
    with pytest.warns(grasp.DataWarning, match="The data say nothing of the columns"):
        fit = prepare(*from_arrays(X, y, family=family, event=event, unpenalized=[0, 1])[:2])
    assert fit.record.aliased == (3,)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_columns_that_no_risk_set_compares_are_left_out(form):
    """One marks the period of rows that were split in time, and one a row that left before any event."""
    late = np.arange(len(DATA)) % 2
    time, entry = np.minimum(DATA.time, 1) + late, 1.0 * late
    time[0], early = 1e-9, np.arange(len(DATA)) == 0
    X = form(np.column_stack([DATA.x, late, early, DATA.z]))
    with pytest.warns(grasp.DataWarning, match="columns 1, 2, because the baseline hazard"):
        record = prepare(*from_arrays(X, time, event=DATA.died & ~early, entry=entry, **COX)[:2]).record
    assert record.aliased == (1, 2)


@pytest.mark.filterwarnings("error::grasp_numpyro.DataWarning")
def test_a_column_that_varies_a_little_within_strata_stays():
    record = record_of("Surv(time, died) ~ h + I(1e6 * of_g + x) + strata(g)", **COX)
    assert not record.constant and not record.scaling.absorbed


def test_what_sites_share_with_their_stratum_is_taken_out_of_the_draws():
    with pytest.warns(grasp.DataWarning, match=r"A combination of the columns 'site\[au\]'"):
        record = record_of("Surv(time, died) ~ x + site + strata(g)", **COX)
    beta = np.random.default_rng(0).standard_normal((20, 7))
    whole_stratum = np.array(record.scaling.scale) * [0, 2, 2, -1, -1, -1, -1]
    whole_stratum[1:] -= np.array(record.scaling.scale)[1:] * np.average(
        [2, 2, -1, -1, -1, -1], weights=np.array(record.scaling.scale)[1:] ** 2
    )
    given, moved = (
        to_user_units({"beta": beta + size * whole_stratum}, record.scaling, ())["beta"] for size in (0, 1e7)
    )
    np.testing.assert_allclose(moved, given, atol=1e-6)
    raw = beta / record.scaling.scale
    np.testing.assert_allclose(given[:, 0], raw[:, 0])
    np.testing.assert_allclose(given[:, 1::2] - given[:, 2::2], raw[:, 1::2] - raw[:, 2::2])


def test_frailties_of_the_strata_are_refused():
    with pytest.raises(ValueError, match=r"stand in for the intercepts of \(1 \| g\)"):
        record_of("Surv(time, died) ~ x + (1 | g) + strata(g)", **COX)


@pytest.mark.slow
@pytest.mark.ci
def test_a_column_that_is_constant_within_strata_changes_nothing():
    formula = "Surv(time, died) ~ x + z + {} + strata(g)"
    with pytest.warns(grasp.DataWarning):
        unseen, constant = (
            grasp.fit_formula(formula.format(name), DATA.assign(one=1.0), **COX, **QUICK)
            for name in ("of_g", "one")
        )
    assert grasp.summary(unseen).groups.loc["of_g", "importance"] == 0
    pd.testing.assert_frame_equal(grasp.predict(unseen), grasp.predict(constant), rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "laplace"])
def test_random_intercepts_that_flat_columns_can_stand_in_for_are_refused(family):
    with pytest.raises(ValueError, match="can stand in for the intercepts of"):
        record_of("y ~ x + site + (1 | g)", unpenalized="site", family=family)
    assert not record_of("y ~ x + g + (1 | site)", unpenalized="g", family=family).aliased
