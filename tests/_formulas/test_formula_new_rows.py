"""A fitted formula on new rows, and what a saved one may run."""

import numpy as np
import pandas as pd
import pytest
from formula_data import design_of, frame, reloaded

from grasp_numpyro import DataWarning
from grasp_numpyro._formulas.design import Formula, portable
from grasp_numpyro._formulas.learn import learn_design
from grasp_numpyro._formulas.parse import read_formula

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def design_with(formula, data, **scope):
    """The design of a caller in whose scope these names are defined."""
    request = eval(
        "read_formula(formula, columns)",
        {"read_formula": read_formula, "formula": formula, "columns": list(data), **scope},
    )
    return learn_design(request, data)


def test_columns_are_matched_by_name():
    data = frame()
    design = design_of("y ~ g + x + z", data)
    shuffled = data.drop(columns="y").iloc[:, ::-1].assign(extra=np.nan)
    np.testing.assert_array_equal(design.encode(shuffled).matrix(), design.encode(data).matrix())


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        (lambda data: data.drop(columns="x"), ValueError, "no column 'x'"),
        (lambda data: data.to_numpy(), TypeError, "data frame"),
        (lambda data: data.astype({"k": str}), TypeError, r"'k' held numbers in training but now holds text"),
        (lambda data: data.astype({"x": str}), TypeError, "'x' held numbers"),
        (lambda data: data.assign(g=1), TypeError, "'g' held text"),
        (lambda data: data.assign(x=np.nan), ValueError, "60 in 'x'"),
        (lambda data: data.assign(x=np.inf), ValueError, "term x is infinite"),
    ],
)
def test_a_frame_unlike_the_training_frame_is_refused(change, kind, message):
    with pytest.raises(kind, match=message):
        design_of("y ~ g + x + C(k)", frame()).encode(change(frame()))


@pytest.mark.parametrize("dtype", [float, "category", "Int16"])
def test_the_same_numbers_in_another_type_are_the_same(dtype):
    data = frame()
    design = design_of("y ~ C(k) + k + log(k)", data)
    np.testing.assert_array_equal(
        design.encode(data.astype({"k": dtype})).matrix(), design.encode(data).matrix()
    )


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x - x.mean())", lambda d: d.x - d.x.mean()),
        ("I((x - np.mean(x)) / np.std(x))", lambda d: (d.x - d.x.mean()) / d.x.std(ddof=0)),
        ("{(x - min(x)) / (max(x) - min(x))}", lambda d: (d.x - d.x.min()) / np.ptp(d.x)),
        ("I(x > x.median())", lambda d: d.x > d.x.median()),
        ("I(x - x[g == 'a'].mean())", lambda d: d.x - d.x[d.g == "a"].mean()),
        ("np.clip(x, x.quantile(0.1), None)", lambda d: d.x.clip(d.x.quantile(0.1))),
        ("scale(log(z))", lambda d: (np.log(d.z) - np.log(d.z).mean()) / np.log(d.z).std()),
        ("I(g.map({'a': 1, 'b': 2, 'c': 4}))", lambda d: d.g.map({"a": 1, "b": 2, "c": 4})),
        ("bs(x, knots=np.quantile(x, [0.3, 0.6]))", None),
        ("bs(x, knots=x.quantile([0.3, 0.6]))", None),
        ("bs(center(x), df=5) + cr(z, df=3) + poly(z, 2)", None),
        ("g:h + C(x > x.mean()) + C(g + h)", None),
    ],
)
def test_one_row_gets_what_it_gets_in_a_batch_and_needs_no_trust(term, expected):
    data = frame()
    design = reloaded(design_of(f"y ~ {term}", data))
    batch = design.encode(data).matrix()
    for i in (0, 17, 59):
        np.testing.assert_allclose(design.encode(data.iloc[[i]]).matrix()[0], batch[i], atol=1e-14)
    if expected is not None:
        np.testing.assert_allclose(batch[:, 0], expected(data))


def test_no_rows_give_an_empty_matrix():
    assert design_of("y ~ g:h + bs(x, df=4)", frame()).encode(frame()[:0]).matrix().shape == (0, 10)


def test_an_unseen_level_is_an_error_by_default():
    with pytest.raises(ValueError, match=r"g has levels .* 1 of 2 rows: 'new'.*new_levels=\"prior\""):
        design_of("y ~ g", frame()).encode({"g": ["a", "new"]})


def test_an_unseen_combination_is_no_silent_zero():
    data = frame().query("g != 'c' or h != 'v'")
    with pytest.raises(ValueError, match=r"g:h has levels .*'c:v'"):
        design_of("y ~ g * h", data).encode({"g": "c", "h": "v"})


