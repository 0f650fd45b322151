"""What a formula's operators, bases and references mean, and how large they may be."""

import json
import string
from itertools import product

import numpy as np
import pandas as pd
import pytest
from formula_data import design_of, frame, matrix_of, reloaded

from grasp_numpyro import DataWarning
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._base.revisions import replaced
from grasp_numpyro._formulas.design import Formula
from grasp_numpyro._formulas.parse import read_formula
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._upgrades.models import FORMAT_1

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LETTERS = list(string.ascii_lowercase)


@pytest.mark.parametrize(
    ("formula", "shown"),
    [
        ("y ~ x + x^2", "I(x**2)"),
        ("y ~ x**2", "I(x**2)"),
        ("y ~ g:x^3", "I(x**3)"),
        ("y ~ log(z)^2", "I(log(z)**2)"),
        ("y ~ (x - 1)^2", "I((x - 1)**2)"),
        ("y ~ x^0.5", "I(x**0.5)"),
        ("y ~ x^-1", "I(x**-1)"),
        ("y ~ 2^x", "I(2**x)"),
        ("y ~ x*x", "I(x**2)"),
        ("y ~ x + x:x", "I(x**2)"),
        ("y ~ x/100", "I(x / 100)"),
        ("y - z ~ x", "I(y - z)"),
        ("y - 1 ~ x", "I(y - 1)"),
        ("(y - z)/z ~ x", "I((y - z) / z)"),
        ("y^2 ~ x", "I(y**2)"),
        ("-y ~ x", "I(-y)"),
        ("y ~ . - Flga", "Did you mean flag"),
        ("y ~ . - (x + flg)", "Did you mean flag"),
        ("y ~ x * flag - x:Flag", "Did you mean flag"),
        ("y ~ . - log(flg)", "Did you mean flag"),
    ],
)
def test_what_the_operators_would_ignore_is_an_error(formula, shown):
    with pytest.raises(ValueError) as error:
        design_of(formula, frame())
    assert shown in str(error.value)


def test_a_removal_that_removes_nothing_gets_a_warning():
    with pytest.warns(UserWarning, match=r"removes 'z'.*I\(a - b\)"):
        assert design_of("y ~ x - z", frame()).labels == ["x"]
    data = frame()[["y", "x", "k"]]
    assert design_of("y ~ .^2 - y - k", data, options={"weights": "k"}).labels == ["x"]


def test_the_parser_runs_no_part_of_the_response(tmp_path):
    path = tmp_path / "written"
    read_formula(f"scale(y, open({str(path)!r}, 'w')) ~ x", ["y", "x"])
    assert not path.exists()


@pytest.mark.parametrize("name", ["dose\n(mg)", "dose\r\n(mg)", "dose\u2028mg"])
def test_a_name_may_hold_a_line_break(name):
    data = frame().rename(columns={"z": name})
    design = reloaded(design_of(f"y ~ `{name}` +\n log(`{name}`)", data, unpenalized=[f"log(`{name}`)"]))
    np.testing.assert_array_equal(design.encode(data).matrix(), np.c_[data[name], np.log(data[name])])


def test_an_imported_function_does_not_replace_the_formulas_own():
    from jax.numpy import log  # noqa: F401
    from numpy import poly  # noqa: F401
    from sklearn.preprocessing import scale  # noqa: F401

    formula, data = "y ~ scale(x) + poly(z, 2) + log(z)", frame()
    made = from_formula(formula, data).data
    np.testing.assert_array_equal(made.rows.X, matrix_of(formula, data))
    assert made.formula["scope_key"] is None


def test_a_name_that_the_caller_gave_to_another_function_is_kept():
    log, data = np.log10, frame()
    np.testing.assert_array_equal(from_formula("y ~ log(z)", data).data.rows.X[:, 0], log(data.z))


@pytest.mark.parametrize(
    "term",
    ["poly(k, 3)", "cr(k, df=5)", "cs(k, df=4)", "cc(k, df=4)", "cr(k, knots=[1.5, 2.5])", "poly(log(k), 4)"],
)
def test_a_basis_needs_enough_distinct_values(term):
    data = frame()
    data["k"] = data.k * (1 + 2e-16 * data.flag)
    with pytest.raises(ValueError, match="distinct values, but the data have 3"):
        design_of(f"y ~ {term}", data)


