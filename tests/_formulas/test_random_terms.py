"""Reading lme4's notation: the columns that it gives, and what it refuses."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._design.compressed import CompressedDesign
from grasp_numpyro._design.sparse import SparseDesign
from grasp_numpyro._formulas.design import Formula
from grasp_numpyro._preparation.prepare import prepare


def clustered(levels=4, rows=48):
    rng, row = np.random.default_rng(0), np.arange(rows)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["y", "x", "z"])
    return frame.assign(g=row % levels, h=np.array(["u", "v", "w"])[row % 3], same=1.0, id=row)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("(1 | g)", [("(1 | g)", ("1",), 4, False)]),
        ("x + (x|g)", [("(x | g)", ("1", "x"), 4, True)]),
        ("(1 + x + z || g) + x", [("(x + z || g)", ("1", "x", "z"), 4, False)]),
        ("(0 + x | g)", [("(0 + x | g)", ("x",), 4, False)]),
        ("(x - 1 | g) + (1 | g)", [("(0 + x | g)", ("x",), 4, False), ("(1 | g)", ("1",), 4, False)]),
        ("(1 | g/h)", [("(1 | g)", ("1",), 4, False), ("(1 | g:h)", ("1",), 12, False)]),
        ("(1 | g) + (1 | h)", [("(1 | g)", ("1",), 4, False), ("(1 | h)", ("1",), 3, False)]),
        ("(h | g)", [("(h | g)", ("1", "h[v]", "h[w]"), 4, True)]),
        ("(0 + h | g)", [("(0 + h | g)", ("h[u]", "h[v]", "h[w]"), 4, True)]),
        (
            "(I((x > 0) | (z > 0)) | g)",
            [("(I((x > 0) | (z > 0)) | g)", ("1", "I((x > 0) | (z > 0))"), 4, True)],
        ),
        ("I((x > 0) | (z > 0))", []),
    ],
)
def test_notation(right, expected):
    terms = from_formula(f"y ~ {right}", clustered()).options.random
    assert [(term.name, term.effects, term.levels, term.correlated) for term in terms] == expected


def test_columns_are_each_effect_within_each_level_also_after_json():
    frame = clustered().rename(columns={"g": "a | b"})
    data, options, _ = from_formula("y ~ z + (x + h | `a | b`)", frame)
    effects = np.column_stack([np.ones(48), frame.x, frame.h == "v", frame.h == "w"])
    expected = np.hstack([frame[["z"]], *(effects * (frame[["a | b"]].to_numpy() == k) for k in range(4))])
    np.testing.assert_array_equal(data.rows.X, expected)
    assert data.columns[:4] == ("z", "1|a | b[0]", "x|a | b[0]", "h[v]|a | b[0]")
    assert options.groups.names == ("z",)
    design = Formula.from_dict(json.loads(json.dumps(data.formula)))
    np.testing.assert_array_equal(design.encode(frame[::-1]).matrix(), expected[::-1])
    with pytest.raises(ValueError, match=r"h has levels .* 'new'.* no variance"):
        design.encode(frame.assign(h="new"))


def test_a_dot_leaves_out_the_grouping_and_a_number_may_be_both():
    assert from_formula("y ~ . + (1 | g)", clustered()[["y", "x", "g"]]).data.columns[:2] == ("x", "1|g[0]")
    assert from_formula("y ~ g + (1 | g)", clustered()).data.columns[:2] == ("g", "1|g[0]")


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x + 1 | g", {}, "brackets of its own"),
        ("(1 | g | h)", {}, "brackets of its own"),
        ("x:(1 | g)", {}, "part of an interaction"),
        ("(1 | )", {}, "must name its effects"),
        ("(0 | g)", {}, "must name its effects"),
        ("(1 | 1)", {}, "must name its effects"),
        ("(1 | g) + (x | g)", {}, "both have a random intercept"),
        ("C(g) + (1 | g)", {}, "both give each level an intercept"),
        ("(g | g)", {}, "both sides"),
        ("(s(x) | g)", {}, "holds a smooth"),
        ("(offset(x) | g)", {}, "outside the random term"),
        ("(1 | same)", {}, "only one level"),
        ("(same | g)", {}, "same is constant"),
        ("(I(x + 1e9) | g)", {}, "so far from 0"),
        ("(1 | id)", {}, "cannot tell its intercepts from the noise"),
        ("(1 | clinic)", {}, "clinic"),
        ("(y | g)", {}, "response y is also a term"),
        ("x + (1 | g)", {"unpenalized": "(1 | g)"}, "only in a random term"),
        ("z + (x | g)", {"treatment": "x"}, "only in a random term"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises(ValueError, match=message):
        grasp.fit_formula(f"y ~ {right}", clustered(), **options)


@pytest.mark.parametrize("term", ["(1 | g)", "C(g)"])
def test_many_levels_are_neither_dense_nor_compressed(term):
    data, options, _ = from_formula(f"y ~ x + {term}", clustered(1500, 4500))
    assert sparse.issparse(data.rows.X)
    assert isinstance(X := prepare(data, options).problem.X, SparseDesign)
    assert X.matrix.nnz == 2 * 4500 and X.tiles[0].data.size == 2 * 4500


def test_a_dask_frame_gives_the_same_problem():
    frame, formula = clustered().sort_values("g"), "y ~ z + (x | g) + (1 | g:h)"
    whole, lazy = (
        prepare(*from_formula(formula, f)[:2]) for f in (frame, dd.from_pandas(frame, npartitions=4))
    )
    assert isinstance(lazy.problem.X, CompressedDesign)
    assert lazy.record.options == whole.record.options
    np.testing.assert_allclose(lazy.problem.X.matrix, whole.problem.X.matrix, atol=1e-6)
    # The slope is standardised as one variable, and the intercept is placed at its mean.
    np.testing.assert_allclose(lazy.record.scaling.scale[1:5], [1, frame.x.std(ddof=0)] * 2)
    np.testing.assert_allclose(lazy.record.origins[0], [0, frame.x.mean() / frame.x.std(ddof=0)])


def test_a_level_without_events_is_no_separation():
    frame = clustered().assign(y=lambda frame: (frame.y > 0) & (frame.g > 0))
    assert (
        prepare(*from_formula("y ~ x + (1 | g)", frame, family="bernoulli")[:2]).record.options.slab is None
    )
