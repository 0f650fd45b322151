"""What a column contributes within a group, and importance along an ordering."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from known_draws import LABELS, around, correlated, result
from numpy.testing import assert_allclose
from numpyro import handlers
from scipy.linalg import hadamard

import grasp_numpyro as grasp


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def points(ax):
    return next(c for c in ax.collections if type(c).__name__ == "PathCollection").get_offsets().data


def gene_sets():
    """Orthogonal genes. Of b, which is in both sets, 0.9 acts through "on"."""
    X = pd.DataFrame(hadamard(8)[:, 1:4].astype(float), columns=list("abc"))
    groups = grasp.Groups.from_members({"off": ["c", "b"], "on": ["a", "b"]}, overlap="latent")
    scales = {
        "log_lambda": np.tile(np.log([1, 1, 1, 2]), (200, 1)),
        "log_delta": np.tile(np.log([1, 1.5]), (200, 1)),
    }
    idata = result(X, np.arange(8.0) ** 2, around([1.0, 2.0, 0.0], sd=0) | scales, groups=groups)
    assert idata.posterior["member"].to_numpy()[3] == "b in on"
    return idata


def test_a_gene_counts_in_a_set_by_the_part_that_acts_through_it():
    idata = gene_sets()
    found = pickle.loads(pickle.dumps(grasp.summary(idata)))
    table = found.members
    assert table.index.tolist() == [("on", "b"), ("on", "a"), ("off", "b"), ("off", "c")]
    assert_allclose(table["fraction"], [0.9, 1, 0.1, 1])
    assert_allclose(table["mean"], [1.8, 1, 0.2, 0])
    assert table["importance"].iloc[0] / table["importance"].iloc[1] == pytest.approx(1.8**2)
    assert_allclose(table["importance"].groupby("group", sort=False).sum(), found.groups["importance"])
    assert sorted(points(grasp.plot_coefficients(idata, groups="off"))[:, 0]) == pytest.approx([0, 0.2])
    assert sorted(points(grasp.plot_effect(idata, "on"))[:, 0]) == pytest.approx([1, 1.8])
    assert_allclose(points(grasp.plot_coefficients(idata, groups="b"))[:, 0], [2])


def test_the_fractions_are_those_of_the_models_own_parts():
    groups = grasp.Groups.from_members({"small": [0], "large": [0, 1]}, overlap="latent")
    scales = {"log_delta": np.log([1.0, 2.0]), "log_lambda": np.log([1.5, 1.0, 1.0])}
    fixed = {f"b.{name}": value for name, value in (scales | {"tau": 1.0}).items()}

    def sd(part):
        model = handlers.substitute(grasp.coefficients, fixed | {"b.z": np.eye(3)[part]})
        return float(handlers.seed(model, 0)("b", groups)[0])

    expected = sd(0) ** 2 / (sd(0) ** 2 + sd(1) ** 2)
    X, y = correlated()
    draws = around([1.0, 1.0]) | {name: np.tile(value, (200, 1)) for name, value in scales.items()}
    table = grasp.summary(result(X[:, :2], y, draws, groups=groups)).members
    assert table.loc[("small", 0), "fraction"] == pytest.approx(expected, rel=1e-5)


def test_without_overlap_the_parts_are_the_coefficients():
    found = grasp.summary(result(*correlated(), around(np.arange(6.0)), groups=LABELS))
    assert_allclose(found.members["upper"].droplevel("group").sort_index(), found.coefficients["upper"])


def test_importance_stands_at_each_groups_place():
    idata = result(*correlated(), around(np.arange(6.0)), groups=LABELS)
    share = grasp.summary(idata).groups["importance"]
    ax = grasp.plot_importance(idata, along={"a": 30, "b": 10, "c": 20})
    assert_allclose(points(ax), np.c_[[10, 20, 30], share[list("bca")]])
    assert_allclose(points(grasp.plot_importance(idata, along="columns"))[:, 0], [1, 3.5, 5])
    markers = pd.DataFrame({"chromosome": [10, 10, 10, 2, 2, 2], "position": [1, 2, 9, 50, 60, 5]})
    ax = grasp.plot_importance(idata, along=markers)
    assert_allclose(points(ax)[:, 1], share[list("cba")])
    assert (np.diff(points(ax)[:, 0]) > 0).all()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "10"]
    with pytest.warns(UserWarning, match="no position for 'c'"):
        grasp.plot_importance(idata, along={"a": 1, "b": 2})


@pytest.mark.parametrize("along", [[1, 2, 3], {"x": 1}, {"a": "left"}, pd.Series([1, 2], ["a", "a"])])
def test_a_bad_ordering_is_refused(along):
    with pytest.raises((TypeError, ValueError), match="along"):
        grasp.plot_importance(result(*correlated(), around(np.arange(6.0)), groups=LABELS), along=along)
