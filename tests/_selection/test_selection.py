import numpy as np
import pandas as pd
import pytest
from formula_data import frame
from house_data import flat, house_data, quick_fit
from known_draws import LABELS, around, correlated, formula_result, result
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from scipy.special import expit

import grasp_numpyro as grasp

BETA = np.array([1.0, 0.3, 0.0, 0.0, 0.0, -0.5])
KEPT = [0, 1, 2, 5]


@pytest.fixture(scope="module")
def idata():
    X, y = correlated()
    return result(pd.DataFrame(X, columns=list("pqrstu")), y, around(BETA), groups=LABELS)


def test_groups_and_columns_with_signal_are_selected_and_the_rest_are_zero(idata):
    groups, columns = grasp.select(idata), grasp.select(idata, by="columns")
    assert (groups.selected, groups.suggested_size) == (["a", "c"], 2)
    assert set(columns.selected) == set("pqu")
    assert columns.coefficients.to_numpy().nonzero()[0].tolist() == [0, 1, 5]
    assert not flat(groups.idata, "beta")[:, 3:5].any()
    assert groups.path["loss"].is_monotonic_decreasing and groups.path["loss"].iloc[-1] == 0
    assert groups.path["columns"].tolist() == [0, 3, 4, 6]


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "student_t", "laplace"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_squared_projection_is_weighted_least_squares_on_each_draw(form, family, intercept):
    X, y = correlated()
    weights = np.arange(80) % 3
    draws = around(
        BETA, sd=0.2, intercept=1.0 if intercept else None, df=5.0 if family == "student_t" else None
    )
    options = {"groups": LABELS, "family": family, "intercept": intercept, "weights": weights}
    found = grasp.select(result(form(X), y, draws, **options), size=1)
    rows = X.repeat(weights, axis=0)
    design = np.column_stack([rows[:, :3], np.ones(len(rows))])[:, : 3 + intercept]
    full = intercept + rows @ draws["beta"].T
    best = np.linalg.lstsq(design, full)[0]
    assert found.selected == ["a"]
    assert_allclose(flat(found.idata, "beta")[:, :3], best[:3].T, atol=1e-8)
    assert found.intercept == pytest.approx(best[3].mean() if intercept else 0.0)
    gap = np.mean((full - design @ best) ** 2, axis=0)
    assert_allclose(flat(found.idata, "sigma") ** 2, 0.25 + gap / (2 if family == "laplace" else 1))
    errors = [np.mean((full - fit.mean(axis=1, keepdims=True)) ** 2, axis=0) for fit in (design @ best, full)]
    assert found.path.loc[1, "loss"] == pytest.approx(np.mean(errors[0] - errors[1]))
    assert found.path.loc[1, "p_as_good"] == np.mean(errors[0] <= errors[1])


@pytest.mark.parametrize("family", ["bernoulli", "binomial", "poisson", "negative_binomial"])
def test_deviance_projection_minimizes_the_kl_divergence(family):
    X, _ = correlated(30)
    trials = np.arange(30) % 3 + 1 if family == "binomial" else None
    offset, weights = np.linspace(-0.5, 0.5, 30), np.arange(30) % 2 + 1
    draws = around(BETA / 2, sd=0.03, intercept=-0.5, sigma=None, dispersion=3.0 if "neg" in family else None)
    options = {"groups": LABELS, "family": family, "trials": trials, "offset": offset, "weights": weights}
    found = grasp.select(result(X, np.arange(30) % 2, draws, **options), size=1)

    def log_pmf(eta):
        counts = np.arange(250)[:, None]
        if family == "poisson":
            return stats.poisson.logpmf(counts, np.exp(eta))
        if family == "negative_binomial":
            return stats.nbinom.logpmf(counts, 3, 3 / (3 + np.exp(eta)))
        return np.maximum(stats.binom.logpmf(counts[:4], 1 if trials is None else trials, expit(eta)), -1e4)

    def nearest(chances):
        def cross_entropy(point):
            return -(chances * log_pmf(offset + point[3] + X[:, :3] @ point[:3])).sum(axis=0) @ weights

        return optimize.minimize(cross_entropy, np.zeros(4), tol=1e-8)

    etas = offset - 0.5 + draws["beta"] @ X.T
    best = nearest(np.exp(log_pmf(etas[7]))).x
    assert_allclose([*flat(found.idata, "beta")[7, :3], flat(found.idata, "intercept")[7]], best, atol=1e-4)

    chances = np.mean([np.exp(log_pmf(eta)) for eta in etas], axis=0)
    counts = family in ("poisson", "negative_binomial")
    mean = np.exp(etas).mean(axis=0) if counts else 1 / (1 / expit(etas).mean(axis=0) - 1)
    floor = -(chances * log_pmf(np.log(mean))).sum(axis=0) @ weights
    total = weights.sum() if trials is None else weights @ trials
    assert found.path.loc[1, "loss"] == pytest.approx(2 * (nearest(chances).fun - floor) / total, rel=1e-5)
    if family == "negative_binomial":
        assert (flat(found.idata, "dispersion") < 3).all()


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson"])
def test_keeping_everything_changes_nothing_even_with_dependent_columns(family):
    X, _ = correlated()
    X[:, 1] = 1 - X[:, 0]
    draws = around(BETA, sigma=0.5 if family == "gaussian" else None)
    found = grasp.select(result(X, np.arange(80) % 2, draws, groups=LABELS, family=family), size=3)
    assert_allclose(flat(found.idata, "beta"), draws["beta"], atol=1e-7)
    assert_allclose(flat(found.idata, "intercept"), 1, atol=1e-7)


