"""New rows are brought to the types of training, and a response or a file is read as it was meant."""

import io
import json
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formula_data import design_of, frame, matrix_of, reloaded
from known_draws import formula_result
from scipy import sparse

import grasp_numpyro as grasp
from grasp_numpyro import DataWarning
from grasp_numpyro._api.arguments import from_arrays, from_formula
from grasp_numpyro._formulas.design import Formula

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GRADES = ["low", "mid", "high"]


def graded():
    data = frame()
    return data.assign(grade=pd.Categorical.from_codes(data.k - 1, GRADES, ordered=True))


def dated(zone="Europe/Berlin"):
    """Across the change to summer time."""
    days = pd.date_range("2024-03-25", periods=60, freq="7h", tz="UTC", unit="us")
    return frame().assign(day=days.tz_convert(zone), wait=days - days[0])


def assert_same_rows(formula, data, *others):
    design, expected = reloaded(design_of(formula, data)), matrix_of(formula, data).to_numpy()
    for other in others:
        np.testing.assert_array_equal(design.encode(other).matrix(), expected[: len(other)])
    return expected


@pytest.mark.parametrize(
    "train",
    [
        lambda d: d,
        lambda d: pl.from_pandas(d).cast({"grade": pl.Enum(GRADES)}),
        lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_categories_keep_the_order_of_training(train):
    data = graded()
    text = data.astype({"grade": str})
    made = assert_same_rows(
        "y ~ I(grade > 'low') + I(grade.cat.codes) + I(grade.between('mid', 'high'))",
        train(data),
        text,
        text.astype({"grade": "category"}),
        text[:1].astype({"grade": "category"}),
        data.assign(grade=data.grade.cat.set_categories(["other", *GRADES[::-1]])),
        pl.from_pandas(text),
    )
    np.testing.assert_array_equal(made, np.c_[data.k > 1, data.k - 1, data.k > 1])


def test_text_stays_text_when_new_rows_have_ordered_categories():
    assert_same_rows("y ~ I(grade > 'low')", graded().astype({"grade": str}), graded())


@pytest.mark.parametrize("term", ["I(grade > 'low')", "I(grade.cat.codes)", "C(grade <= 'mid')"])
def test_a_new_category_has_no_place_in_the_order(term):
    with pytest.raises(ValueError, match=r"'grade' holds 'top'.*'low', 'mid', 'high'"):
        design_of(f"y ~ {term}", graded()).encode({"grade": ["low", "top"]}, new_levels="prior")


def test_a_new_category_is_a_new_level_where_the_order_does_not_matter():
    rows = design_of("y ~ grade + I(grade == 'low')", graded()).encode({"grade": ["low", "top"]}, "prior")
    assert [level.label for level in rows.unseen] == ["grade[top]"]
    np.testing.assert_array_equal(rows.matrix(), [[1, 0, 0, 1], [0, 0, 0, 0]])


def test_grids_use_the_types_of_training():
    design = reloaded(
        design_of("y ~ I(grade > 'low') + I(day.dt.hour)", dated().assign(grade=graded().grade))
    )
    grid = design.grid(design.find_terms("grade"))
    assert dict(zip(grid.frame.grade, grid.basis[:, 0], strict=True)) == {"low": 0, "mid": 1, "high": 1}
    grid = design.grid(design.find_terms("day"))
    np.testing.assert_array_equal(grid.basis[:, 0], dated().day.dt.hour)


@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "dateutil/Europe/Berlin", "UTC", timezone(timedelta(hours=5, minutes=30))]
)
def test_the_same_instants_give_the_same_rows(zone):
    data = dated(zone)
    tokyo = data.assign(day=data.day.dt.tz_convert("Asia/Tokyo"))
    offsets = [pd.Timestamp(day.isoformat()).to_pydatetime() for day in dated().day]
    made = assert_same_rows(
        "y ~ I(day.dt.hour) + I(day.astype(int)) + I(wait.astype(int)) + C(day) + I(day > '2024-04-01')",
        data,
        tokyo,
        tokyo.assign(day=tokyo.day.dt.as_unit("s"), wait=tokyo.wait.dt.as_unit("ns")),
        tokyo.astype({"day": "category"}),
        tokyo.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas(tokyo),
        data.assign(day=pd.Series(offsets, dtype=object)),
    )
    np.testing.assert_array_equal(made[:, 0], data.day.dt.hour)


