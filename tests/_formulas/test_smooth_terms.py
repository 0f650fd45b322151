"""The columns of `s`, `te` and `ti`, and the terms that they stand for. Nothing here samples."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from formula_data import design_of, frame, matrix_of, reloaded
from scipy.interpolate import make_smoothing_spline

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._expressions import splines
from grasp_numpyro._formulas import partitions
from grasp_numpyro._formulas.learn import learn_design
from grasp_numpyro._formulas.parse import read_formula
from grasp_numpyro._preparation.prepare import prepare

pytestmark = pytest.mark.filterwarnings("error::grasp_numpyro.DataWarning")

UNIFORM = np.random.default_rng(0).random(300)
AWKWARD = {
    "skewed": np.exp(12 * UNIFORM),
    "an outlier": np.r_[UNIFORM, 1e6],
    "outliers on both sides": np.r_[-1e8, UNIFORM, 1e8],
    "mostly zeros": np.maximum(UNIFORM - 0.8, 0),
    "two clusters": UNIFORM + 1000 * (UNIFORM > 0.5),
    "far from zero": 1e9 + UNIFORM,
    "tiny": 1e-30 * UNIFORM,
}


def columns(term, x, at=None):
    design = design_of(f"y ~ {term}", pd.DataFrame({"x": x, "y": 0.0}))
    return design.encode({"x": x if at is None else at}).matrix()


def names(formula):
    return [term.name for term in design_of(f"y ~ {formula}", frame()).terms]


@pytest.mark.parametrize("bs", ["cr", "ad"])
def test_a_ridge_on_the_curved_columns_is_the_smoothing_spline(bs, monkeypatch):
    monkeypatch.setattr(splines, "_DECAY", 1.0)
    x, y, penalty = np.arange(25.0), np.random.default_rng(1).normal(size=25), 3.0
    X = np.column_stack([np.ones(25), columns(f"s(x, k=25, bs='{bs}')", x)])
    fine = np.linspace(0, 24, 24_001)
    roughness = np.sum(np.diff(columns(f"s(x, k=25, bs='{bs}')", x, fine)[:, 1], 2) ** 2) * 1e9
    ridge = np.diag([0, 0, *[penalty * roughness] * 23])
    fit = X @ np.linalg.solve(X.T @ X + ridge, X.T @ y)
    np.testing.assert_allclose(fit, make_smoothing_spline(x, y, lam=penalty)(x), atol=1e-5)


@pytest.mark.parametrize("term", ["s(x)", "s(x, bs='ad', k=12)", "s(x, period=1)"])
def test_the_columns_are_orthogonal_in_the_weighted_penalty(term, monkeypatch):
    monkeypatch.setattr(splines, "_DECAY", 1.0)
    x, cyclic = UNIFORM**2, "period" in term
    spline = splines.learn_spline(x, 12, 1.0 if cyclic else None, "ad" in term)
    np.testing.assert_allclose(spline(x), columns(term, x), atol=1e-12)
    penalty = 0
    for start, gap in zip(spline.knots, np.diff(spline.knots), strict=False):
        bends = np.diff(spline(start + gap * np.linspace(0, 1, 2001))[:, 1 - cyclic :], 2, axis=0)
        penalty += bends.T @ bends  # in steps that are a share of the gap, which gives the weight gap³
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(len(penalty)), atol=0.005)


def test_the_waves_shrink_faster_than_their_penalty_by_a_quarter(monkeypatch):
    sizes = columns("s(x)", UNIFORM).std(axis=0)
    monkeypatch.setattr(splines, "_DECAY", 1.0)
    exact = columns("s(x)", UNIFORM).std(axis=0)
    np.testing.assert_allclose(sizes[1:] / sizes[1], (exact[1:] / exact[1]) ** 1.25)
    assert np.linalg.norm(sizes[1:]) == pytest.approx(0.3 * sizes[0])


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_values_give_a_line_and_a_full_set_of_uncorrelated_waves(kind):
    x = AWKWARD[kind]
    X = columns("s(x)", x)
    np.testing.assert_allclose(np.corrcoef(X.T), np.eye(11), atol=1e-4)
    assert np.corrcoef(X[:, 0], x)[0, 1] == pytest.approx(1)
    assert X.std(axis=0).min() > 1e-6
    # The knots are not spent on empty stretches: a wave along the ranks is within reach.
    wave = np.sin(4 * pd.Series(x).rank(pct=True, method="dense").to_numpy())
    fit = X @ np.linalg.lstsq(X, wave - wave.mean())[0]
    assert np.std(wave - fit) < 0.15 * wave.std()


@pytest.mark.parametrize("term", ["s(x)", "s(x, bs='ad', k=9)"])
def test_units_and_the_order_of_rows_do_not_matter(term):
    x = np.repeat(np.arange(40.0), 2)
    np.testing.assert_allclose(columns(term, (1e6 + x[::-1]) / 7)[::-1], columns(term, x), atol=1e-7)


def test_few_distinct_values_give_as_many_columns_as_they_can_bear():
    for values, count in {(0, 1): 1, (0, 1, 5): 2, (0, 0.1 + 0.2, 0.3, 1): 2, (1, 2, 3, 4, 50): 4}.items():
        X = columns("s(x, k=40)", np.tile(values, 9))
        assert X.shape[1] == np.linalg.matrix_rank(X) == count
    with pytest.warns(grasp.DataWarning, match=r"s\(x\)\[linear\].* constant"):
        prepare(*from_formula("y ~ s(x) + z", frame().assign(x=2.0))[:2])


def test_beyond_the_data_the_curve_goes_on_along_its_tangent_with_a_warning():
    low, high, step = UNIFORM.min(), UNIFORM.max(), 1e-6
    with pytest.warns(grasp.DataWarning, match="2 of 6 rows lie outside the range of x.*straight line"):
        X = columns("s(x)", UNIFORM, [low - 3, low, low + step, high - step, high, high + 2])
    np.testing.assert_allclose(X[0], X[1] - 3 * (X[2] - X[1]) / step, atol=1e-6)
    np.testing.assert_allclose(X[5], X[4] + 2 * (X[4] - X[3]) / step, atol=1e-6)


def test_a_cyclic_smooth_wraps_round_without_a_kink():
    hours, at = np.arange(72.0), np.linspace(-2, 2, 41)
    X = columns("s(x, bs='cc', period=24)", hours, at)
    np.testing.assert_allclose(columns("s(x, period=24)", hours % 24, at + 240), X, atol=1e-7)
    # On an even cycle the smoothest columns are the first harmonic.
    harmonic = np.column_stack([np.sin(at * np.pi / 12), np.cos(at * np.pi / 12)])
    np.testing.assert_allclose(harmonic @ np.linalg.lstsq(harmonic, X[:, :2])[0], X[:, :2], atol=0.002)


def test_without_a_period_the_ends_meet_unless_they_are_steps_such_as_months():
    X = columns("s(x, bs='cc')", UNIFORM, [UNIFORM.min(), UNIFORM.max()])
    np.testing.assert_allclose(X[0], X[1], atol=1e-12)
    with pytest.warns(grasp.DataWarning, match="takes 1 and 12 for the same point.*period=12"):
        columns("s(x, bs='cc')", np.arange(1, 13))
    months = np.tile(np.arange(1, 13), 2)
    for unit in (1, 30, 0.1):
        with pytest.warns(grasp.DataWarning, match="one step after"):
            X = columns("s(x, bs='cc')", unit * months)
        np.testing.assert_allclose(X, columns("s(x, period=12)", months), atol=1e-6)


def test_a_jump_takes_few_adaptive_columns_and_many_plain_ones():
    x = np.linspace(0, 1, 1000)

    def needed(term):
        X = columns(term, x)
        sizes = np.abs(np.linalg.lstsq(X / X.std(axis=0), np.sign(x - 0.37))[0])
        return np.count_nonzero(sizes > 0.01)

    assert needed("s(x, bs='ad')") < 0.6 * needed("s(x, k=128)")


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("s(x, by=g)", ["g", "s(x, by=g)"]),
        ("s(x, by=g) + g + s(x)", ["s(x, by=g)", "g", "s(x)"]),
        ("s(x, by=z) + s(z)", ["s(x, by=z)", "s(z)"]),
        ("C(k) + s(x, by=k)", ["C(k)", "s(x, by=k)"]),
        ("te(x, z)", ["s(x)", "s(z)", "te(x, z)"]),
        ("te(x, z, k=c(4, 6)) + s(z, k=20)", ["s(x)", "te(x, z, k=c(4, 6))", "s(z, k=20)"]),
        ("te(x, z) + te(x, k)", ["s(x)", "s(z)", "te(x, z)", "s(k)", "te(x, k)"]),
        ("te(x, z, period=[None, 3])", ["s(x)", "s(z, period=3)", "te(x, z, period=[None, 3])"]),
        ("te(x, z, by=h)", ["h", "s(x, by=h)", "s(z, by=h)", "te(x, z, by=h)"]),
        ("te(x, z, k)", ["s(x)", "s(z)", "s(k)", "ti(x, z)", "ti(x, k)", "ti(z, k)", "te(x, z, k)"]),
        ("ti(x, z)", ["ti(x, z)"]),
        ("s(x):g", ["s(x):g"]),
    ],
)
def test_the_terms_that_a_smooth_stands_for(formula, terms):
    assert names(formula) == terms


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_a_boolean_in_by_gives_a_curve_for_each_of_its_values(dtype):
    data = frame().astype({"flag": dtype})
    np.testing.assert_array_equal(*(matrix_of(f"y ~ s(x, by={by})", data) for by in ("flag", "C(flag)")))
    assert design_of("y ~ s(x, by=z > 1)", data).terms[1].levels == ("False", "True")


def test_by_and_te_multiply_the_columns_of_plain_smooths():
    data = frame()
    of_x, of_z = (matrix_of(f"y ~ s({name})", data).to_numpy() for name in ("x, k=4", "z, k=3"))

    def last(term):
        return matrix_of(f"y ~ {term}", data).iloc[:, design_of(f"y ~ {term}", data).terms[-1].columns]

    by_level = np.hstack([of_x * (data[["h"]] == level).to_numpy() for level in "uv"])
    np.testing.assert_allclose(last("s(x, k=4, by=h)"), by_level)
    np.testing.assert_allclose(last("C(h) + s(x, k=4, by=h)"), by_level)
    np.testing.assert_allclose(last("s(x, k=4, by=z)"), of_x * data[["z"]].to_numpy())
    products = np.einsum("ij,ik->ijk", of_x, of_z).reshape(len(data), -1)
    np.testing.assert_allclose(last("te(x, z, k=[4, 3])"), products)


@pytest.mark.parametrize("family", ["gaussian", "student_t"])
def test_a_smooth_is_standardised_as_a_whole(family):
    data, options, _ = from_formula("y ~ s(x, by=z) + s(k)", frame(), unpenalized="s(k)", family=family)
    scale, sd = np.array(prepare(data, options).record.scaling.scale), data.rows.X.std(axis=0)
    np.testing.assert_allclose(scale, [sd[0], *[np.linalg.norm(sd[1:12])] * 11, *sd[12:]])


def test_a_stored_design_gives_each_row_the_same_columns_with_no_scope():
    data, knots = frame().rename(columns={"z": "µg / l"}), 7
    formula = "y ~ s(x, k=knots, by=g) + te(x, log(`µg / l`)) + s(k, period=3)"
    design = learn_design(read_formula(formula, list(data)), data)
    assert design.terms[1].width == knots - 1
    np.testing.assert_allclose(reloaded(design).encode(data[5:6]).matrix(), design.encode(data).matrix()[5:6])
    assert reloaded(design).find_terms("te(x,log(µg/l))")[0].name == "te(x, log(`µg / l`))"
    assert reloaded(design).encode(data[:0]).matrix().shape == (0, len(design.labels))


@pytest.mark.parametrize("sample_rows", [100_000, 150])
def test_a_dask_frame_gives_the_same_problem_or_one_from_a_sample_that_spans_it(sample_rows, monkeypatch):
    monkeypatch.setattr(partitions, "SAMPLE_ROWS", sample_rows)
    data, formula = frame(400).sort_values("x"), "y ~ s(x, by=h) + te(x, z)"
    with dask.config.set(scheduler="synchronous"):
        found = prepare(*from_formula(formula, dd.from_pandas(data, 5, sort=False))[:2]).record
    whole = prepare(*from_formula(formula, data)[:2]).record
    assert found.columns == whole.columns
    np.testing.assert_allclose(found.scaling.scale, whole.scaling.scale, 1e-8 if sample_rows > 400 else 0.2)


def test_the_callers_own_s_comes_first_and_a_variable_called_s_stays_a_variable():
    def with_function():
        def s(x):
            return 2 * x

        return read_formula("y ~ s(x)", list(data))

    def with_values(s=4.0, te=None):
        return read_formula("y ~ te(x, z) + I(k / s)", list(data))

    data = frame()
    np.testing.assert_allclose(learn_design(with_function(), data).encode(data).matrix()[:, 0], 2 * data.x)
    np.testing.assert_allclose(learn_design(with_values(), data).encode(data).matrix()[:, -1], data.k / 4)
    assert matrix_of("y ~ s(s)", data.rename(columns={"x": "s"})).shape[1] == 11


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, z)", r"write te\(x, z\)"),
        ("s(x, 20)", r"s\(x, k=20\)"),
        ("s(x, df=5)", "no option 'df'"),
        ("s(x, k=1)", "k must be a whole number of at least 2"),
        ("s(x, k=10**6)", "limit is 1,000"),
        ("s(x, bs='re')", r"\(1 \| g\)"),
        ("s(x, period=0)", "period must be a number above 0"),
        ("s(g)", r"g must be one column of numbers.*by=g"),
        ("s(log(k - 1))", r"log\(k - 1\) is not finite"),
        ("s(day)", "holds dates"),
        ("s(x, by=grp)", "grp"),
        ("I(2 * s(x))", "term of its own"),
        ("te(x, x)", "same variable twice"),
        ("te(x, z, k=[3, 4, 5])", "one value for each variable"),
    ],
)
def test_refusals(term, message):
    with pytest.raises((ValueError, TypeError), match=message):
        design_of(f"y ~ {term}", frame().assign(day=pd.date_range("2020", periods=60)))


def test_a_basis_has_the_columns_and_groups_that_a_fit_samples():
    data, terms = frame(), "s(x, by=g) + te(x, z) + k"
    prepared = prepare(*from_formula(f"y ~ {terms}", data, family="laplace")[:2])
    basis = grasp.Basis(terms, data)
    np.testing.assert_allclose(basis.X, prepared.problem.X.matrix, atol=1e-12)
    assert tuple(basis.X.columns) == prepared.record.columns
    assert basis.groups.names == prepared.record.options.groups.names
    pd.testing.assert_frame_equal(basis.at(data[7:9]), basis.X[7:9])
    with pytest.raises(ValueError, match="no 'offset'"):
        grasp.Basis("s(x) + offset(z)", data)
    with pytest.raises(TypeError, match="without a response"):
        grasp.Basis("y ~ s(x)", data)
