"""Data frames as people bring them: each is read rightly, or gets a message that names the cause."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formula_data import design_of, frame, matrix_of, reloaded

from grasp_numpyro import DataWarning, fit_formula

pytestmark = pytest.mark.filterwarnings("error::grasp_numpyro._base.warnings.DataWarning")


@pytest.mark.parametrize("convert", [lambda data: data, pl.from_pandas, pd.DataFrame.convert_dtypes])
def test_missing_values_are_counted_by_column(convert):
    data = frame()
    data.loc[[3, 4], "x"] = np.nan
    data.loc[5, "g"] = None
    data.loc[6, "z"] = np.nan
    with pytest.raises(ValueError, match=r"""1 in 'g', 2 in 'x'\. The first is in row 3.*missing="drop\""""):
        fit_formula("y ~ g + x", convert(data))
    kept = matrix_of("y ~ g + scale(x)", convert(data), missing="drop")
    pd.testing.assert_frame_equal(kept, matrix_of("y ~ g + scale(x)", data.drop([3, 4, 5])))


def test_blank_text_is_missing():
    data = frame()
    data.loc[2, "g"] = "  "
    with pytest.raises(ValueError, match="1 in 'g'"):
        fit_formula("y ~ g", data)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ log(x)", "y ~ bs(x, df=4)", "y ~ g:x", "y ~ .", "x ~ g"])
@pytest.mark.parametrize(
    ("write", "shown"),
    [
        (lambda x: [f"{v:.3f}".replace(".", ",") for v in x], r"\d,\d+"),
        (lambda x: [f"{10 * v:.0f}%" for v in x], r"\d+%"),
        (lambda x: [f" {v:.1f}" for v in x], r" \d\.\d"),
        (lambda x: [f"${1000 * v:,.2f}" for v in x], r"\$[\d,.]+"),
        (lambda x: [f"{v:.3f} kg" for v in x], r"[\d.]+ kg"),
        (lambda x: [*map(str, x[:9]), "n/a", *map(str, x[10:])], "n/a"),
        (lambda x: [*x[:9], "n/a", *x[10:]], "n/a"),
    ],
)
def test_numbers_read_as_text_are_refused_with_the_value(formula, write, shown):
    data = frame()
    with pytest.raises(TypeError, match=f"'x' looks like numbers but is text: row .* holds '{shown}'"):
        fit_formula(formula, data.assign(x=write(data.z.tolist())))


def test_digits_are_a_factor_on_request():
    data = frame()
    codes = data.k.map({1: "007", 2: "08", 3: "9"})
    assert design_of("y ~ C(k)", data.assign(k=codes)).labels == ["C(k)[007]", "C(k)[08]", "C(k)[9]"]
    assert design_of("y ~ k", data.assign(k=codes.astype("category"))).labels == ["k[007]", "k[08]", "k[9]"]


@pytest.mark.parametrize(
    "levels",
    [
        ("18-24", "25-44", "65+"),
        ("1", "2", "3+"),
        ("<5", "5-10", ">10"),
        ("5 mg", "10 mg", "none"),
        ("2021-06-01", "2021-07-01", "2021-08-01"),
    ],
)
def test_ordinary_levels_with_digits_are_a_factor(levels):
    data = frame()
    assert design_of("y ~ k", data.assign(k=np.array(levels)[data.k - 1])).terms[0].levels == tuple(
        sorted(levels)
    )


def test_text_that_differs_in_most_rows_gets_a_warning():
    with pytest.warns(DataWarning, match="'name' is text with 60 different values"):
        design_of("y ~ name", frame().assign(name=[f"person {i}" for i in range(60)]))


def test_decimals_are_numbers():
    data = frame()
    made = matrix_of("y ~ x", data.assign(x=[Decimal(value) for value in data.x]))
    np.testing.assert_array_equal(made.x, data.x)


def test_awkward_names_work_and_keep_their_own_state():
    names = [
        "a b",
        "a,b",
        "a bc",
        "Moody's",
        "credit, % GDP/2006",
        "µg",
        "Größe",
        "class",
        "x.1",
        "a:b",
        "2006",
    ]
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(np.arange(len(names)), 1, (30, len(names))), columns=names)
    formula = "y ~ " + " + ".join(f"`{name}` + scale(`{name}`)" for name in names)
    design = reloaded(design_of(formula, data.assign(y=1.0)))
    made = design.encode(data[:3]).matrix()
    assert design.labels[::2] == names
    assert design.labels[1:4:2] == ["scale(`a b`)", "scale(`a,b`)"]
    np.testing.assert_array_equal(made[:, ::2], data[:3])
    np.testing.assert_allclose(made[:, 1::2], ((data - data.mean()) / data.std())[:3])


def test_names_from_r_and_names_of_functions_need_no_backticks():
    data = frame().rename(columns={"z": "Sepal.Length", "k": "C", "x": "scale"})
    made = matrix_of("y ~ log(Sepal.Length) + C(C) + scale(scale)", data)
    np.testing.assert_allclose(made.iloc[:, 0], np.log(data["Sepal.Length"]))
    assert list(made.columns[1:]) == ["C(C)[1]", "C(C)[2]", "C(C)[3]", "scale(scale)"]


