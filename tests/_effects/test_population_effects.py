"""Effects under random terms, against averages of predictions over simulated levels."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from known_draws import with_draws
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri, softmax
from scipy.stats import qmc

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._results.container import group

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.uniform(-1, 1, 60),
        "f": np.tile(["a", "b"], 30),
        "school": np.repeat(list("pqrstu"), 10),
        "room": np.arange(60) // 5,
        "year": 2000 + np.arange(60) % 5,
        "t": RNG.uniform(1, 3, 60),
        "y": RNG.integers(0, 2, 60),
        "grade": RNG.integers(0, 3, 60),
    }
)
NORMAL = ndtri(qmc.Sobol(6, seed=0).random(2**13))


def fitted(formula, family="gaussian", sd=(0.3, 0.7, 1.2, 2.0), frame=FRAME, **options):
    """A result with a draw for each `sd`. A slope's is half of that, and its correlation 0.4."""
    made, model, _ = from_formula(formula, frame, family=family, **options)
    prepared = prepare(made, model)
    rng, model = np.random.default_rng(1), prepared.record.options
    shape = (len(sd), *model.family.predictor_shape)
    shares = [0.5 if k else 1.0 for term in model.random for k in range(len(term.effects))]
    draws = {
        "beta": 0.5 * rng.standard_normal((*shape, len(made.columns))),
        "intercept": 0.5 * rng.standard_normal(shape),
        "sigma": np.ones(len(sd)),
        "cutpoints": np.sort(rng.standard_normal((len(sd), 2))),
        "random_sd": np.outer(sd, shares),
        "random_corr": np.full((len(sd), 1), 0.4),
    }
    return with_draws(
        prepared, {n: draws[n] for n in (*model.likelihood_variables, *model.covariance_variables)}
    )


def flat(draws):
    return np.asarray(draws).reshape(-1, *draws.shape[2:])


def effects(idata, *args, **options):
    return flat(grasp.marginal_effects(idata, *args, draws=True, **options))


def beta(idata, label):
    return flat(group(idata, "posterior")["beta"].sel(coef=label))


def simulated(idata, frame, response):
    """The mean response under `(x | school)` over many new schools, as (draw, row, quantity)."""
    eta = flat(grasp.predict_draws(idata, frame, kind="linear", random_effects=False))
    eta, means = np.atleast_3d(eta)[:, :, None], []
    first, second = NORMAL[:, : eta.shape[-1]], NORMAL[:, 3 : 3 + eta.shape[-1]]
    slope = frame["x"].to_numpy()[:, None, None] * (0.4 * first + np.sqrt(1 - 0.4**2) * second)
    for d, (sd, slope_sd) in enumerate(flat(group(idata, "posterior")["random_sd"])):
        means.append(response(eta[d] + sd * first + slope_sd * slope, d).mean(axis=1))
    return np.array(means)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "ordinal", "categorical", "cox"])
def test_the_population_is_the_average_of_many_new_levels(family):
    left = {"ordinal": "grade", "categorical": "grade", "cox": "Surv(t, y)"}.get(family, "y")
    sd = (0.2, 0.4, 0.6, 0.8) if family == "poisson" else (0.3, 0.7, 1.2, 3.0)
    idata, rows = fitted(f"{left} ~ x * f + (x | school)", family, sd), FRAME[:4].drop(columns="school")
    options = {"data": rows} | ({"times": [2.0]} if family == "cox" else {})

    def response(eta, d):
        if family == "ordinal":
            return np.diff(expit(flat(group(idata, "posterior")["cutpoints"])[d] - eta), prepend=0, append=1)
        if family == "cox":
            given = {"X": rows[:1], "random_effects": False}
            survival = flat(grasp.predict_draws(idata, kind="survival", times=[2.0], **given))[d]
            return survival ** np.exp(eta - flat(grasp.predict_draws(idata, kind="linear", **given))[d])
        return {"bernoulli": expit, "poisson": np.exp, "categorical": lambda e: softmax(e, axis=-1)}[family](
            eta
        )

    def difference(name, low, high):
        low, high = (simulated(idata, rows.assign(**{name: value}), response) for value in (low, high))
        return (high - low).mean(axis=1)

    tolerance = {"rtol": 3e-3, "atol": 3e-3 if family == "categorical" else 2e-4}
    assert_allclose(effects(idata, "f", **options), difference("f", "a", "b"), **tolerance)
    slope = difference("x", rows["x"] - 1e-4, rows["x"] + 1e-4) / 2e-4
    assert_allclose(effects(idata, "x", **options), slope, **tolerance)


