"""Properties of all frames and all texts, on examples that are the same in every run."""

import ast
import json
import sys
import warnings
from contextlib import contextmanager, suppress
from decimal import Decimal
from functools import cache

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formula_data import design_of, frame, matrix_of, reloaded
from hypothesis import HealthCheck, given, reject, settings
from hypothesis import strategies as st
from known_draws import formula_result

import grasp_numpyro as grasp
from grasp_numpyro._formulas.design import Formula
from grasp_numpyro._formulas.parse import read_formula
from grasp_numpyro._notation.operators import expand, read_sides

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::SyntaxWarning")

EFFORTS = pytest.mark.parametrize("effort", [1, pytest.param(10, marks=[pytest.mark.slow, pytest.mark.ci])])


def for_all(count, *strategies):
    """Run the decorated function at once, on `count` examples."""
    seeded = settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    return lambda check: seeded(given(*strategies)(check))()


TERMS = [
    *("x", "log(x)", "bs(x, df=4)", "poly(x, 2)", "I(x - x.mean())", "C(x)", "k", "C(k)", "cr(k, df=3)"),
    *("I(k // 2)", "C(k.astype(str))", "flag", "I(~flag)", "g", "g:x", "g * flag", "C(g.str.upper())"),
    *(
        "grade",
        "I(grade.cat.codes)",
        "I(grade >= 'mid')",
        "grade:k",
        "I(day.dt.hour)",
        "C(day.dt.day_of_week)",
    ),
    *("C(day)", "I((day - day.min()).dt.days)", "scale(day.astype('int64'))"),
]
# For each column, the other types that hold its values without loss.
RETYPED = {
    "x": ["float32", "Float64", "float64[pyarrow]", object, "category", lambda x: x.map(Decimal)],
    "k": ["int8", "uint64", "float32", "Int16", "int32[pyarrow]", object, "category"],
    "flag": ["boolean", "bool[pyarrow]", "uint8", float, object, "category"],
    "g": [
        object,
        "string",
        "string[pyarrow]",
        "category",
        lambda g: pd.Categorical(g, sorted(set(g))[::-1], True),
    ],
    "grade": [
        str,
        object,
        lambda g: g.astype(str).astype("category"),
        lambda g: g.cat.remove_unused_categories(),
    ],
    "day": [
        object,
        "category",
        lambda day: day.dt.as_unit("ns"),
        lambda day: day.dt.as_unit("ms"),
        lambda day: day.dt.tz_convert("America/St_Johns") if day.dt.tz else day,
        lambda day: day.convert_dtypes(dtype_backend="pyarrow"),
    ],
}


@st.composite
def fits(draw):
    """A formula and a frame that it can be fitted to."""
    rng, rows = np.random.default_rng(draw(st.integers(0, 2**16))), draw(st.integers(8, 30))
    words = st.text("abÄß é_'\"\\\n", min_size=1, max_size=3).filter(str.strip)
    days = pd.to_datetime(1_700_000_000 + 3600 * rng.integers(0, 9000, rows), unit="s", utc=True)
    data = pd.DataFrame(
        {
            "x": rng.integers(1, 2**12, rows) * 2.0 ** draw(st.integers(-20, 20)),
            "k": rng.integers(0, 6, rows),
            "flag": rng.random(rows) < 0.5,
            "g": rng.choice(draw(st.lists(words, min_size=1, max_size=4, unique=True)), rows),
            "grade": pd.Categorical.from_codes(
                rng.integers(0, 3, rows), draw(st.permutations(["low", "mid", "high", "top"])), ordered=True
            ),
            "day": days.tz_convert(draw(st.sampled_from([None, "UTC", "Europe/Berlin", "Asia/Kolkata"]))),
            "y": rng.normal(size=rows),
        }
    )
    formula = "y ~ " + " + ".join(draw(st.lists(st.sampled_from(TERMS), min_size=1, max_size=5, unique=True)))
    try:
        return formula, data, design_of(formula, data)
    except ValueError as error:
        assert "distinct values" in str(error)
        reject()


@st.composite
def retyped(draw, data):
    """The same values in other types, of pandas or of another library."""
    if (
        library := draw(st.sampled_from([None, None, None, pl.from_pandas, pa.Table.from_pandas]))
    ) is not None:
        return library(data)
    changes = {name: draw(st.sampled_from(types)) for name, types in RETYPED.items()}
    is_type = {name: isinstance(change, str | type) for name, change in changes.items()}
    return data.assign(**{n: data[n].astype(c) if is_type[n] else c(data[n]) for n, c in changes.items()})


@EFFORTS
def test_rows_are_the_same_in_other_types_in_another_order_and_after_saving(effort):
    @for_all(30 * effort, fits(), st.data())
    def _(fit, source):
        formula, data, design = fit
        rows = source.draw(st.lists(st.integers(0, len(data) - 1), min_size=1, max_size=len(data)))
        new = source.draw(retyped(data.iloc[rows]))
        np.testing.assert_allclose(
            reloaded(design).encode(new).matrix(), matrix_of(formula, data).iloc[rows], atol=1e-12
        )


@EFFORTS
def test_the_order_of_the_training_rows_does_not_change_the_design(effort):
    @for_all(20 * effort, fits(), st.randoms(use_true_random=False))
    def _(fit, random):
        formula, data, design = fit
        other = design_of(formula, data.iloc[random.sample(range(len(data)), len(data))])
        assert other.labels == design.labels
        np.testing.assert_allclose(other.encode(data).matrix(), design.encode(data).matrix(), atol=1e-9)