def test_duplicate_columns_are_refused_only_if_used():
    data = frame().rename(columns={"z": "x"})
    with pytest.raises(ValueError, match="more than one column named 'x'"):
        fit_formula("y ~ x", data)
    assert design_of("y ~ k", data).labels == ["k"]


@pytest.mark.parametrize("twin", ["A", " a", "a\u00a0", "a\u200b", "a\n"])
def test_levels_that_differ_in_case_or_spaces_are_named(twin):
    data = frame()
    data.loc[0, "g"] = twin
    with pytest.warns(DataWarning, match="Levels of 'g' differ only in case") as caught:
        design_of("y ~ g", data)
    assert repr(twin) in str(caught[0].message)
    assert "'a'" in str(caught[0].message)


def test_a_mark_for_missing_values_among_levels_is_named():
    with pytest.warns(DataWarning, match="the level '-'"):
        design_of("y ~ g", frame().replace({"g": {"c": "-"}}))


def test_unused_categories_are_dropped_and_their_order_is_kept():
    data = frame()
    data["g"] = pd.Categorical(data.g, categories=["c", "unused", "a", "b"])
    assert design_of("y ~ g", data).labels == ["g[c]", "g[a]", "g[b]"]


def test_a_factor_with_one_level_is_a_constant_column():
    assert (matrix_of("y ~ g + x", frame().assign(g="only"))["g[only]"] == 1).all()


@pytest.mark.parametrize(
    "formula", ["y ~ day", "y ~ .", "y ~ log(day)", "y ~ bs(day, df=4)", "y ~ scale(day)"]
)
@pytest.mark.parametrize(
    "convert", [lambda days: days, lambda days: days.date, lambda days: days.to_period()]
)
def test_dates_get_advice(formula, convert):
    data = frame().assign(day=convert(pd.date_range("2024-01-01", periods=60)))
    with pytest.raises(TypeError, match=r"day holds dates.*I\(\(day - day.min\(\)\).dt.days\).*C\(day\)"):
        fit_formula(formula, data)


def test_the_advice_on_dates_works():
    data = frame().assign(day=pd.date_range("2024-01-01", periods=60))
    design = reloaded(design_of("y ~ I((day - day.min()).dt.days) + C(day.dt.month)", data))
    np.testing.assert_array_equal(design.encode(pl.from_pandas(data[40:41])).matrix(), [[40, 0, 1]])
    assert design_of("y ~ C(day)", data).labels[0] == "C(day)[2024-01-01]"


@pytest.mark.parametrize("layout", ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%y", "%b %d, %Y", "%d-%b-%Y"])
def test_many_dates_as_text_get_advice(layout):
    data = frame().assign(day=pd.date_range("2024-01-01", periods=60).strftime(layout))
    with pytest.raises(TypeError, match="'day' holds dates as text"):
        fit_formula("y ~ day", data)


@pytest.mark.parametrize("term", ["log(z)", "bs(log(z), df=4)", "I(1 / z)", "sqrt(z - 0.1)", "scale(log(z))"])
def test_a_term_that_is_not_finite_is_named(term):
    data = frame()
    data.loc[7, "z"] = 0
    with pytest.raises(ValueError, match=r"finite|not a number") as error:
        fit_formula(f"y ~ x + {term}", data)
    assert f"The term {term}" in str(error.value)


def test_small_integers_and_booleans_do_not_overflow():
    data = frame().astype({"k": "uint8"})
    made = matrix_of("y ~ I(k * 200) + I(k - 3) + I(flag + flag)", data)
    np.testing.assert_array_equal(made, np.c_[data.k * 200.0, data.k - 3.0, 2.0 * data.flag])


def test_an_empty_last_row_is_named():
    data = pd.read_csv(io.StringIO(frame().to_csv(index=False) + ",,,,,,\n"))
    with pytest.raises(ValueError, match="Rows that are empty: 60"):
        fit_formula("y ~ g + x", data)


def test_saved_row_numbers_are_named():
    text = frame().to_csv()
    with pytest.warns(DataWarning, match="'Unnamed: 0'"):
        design_of("y ~ .", pd.read_csv(io.StringIO(text)))
    with pytest.warns(DataWarning, match="without a heading"):
        design_of("y ~ .", pl.read_csv(io.StringIO(text)))


def test_the_wrong_separator_is_suggested():
    with pytest.raises(ValueError, match="wrong separator"):
        fit_formula("y ~ x", pd.read_csv(io.StringIO(frame().to_csv(index=False, sep=";"))))


def test_a_title_above_the_headings_is_suggested():
    with pytest.raises(ValueError, match="lines above its headings"):
        fit_formula("y ~ x", pd.read_csv(io.StringIO("Report,,,,,,\n" + frame().to_csv(index=False))))


def test_an_empty_column_is_named():
    with pytest.raises(ValueError, match="Columns that are empty: 'notes'"):
        fit_formula("y ~ .", frame().assign(notes=np.nan))


def test_a_response_of_labels_needs_the_binary_family():
    with pytest.raises(TypeError, match=r'The response h holds text.*family="bernoulli"'):
        fit_formula("h ~ x", frame())


def test_an_array_is_not_a_frame():
    with pytest.raises(TypeError, match=r"data frame.*not ndarray"):
        fit_formula("y ~ x", np.ones((5, 2)))
