"""K-fold comparison of models and priors."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from formula_data import FORMULA, QUICK, frame, matrix_of
from scipy import sparse, stats

import grasp_numpyro as grasp
from grasp_numpyro._data.rows import Rows
from grasp_numpyro._families.table import get_family
from grasp_numpyro._validation.folds import _random_folds, assign_folds

pytestmark = pytest.mark.filterwarnings("ignore::grasp_numpyro._base.warnings.ConvergenceWarning")

DATA = frame()
X = matrix_of(FORMULA, DATA)
GROUPS = list("ggghhx")
FOLDS = np.arange(60) % 3
PRIORS = {"tight": grasp.Ridge(tau=0.2), "default": grasp.GRASP()}


@pytest.fixture(scope="module")
def table():
    return grasp.kfold(X, DATA.y, priors=PRIORS, folds=FOLDS, groups=GROUPS, **QUICK)


def exact_ridge(tau, folds=FOLDS, X=X):
    """The held-out log densities and means, which are Student-t for a fixed τ.

    The column of a level that training lacks is scaled like those of the other levels.
    """
    density, mean = np.empty(60), np.empty(60)
    for fold in np.unique(folds):
        out = np.asarray(fold == folds)
        scale = X[~out].std(ddof=0)
        scale[scale == 0] = scale.iloc[:3][scale > 0].median()
        Z = ((X - X[~out].mean()) / scale).to_numpy()
        y, rows = DATA.y[~out].to_numpy(), np.sum(~out)
        covariance = np.linalg.inv(Z[~out].T @ Z[~out] + np.eye(6) / tau**2)
        beta = covariance @ Z[~out].T @ y
        noise = (y - y.mean()) @ (y - Z[~out] @ beta) / (rows - 1)
        mean[out] = y.mean() + Z[out] @ beta
        spread = np.sqrt(noise * (1 + 1 / rows + np.einsum("ij,jk,ik->i", Z[out], covariance, Z[out])))
        density[out] = stats.t.logpdf(DATA.y[out], rows - 1, mean[out], spread)
    return density, mean


def test_scores_match_the_exact_ones_of_a_ridge(table):
    density, mean = exact_ridge(0.2)
    # With 800 independent draws, the Monte Carlo error of the sum is about 0.1.
    assert table.loc["tight", "elpd"] == pytest.approx(density.sum(), abs=0.5)
    assert table.loc["tight", "se"] == pytest.approx(np.sqrt(60) * density.std(), rel=0.05)
    assert table.loc["tight", "mse"] == pytest.approx(np.mean((DATA.y - mean) ** 2), rel=0.04)


def test_the_best_prior_is_first_and_differences_are_from_it(table):
    assert table.index.tolist() == ["default", "tight"]
    np.testing.assert_allclose(table["elpd_diff"], table["elpd"].max() - table["elpd"])
    assert table.loc["default", "dse"] == 0
    assert table.loc["tight", "elpd_diff"] > 4 * table.loc["tight", "dse"] > 0


def test_a_formula_on_an_executor_gives_the_same_table(table):
    with ThreadPoolExecutor(2) as executor:
        other = grasp.kfold(
            FORMULA, DATA, priors=PRIORS, folds=pd.Series(FOLDS)[::-1], executor=executor, **QUICK
        )
    pd.testing.assert_frame_equal(other, table)


def test_folds_are_aligned_with_weights_when_only_they_have_an_index():
    options = {"weights": pd.Series(np.ones(60)), "priors": PRIORS["tight"], "groups": GROUPS, **QUICK}
    found = grasp.kfold(X.to_numpy(), DATA.y.to_numpy(), folds=pd.Series(FOLDS)[::-1], **options)
    pd.testing.assert_frame_equal(found, grasp.kfold(X, DATA.y, folds=FOLDS, **options))


@pytest.mark.filterwarnings("error::grasp_numpyro.DataWarning")
@pytest.mark.parametrize("form", ["formula", np.asarray, sparse.csr_array])
def test_a_level_that_training_lacks_is_drawn_from_the_prior(form):
    options = {"priors": grasp.Ridge(tau=2.0), **QUICK, "num_samples": 4000}
    if form == "formula":
        found = grasp.kfold(FORMULA, DATA, folds="g", **options)
    else:
        found = grasp.kfold(form(X), DATA.y, groups=GROUPS, folds=DATA.g, **options)
    # Between seeds the sum has a standard deviation of 0.3. With a coefficient of 0 it is 10 lower.
    assert found["elpd"].item() == pytest.approx(exact_ridge(2.0, DATA.g)[0].sum(), abs=1.5)


@pytest.mark.parametrize("prior", [None, dist.Normal(0.0, 1.0)])
def test_an_unpenalized_level_that_training_lacks_is_refused(prior):
    with pytest.raises(ValueError, match=r"Without the rows of fold 'u'.*unpenalized column.*constant"):
        grasp.kfold(FORMULA, DATA, folds="h", unpenalized={"h": prior}, progress_bar=False)


def test_named_formulas_get_paired_differences():
    models = {"noise": "y ~ g + h + z", "true": FORMULA}
    found = grasp.kfold(models, DATA, priors=PRIORS["tight"], folds=FOLDS, **QUICK)
    gaps = exact_ridge(0.2)[0] - exact_ridge(0.2, X=matrix_of(models["noise"], DATA))[0]
    assert (found.index.name, found.index.tolist()) == ("model", ["true", "noise"])
    assert found.loc["noise", "elpd_diff"] == pytest.approx(gaps.sum(), abs=0.7)
    assert found.loc["noise", "dse"] == pytest.approx(np.sqrt(60) * gaps.std(), rel=0.05)


def test_formulas_are_crossed_with_priors_and_may_have_options_of_their_own(table):
    models = {"plain": FORMULA, "shifted": (FORMULA, {"offset": "10 * z"})}
    found = grasp.kfold(models, DATA, priors=PRIORS, folds=FOLDS, **QUICK)
    pd.testing.assert_frame_equal(found.loc["plain"], table)
    assert found.loc["shifted", "elpd_diff"].min() > 50


def test_formulas_are_compared_on_the_rows_that_are_complete_for_all():
    data = DATA.assign(z=DATA.z.mask(DATA.index < 6))
    options = {"priors": PRIORS["tight"], **QUICK}
    with pytest.warns(grasp.DataWarning) as caught:
        found = grasp.kfold([FORMULA, "y ~ g + h + z"], data, missing="drop", folds=FOLDS, **options)
    assert "on the 54 rows" in str(caught[-1].message)
    alone = grasp.kfold(FORMULA, data[6:], folds=FOLDS[6:], **options)
    assert found.loc[FORMULA, "elpd"] == pytest.approx(alone["elpd"].item())


@pytest.mark.parametrize(
    ("models", "kind", "message"),
    [
        ({"a": "z ~ x", "b": "log(z) ~ x"}, ValueError, "'a' and 'b' differ in the response"),
        ({"a": "k ~ x", "b": ("k ~ x", {"weights": "k"})}, ValueError, "differ in weights"),
        ({"a": "k ~ x", "b": ("k ~ x", {"family": "poisson"})}, ValueError, "probabilities and the other"),
        ({"a": "y ~ x", "b": "y ~ absent"}, ValueError, "In the model 'b'.*absent"),
        ({"a": "y ~ x", "b": None}, TypeError, "'b' must each be a formula"),
        ({}, ValueError, "no model"),
    ],
)
def test_models_that_cannot_be_compared_are_refused(models, kind, message):
    with pytest.raises(kind, match=message):
        grasp.kfold(models, DATA)


@pytest.mark.parametrize("labelled", [True, False])
def test_a_weight_counts_as_repeated_rows(labelled):
    options = {"priors": PRIORS["tight"], **QUICK}
    weights = 5 * (DATA.k.to_numpy() - 1)
    folds = (FOLDS, FOLDS.repeat(weights)) if labelled else (3, 3)
    weighted = grasp.kfold(FORMULA, DATA, folds=folds[0], weights=weights, **options)
    repeated = grasp.kfold(FORMULA, DATA.loc[DATA.index.repeat(weights)], folds=folds[1], **options)
    assert weighted.index.tolist() == ["Ridge"]
    pd.testing.assert_frame_equal(weighted, repeated, rtol=0.01)


@pytest.mark.parametrize("weights", [[1.0, 0.0, 3.0, 40.0], [3e9, 1.0, 0.0, 1e12]])
def test_every_fold_splits_whole_weights_into_two_parts_that_add_up(weights):
    rows = Rows(np.ones((4, 1)), np.zeros(4), np.array(weights))
    folds = assign_folds(4, rows, get_family("gaussian"), 0, None, None)
    for fold in range(4):
        train, test = (
            np.bincount(*part, minlength=4) for part in (folds.training(fold), folds.held_out(fold))
        )
        np.testing.assert_allclose(train + test, weights)
        assert test.sum() == pytest.approx(sum(weights) / 4, abs=1, rel=1e-5)


def test_unmixed_folds_are_counted_and_named():
    with pytest.warns(grasp.ConvergenceWarning, match=r"prior GRASP, the runs of 2 of 2 folds.*The worst"):
        table = grasp.kfold(FORMULA, DATA, folds=2, num_samples=20, progress_bar=False)
    assert table["unmixed"].item() == 2


def test_random_folds_are_even_in_size_and_in_outcomes():
    outcome = np.arange(103) < 10
    folds = _random_folds(5, outcome, seed=0)
    assert np.ptp(np.bincount(folds)[1:]) == 1
    assert np.bincount(folds[outcome])[1:].tolist() == [2] * 5
    assert (folds != _random_folds(5, outcome, seed=1)).any()


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"folds": 1}, ValueError, "from 2 to the 60 rows"),
        ({"folds": 61}, ValueError, "from 2 to the 60 rows"),
        ({"folds": [1, 2]}, ValueError, "folds has 2 values"),
        ({"folds": np.ones(60)}, ValueError, "two labels"),
        ({"priors": []}, ValueError, "empty"),
        ({"priors": ["horseshoe"]}, TypeError, "prior must be one of"),
        ({"prior": grasp.GRASP()}, TypeError, "priors="),
        ({"checkpoint": "file"}, TypeError, "no option 'checkpoint'"),
    ],
)
def test_bad_options_are_explained(options, kind, message):
    with pytest.raises(kind, match=message):
        grasp.kfold(X, DATA.y, **options)
