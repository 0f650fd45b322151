"""What a formula makes of a frame, checked without sampling."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formula_data import design_of, frame, matrix_of, reloaded
from formulaic import model_matrix

from grasp_numpyro import Groups
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._formulas.design import Formula
from grasp_numpyro._formulas.groups import term_groups
from grasp_numpyro._formulas.learn import covering_rows, learn_design
from grasp_numpyro._formulas.parse import read_formula

pytestmark = pytest.mark.filterwarnings("error::grasp_numpyro._base.warnings.DataWarning")


@pytest.mark.parametrize(
    "terms",
    [
        "g + x",
        "g * h",
        "x:g + z",
        "bs(x, df=6) + cr(z, df=4) + cc(z, df=4)",
        "cr(x, df=4, constraints='center')",
        "poly(x, 3) + scale(z) + center(x)",
        "bs(x, df=4):h",
        "bs(x, df=4):bs(z, df=3)",
        "log(z) + np.sqrt(z) + I(x ** 2) + C(k)",
        "(x + z + h) ** 2",
    ],
)
def test_columns_and_labels_are_those_of_formulaic(terms):
    data = frame()
    expected = model_matrix(f"0 + {terms}", data, ensure_full_rank=False)
    made = matrix_of(f"y ~ {terms}", data)
    assert sorted(made.columns) == sorted(expected.columns)
    np.testing.assert_allclose(made[expected.columns], expected, atol=1e-13)


def test_sparse_and_dense_matrices_agree():
    data = frame()
    rows = design_of("y ~ g * x + bs(z, df=4):h", data, unpenalized=["g"]).encode(data)
    np.testing.assert_array_equal(rows.sparse_matrix().toarray(), rows.matrix())
    np.testing.assert_array_equal(rows.matrix(7, 19), rows.matrix()[7:19])


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda data: pl.from_pandas(data).lazy(),
        lambda data: pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Categorical)),
        lambda data: pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Enum(["a", "b", "c", "d"]))),
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype(object),
        lambda data: data.astype({"g": "category", "k": "int8"}),
        lambda data: data.set_index(np.zeros(len(data))),
        lambda data: data.to_dict("list"),
    ],
)
def test_every_kind_of_frame_gives_the_same_matrix(convert):
    data, formula = frame(), "y ~ g + bs(x, df=4) + C(k) + I(k * 100) + flag"
    expected, made = matrix_of(formula, data), matrix_of(formula, convert(data))
    pd.testing.assert_frame_equal(made, expected)
    np.testing.assert_array_equal(design_of(formula, data).encode(convert(data)).matrix(), expected)


def test_a_factor_with_thousands_of_levels_stays_sparse():
    data = pd.DataFrame({"y": 0.0, "person": np.arange(12_000) % 2000})
    X = from_formula("y ~ C(person)", data).data.rows.X
    assert X.shape == (12_000, 2000)
    np.testing.assert_array_equal(X.indices, data.person)


def test_dot_stands_for_the_columns_without_another_role():
    data = frame()[["y", "x", "z", "k", "g"]].rename(columns={"x": "x, cm"})
    request = read_formula("log(y) ~ . + offset(log(z))", list(data), options={"weights": "k"})
    design = learn_design(request, data.assign(y=data.z))
    assert [term.name for term in design.terms] == ["x, cm", "g"]
    np.testing.assert_allclose(design.encode(data).offset, np.log(data.z))


@pytest.mark.parametrize(
    ("terms", "intercept", "count"),
    [
        ("g", True, 2),
        ("g", False, 3),
        ("g + h", False, 4),
        ("g * h", True, 5),
        ("g:h", True, 5),
        ("g:h + g", True, 5),
        ("x + x:g", True, 3),
        ("x:g", True, 3),
        ("cr(x, df=4) + g", True, 5),
        ("bs(x, df=4, include_intercept=True) * h", True, 7),
    ],
)
def test_unpenalized_terms_have_full_rank_and_span_what_every_level_would(terms, intercept, count):
    data, formula = frame(), f"y ~ {int(intercept)} + {terms}"
    names = [term.name for term in design_of(formula, data).terms]
    ones = np.ones((len(data), int(intercept)))
    reduced = np.hstack([ones, matrix_of(formula, data, unpenalized=names)])
    full = np.hstack([ones, matrix_of(formula, data)])
    assert reduced.shape[1] == count + intercept
    assert np.linalg.matrix_rank(reduced) == reduced.shape[1] == np.linalg.matrix_rank(full)


@pytest.mark.parametrize("term", ["C(g, Treatment('c'))", "C(g, levels=['c', 'a', 'b', 'unused'])"])
def test_the_reference_level_can_be_chosen(term):
    labels = design_of(f"y ~ {term}", frame(), unpenalized=["g"]).labels
    assert labels == [f"{term}[a]", f"{term}[b]"]


def test_terms_are_groups_and_can_be_merged_by_any_spelling():
    design = design_of("y ~ g + bs(x,df=3) + z + h:g + k", frame(), unpenalized=["k"])
    assert term_groups(design, None).names == ("g", "bs(x, df=3)", "z", "h:g")
    merged = term_groups(design, {"smooth": ["x", "z"], "factors": ["g", "g : h"]})
    assert merged.names == ("factors", "smooth")
    assert merged.members[1] == ("bs(x, df=3)[1]", "bs(x, df=3)[2]", "bs(x, df=3)[3]", "z")
    assert len(merged.members[0]) == 9
    assert term_groups(design, False) is None
    assert term_groups(design, list("abbac")).members[1] == (3, 4, 5, 6)


def test_groups_of_terms_may_overlap():
    design = design_of("y ~ x + z + k", frame())
    groups = term_groups(design, Groups.from_members({"p": ["x", "z"], "q": ["z"]}, overlap="latent"))
    assert groups == Groups(("p", "q", "k"), (("x", "z"), ("z",), ("k",)), "latent")


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"p": ["w"]}, "'w', which is not a term.*'x', 'z'"),
        ({"p": ["x"], "q": ["x"]}, "'x' are in more than one group"),
        ({"z": ["x"]}, "name of a term"),
        (["p"], "1 labels.*2 terms"),
    ],
)
def test_bad_groups_are_explained(groups, message):
    with pytest.raises(ValueError, match=message):
        term_groups(design_of("y ~ x + z", frame()), groups)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z", "no response"),
        ("y ~ 1", "no predictors"),
        ("y ~ x + y", "also a term"),
        ("y + z ~ x", "one response"),
        ("y ~ x | g", "several parts"),
        ("y ~ x +", "could not be read"),
        ("y ~ Flag", "no column 'Flag'.*Did you mean flag"),
        ("y ~ log(w)", "no column 'w'"),
        ("y ~ I(x + w)", "'w' is neither a column"),
        ("y ~ I(x^2)", r"write \*\*"),
        ("y ~ factor(k)", r"Write C\(x\)"),
        ("y ~ C(g, contr.sum)", "contrasts are not supported"),
        ("y ~ C(g, levels=['a', 'b'])", "hold 'c'"),
        ("y ~ bs(x, df=1)", r"bs\(x, df=1\) could not be evaluated"),
        ("y ~ I(x.mean())", "one value for each"),
    ],
)
def test_bad_formulas_are_explained(formula, message):
    with pytest.raises(ValueError, match=message):
        design_of(formula, frame())


def test_a_design_survives_json_and_pickle_exactly():
    data = frame()
    design = design_of("y ~ g:h + poly(x, 2) + cr(z, df=4, constraints='center') + I(x / x.std())", data)
    text = json.dumps(design.to_dict(), allow_nan=False)
    for copy in (Formula.from_dict(json.loads(text)), pickle.loads(pickle.dumps(design))):
        assert copy.labels == design.labels
        np.testing.assert_array_equal(copy.encode(data).matrix(), design.encode(data).matrix())


def test_covering_rows_hold_every_cell_and_the_range():
    data, formula = frame(400), "y ~ g:h + C(k) + bs(x, df=4) + C(z > 1)"
    request = read_formula(formula, list(data))
    witnesses = covering_rows(request, data)
    assert len(witnesses) < 25
    design = learn_design(request, witnesses)
    assert design.labels == design_of(formula, data).labels
    with warnings.catch_warnings(action="error"):
        design.encode(data)


@pytest.mark.parametrize("name", ["g", "x", "h:z", "g:h", "x:z", "k"])
def test_a_grid_holds_the_columns_that_its_rows_would_get(name):
    data = frame()
    design = reloaded(
        design_of("y ~ g + bs(x, df=5) + h:z + g:h + x:z + k + I(k**2)", data, unpenalized=["g"])
    )
    terms = design.find_terms(name)
    grid = design.grid(terms, points=7)
    rows = data.iloc[[0] * len(grid.frame)].reset_index(drop=True).assign(**grid.frame)
    np.testing.assert_allclose(grid.basis, design.encode(rows).matrix()[:, grid.columns])
    if grid.x is not None:
        assert (grid.frame[grid.x].min(), grid.frame[grid.x].max()) == (
            data[grid.x].min(),
            data[grid.x].max(),
        )
    assert len(grid.frame) == {"g": 3, "x": 7, "h:z": 14, "g:h": 6, "x:z": 21, "k": 7}[name]


def test_the_rug_is_the_training_values():
    data = frame()
    np.testing.assert_array_equal(reloaded(design_of("y ~ bs(x, df=4)", data)).rug("x"), np.sort(data.x))