def test_bases_that_few_values_can_bear_are_fitted():
    assert len(design_of("y ~ poly(k, 2) + cr(k, df=3) + bs(k)", frame()).labels) == 8
    with pytest.warns(DataWarning, match="5 columns for only 3 distinct values"):
        design_of("y ~ bs(k, df=5)", frame())


@pytest.mark.parametrize("basis", ["poly(dose, 1)", "center(dose)", "cr(dose, df=3)"])
def test_rounding_in_a_cell_with_one_value_is_no_column(basis):
    data = pd.DataFrame({"arm": list("aabb") * 9, "dose": [0.1, 0.7, 0.4, 0.4] * 9, "y": np.arange(36.0)})
    X = matrix_of(f"y ~ arm:{basis}", data)
    peaks = X.abs().max()
    assert ((peaks == 0) | (peaks > 0.01)).all()
    assert (peaks == 0).any()


@pytest.mark.parametrize("tie", [0.0, 1.5, 4.0])
def test_tied_knots_of_an_unpenalized_spline_are_merged(tie):
    data = frame(100)
    data.loc[:69, "z"] = tie
    with pytest.warns(DataWarning, match=f"tied knots at {tie:g}"):
        made, options, _ = from_formula("y ~ bs(z, df=9) + x", data, unpenalized="z")
    prepare(made, options)
    design = Formula.from_dict(made.formula)
    np.testing.assert_array_equal(design.encode(data).matrix(), made.rows.X)
    inside = data.assign(z=data.z + 1e-9 * (1.6 - data.z))
    np.testing.assert_allclose(design.encode(inside).matrix(), made.rows.X, atol=1e-6)


@pytest.mark.parametrize("intercept", [0, 1])
@pytest.mark.parametrize(
    "terms", ["a * b", "a:b", "a / b", "a * b * c", "a:b + a:c", "x * a * b", "a * b * cr(x, df=3)"]
)
def test_empty_cells_leave_unpenalized_terms_of_full_rank(terms, intercept):
    rng, formula = np.random.default_rng(0), f"y ~ {intercept} + {terms}"
    full = pd.DataFrame(list(product("pqr", "uv", "st")) * 5, columns=list("abc"))
    full = full.assign(x=rng.normal(size=60), y=0.0)
    for empty in (["pu"], ["pv"], ["qu"], ["pu", "rv"]):
        data = full[~(full.a + full.b).isin(empty)]
        names = [term.name for term in design_of(formula, data).terms]
        ones = np.ones((len(data), intercept))
        reduced, every = (np.hstack([ones, matrix_of(formula, data, unpenalized=u)]) for u in (names, ()))
        assert reduced.shape[1] == np.linalg.matrix_rank(reduced) == np.linalg.matrix_rank(every)


def test_an_empty_cell_is_not_predicted_when_its_term_has_no_column_left():
    data = frame().query("h != 'u' or flag")
    design = reloaded(design_of("y ~ h * C(flag)", data, unpenalized=["h", "flag", "h:C(flag)"]))
    assert design.labels == ["h[v]", "C(flag)[True]"]
    assert design.encode(data).matrix().shape == (len(data), 2)
    with pytest.raises(ValueError, match=r"not in the training data.*'u:False'"):
        design.encode({"h": "u", "flag": False})


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (f"({' + '.join(LETTERS)})**10", "10,970,271 terms, and the limit is 100,000"),
        (" * ".join(LETTERS), "67,108,863 terms"),
        (".^999999999999", "67,108,863 terms"),
        (f"a - ({' * '.join(LETTERS)})", "67,108,863 terms"),
        ("(.^4)" + ":a" * 1000, "parts of the formula expand to"),
        ("(a + " * 500 + "b" + ")" * 500, "nests 500 brackets"),
    ],
    ids=range(6),
)
def test_too_many_terms_are_refused_with_their_number(terms, message):
    with pytest.raises(ValueError, match=message):
        read_formula(f"out ~ {terms}", [*LETTERS, "out"])