def test_unseen_levels_become_new_coefficients_on_request():
    new = {"g": ["new", "a", "other", "new"], "x": [1.0, 2.0, 3.0, 4.0]}
    rows = design_of("y ~ g + g:x", frame()).encode(new, new_levels="prior")
    assert [(u.label, u.like, u.rows.tolist(), u.values.tolist()) for u in rows.unseen] == [
        ("g[new]", (0, 1, 2), [0, 3], [1, 1]),
        ("g[other]", (0, 1, 2), [2], [1]),
        ("g[new]:x", (3, 4, 5), [0, 3], [1, 4]),
        ("g[other]:x", (3, 4, 5), [2], [3]),
    ]
    np.testing.assert_array_equal(rows.matrix()[:2], [[0] * 6, [1, 0, 0, 2, 0, 0]])


def test_an_unpenalized_factor_has_no_prior_for_an_unseen_level():
    with pytest.raises(ValueError, match="unpenalized"):
        design_of("y ~ g", frame(), unpenalized=["g"]).encode({"g": "new"}, new_levels="prior")


@pytest.mark.parametrize("term", ["bs(x, df=5)", "cr(x, df=4)", "cc(x, df=4)", "bs(exp(x), df=4)"])
def test_a_spline_keeps_its_boundary_value_beyond_its_range(term):
    data = frame()
    design = reloaded(design_of(f"y ~ {term}", data))
    with pytest.warns(DataWarning, match="2 of 3 rows lie outside the range of"):
        beyond = design.encode({"x": [-9.0, 0.0, 9.0]}).matrix()
    np.testing.assert_allclose(beyond, design.encode({"x": [data.x.min(), 0.0, data.x.max()]}).matrix())


def test_a_spline_with_a_given_period_wraps_round():
    design = design_of("y ~ cc(z, df=4, lower_bound=0, upper_bound=4)", frame())
    first, later = design.encode({"z": [1.0, 5.0]}).matrix()
    np.testing.assert_allclose(first, later)


def test_the_callers_constants_are_stored_with_the_design():
    data = frame()
    design = design_with(
        "y ~ bs(x, knots=knots, degree=order + 1)", data, knots=np.array([-0.5, 0.5]), order=1
    )
    expected = design_of("y ~ bs(x, knots=[-0.5, 0.5], degree=2)", data).encode(data).matrix()
    np.testing.assert_array_equal(
        Formula.from_dict(portable(design.to_dict())).encode(data).matrix(), expected
    )


def test_the_callers_function_works_in_this_process_and_elsewhere_only_with_trust():
    calls = []

    def squash(x):
        calls.append(len(x))
        return x / (1 + abs(x))

    data = frame()
    stored = learn_design(read_formula("y ~ squash(x)", list(data)), data).to_dict()
    expected = squash(data.x)
    np.testing.assert_array_equal(Formula.from_dict(stored).encode(data).matrix()[:, 0], expected)
    with pytest.warns(UserWarning, match=r"squash\(x\).*trusted=True"):
        saved = portable(stored)
    calls.clear()
    with pytest.raises(ValueError, match="trusted=True"):
        Formula.from_dict(saved).encode(data)
    assert not calls
    np.testing.assert_array_equal(
        Formula.from_dict(saved, trusted=True).encode(data).matrix()[:, 0], expected
    )
    del squash
    with pytest.raises(ValueError, match="needs 'squash'"):
        Formula.from_dict(saved, trusted=True).encode(data)


def test_a_function_of_the_caller_comes_before_one_of_the_same_name_but_a_number_does_not():
    data = frame()
    design = design_with("y ~ center(x) + scale(z)", data, center=lambda x: x - 100, scale=2.0)
    made = design.encode(data).matrix()
    np.testing.assert_allclose(made, np.c_[data.x - 100, (data.z - data.z.mean()) / data.z.std()])


@pytest.mark.parametrize("term", ["own(x)", "x.rank()", "pd.qcut(x, 3, labels=False)", "above(x)"])
def test_a_term_that_depends_on_other_rows_never_predicts(term):
    functions = {"own": lambda x: x - x.mean(), "above": lambda x: x > x.median(), "pd": pd}
    with pytest.warns(DataWarning, match="depends on the other rows"):
        design = design_with(f"y ~ I({term})", frame(), **functions)
    with pytest.raises(ValueError, match="depends on the other rows"):
        design.encode(frame())


@pytest.mark.parametrize(
    "code",
    [
        "open(PATH, 'w')",
        "x.to_csv(PATH)",
        "np.savetxt(PATH, x)",
        "x.values.tofile(PATH)",
        "(lambda: x.to_csv(PATH))()",
        "[x.to_csv(PATH) for _ in 'a']",
        "x.map(open)",
        "log(*[x.to_csv(PATH)])",
        "x.__class__",
    ],
)
def test_an_edited_formula_runs_nothing_without_trust(code, tmp_path):
    path, data = tmp_path / "written", frame()
    stored = design_with("y ~ double(x)", data, double=lambda x: 2 * x).to_dict()
    # It keeps the key of a fit of this process, and claims to be harmless.
    stored["factors"][0]["expression"] |= {
        "code": code.replace("PATH", repr(str(path))),
        "needs_trust": False,
    }
    with pytest.raises(ValueError, match="trusted=True"):
        Formula.from_dict(stored).encode(data)
    assert not path.exists()
