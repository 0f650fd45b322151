from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from formula_data import frame
from house_data import flat
from known_draws import LABELS, around, correlated, formula_result, result
from numpy.testing import assert_allclose
from scipy.special import expit

import grasp_numpyro as grasp

BETA = np.array([1.0, 0.3, 0.0, -0.8, 0.1, 0.5])
NOT_MATHS = r"$5 to \frac{ $10"


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def points(ax):
    return next(c for c in ax.collections if type(c).__name__ == "PathCollection").get_offsets().data


def row_names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def assert_legible(ax, texts):
    """The texts are inside the figure and clear of each other."""
    ax.figure.canvas.draw()
    boxes = [plt.Text.get_window_extent(text) for text in texts]
    assert all(ax.figure.bbox.padded(1).contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.padded(-1).overlaps(b.padded(-1)) for a, b in pairwise(boxes))


@pytest.mark.versions
def test_a_spline_effect_is_the_centred_curve():
    data = frame()
    idata, X = formula_result("y ~ bs(z, df=5) + g", data)
    ax = grasp.plot_effect(idata, "z")
    x, curve = ax.lines[-1].get_data()
    own = X[:, :5] @ flat(idata, "beta").mean(axis=0)[:5]
    assert_allclose(np.interp(data["z"], x, curve), own - own.mean(), atol=2e-3)
    assert len(ax.collections[-1].get_segments()) == len(data)
    assert ax.get_xlabel() == "z"


def test_a_factor_effect_is_a_centred_point_for_each_level():
    data = frame()
    idata, X = formula_result("y ~ g + h + x", data)
    beta = flat(idata, "beta").mean(axis=0)[:3]
    ax = grasp.plot_effect(idata, "g", sort=True)
    assert row_names(ax) == ["abc"[k] for k in np.argsort(-beta)]
    assert_allclose(points(ax)[:, 0], np.sort(beta)[::-1] - (X[:, :3] @ beta).mean())


def test_on_the_scale_of_the_response_the_rest_is_at_its_mean():
    data = frame().assign(y=lambda rows: np.where(rows["x"] > rows["x"].median(), "sick", "healthy"))
    idata, X = formula_result("y ~ g + z + offset(x)", data, family="bernoulli")
    beta = flat(idata, "beta")
    eta = 1 + data["x"].mean() + beta[:, :3] + beta[:, 3:] * X[:, 3].mean()
    ax = grasp.plot_effect(idata, "g", scale="response")
    assert_allclose(points(ax)[:, 0], expit(eta).mean(axis=0))
    assert ax.get_xlabel().startswith("Probability of y = sick")
    assert "log odds of y = sick" in grasp.plot_effect(idata, "z").get_ylabel()


def test_an_interaction_has_a_curve_for_each_level():
    ax = grasp.plot_effect(formula_result("y ~ g:x", frame())[0], "g:x")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]


def test_a_basis_made_by_hand_is_drawn_along_its_variable():
    age = pd.Series(np.random.default_rng(0).uniform(1, 2, 40), name="age")
    X = np.column_stack([age, age**2, correlated(40)[0][:, 0]])
    idata = result(X, correlated(40)[1], around([1.0, -2.0, 0.0]), groups=["f", "f", "other"])
    x, curve = grasp.plot_effect(idata, "f", x=age).lines[-1].get_data()
    assert_allclose(curve, x - 2 * x**2 - (age - 2 * age**2).mean())
    assert_allclose(points(grasp.plot_effect(idata, "f"))[:, 0], [1, -2])
    with pytest.raises(ValueError, match="same x"):
        grasp.plot_effect(idata, "f", x=age.round())


def test_coefficients_are_gathered_by_group():
    X, y = correlated()
    idata = result(X, y, around(BETA), groups=list("abacba"))
    order = [0, 2, 5, 1, 4, 3]
    ax = grasp.plot_coefficients(idata, standardize=True)
    assert row_names(ax) == list(map(str, order))
    assert_allclose(points(ax)[:, 0], (BETA * X.std(axis=0))[order], atol=1e-12)
    assert row_names(grasp.plot_coefficients(idata, groups="b")) == ["1", "4"]


def test_importance_agrees_with_the_summary_and_adds_up_the_rest():
    idata = result(*correlated(), around(BETA), groups=LABELS)
    table = grasp.summary(idata).groups
    ax = grasp.plot_importance(idata, max_groups=1)
    assert row_names(ax) == [table.index[0], "(the other 2)"]
    assert_allclose(points(ax)[:, 0], [table["importance"].iloc[0], 1 - table["importance"].iloc[0]])


def test_predictions_of_training_and_new_rows():
    data = frame()
    idata, _ = formula_result("y ~ g + h + x", data)
    expected = np.column_stack([grasp.predict(idata, data)["mean"], data["y"]])
    assert_allclose(points(grasp.plot_predictions(idata)), expected)
    assert_allclose(points(grasp.plot_predictions(idata, data.iloc[:9])), expected[:9])


def test_binary_labels_and_trials_become_proportions():
    X, y = correlated()
    draws, chance = around(BETA, sd=0, sigma=None), expit(1 + X @ BETA)
    idata = result(X, np.where(y > 0, "yes", "no"), draws, family="bernoulli")
    assert_allclose(points(grasp.plot_predictions(idata, X[:2], ["yes", "yes"])), np.c_[chance[:2], [1, 1]])
    with pytest.raises(ValueError, match="labels"):
        grasp.plot_predictions(idata, X[:2], ["yes", "maybe"])
    with pytest.raises(ValueError, match="Pass y"):
        grasp.plot_predictions(idata, X)
    idata = result(X, 2 * (y > 0), draws, family="binomial", trials=np.full(80, 4))
    assert_allclose(points(grasp.plot_predictions(idata)), np.c_[chance, 0.5 * (y > 0)])


@pytest.mark.versions
def test_every_plot_uses_the_given_axes_and_keeps_names_as_text():
    X, y = correlated()
    data = pd.DataFrame(X).add_prefix(NOT_MATHS)
    idata = result(data, y, around(BETA), groups=[NOT_MATHS + label for label in LABELS])
    figure, axes = plt.subplots(5)
    assert grasp.plot_effect(idata, NOT_MATHS + "a", ax=axes[0]) is axes[0]
    assert grasp.plot_coefficients(idata, ax=axes[1]) is axes[1]
    assert grasp.plot_importance(idata, ax=axes[2]) is axes[2]
    assert grasp.plot_predictions(idata, ax=axes[3]) is axes[3]
    assert grasp.select(idata).plot(axes[4]) is axes[4]
    figure.canvas.draw()
    assert len(plt.get_fignums()) == 1


def test_fifty_one_long_level_names_stay_legible():
    names = [
        f"a very long name for level number {k} of a factor, with yet more words after it" for k in range(51)
    ]
    data = frame(204).assign(g=names * 4)
    ax = grasp.plot_effect(formula_result("y ~ g + x", data)[0], "g")
    assert len(set(row_names(ax))) == 51
    assert_legible(ax, ax.get_yticklabels())


def test_two_thousand_columns_stay_legible():
    X = np.random.default_rng(0).standard_normal((10, 2000))
    groups = [f"a long name of pathway {j // 20}" for j in range(2000)]
    ax = grasp.plot_coefficients(
        result(X, X[:, 0], around(np.r_[np.ones(200), np.zeros(1800)]), groups=groups)
    )
    assert len(points(ax)) == 2000
    assert_legible(ax, ax.texts)