def test_large_formulas_within_the_limits_are_read():
    genes = [f"gene{k}" for k in range(3000)]
    assert len(read_formula("y ~ " + " + ".join(genes), [*genes, "y"]).terms) == 3000
    assert len(read_formula("y ~ .^10", [*genes[:10], "y"]).terms) == 1023
    data = pd.DataFrame({name: ["u", "v"] for name in genes[:40]}).assign(y=[0, 1])
    name = ":".join(genes[:40])
    assert len(design_of(f"y ~ {name}", data, unpenalized=[":".join(genes[39::-1])]).labels) == 1


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("bs(x, df=100000)", r"bs\(x, df=100000\).* 100,000 columns, and the limit is 2,000"),
        ("cr(x, 100000)", "100,000 columns"),
        ("cc(x, df=10**9)", "1,000,000,000 columns"),
        ("poly(x, 100000)", "100,000 columns"),
        ("poly(x, degree=100000, raw=True)", "100,000 columns"),
        ("bs(x, knots=np.linspace(-1, 1, 5000))", "5,003 columns"),
        ("bs(x, degree=1500)", "degree is 1,500"),
        ("bs(x, df=50):bs(z, df=50):bs(y, df=50)", "multiply to 125,000 columns"),
        ("C(x):C(z):bs(x, df=99):bs(z, df=99)", "1,960,200 columns"),
    ],
)
def test_a_term_that_is_too_wide_is_refused_with_its_size(term, message):
    with pytest.raises(ValueError, match=message):
        design_of(f"k ~ {term}", frame(200))


def edited(change):
    stored = json.loads(json.dumps(design_of("y ~ cr(x, df=4) + g", frame()).to_dict()))
    change(stored)
    return stored


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d["terms"][0].update(factors=[0] * 20), "multiply to"),
        (lambda d: d.update(terms=d["terms"] * 50_001), "100,002 terms"),
        (lambda d: d["terms"][1].update(start=10**12), "damaged"),
        (lambda d: d["terms"][1].update(factors=[7]), "damaged"),
        (lambda d: d.pop("variables"), "damaged"),
        (
            lambda d: d["factors"][0]["expression"]["states"]["cr(x, df=4)"]["dict"].append(
                ["knots", list(range(100_000))]
            ),
            "limit is 2,000",
        ),
    ],
)
def test_a_saved_formula_has_the_same_limits(change, message):
    with pytest.raises(ValueError, match=message):
        Formula.from_dict(edited(change)).encode(frame())


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("poly(x, 100000, raw=True)", "100,000 columns"),
        ("bs(poly(x, 2, raw=True))", "must be one column"),
        ("x + 99999999999999999999999 ** 99999999999999999999999", "infinite"),
        ("x + np.power([99999999999999999999999], [99999999999999999999999])", "infinite"),
        ("np.multiply(['a'], 10000000000)", "arithmetic on text"),
        ("x.astype('U1000000000')", "trusted=True"),
        ("x.to_numpy(dtype='(99999,99999)f8')", "trusted=True"),
        ("x.astype(str).map(x.astype)", "trusted=True"),
        ("x + [[[1]], [[2]]]", "trusted=True"),
        ("str([" * 40 + "'a'" + "])" * 40, "trusted=True"),
        ("-" * 100_000 + "x", "not a valid expression"),
    ],
    ids=range(11),
)
def test_a_saved_expression_cannot_take_unbounded_time_or_memory(code, message):
    states = {text: {"dict": []} for text in (code, "poly(x, 2, raw=True)")}
    stored = edited(lambda d: d["factors"][0]["expression"].update(code=code, states=states))
    with pytest.raises(ValueError, match=message):
        Formula.from_dict(stored).encode(frame())


@pytest.mark.parametrize(
    ("by", "rest", "options", "others"),
    [
        ("g", "strata(g)", {}, []),
        ("g", "strata(h, C(g))", {}, []),
        ("C(k)", "strata(k)", {}, []),
        ("k", "strata(k)", {}, []),
        ("flag", "z", {"strata": "flag"}, ["z"]),
        ("z > 1", "strata(z > 1)", {}, []),
        ("g", "strata(h)", {}, ["g"]),
        ("k", "strata(k > 1)", {}, ["k"]),
        ("g", "g + strata(g)", {}, ["g"]),
    ],
)
def test_the_strata_stand_for_the_term_that_by_adds(by, rest, options, others):
    def plain_terms():
        design = design_of(f"y ~ s(x, k=4, by={by}) + {rest}", frame(), options=options)
        return [term.name for term in design.terms if "x" not in term.variables]

    assert plain_terms() == others
    with replaced(FORMAT_1):
        assert set(plain_terms()) == {by, *others}
