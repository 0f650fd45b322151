import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

from grasp_numpyro import Groups
from grasp_numpyro._model.groups import as_groups

COLUMNS = ["v", "w", "x", "y", "z"]
INTERLEAVED = ((0, 2), (1, 4), (3,))


@pytest.mark.parametrize(
    "groups",
    [
        list("babca"),
        np.array(list("babca")),
        pd.Series(list("babca")),
        pd.Categorical(list("babca"), categories=list("abcd")),
        pl.Series(list("babca")),
        pd.Series({"z": "a", "y": "c", "x": "b", "w": "a", "v": "b"}),
        {"z": "a", "y": "c", "x": "b", "w": "a", "v": "b"},
        {"b": ["x", "v"], "a": {"w", "z"}, "c": "y"},
        {"b": np.array([0, 2]), "a": [1, -1], "c": range(3, 4)},
        Groups.from_labels(list("babca")),
    ],
)
def test_every_way_to_give_a_partition(groups):
    assert as_groups(groups, COLUMNS) == Groups(("b", "a", "c"), INTERLEAVED)


def test_integer_labels_with_gaps_stay_integers():
    groups = as_groups(np.array([70, 3, 70, -1, 3]), None)
    assert (groups.names, groups.members) == ((70, 3, -1), INTERLEAVED)
    assert all(type(name) is int for name in groups.names)


def test_integer_column_names_are_names_and_checking_twice_changes_nothing():
    once = as_groups({"a": [2], "b": [0, 1]}, [2, 0, 1])
    assert once.members == ((0,), (1, 2))
    assert as_groups(once, [2, 0, 1]) == once
    assert as_groups(Groups.from_dict(json.loads(json.dumps(once.to_dict()))), [2, 0, 1]) == once


@pytest.mark.parametrize(
    "groups",
    [list("babca"), ["b", "a", "b", None, "a"], list("baba"), {"b": ["v", "x"], "a": ["w", "z"]}],
)
def test_unpenalized_columns_leave_their_groups_and_need_no_label(groups):
    assert as_groups(groups, COLUMNS, skip=[3]) == Groups(("b", "a"), ((0, 2), (1, 4)))


def test_several_groupings_are_a_product_with_distinct_names():
    groups = Groups.from_labels([0, 0, 1, 1], [0, 1, 0, 1])
    assert groups == Groups(("1:0", "1:1", "2:0", "2:1"), ((0, 1), (2, 3), (0, 2), (1, 3)), "product")
    assert Groups.from_labels(list("aabb"), list("uvuv")).names == tuple("abuv")


def test_overlap_is_kept_only_where_there_is_some():
    groups = Groups.from_members({"a": [0, 1], "b": [1, 2]}, overlap="latent")
    assert as_groups(groups, None).overlap == "latent"
    assert as_groups(groups, None, skip=[1]).overlap is None


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (list("aab"), "3 labels but X has 5 columns"),
        (["a", "a", None, "b", "b"], "missing for columns 'x'"),
        (["a", "a", np.nan, "b", "b"], "missing for columns 'x'"),
        (pd.array([1, 1, 2, None, 2], dtype="Int64"), "missing for columns 'y'"),
        (pd.Series({"v": 1, "w": 1, "x": 2, "y": 2, "q": 2}), "missing for columns 'z'"),
        ({"a": [*COLUMNS, "q"]}, "unknown columns: 'q'"),
        ({"a": range(6)}, "unknown columns: 5"),
        ({"a": COLUMNS[:4]}, "leaves out columns 'z'"),
        ({"a": [*COLUMNS, 0]}, "more than once: 'v'"),
        ({"a": COLUMNS, "b": []}, "'b' has no columns"),
        ({"a": COLUMNS, "b": ["v"]}, "product.*latent"),
        ({"a": COLUMNS, "b": [0]}, "product.*latent"),
        ({"a": [True] * 5}, "booleans"),
        ([1, 1, "1", 2, 2], "must differ"),
        ("babca", "not str"),
        ([[0, 1], [2, 3, 4]], "list of lists"),
    ],
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_groups(groups, COLUMNS)


def test_bad_constructor_arguments():
    with pytest.raises(ValueError, match="overlap must be"):
        Groups.from_members({"a": [0]}, overlap="sum")
    with pytest.raises(ValueError, match="they have 2, 3"):
        Groups.from_labels([0, 1], [0, 1, 2])
