"""Booleans as factors, and what must not change a formula's levels and knots."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formula_data import design_of, frame, matrix_of, reloaded

pytestmark = pytest.mark.filterwarnings("error::grasp_numpyro.DataWarning")


@pytest.mark.parametrize(
    "terms",
    [
        "L / x",
        "x:L",
        "0 + L",
        "x + (0 + L | g)",
        "(x:L | g)",
        "L + g:L",
        "0 + x * L",
        "s(x, by=L)",
        "h + L:x",
    ],
)
def test_a_boolean_has_two_levels_where_one_column_would_span_less(terms):
    data = frame().assign(L=lambda data: data.flag)
    expected = matrix_of(f"y ~ {terms}", data.assign(L=data.L.astype(str)))
    pd.testing.assert_frame_equal(matrix_of(f"y ~ {terms}", data), expected)


@pytest.mark.parametrize(
    "terms", ["L", "x * L", "x + x:L", "g * L", "0 + L + g", "L * flag", "L + (L | g)", "g / L"]
)
def test_a_boolean_is_one_column_where_that_spans_both_levels(terms):
    data = frame().assign(L=lambda data: data.z > 2)
    expected = matrix_of(f"y ~ {terms}", data.astype({"L": float, "flag": float}))
    pd.testing.assert_frame_equal(matrix_of(f"y ~ {terms}", data), expected)


def test_comparisons_and_booleans_with_gaps_are_booleans_too():
    assert design_of("y ~ x:I(z > 2)", frame()).labels == ["x:I(z > 2)[False]", "x:I(z > 2)[True]"]
    data = frame().astype({"flag": "boolean"})
    data.loc[3, "flag"] = None
    for table in (data, pl.from_pandas(data[["y", "x", "flag"]])):
        assert design_of("y ~ x:flag", table, missing="drop").labels == ["x:flag[False]", "x:flag[True]"]


def rounded_differently():
    rng = np.random.default_rng(0)
    exact, entry = rng.integers(0, 8, 200) / 10, rng.integers(400, 700, 200) / 10
    data = pd.DataFrame({"x": exact, "y": rng.normal(size=200)})
    return data, data.assign(x=np.round(entry + exact, 1) - entry)


@pytest.mark.parametrize(
    "terms", ["C(x)", "(1 | x)", "cr(x, df=5)", "bs(x, df=4, degree=0)", "s(x)", "poly(x, 2)"]
)
def test_numbers_that_differ_only_by_rounding_are_one_level_and_one_knot(terms):
    exact, computed = rounded_differently()
    assert computed.x.nunique() > 2 * exact.x.nunique()
    design, expected = reloaded(design_of(f"y ~ {terms}", computed)), matrix_of(f"y ~ {terms}", exact)
    for rows in (exact, computed):
        np.testing.assert_allclose(design.encode(rows).matrix(), expected, atol=1e-10)


def test_a_level_is_named_by_its_shortest_number_and_close_numbers_stay_apart():
    def levels(values, term="C(x)"):
        return design_of(f"y ~ {term}", pd.DataFrame({"x": values, "y": 1.0})).terms[0].factors[0].levels

    assert levels([0.1 + 0.2, 0.3, 0.1 + 0.2 - 0.3, 0, 1]) == [0, 0.3, 1]
    assert levels([0.1 + 0.2, 0.1], "C(x, Treatment(0.3), levels=[0.1, 0.3])") == [0.3, 0.1]
    for values in (1e15 + np.arange(3), 1e9 + np.arange(3) / 1000, [0, 1e-12, 1e-11, 1]):
        assert len(levels(values)) == len(values)


@pytest.mark.parametrize(
    "terms", ["bs(z, df=7)", "cr(z, df=6)", "cc(z, df=5)", "poly(z, 5)", "s(z)", "te(z, x)"]
)
def test_a_basis_depends_on_neither_origin_nor_units_nor_the_order_of_the_rows(terms):
    data = frame()
    expected = matrix_of(f"y ~ {terms}", data).to_numpy()
    # At 1e9 a number is rounded by 1e-7.
    for z, tolerance in ((data.z + 1e9, 1e-4), (data.z * 1e-6, 1e-9), (data.z * 1e9, 1e-9)):
        np.testing.assert_allclose(
            matrix_of(f"y ~ {terms}", data.assign(z=z)[::-1])[::-1], expected, atol=tolerance
        )
