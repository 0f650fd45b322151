"""Marginal effects against derivatives by hand, and against differences of predictions."""

import numpy as np
import pandas as pd
import pytest
from known_draws import around, correlated, formula_result, result, with_draws
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._preparation.prepare import prepare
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


@pytest.mark.parametrize(
    "term", ["I(age > 40)", "I(age > 40.5)", "C(age > 40)", "I(x * (age // 10))", "I(x * (age > 40.5))"]
)
def test_a_step_has_no_slope(term):
    idata, _ = formula_result(f"y ~ t + {term}", FRAME)
    with pytest.raises(ValueError, match=r"'age' has no marginal effect.*steps"):
        grasp.marginal_effects(idata, "age")
    with pytest.warns(UserWarning, match=r"'age' .* left out"):
        assert "t" in set(grasp.marginal_effects(idata)["variable"])


def test_the_reason_is_given_when_every_variable_is_left_out():
    idata, _ = formula_result("y ~ np.sqrt(w)", FRAME)
    with pytest.raises(ValueError, match=r"'w' has no marginal effect.*infinite"):
        grasp.marginal_effects(idata)


def test_the_columns_of_a_spline_basis_have_no_slopes():
    knots = np.r_[1, 1, 1, np.linspace(1, 3, 5), 3, 3, 3]
    X = np.column_stack([FRAME["x"], BSpline.design_matrix(FRAME["t"], knots, 3).toarray()])
    idata = result(X, FRAME["y"].to_numpy(), around(np.ones(8)), groups=["x"] + ["t"] * 7)
    with pytest.warns(UserWarning, match="spline basis.*They are left out") as caught:
        assert grasp.marginal_effects(idata)["variable"].tolist() == [0]
    assert len(caught) == 1
    with pytest.raises(ValueError, match=r"3 has no marginal effect.*plot_effect"):
        grasp.marginal_effects(idata, 3)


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
def test_the_columns_of_a_design_have_slopes(convert):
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


def difference(idata, name, low, high, frame=FRAME, **options):
    """The mean difference of two predictions, as draws × quantities."""
    low, high = (grasp.predict_draws(idata, frame.assign(**{name: v}), **options) for v in (low, high))
    return (high - low).mean("obs").to_numpy().reshape(low.sizes["chain"] * low.sizes["draw"], -1)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson"])
@pytest.mark.parametrize("values", [(0, 1), (1, 2), (-0.5, 2.5)])
def test_a_number_with_two_values_gets_their_difference(family, values):
    frame = FRAME.assign(k=np.where(FRAME["flag"], values[1], values[0]))
    # A third value in a row of weight 0 is not part of the training data.
    padded = pd.concat([frame.assign(w=1), frame[:1].assign(k=1e4, w=0)], ignore_index=True)
    by_formula, _ = formula_result("y ~ k * x", padded, family=family, weights="w")
    draws = around([0.8, 0.5], sigma=0.5 if family == "gaussian" else None)
    by_columns = result(padded[["k", "x"]], padded["y"], draws, family=family, weights=padded["w"])
    for idata in (by_formula, by_columns):
        assert grasp.marginal_effects(idata)["contrast"].tolist() == [f"{values[1]} - {values[0]}", "slope"]
        assert_allclose(effects(idata, "k"), difference(idata, "k", *values, frame))
        assert_allclose(effects(idata, "k", data=frame[:1]), difference(idata, "k", *values, frame[:1]))
        # Two new rows do not make a factor of x.
        assert grasp.marginal_effects(idata, "x", data=frame[:2])["contrast"].item() == "slope"


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("levels", "first"), [("abc", "1"), ("bc", "(other rows)")])
def test_dummy_columns_are_set_together(convert, levels, first):
    def design(g):
        return convert(np.column_stack([FRAME["flag"], *(g == level for level in levels), FRAME["x"]]))

    draws = around(np.linspace(-1, 1, len(levels) + 2), sigma=None)
    idata = result(design(FRAME["g"]), FRAME["y"], draws, family="bernoulli")
    a, b, c = (flat(grasp.predict_draws(idata, design(np.full(90, g)))).mean(axis=1) for g in "abc")
    contrasts = [f"{len(levels) - 1} - {first}", f"{len(levels)} - {first}"]
    assert grasp.marginal_effects(idata)["contrast"].tolist() == ["1 - 0", *contrasts, "slope"]
    assert_allclose(effects(idata)[:, 1:3], np.column_stack([b - a, c - a]))


def test_rare_traits_and_a_basis_are_not_the_levels_of_a_factor():
    share = FRAME["t"].to_numpy() / 3
    X = np.column_stack([np.arange(90) < 3, np.arange(90) > 85, share, 1 - share])
    table = grasp.marginal_effects(result(X, FRAME["x"], around(np.ones(4)), groups=list("abcc")))
    assert table["contrast"].tolist() == ["1 - 0", "1 - 0", "slope", "slope"]


def test_moments_reveal_two_values_and_dummy_columns():
    X = np.column_stack([1 + FRAME["flag"], pd.get_dummies(FRAME["g"]), 10 * FRAME["y"], FRAME["dose"]])
    draws = around(np.arange(6.0))
    summarised = result(grasp.Moments.from_rows(X, FRAME["x"].to_numpy()), None, draws)
    table = grasp.marginal_effects(summarised, data=X)
    pd.testing.assert_frame_equal(table, grasp.marginal_effects(result(X, FRAME["x"].to_numpy(), draws)))
    assert_allclose(table["mean"], [0, 1, 2, 40, 5], atol=1e-12)
    assert grasp.marginal_effects(summarised, 0, data=X[:1])["contrast"].item() == "2 - 1"


