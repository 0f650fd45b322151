"""R's notation means what it does in R, or is an error. The expected terms are those of R's `terms`."""

import numpy as np
import pandas as pd
import pytest
from formula_data import design_of, frame, matrix_of, reloaded

from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._formulas.design import Formula
from grasp_numpyro._formulas.parse import read_formula

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = frame().assign(
    age=np.arange(30, 90),
    smoker=np.arange(60) % 2,
    dose=lambda rows: 1.0 * rows.flag,
    n=np.arange(60) % 5,
    start=np.arange(60) % 4,
    t=lambda rows: rows.start + rows.z,
    e=np.arange(60) % 3 == 0,
)
OLD, SMOKES = DATA.age > 65, DATA.smoker == 1


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(age > 65 & smoker)", OLD & SMOKES),
        ("I((age > 65) & smoker)", OLD & SMOKES),
        ("I(smoker & age > 65)", OLD & SMOKES),
        ("I(age > 65 & dose)", OLD & DATA.flag),
        ("I(k == 1 | flag & age > 65)", (DATA.k == 1) | (DATA.flag & OLD)),
        ("I((k == 1 | flag) & age > 65)", ((DATA.k == 1) | DATA.flag) & OLD),
        ("I(g == 'a' | h != '&!')", DATA.age > 0),
        ("I(n & smoker)", (DATA.n > 0) & SMOKES),
        ("I((n - 1) & smoker)", (DATA.n != 1) & SMOKES),
        ("I(~smoker)", ~SMOKES),
        ("I(age > 65 & ~n)", OLD & (DATA.n == 0)),
        ("I((smoker | flag) == dose)", (SMOKES | DATA.flag) == DATA.flag),
        ("I(x * (age > 65 | smoker))", DATA.x * (OLD | SMOKES)),
        ("np.where(age > 65 & smoker, x, 0)", DATA.x * (OLD & SMOKES)),
        ("I(g.isin(['a']) | age > 65)", (DATA.g == "a") | OLD),
        ("I(flag == TRUE)", DATA.flag),
        ("scale(x, scale=FALSE)", DATA.x - DATA.x.mean()),
        # Python's own uses of the signs.
        ("I(n & 2)", DATA.n & 2),
        ("I(n.map(lambda v: v and 7) > 0 & smoker)", (DATA.n > 0) & SMOKES),
    ],
)
def test_logic_is_that_of_r_under_the_label_that_was_written(term, expected):
    X = matrix_of(f"y ~ {term}", DATA, unpenalized=[term])
    assert list(X) == [term]
    np.testing.assert_allclose(X[term], expected.astype(float))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(!smoker)", ~SMOKES),
        ("I(!(age > 65) & smoker)", ~OLD & SMOKES),
        ("I(age > 65 && !smoker)", OLD & ~SMOKES),
        ("I(age > 65 and not smoker)", OLD & ~SMOKES),
        ("I(age > 65 or smoker)", OLD | SMOKES),
        ("I(!age > 65 || smoker)", ~OLD | SMOKES),
        ("I(40 < age <= 65)", (DATA.age > 40) & ~OLD),
        ("I((n & 2) > 0)", DATA.n.isin([2, 3])),
        ("{`âge, y` > 65 & smoker}", OLD & SMOKES),
    ],
)
def test_other_spellings_of_logic_also_after_saving(term, expected):
    data = DATA.assign(**{"âge, y": DATA.age})
    design = reloaded(design_of(f"y ~ {term}", data))
    np.testing.assert_array_equal(design.encode(data).matrix()[:, 0], expected)
    np.testing.assert_array_equal(design.encode(data[-1:]).matrix()[:, 0], expected[-1:])


def test_a_term_is_found_by_the_signs_that_were_written():
    term = "I(age > 65 && !smoker)"
    assert design_of(f"y ~ x + {term}", DATA, unpenalized=[term]).terms[1].unpenalized


