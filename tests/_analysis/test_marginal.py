"""Marginal effects against derivatives by hand, and against differences of predictions."""

import numpy as np
import pandas as pd
import pytest
from known_draws import around, correlated, formula_result, result
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._results.container import group

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.normal(size=90),
        "age": RNG.integers(20, 60, 90),
        "dose": RNG.choice([0.1, 0.5, 2.0], 90),
        "g": RNG.choice(["b", "a", "c"], 90),
        "flag": RNG.random(90) < 0.4,
        "t": RNG.uniform(1, 3, 90),
        "w": RNG.integers(0, 4, 90),
        "y": RNG.integers(0, 2, 90),
    },
    index=RNG.permutation(200)[:90],
)


def flat(draws):
    return np.asarray(draws).reshape(-1, draws.shape[-1])


def effects(idata, *args, **options):
    return flat(grasp.marginal_effects(idata, *args, draws=True, **options))


def mean(idata, frame=FRAME, **columns):
    return flat(grasp.predict_draws(idata, frame.assign(**columns)))


def test_a_slope_passes_through_every_term_and_the_link():
    idata, X = formula_result("y ~ x + I(x**2) + x:t", FRAME, scale=0.5, family="bernoulli")
    beta = flat(group(idata, "posterior")["beta"])
    p = expit(1 + beta @ X.T)
    slope = beta @ np.array([np.ones(90), 2 * FRAME["x"], FRAME["t"]])
    assert_allclose(effects(idata, "x")[:, 0], (p * (1 - p) * slope).mean(axis=1), atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_levels_are_compared_with_the_first(family):
    formula = "y ~ C(g, levels=['c', 'b', 'a']) * x + C(dose) + flag"
    idata, _ = formula_result(formula, FRAME, scale=0.3, family=family)
    table = grasp.marginal_effects(idata)
    assert list(table) == ["variable", "contrast", "mean", "sd", "lower", "upper"]
    assert list(table["contrast"]) == ["b - c", "a - c", "slope", "0.5 - 0.1", "2 - 0.1", "True - False"]
    pairs = [("g", "b", "c"), ("g", "a", "c"), ("dose", 0.5, 0.1), ("dose", 2.0, 0.1), ("flag", True, False)]
    expected = [(mean(idata, **{name: a}) - mean(idata, **{name: b})).mean() for name, a, b in pairs]
    assert_allclose(table["mean"].drop(2), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("term", "x", "derivative"),
    [
        ("log(x)", np.geomspace(1e-8, 1e4, 90), lambda x: 1 / x),
        ("log1p(x)", np.r_[0, np.geomspace(1, 1e8, 89)], lambda x: 1 / (1 + x)),
        ("I((x - 1e9)**2)", 1e9 + np.linspace(0, 300, 90), lambda x: 2 * (x - 1e9)),
        ("np.maximum(x - 0.505, 0)", np.linspace(0, 1, 90), lambda x: x > 0.505),
    ],
)
def test_slopes_in_any_units(term, x, derivative):
    idata, _ = formula_result(f"y ~ {term}", FRAME.assign(x=x))
    beta = flat(group(idata, "posterior")["beta"])
    assert_allclose(effects(idata), beta * np.mean(derivative(x)), rtol=1e-3)


@pytest.mark.filterwarnings("error::grasp_numpyro.DataWarning")
def test_a_spline_of_whole_numbers_has_its_slope_at_the_boundary():
    idata, _ = formula_result("y ~ bs(age, df=5)", FRAME)
    oldest = FRAME.nlargest(1, "age")
    expected = (mean(idata, oldest) - mean(idata, oldest, age=oldest["age"] - 1e-6)) / 1e-6
    assert_allclose(effects(idata, data=oldest), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("term", ["I(age > 40)", "I(age > 40.5)", "C(age > 40)", "I(x * (age // 10))"])
def test_a_step_has_no_slope(term):
    idata, _ = formula_result(f"y ~ t + {term}", FRAME)
    with pytest.raises(ValueError, match=r"'age' has no marginal effect.*steps"):
        grasp.marginal_effects(idata, "age")
    with pytest.warns(UserWarning, match=r"'age' .* left out"):
        assert "t" in set(grasp.marginal_effects(idata)["variable"])


def test_subgroups_have_the_weights_and_the_offset_of_training():
    formula = "y ~ flag + g + offset(log(t))"
    idata, _ = formula_result(formula, FRAME, scale=0.3, family="poisson", weights="w")
    change = pd.Series((mean(idata, flag=True) - mean(idata, flag=False)).mean(axis=0), FRAME.index)
    table = grasp.marginal_effects(idata, "flag", by="g")
    assert list(table["g"]) == ["a", "b", "c"]
    weight = FRAME.groupby("g")["w"].sum()
    assert_allclose(table["mean"], (change * FRAME["w"]).groupby(FRAME["g"]).sum() / weight)
    pd.testing.assert_frame_equal(
        grasp.marginal_effects(idata, "flag", by=FRAME["g"].sort_index()), table, check_dtype=False
    )

    table = grasp.marginal_effects(idata, "flag", data=FRAME, by=["dose", "g"])
    assert_allclose(table["mean"], change.groupby([FRAME["dose"], FRAME["g"]]).mean())


def test_a_table_of_counts_has_the_effects_of_its_rows():
    X, _ = correlated(20)
    trials, draws = np.arange(20) % 3 + 1, around(np.linspace(-0.3, 0.3, 6), sigma=None)
    table = result(X, np.arange(20) % 2, draws, family="binomial", trials=trials)
    rows = result(np.repeat(X, trials, axis=0), np.arange(trials.sum()) % 2, draws, family="bernoulli")
    assert_allclose(effects(table), effects(rows), rtol=1e-8)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_the_columns_of_a_design_are_numbers(convert):
    X, offset = correlated()
    draws = around(np.linspace(-0.3, 0.3, 6), sigma=None)
    idata = result(convert(X), np.arange(80) % 4, draws, family="poisson", offset=offset)
    rate = np.exp(1 + offset + draws["beta"] @ X.T)
    assert_allclose(effects(idata, [4, 0]), rate.mean(axis=1)[:, None] * draws["beta"][:, [4, 0]], rtol=1e-7)
    assert_allclose(effects(idata, data=X[:1], offset=offset[0]), rate[:, :1] * draws["beta"], rtol=1e-7)
    with pytest.raises(ValueError, match="offset"):
        grasp.marginal_effects(idata, data=X)


@pytest.mark.versions
def test_a_loaded_result_has_its_variables(tmp_path):
    days = pd.Timestamp("2020-03-28", tz="Europe/Oslo") + pd.to_timedelta(FRAME["w"], unit="D")
    frame = FRAME.assign(
        g=pd.Categorical(FRAME["g"], ["c", "a", "b"], ordered=True), day=days, big=2**60 + FRAME["w"]
    )
    idata, _ = formula_result("y ~ I(g > 'c') * x + C(day) + C(big) + flag", frame.rename(index=str))
    grasp.save(idata, tmp_path / "fit.nc")
    table = grasp.marginal_effects(grasp.load(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(table, grasp.marginal_effects(idata, data=frame))
    assert list(table["contrast"][:2]) == ["a - c", "b - c"] and len(table) == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "z"}, "no variable 'z'"),
        ({"by": "dose"}, "Pass the frame as data"),
        ({"by": np.ones(3)}, "by has 3 values"),
        ({"data": FRAME[:0]}, "no rows"),
        ({"data": FRAME.assign(g="new")}, "not in the training data"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        grasp.marginal_effects(formula_result("y ~ x + g", FRAME)[0], **options)