def test_categories_of_times_are_restored():
    data = dated()
    other = data.assign(day=data.day.dt.tz_convert("UTC").dt.as_unit("ns"))
    assert_same_rows("y ~ day + wait", data.astype({"day": "category", "wait": "category"}), other)


def test_times_with_and_without_a_zone_are_not_mixed():
    aware, naive = dated(), dated(None)
    with pytest.raises(TypeError, match=r"had the time zone Europe/Berlin.*tz_localize"):
        design_of("y ~ I(day.dt.hour)", aware).encode(naive)
    with pytest.raises(TypeError, match=r"had no time zone.*tz_convert"):
        design_of("y ~ I(day.dt.hour)", naive).encode(aware)


def test_times_finer_than_those_of_training_are_cut_with_a_warning():
    data = dated().astype({"wait": "timedelta64[s]"})
    with pytest.warns(DataWarning, match="'wait' had the unit 's'"):
        rows = design_of("y ~ I(wait.astype('int64'))", data).encode({"wait": [pd.Timedelta("1500ms")]})
    assert rows.matrix().item() == 1


@pytest.mark.parametrize(
    "narrow",
    [
        lambda data: data.astype({"dose": "float32"}),
        lambda data: data.astype({"dose": "float16"}),
        lambda data: data.astype({"dose": "Float32"}),
        lambda data: data.astype({"dose": "float32[pyarrow]"}),
        lambda data: data.astype({"dose": "float32"}).astype({"dose": "category"}),
        lambda data: pl.from_pandas(data).cast({"dose": pl.Float32}),
    ],
)
def test_a_level_is_the_same_in_another_precision(narrow):
    data = frame().assign(dose=lambda d: d.k / 10)
    formula = "y ~ C(dose) + I(dose > 0.1) + bs(dose, degree=1)"
    assert_same_rows(formula, data, narrow(data))
    assert_same_rows("y ~ C(dose) + bs(dose, degree=1)", narrow(data), data)
    assert_same_rows("y ~ dose", data.astype({"dose": "category"}), narrow(data))
    with pytest.raises(ValueError, match="not in the training data"):
        design_of("y ~ C(dose)", data).encode({"dose": [np.float32(0.1).item()]})


def test_booleans_and_whole_numbers_keep_their_type():
    data = frame()
    assert_same_rows("y ~ I(~flag) + C(k.astype(str))", data, data.astype({"flag": int, "k": float}))
    np.testing.assert_array_equal(
        design_of("y ~ flag + k", data).encode({"flag": 0.5, "k": 1.5}).matrix(), [[0.5, 1.5]]
    )


@pytest.mark.parametrize(
    "convert", [lambda d: d, lambda d: d.astype(object), pd.DataFrame.convert_dtypes, pl.from_pandas]
)
def test_large_whole_numbers_do_not_wrap_round(convert):
    data = frame().assign(big=lambda d: d.k.astype("uint64") + np.uint64(2**63))
    made = matrix_of("y ~ big + C(big)", convert(data))
    assert list(made.columns[1:]) == [f"C(big)[{2**63 + k}]" for k in (1, 2, 3)]
    assert (made.big == 2.0**63).all()
    assert (matrix_of("y ~ big", data.assign(big=10**30)).big == 1e30).all()


def test_a_design_that_was_saved_without_types_takes_rows_as_they_come():
    data = dated()
    stored = json.loads(json.dumps(design_of("y ~ g + I(day.dt.hour)", data).to_dict()))
    del stored["absorbed"]
    for variable in stored["variables"].values():
        del variable["type"]
    other = dated("UTC")
    np.testing.assert_array_equal(Formula.from_dict(stored).encode(other).matrix()[:, 3], other.day.dt.hour)


def outcomes():
    """The first row has the later label."""
    data = frame()
    return data.assign(out=np.where(data.flag == data.flag[0], "relapse", "cure"))


@pytest.mark.parametrize(
    ("convert", "success"),
    [
        (lambda data: pl.from_pandas(data).cast({"out": pl.Categorical}), "relapse"),
        (lambda data: pl.from_pandas(data).cast({"out": pl.Enum(["relapse", "cure"])}), "cure"),
        (lambda data: pa.table({"x": data.x, "out": pa.array(data.out).dictionary_encode()}), "relapse"),
    ],
)
def test_only_an_order_that_was_chosen_decides_the_success(convert, success):
    data = outcomes()
    table = convert(data)
    for made in (
        from_formula("out ~ x", table, family="bernoulli"),
        from_arrays(data.x, table["out"], family="bernoulli"),
    ):
        assert made.data.labels[1] == success
        np.testing.assert_array_equal(made.data.rows.y, data.out == success)