def test_logic_in_a_response_an_option_a_smooth_and_a_random_term():
    formula = "Surv(t, k == 1 | smoker) ~ s(x, k=3, by=age > 65 & smoker) + (0 + I(1 * (n > 2 | flag)) | g)"
    made = from_formula(formula, DATA, family="cox", weights="1 + (age > 65 & smoker)")
    rows = made.data.rows
    np.testing.assert_array_equal(rows.event, (DATA.k == 1) | SMOKES)
    np.testing.assert_array_equal(rows.weights, 1 + (OLD & SMOKES))
    np.testing.assert_array_equal(rows.X[:, 1], OLD & SMOKES)
    np.testing.assert_array_equal(rows.X[:, -3:].sum(axis=1), (DATA.n > 2) | DATA.flag)
    assert made.options.random[0].name == "(0 + I(1 * (n > 2 | flag)) | g)"


def test_saved_code_keeps_the_meaning_that_it_was_fitted_with():
    stored = design_of("y ~ I(age + smoker)", DATA).to_dict()
    stored["factors"][0]["expression"]["code"] = "I(age > 65 & smoker)"
    assert Formula.from_dict(stored).encode(DATA).matrix().all()


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("x %in% a", "1 x:a"),
        ("a + x %in% a", "1 a x:a"),
        ("(x + z) %in% (a + b)", "1 x:a:b z:a:b"),
        ("a * x %in% b", "1 a x:b a:x:b"),
        ("x:z %in% a", "1 x:z:a"),
        ("z + (x - 1)", "z x"),
        ("z + (0 + x)", "z x"),
        ("z * (x - 1)", "z x z:x"),
        ("(x + z - 1)^2", "x x:z z"),
        ("0 + z + x - (x - 1)", "1 z"),
        ("x - 1 + 1", "1 x"),
        ("x - 0", "1 x"),
        ("x + -1", "x"),
        ("x + (0 + z | a)", "1 x"),
        ("a/b/x", "1 a a:b a:b:x"),
        ("(a + b)/x", "1 a b a:b:x"),
        ("a/b:x + z", "1 a a:b:x z"),
        ("x * z * a - z:x:a", "1 x z x:z a x:a z:a"),
    ],
)
def test_operators_give_the_terms_of_r(right, terms):
    parsed = read_formula(f"y ~ {right}", list("yxzab"))
    assert ["1"] * parsed.intercept + [":".join(term) for term in parsed.terms] == terms.split()


def test_operators_in_a_random_term():
    (bar,) = read_formula("y ~ (z + (x - 1) | b %in% a)", list("yxzab")).bars
    assert bar.name == "(0 + z + x | b:a)"


@pytest.mark.parametrize(
    ("right", "shown"),
    [
        ("I(k == 1 | 2)", "(k == 1) | (k == 2)"),
        ("I(n & 2 > 0)", "(k & 4) > 0"),
        ("I(~age > 65)", "~(age > 65)"),
        ("I(x * !smoker)", "x * (!smoker)"),
        ("I(age > 65 & h)", 'smoker == "yes"'),
        ("I(g %in% c('a', 'b'))", "isin"),
        ("I(age %% 2)", "For %% write %"),
        ("age %/% k", "I(x // 2)"),
        ("x %*% z", "only operator with %"),
        ("x + (age > 65)", "I(age > 65)"),
        ("x + age - 65", "I(year - 1980)"),
        ("(age - 65 | g)", "I(year - 1980)"),
        ("(x - z | g)", "I(a - b)"),
        ("x + z + -z", "signs + - in a row"),
        ("x:(z - z)", "has no terms"),
        ("x - offset(z)", "offset(-x)"),
        ("x + x:offset(z)", "term of its own"),
        ("I(x - x[1])", "x.iloc[0]"),
        ("C(k, contr.treatment(3))", "Treatment(level)"),
        ("as.factor(k)", "C(x)"),
        ("ns(x, df=5)", "cr(x, df=6)"),
        ("bs(x, knots=1:3)", "[1, 2, 3]"),
        ("bs(x, knots=c(0, 1))", "Write a list"),
        ("x + cluster(g)", "(1 | g)"),
        ("s(x, g, bs='fs')", "s(x, by=g)"),
        ("log(z, 2)", "takes 1 argument"),
        ("log(z, base=2)", "base"),
        ("poly(x, z)", "degree must be whole"),
        ("poly(x, z, degree=2)", "multiple values"),
        ("max(x, 0)", "np.maximum(x, z)"),
        ("I(x / sum(x, z))", "one number for all rows"),
        ("splines::bs(x)", "package's name"),
    ],
)
def test_what_could_be_misread_is_an_error(right, shown):
    with pytest.raises(ValueError) as error:
        design_of(f"y ~ {right}", DATA)
    assert shown in str(error.value)


