"""K-fold comparison of priors."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from formula_data import FORMULA, QUICK, frame, matrix_of
from scipy import stats

import grasp_numpyro as grasp
from grasp_numpyro._analysis.cross_validation import _random_folds
from grasp_numpyro._api.kfold import _set_up

pytestmark = pytest.mark.filterwarnings("ignore::grasp_numpyro._base.warnings.ConvergenceWarning")

DATA = frame()
X = matrix_of(FORMULA, DATA)
GROUPS = list("ggghhx")
FOLDS = np.arange(60) % 3
PRIORS = {"tight": grasp.Ridge(tau=0.2), "default": grasp.GRASP()}


@pytest.fixture(scope="module")
def table():
    return grasp.kfold(X, DATA.y, priors=PRIORS, folds=FOLDS, groups=GROUPS, **QUICK)


def exact_ridge(tau):
    """The held-out log densities and means, which are Student-t for a fixed τ."""
    density, mean = np.empty(60), np.empty(60)
    for fold in range(3):
        out = fold == FOLDS
        Z = ((X - X[~out].mean()) / X[~out].std(ddof=0)).to_numpy()
        y, rows = DATA.y[~out].to_numpy(), 40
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
    weights, folds = pd.Series(np.ones(60)), pd.Series(FOLDS)
    setup = _set_up(X.to_numpy(), DATA.y.to_numpy(), folds[::-1], 0, {"weights": weights})
    np.testing.assert_array_equal(setup.folds.of_row, FOLDS)


def test_a_weight_counts_as_repeated_rows():
    options = {"priors": PRIORS["tight"], **QUICK}
    weights = DATA.k.to_numpy() - 1
    weighted = grasp.kfold(FORMULA, DATA, folds=FOLDS, weights=weights, **options)
    repeated = grasp.kfold(
        FORMULA, DATA.loc[DATA.index.repeat(weights)], folds=FOLDS.repeat(weights), **options
    )
    assert weighted.index.tolist() == ["Ridge"]
    pd.testing.assert_frame_equal(weighted, repeated, rtol=0.03)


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