@pytest.mark.filterwarnings("ignore::grasp_numpyro._base.warnings.DataWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning", "error:A projection did not converge")
def test_separated_classes_give_a_finite_model():
    X, _ = correlated()
    draws = around([0.0] * 6, intercept=0.0, sigma=None, count=20)
    draws["beta"][:, 0] = np.geomspace(30, 1e6, 20)
    found = grasp.select(result(X, X[:, 0] > 0, draws, groups=LABELS, family="bernoulli"))
    assert found.selected == ["a"]
    assert np.array_equal(found.predict(X)["mean"] > 0.5, X[:, 0] > 0)


def test_a_group_wider_than_the_rows_is_not_preferred_for_its_size():
    rng = np.random.default_rng(0)
    X, beta = rng.standard_normal((30, 102)), np.r_[np.zeros(100), 1.0, 1.0]
    draws = around(beta + 0.001 * rng.standard_normal(102))
    assert grasp.select(result(X, X @ beta, draws, groups=["wide"] * 100 + ["true"] * 2)).selected == ["true"]


def test_a_stand_in_that_enters_first_is_dropped_again():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 3))
    X[:, 2] = X[:, 0] + X[:, 1] + 0.5 * X[:, 2]
    found = grasp.select(result(X, rng.standard_normal(100), around([1, 1, 0.001])), by="columns")
    assert set(found.selected) == {0, 1}


def test_no_signal_gives_the_empty_model_with_the_unpenalized_columns():
    X, y = correlated()
    found = grasp.select(result(X, y, around([1e-3] * 5 + [2.0], sd=0.1), groups=LABELS, unpenalized=[5]))
    assert found.selected == [] and found.coefficients.to_numpy().nonzero()[0].tolist() == [5]
    assert "none" in repr(found)


def test_overlapping_groups_keep_the_union_of_their_columns():
    groups = grasp.Groups.from_members({"u": [0, 1], "v": [1, 2, 3, 4], "w": [1, 5]}, overlap="latent")
    found = grasp.select(result(*correlated(), around(BETA), groups=groups))
    assert set(found.selected) == {"u", "w"}
    assert found.coefficients.to_numpy().nonzero()[0].tolist() == [0, 1, 5]


def test_prediction_needs_only_the_chosen_columns(idata):
    found = grasp.select(idata)
    new = pd.DataFrame(correlated(7, seed=1)[0], columns=list("pqrstu"))
    assert_allclose(found.predict(new.iloc[:, KEPT])["mean"], found.intercept + new @ found.coefficients)
    with pytest.raises(ValueError, match="'p'"):
        found.predict(new.drop(columns="p"))


def test_a_formula_fit_predicts_and_saves_after_selection(tmp_path):
    data = frame()
    idata, X = formula_result("y ~ g + h + x", data)
    found = grasp.select(idata, size=2)
    grasp.save(found.idata, tmp_path / "sparse.nc")
    predicted = grasp.predict(grasp.load(tmp_path / "sparse.nc"), data)["mean"]
    assert_allclose(predicted, found.intercept + X @ found.coefficients)
    dropped = grasp.summary(found.idata).groups.drop(found.selected)
    assert dropped["importance"].tolist() == [0]


def test_a_path_that_is_cut_short_warns(idata):
    with pytest.warns(UserWarning, match="max_size"):
        found = grasp.select(idata, max_size=1)
    assert (found.selected, found.suggested_size) == (["a"], None)


@pytest.mark.parametrize(
    "options", [{"by": "rows"}, {"size": 4}, {"size": -1}, {"min_probability": 0}, {"max_draws": 0.5}]
)
def test_bad_options_are_named(idata, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        grasp.select(idata, **options)


def test_a_sampled_fit_is_summarised_and_pruned():
    idata = quick_fit(*house_data())
    assert grasp.summary(idata).groups.index.tolist() == ["a", "c", "b"]
    assert grasp.select(idata).selected == ["a", "c"]
    assert set(grasp.select(idata, by="columns").selected) == {0, 1, 2, 5}


@pytest.mark.slow
@pytest.mark.parametrize("design", ["concentrated", "distributed"])
def test_the_true_groups_of_the_papers_designs_are_found(design):
    exact = 0
    for seed in range(10):
        data = grasp.simulate(design, snr=5, seed=seed)
        idata = grasp.fit(data.X, data.y, groups=data.groups, seed=seed, progress_bar=False)
        exact += set(grasp.select(idata).selected) == set(np.asarray(data.groups)[data.beta != 0])
    assert exact >= 9