def test_under_an_identity_link_the_population_has_the_fixed_effects():
    idata = fitted("t ~ x + x:f + (x | school)")
    expected = np.column_stack([beta(idata, "x") + beta(idata, f"x:f[{level}]") for level in "ab"])
    assert_allclose(effects(idata, "x", by="f"), expected)
    assert_allclose(effects(idata, "x", by="f", data=FRAME.assign(school="new")), expected)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_the_sample_sets_a_variable_in_the_groupings_too(family):
    idata = fitted("y ~ f + (x | school) + (1 | school:f)", family)
    cases = [("f", "a", "b", 1), ("school", "p", "q", 1), ("x", FRAME["x"] - 1e-5, FRAME["x"] + 1e-5, 2e-5)]
    for name, low, high, step in cases:
        low, high = (flat(grasp.predict_draws(idata, FRAME.assign(**{name: v}))) for v in (low, high))
        assert_allclose(
            effects(idata, name, random_effects="sample")[:, 0], (high - low).mean(axis=1) / step, 1e-6
        )
    with pytest.raises(ValueError, match=r'only a grouping\. random_effects="sample"'):
        grasp.marginal_effects(idata, "school")
    with pytest.raises(ValueError, match="random_effects must be"):
        grasp.marginal_effects(idata, random_effects=False)


def test_the_subgroups_of_a_grouping_keep_their_levels_and_those_that_hold_them():
    idata = fitted("t ~ x + (0 + x | school) + (0 + x | room) + (0 + x | year)")
    schools = np.column_stack([beta(idata, "x") + beta(idata, f"x|school[{level}]") for level in "pqrstu"])
    rooms = np.column_stack([beta(idata, f"x|room[{level}]") for level in range(12)])
    for by in ("school", FRAME["school"], FRAME["school"].str.upper().to_numpy()):
        assert_allclose(effects(idata, "x", by=by), schools)
    assert_allclose(effects(idata, "x", by="room"), schools.repeat(2, axis=1) + rooms)
    assert_allclose(effects(idata, "x", by="room", data=FRAME[:1]), schools[:, :1] + rooms[:, :1])


def test_a_variable_that_is_also_a_grouping_has_its_fixed_effect():
    frame = FRAME.query("school != 'p' or f == 'a'")
    idata = fitted("t ~ f + (1 | school:f)", frame=frame)
    fixed = beta(idata, "f[b]") - beta(idata, "f[a]")
    assert_allclose(effects(idata)[:, 0], fixed)
    own = [
        fixed - beta(idata, "1|school:f[p:a]"),
        fixed + beta(idata, "1|school:f[q:b]") - beta(idata, "1|school:f[q:a]"),
    ]
    assert_allclose(effects(idata, by="school")[:, :2], np.column_stack(own))
    idata = fitted("t ~ year + (1 | year)")
    for kind in ("population", "sample"):
        assert_allclose(effects(idata, random_effects=kind)[:, 0], beta(idata, "year"))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_a_few_huge_variances_leave_the_summary_finite(family):
    idata = fitted("y ~ x + f + (1 | school)", family, sd=np.r_[np.full(98, 0.5), 30, 3000])
    draws, table = effects(idata), grasp.marginal_effects(idata)
    assert np.isfinite(draws).all() and (table[["mean", "sd"]].abs() < 3).all(axis=None)
    assert_allclose(table["mean"], (np.median if family == "poisson" else np.mean)(draws, axis=0))


@pytest.mark.parametrize(
    ("family", "response"), [("gaussian", lambda eta: eta), ("bernoulli", expit), ("poisson", np.exp)]
)
def test_the_plotted_response_is_the_populations(family, response):
    idata = fitted("y ~ x + (x | school)", family, sd=(0.2, 0.4, 0.6, 0.8))
    x, curve = grasp.plot_effect(idata, "x", scale="response").lines[-1].get_data()
    expected = simulated(idata, pd.DataFrame({"x": x[::40]}), lambda eta, _: response(eta))[..., 0]
    assert_allclose(curve[::40], (np.median if family == "poisson" else np.mean)(expected, axis=0), rtol=2e-3)
    plt.close("all")


@pytest.mark.parametrize("offset", ["log(t)", "log(t) + x"])
def test_the_plotted_response_moves_the_offset(offset):
    idata = fitted(f"y ~ t + offset({offset})", "poisson")
    t, curve = grasp.plot_effect(idata, "t", scale="response").lines[-1].get_data()
    assert_allclose(curve, grasp.predict(idata, pd.DataFrame({"t": t, "x": FRAME["x"].mean()}))["mean"])
    plt.close("all")


def test_a_grouping_that_is_a_fixed_factor_keeps_its_levels():
    idata = fitted("y ~ x + x:school + (1 | school)", "poisson")
    pd.testing.assert_frame_equal(
        grasp.marginal_effects(idata), grasp.marginal_effects(idata, random_effects="sample")
    )
    x, curve = grasp.plot_effect(idata, "x:school", scale="response").lines[-1].get_data()
    assert_allclose(curve, grasp.predict(idata, pd.DataFrame({"x": x, "school": "u"}))["mean"])
    plt.close("all")