@pytest.mark.slow
@pytest.mark.ci
def test_a_saved_fit_predicts_the_same_from_other_types(tmp_path):
    @for_all(30, fits(), st.data())
    def _(fit, source):
        formula, data, _ = fit
        idata, _ = formula_result(formula + " + k", data)
        grasp.save(idata, tmp_path / "fit.nc")
        predicted = grasp.predict(grasp.load(tmp_path / "fit.nc"), source.draw(retyped(data[::-1])))
        np.testing.assert_allclose(predicted[::-1], grasp.predict(idata, data), rtol=1e-9)


SUMS = st.recursive(
    st.sampled_from(["a", "b", "c", "d", "log(a)", "."]),
    lambda parts: (
        st.tuples(parts, st.sampled_from([" + ", " - ", " * ", " : ", " / "]), parts).map("".join)
        | parts.map("({})".format)
        | st.tuples(parts, st.integers(1, 3)).map(lambda power: "({})^{}".format(*power))
    ),
    max_leaves=7,
)


@EFFORTS
def test_the_terms_and_their_order_are_those_of_formulaic(effort):
    @for_all(
        150 * effort,
        st.sampled_from(["", "0 + ", "-1 + ", "1 + "]),
        SUMS,
        st.sampled_from(["", " - 1", " + 0"]),
    )
    def _(before, terms, after):
        code = f"y ~ {before}{terms}{after}"
        try:
            found = expand(read_sides(code, code)[1], list("abe")).terms
            expected = formulaic.Formula(
                code, _ordering="none", _context={"__formulaic_variables_available__": list("abe")}
            )
        except ValueError as error:
            assert any(words in str(error) for words in ("does no arithmetic", "expand", "has no terms"))
            reject()
        except TypeError:  # formulaic cannot nest within an empty set of terms
            reject()
        assert found == [[factor.expr for factor in term.factors] for term in expected.rhs]


PIECES = [
    *"~+-*/:^|.,()[]{}`'\"%\\=<>&#\n\0 019",
    *("**", "%in%", "x", "z", "g", "y", "k", "1e999", "99999999999999999999", "µ", "\ud800", "_column_ff_"),
    *(
        "I(",
        "C(",
        "bs(",
        "cr(",
        "poly(",
        "scale(",
        "offset(",
        "log(",
        "np.",
        "df=",
        "lambda:",
        " for ",
        " in ",
    ),
    *("x.map(", ".astype(", ".values", ".cat", ".str", ".__class__", "open(", "eval(", "__import__('os')"),
]
NOISE = st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=20)
FUNCTIONS = [
    "I",
    "C",
    "bs",
    "cc",
    "poly",
    "scale",
    "str",
    "int",
    "np.power",
    "np.where",
    "np.load",
    "eval",
    "open",
]
ATTRIBUTES = ["map", "astype", "clip", "round", "isin", "to_numpy", "eval", "pipe", "__reduce__"]
EXPRESSIONS = st.recursive(
    st.sampled_from(
        ["x", "g", "k", "2", "10**9", "10000000000000000000000", "'x + 1'", "'O'", "np", *FUNCTIONS]
    ),
    lambda parts: st.one_of(
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), st.lists(parts, max_size=3).map(", ".join)),
        st.builds("({}).{}({})".format, parts, st.sampled_from(ATTRIBUTES), parts),
        st.builds(
            "({} {} {})".format, parts, st.sampled_from(["+", "*", "**", "<<", ">", "&", "and"]), parts
        ),
        st.builds(str.format, st.sampled_from(["[{}]", "x[{}]", "(lambda: {})()", "f'{{{}}}'"]), parts),
    ),
    max_leaves=6,
)


@cache
def audit_log():
    """Python tells a hook of all code that it runs and each file that it opens. A hook cannot be removed."""
    listeners = []

    def hook(event, arguments):
        if listeners and event in ("exec", "open", "os.system", "subprocess.Popen"):
            caller = sys._getframe(1)
            while caller and not caller.f_code.co_filename.startswith("<frozen importlib"):
                caller = caller.f_back
            if caller is None:  # not a library's late import
                listeners[-1].append((event, arguments[0]))

    sys.addaudithook(hook)
    return listeners


@contextmanager
def no_code_is_run():
    audit_log().append(events := [])
    try:
        # Showing a warning would open the source file.
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        audit_log().pop()
    assert events == []


def test_the_watch_on_code_sees_eval():
    with pytest.raises(AssertionError, match="exec"), no_code_is_run():
        eval("1")


@EFFORTS
def test_any_text_is_parsed_or_refused_and_is_not_run(effort):
    columns, sides = list(frame()), NOISE | EXPRESSIONS

    @for_all(150 * effort, sides | st.builds("{} ~ {}".format, st.just("y") | sides, sides))
    def _(text):
        with no_code_is_run():
            try:
                assert read_formula(text, columns).terms
            except ValueError as error:
                assert type(error) is ValueError
                assert any(word in str(error) for word in ("formula", "column", "term", "expression"))


@EFFORTS
def test_any_saved_expression_gives_numbers_or_an_error_and_is_not_run(effort):
    data = frame(12)
    saved = json.dumps(design_of("y ~ I(x + k + (g == 'a'))", data).to_dict())

    @for_all(150 * effort, NOISE | EXPRESSIONS)
    def _(code):
        stored, states = json.loads(saved), {}
        with suppress(SyntaxError, ValueError):
            states = {ast.get_source_segment(code, node): {"dict": []} for node in ast.walk(ast.parse(code))}
        stored["factors"][0]["expression"] |= {"code": code, "states": states}
        with no_code_is_run():
            try:
                assert np.isfinite(Formula.from_dict(stored).encode(data).matrix()).all()
            except (ValueError, TypeError) as error:
                assert "term" in str(error).lower() or "in training" in str(error)