def cox(formula, frame=FRAME, **options):
    made, model, _ = from_formula(f"Surv(t, y) ~ {formula}", frame, family="cox", **options)
    draws = around(np.linspace(0.2, 0.6, len(made.columns)), count=20, sigma=None, intercept=None)
    return with_draws(prepare(made, model), draws)


@pytest.mark.filterwarnings("ignore::grasp_numpyro.DataWarning")
@pytest.mark.parametrize(
    "formula", ["x + x:C(k) + strata(k)", "x + strata(k)", "x + strata(flag, k)", "x + k + strata(k > 1)"]
)
def test_a_variable_of_the_strata_changes_the_baseline(formula):
    frame = FRAME.assign(k=FRAME["w"].clip(upper=2))
    idata, options = cox(formula, frame), {"kind": "survival", "times": [1.5, 2.5]}
    expected = np.hstack([difference(idata, "k", 0, level, frame, **options) for level in (1, 2)])
    assert np.abs(expected.mean(axis=0)).max() > 0.03
    assert_allclose(effects(idata, "k", times=[1.5, 2.5]), expected, atol=1e-12)
    assert_allclose(effects(idata, "k", times=[1.5, 2.5], data=frame), expected, atol=1e-12)
    assert "k" in set(grasp.marginal_effects(idata)["variable"])


def test_effects_that_cannot_fit_in_memory_are_refused():
    rows, times = pd.concat([FRAME] * 200, ignore_index=True), np.linspace(1, 2, 200_000)
    with pytest.raises(ValueError, match=r"TB.*fewer variables, subgroups or times"):
        grasp.marginal_effects(cox("x"), data=rows, by=np.arange(len(rows)), times=times)


def test_the_default_time_counts_the_weights():
    frame = FRAME.assign(w=np.where(FRAME["t"] > 2, 3, FRAME["w"]))
    expected = frame.loc[frame.index.repeat(frame["w"])].query("y == 1")["t"].median()
    assert grasp.marginal_effects(cox("x", frame, weights="w"))["time"].item() == pytest.approx(expected)


@pytest.mark.parametrize("terms", ["x", "x + t", "x * log(t)"])
def test_a_variable_of_the_offset_moves_it(terms):
    idata, _ = formula_result(f"y ~ {terms} + offset(log(t))", FRAME, scale=0.3, family="poisson")
    expected = difference(idata, "t", FRAME["t"] - 1e-5, FRAME["t"] + 1e-5) / 2e-5
    assert_allclose(effects(idata, "t"), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "np.sqrt(w)",
        "I(w**0.9)",
        "np.exp(np.sqrt(w))",
        "np.sqrt(3 - w)",
        "np.sqrt(np.abs(w - 1))",
        "x:np.sqrt(w)",
    ],
)
def test_an_infinite_slope_is_refused(term):
    idata, _ = formula_result(f"y ~ t + {term}", FRAME)
    with pytest.raises(ValueError, match=r"slope is infinite where w is \d\. Take a difference"):
        grasp.marginal_effects(idata, "w")


def test_a_root_has_a_slope_at_the_rows_that_count_if_none_is_zero():
    idata, _ = formula_result("y ~ np.sqrt(k)", FRAME.assign(k=FRAME["w"]), weights="w")
    slope = np.average(0.5 / np.sqrt(FRAME["w"].clip(lower=1)), weights=FRAME["w"])
    assert_allclose(effects(idata), slope * flat(group(idata, "posterior")["beta"]), rtol=1e-6)


@pytest.mark.parametrize(("zero", "unit"), [(1980, 1), (1e9, 1), (1.7e9, 1e6), (0, 1e-9)])
def test_slopes_depend_on_neither_the_zero_nor_the_units(zero, unit):
    formula, moved = "y ~ bs(x, df=6) + poly(x, 2):g", FRAME.assign(x=zero + unit * FRAME["x"])
    plain, other = (effects(formula_result(formula, each)[0], "x") for each in (FRAME, moved))
    assert_allclose(other * unit, plain, atol=1e-5)


def test_a_slope_near_the_edge_of_an_expressions_domain():
    idata, _ = formula_result(
        "y ~ log(u - x)", FRAME.assign(u=FRAME["x"] + (gap := np.geomspace(1e-5, 1, 90)))
    )
    assert_allclose(
        effects(idata, "x"), -np.mean(1 / gap) * flat(group(idata, "posterior")["beta"]), rtol=1e-5
    )


def test_a_variable_evaluates_only_its_own_terms():
    calls = []

    def counted(x):
        calls.append(1)
        return x

    made, model, _ = from_formula("y ~ counted(t) + g * x + bs(age, df=4) + flag", FRAME, family="bernoulli")
    idata = with_draws(prepare(made, model), around(np.zeros(len(made.columns)), sigma=None))
    calls.clear()
    grasp.marginal_effects(idata, ["g", "x", "age", "flag"])
    assert len(calls) == 1


def test_a_selection_needs_only_its_own_variables():
    selection = grasp.select(formula_result("x ~ bs(t, df=4) + g + scale(age):flag", FRAME)[0], size=1)
    table = grasp.marginal_effects(selection.idata, data=FRAME)
    pd.testing.assert_frame_equal(
        table, grasp.marginal_effects(selection.idata).query("sd > 0").reset_index(drop=True)
    )