@pytest.mark.parametrize(
    ("response", "column", "success"),
    [
        ("C(out, levels=['relapse', 'cure'])", "out", "cure"),
        ("C(out, levels=['cure', 'relapse'])", "out", "relapse"),
        ("C(out, Treatment('relapse'))", "out", "cure"),
        ("C(answer, levels=['yes', 'no'])", "answer", "no"),
        ("C(flag, levels=[True, False])", "flag", False),
        ("C(code, levels=[2, 1])", "code", 1),
    ],
)
def test_the_last_level_on_the_left_is_the_success(response, column, success):
    data = outcomes().assign(answer=lambda d: np.where(d.flag, "yes", "no"), code=lambda d: 1.0 + d.flag)
    made = from_formula(f"{response} ~ x", data, family="bernoulli").data
    assert made.labels[1] == str(success)
    np.testing.assert_array_equal(made.rows.y, data[column] == success)
    shown = Formula.from_dict(made.formula).responses(data).astype(str)
    np.testing.assert_array_equal(shown == made.labels[1], made.rows.y)


@pytest.mark.parametrize(
    ("extra", "options"), [(" + offset(log(z))", {}), ("", {"offset": "np.log(z / 12)"})]
)
def test_rows_without_exposure_are_to_be_dropped(extra, options):
    data = frame()
    data.loc[7, "z"] = 0
    with pytest.raises(ValueError, match=r"rows: 7\. Drop the rows with no exposure") as error:
        from_formula(f"k ~ x{extra}", data, family="poisson", **options)
    assert "log1p" not in str(error.value)


def with_total(label="Total"):
    data = frame()[["g", "x", "z", "y"]]
    total = data.sum(numeric_only=True).to_dict() | {"g": label}
    return pd.concat([data, pd.DataFrame([total])], ignore_index=True).round(3)


@pytest.mark.parametrize(
    ("read", "named"),
    [
        (lambda: from_formula("y ~ g + x", with_total()), r"60 \('Total'\)"),
        (lambda: from_formula("log(z) ~ x", with_total("a")), "60"),
        (lambda: from_formula("y ~ x", with_total().set_index("g")), "'Total'"),
        (lambda: from_formula("y ~ x", with_total().sort_values("z", ascending=False)), "60"),
        (lambda: from_formula("y ~ x", pl.from_pandas(with_total().assign(x=0.5))), r"60 \('Total'\)"),
        (lambda: from_arrays(with_total()[["x", "z"]], with_total().y), "60"),
        (lambda: from_arrays(sparse.csr_array(with_total()[["z"]]), with_total().y), "60"),
        (lambda: from_arrays(with_total().z.to_numpy(), with_total().y.to_numpy()), "60"),
    ],
)
def test_a_row_of_totals_is_named(read, named):
    with pytest.warns(DataWarning, match=f"Row {named}.* sum of the other rows"):
        read()


def test_a_sum_by_chance_is_no_total():
    data = pd.DataFrame({"y": [1, 1, 1, 1, 4.0], "x": [1, 5, 2, 3, 4.0], "few": [0, 0, 0, 1, 1]})
    assert len(from_formula("y ~ x + few", data).data.rows.y) == 5
    dropped = with_total(None)
    with pytest.warns(DataWarning, match="Dropped 1 of 61"):
        from_formula("y ~ g + x", dropped, missing="drop")


@pytest.mark.parametrize(
    ("encoding", "options"),
    [("utf-8-sig", {}), ("utf-16", {"sep": "\t"}), ("cp1252", {"sep": ";", "decimal": ","})],
)
def test_a_spreadsheets_file_predicts_like_the_frame_that_it_was_saved_from(encoding, options):
    data = frame().round(4).rename(columns={"g": "région", "z": "âge\n(ans)"})
    formula = "y ~ région + bs(`âge\n(ans)`, df=8)"
    saved = data.to_csv(index=False, lineterminator="\r\n", **options).encode(encoding)
    read = pd.read_csv(io.BytesIO(saved), encoding=encoding, **options)
    (idata, _), (expected, _) = formula_result(formula, read), formula_result(formula, data)
    pd.testing.assert_frame_equal(grasp.predict(idata, read), grasp.predict(expected, data))