@pytest.mark.parametrize("role", ["weights", "offset", "strata"])
def test_a_one_sided_formula_is_not_taken_for_a_negation(role):
    with pytest.raises(ValueError, match="Leave out the ~"):
        read_formula("y ~ x", list(DATA), options={role: "~k"})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(t, e) ~ x + x:log(t)", {}, "split each subject's rows"),
        ("Surv(t, e) ~ x + t", {}, "split"),
        ("Surv(start, t, e) ~ x:I(t > 2)", {}, "split"),
        ("Surv(start, start + z, e) ~ x:z", {}, "split"),
        ("Surv(t / 365, e) ~ s(t, by=x)", {}, "split"),
        ("Surv(t - start, e) ~ x:t", {}, "split"),
        ("Surv(t, e) ~ x + strata(t > t.median())", {}, "split"),
        ("Surv(t, e) ~ x + offset(log(t))", {}, "split"),
        ("Surv(t, e) ~ x", {"offset": "log(t)"}, "split"),
        ("Surv(t, e) ~ x + (log(t) | g)", {}, "split"),
        ("t ~ x:log(t)", {"event": DATA.e}, "split"),
        ("Surv(t, k == 1) ~ x + C(k)", {}, "event k is also a term"),
        ("t ~ x + strata(e)", {"event": "e"}, "event e is also a term"),
        ("log(z) ~ x + z", {"family": "gaussian"}, "response z is also a term"),
        ("y ~ x + x:y", {"family": "gaussian"}, "response y is also a term"),
        ("y ~ I(x * y)", {"family": "gaussian"}, "response y is also a term"),
        ("I(y - x) ~ I(y - x)", {"family": "gaussian"}, "is also a term"),
        ("I(y > 0) ~ s(y)", {"family": "bernoulli"}, "response y is also a term"),
    ],
)
def test_a_row_is_not_explained_by_its_own_response(formula, options, message):
    with pytest.raises(ValueError, match=message):
        from_formula(formula, DATA, **{"family": "cox"} | options)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(start, t, e, type='counting') ~ x + x:log1p(start)",
        "Surv(t - start, e, type='right') ~ start",
        "Surv(age, age + z, e) ~ age",
        "Surv(t - 1, t, e) ~ x:log(t)",
        "Surv(t, e) ~ I(start / t.max())",
        "I(y - x) ~ x",
        "I(y - x) ~ I((y + x) / 2)",
        "I(n / z) ~ log(z)",
        "n ~ x + offset(log(n + k))",
        "smoker ~ I(n - smoker)",
        "y ~ I(y.groupby(g).shift().fillna(0))",
        "y ~ previous(y)",
    ],
)
def test_what_is_known_before_the_response_may_explain_it(formula):
    previous = pd.Series.shift  # noqa: F841
    assert len(read_formula(formula, list(DATA), options={"weights": "1 / (t + y**2)"}).terms) in (1, 2)


@pytest.mark.parametrize(
    ("right", "fixed"),
    [
        ("s(x, by=g) + (1 | g)", ["s(x, by=g)"]),
        ("(z | g) + s(x, by=g)", ["s(x, by=g)"]),
        ("s(x, by=g) + (1 | g/h)", ["s(x, by=g)"]),
        ("s(x, by=flag) + (1 | flag)", ["s(x, by=flag)"]),
        ("s(x, by=C(k)) + (1 | k)", ["s(x, by=C(k))"]),
        ("te(x, z, by=g) + (1 | C(g))", ["s(x, by=g)", "s(z, by=g)", "te(x, z, by=g)"]),
        # Without a random intercept the levels still need a term, and a number needs its line.
        ("s(x, by=g) + (0 + z | g)", ["g", "s(x, by=g)"]),
        ("s(x, by=k) + (1 | k)", ["k", "s(x, by=k)"]),
    ],
)
def test_random_intercepts_stand_for_the_term_that_by_adds(right, fixed):
    assert [term.name for term in design_of(f"y ~ {right}", DATA).terms] == fixed


def test_a_factor_that_was_written_beside_its_random_intercepts_is_still_refused():
    with pytest.raises(ValueError, match="both give each level an intercept"):
        design_of("y ~ g + s(x, by=g) + (1 | g)", DATA)
