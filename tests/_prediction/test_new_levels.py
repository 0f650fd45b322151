"""The mean of a random term's new level."""

import numpy as np
import pandas as pd
import pytest
from known_draws import with_draws

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._results.container import group
from grasp_numpyro._validation.held_out import HeldOut, factors_of_columns

# One draw is from the far tail, which a posterior with few levels has.
SD = np.r_[np.full(1999, 0.8), 30.0][:, None] * [1, 0.5]
NEW = pd.DataFrame({"x": [0.0, 1.5], "g": "new"})
VARIANCE = 0.64 + 0.16 * NEW.x**2 + 2 * 0.3 * 0.8 * 0.4 * NEW.x


def known(family, levels, trained=slice(None)):
    """A fit whose fixed part is x / 2, with the data and the record."""
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(levels), 4), np.resize([0, 1.5, -1.5, 0], 4 * levels)
    frame = pd.DataFrame({"y": 1 + rng.poisson(3, len(g)), "x": x, "g": [f"g{k:02}" for k in g]})
    events = {"event": 1} if family == "cox" else {}
    data, options, _ = from_formula("y ~ x + (x | g)", frame, family=family, **events)
    beta = np.column_stack([np.full(2000, 0.5), np.zeros((2000, 2 * levels - 2)), rng.normal(size=(2000, 2))])
    draws = {"beta": beta, "random_sd": SD, "random_corr": np.full((2000, 1), 0.3)}
    draws |= {name: np.ones(2000) for name in options.family.parameters}
    draws |= {"intercept": np.zeros(2000)} if options.intercept else {}
    prepared = prepare(data.take(np.arange(len(g))[trained]), options, is_fold=True)
    return with_draws(prepared, draws), data, prepared.record


@pytest.mark.parametrize("levels", [3, 9, 10, 40])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_under_a_log_link_it_is_the_mean_over_the_levels_however_many_there_were(family, levels):
    idata = known(family, levels)[0]
    table = grasp.predict(idata, NEW)
    np.testing.assert_allclose(table["mean"], np.exp(NEW.x / 2 + VARIANCE / 2))
    np.testing.assert_allclose(table["sd"], np.exp(NEW.x / 2) * np.sinh(np.sqrt(VARIANCE)), rtol=0.15)
    np.testing.assert_allclose(grasp.predict(idata, NEW, kind="response")["mean"], table["mean"])


def test_so_is_a_relative_hazard():
    idata = known("cox", 9)[0]
    ratio = grasp.predict(idata, NEW)["mean"] / grasp.predict(idata, NEW.assign(g="g00"))["mean"]
    np.testing.assert_allclose(ratio, np.exp(VARIANCE / 2), rtol=0.02)


@pytest.mark.parametrize("levels", [9, 10])
@pytest.mark.parametrize(("family", "kind"), [("gaussian", "mean"), ("poisson", "linear")])
def test_on_a_linear_scale_it_is_the_mean_of_the_draws(family, kind, levels):
    idata = known(family, levels)[0]
    draws, table = grasp.predict_draws(idata, NEW, kind=kind), grasp.predict(idata, NEW, kind=kind)
    np.testing.assert_allclose(table["mean"], draws.mean(("chain", "draw")))
    np.testing.assert_allclose(table["sd"], draws.std(("chain", "draw")))


def test_a_held_out_level_is_scored_against_the_same_mean():
    (idata, data, record), trained, tested = (
        known("poisson", 10, slice(36)),
        np.arange(36),
        np.array([36, 37]),
    )
    factors = factors_of_columns(data, record.options)
    held_out = HeldOut.of(data.rows, tested, np.ones(2), record, factors, trained)
    errors = held_out.score(group(idata, "posterior"), 0)
    np.testing.assert_allclose(
        errors.numerator, (data.rows.y[tested] - np.exp(NEW.x / 2 + VARIANCE / 2)) ** 2
    )
