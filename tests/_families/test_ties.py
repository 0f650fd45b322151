"""Survival times that differ only by rounding."""

import numpy as np
import pandas as pd
import pytest
from known_draws import around, formula_result, result
from problems import prepared_fit
from scipy.stats import rankdata

import grasp_numpyro as grasp
from grasp_numpyro._families.cox import Cox
from grasp_numpyro._families.ties import tied_times
from grasp_numpyro._model.row_arguments import read_risk_sets

RNG = np.random.default_rng(0)
X, EVENT = RNG.normal(size=(300, 1)), RNG.random(300) < 0.8
AGES, TENTHS = RNG.integers(300, 800, 300), RNG.integers(1, 8, 300)
STARTS = RNG.integers(0, TENTHS)


def difference(steps, dtype=float, origin=0, step=10):
    """An age at exit less that at entry."""
    return (origin + (AGES + steps) / step).astype(dtype) - (origin + AGES / step).astype(dtype)


def order(*parts):
    return rankdata(np.concatenate(parts), "dense")


@pytest.mark.parametrize("unit", [1, 1e-9, 365.25, 1e6, 3.15576e16])
@pytest.mark.parametrize(
    "made",
    [
        {},
        {"origin": 1950, "step": 365.25},
        {"dtype": np.float32},
        {"dtype": np.float32, "step": 365.25 / 7},
        {"dtype": np.float32, "origin": 1950},
    ],
)
def test_times_and_entries_are_tied_in_any_units(made, unit):
    time, entry = (difference(steps, **made) * unit for steps in (TENTHS, STARTS))
    assert len(np.unique(time)) > 7
    rows = prepared_fit(X, time, family="cox", event=EVENT, entry=entry).rows
    np.testing.assert_array_equal(order(rows.y, rows.entry), order(TENTHS, STARTS))


@pytest.mark.parametrize(
    "time",
    [
        1.7e9 + np.arange(50.0),
        1.7e9 + np.arange(50) / 1000,
        1.7e12 + np.r_[0, 1, 2, 1e11, 1e11 + 1, 3e11],
        1e-12 * RNG.exponential(size=300),
        np.exp(np.linspace(-30, 30, 200)),
        TENTHS + np.arange(300) * 1e-6,
        RNG.exponential(size=20_000).astype(np.float32),
        np.r_[2000 + np.arange(7) / 10, 9999].astype(np.float32),
    ],
)
def test_distinct_times_stay_so(time):
    for entry in (None, np.zeros(len(time))):
        np.testing.assert_array_equal(tied_times(time, entry)[0], time)


def test_rows_of_no_weight_take_no_part():
    time = np.r_[difference(TENTHS, np.float32), RNG.random(300)]
    tied = tied_times(time, None, np.repeat([1, 0], 300))[0]
    np.testing.assert_array_equal(order(tied[:300]), TENTHS)


def test_strata_that_differ_only_by_rounding_are_one():
    draws = around([0.5], intercept=None, sigma=None)
    fits = [
        result(X, STARTS + 1, draws, family="cox", event=EVENT, strata=strata)
        for strata in (TENTHS / 10, difference(TENTHS))
    ]
    curves = [grasp.predict(each, X[:2], kind="survival", times=1, strata=[0.1 + 0.2, 0.7]) for each in fits]
    np.testing.assert_allclose(*curves)


def test_a_composed_model_ties_them_too():
    rest = {"weights": None, "event": EVENT, "strata": None}
    exact = read_risk_sets(Cox(), TENTHS, entry=STARTS, **rest)
    rounded = read_risk_sets(Cox(), difference(TENTHS), entry=difference(STARTS), **rest)
    np.testing.assert_array_equal(rounded.deaths, exact.deaths)


def test_an_entry_that_is_the_time_but_for_rounding_is_refused():
    time, entry = np.r_[0.1 + 0.2, TENTHS[1:] / 10], np.r_[0.3, np.zeros(299)]
    with pytest.raises(ValueError, match=r"entry must be before.*row 0"):
        prepared_fit(X, time, family="cox", event=EVENT, entry=entry)


@pytest.mark.parametrize("time", [TENTHS / 10, difference(TENTHS), difference(TENTHS, np.float32)])
def test_a_curve_falls_at_the_time_that_was_meant(time):
    draws, steps = around([0.5], intercept=None, sigma=None), np.arange(1, 8)
    exact, idata = (result(X, y, draws, family="cox", event=EVENT) for y in (TENTHS, time))
    for times in (steps / 10, steps * 0.1, np.float32(steps / 10), (60.3 + steps / 10) - 60.3):
        np.testing.assert_allclose(
            grasp.predict(idata, X[:2], kind="survival", times=times),
            grasp.predict(exact, X[:2], kind="survival", times=steps),
        )
    np.testing.assert_allclose(
        grasp.predict(idata, X[:2], kind="survival", times=steps / 10 - 0.001),
        grasp.predict(exact, X[:2], kind="survival", times=steps - 1),
    )


def test_a_formula_that_subtracts_the_ages_gives_the_curves_of_the_exact_times():
    ages = {"start": np.float32(AGES / 10), "stop": np.float32((AGES + TENTHS) / 10)}
    frame = pd.DataFrame({"x": X[:, 0], "dead": EVENT, "time": TENTHS / 10, **ages})
    fits = [formula_result(f"Surv({y}, dead) ~ x", frame, family="cox")[0] for y in ("stop - start", "time")]
    curves = [grasp.predict(idata, frame[:2], kind="survival", times=[0.1, 0.3, 0.7]) for idata in fits]
    np.testing.assert_allclose(*curves)
