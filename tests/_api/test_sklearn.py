"""The scikit-learn estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formula_data import frame
from scipy import sparse, special
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import estimator_checks, get_tags

import grasp_numpyro as grasp
from grasp_numpyro import GRASPClassifier, GRASPRegressor

pytestmark = pytest.mark.filterwarnings("ignore::grasp_numpyro._base.warnings.ConvergenceWarning")

GROUPS = list("aaabbc")
SHORT = {"num_warmup": 100, "num_samples": 400, "num_chains": 2}
BETA = np.array([2.0, 0, -1, 0, 0, 0.5])
ESTIMATORS = [kind(num_warmup=50, num_samples=50, num_chains=1) for kind in (GRASPRegressor, GRASPClassifier)]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 6))
    return X, 3 + X @ BETA + rng.normal(0, 0.5, 200), rng.random(200) < special.expit(X @ BETA)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::grasp_numpyro._base.warnings.DataWarning")
@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_all_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=["regressor", "classifier"])
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimators_unfitted",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_complex_data",
        "check_estimators_empty_data_messages",
        "check_fit2d_1sample",
        "check_fit1d",
        "check_requires_y_none",
        "check_supervised_y_no_nan",
    ],
)
@pytest.mark.versions
def test_estimator_checks_that_need_no_fit(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


def test_the_regressor_is_fit_and_predict(data):
    X, y, _ = data
    model = GRASPRegressor(groups=GROUPS, random_state=3, **SHORT).fit(X, y)
    idata = grasp.fit(X, y, groups=GROUPS, seed=3, progress_bar=False, **SHORT)
    np.testing.assert_array_equal(model.idata_.posterior["beta"], idata.posterior["beta"])
    np.testing.assert_allclose(model.coef_, BETA, atol=0.15)
    mean, sd = model.predict(X[:5], return_std=True)
    expected = grasp.predict(idata, X[:5])
    np.testing.assert_allclose(mean, expected["mean"])
    noise = float((idata.posterior["sigma"] ** 2).mean())
    np.testing.assert_allclose(sd, np.sqrt(expected["sd"] ** 2 + noise), rtol=0.02)
    np.testing.assert_allclose(model.predict(sparse.coo_matrix(X[:5])), mean)


def test_a_weight_is_a_repeated_row_and_the_result_keeps_the_rows_as_given(data):
    X, y, _ = data
    weights = np.arange(200) % 3
    weighted = GRASPRegressor(groups=GROUPS, **SHORT).fit(X, y, sample_weight=weights)
    repeated = GRASPRegressor(groups=GROUPS, **SHORT).fit(
        X.repeat(weights, axis=0)[::-1], y.repeat(weights)[::-1]
    )
    np.testing.assert_array_equal(weighted.coef_, repeated.coef_)
    np.testing.assert_array_equal(repeated.idata_.observed_data["y"], y.repeat(weights)[::-1])


def test_the_classifier_averages_probabilities_over_the_posterior(data):
    X, _, success = data
    model = GRASPClassifier(groups=GROUPS, **SHORT).fit(X, np.where(success, "control", "case"))
    assert model.classes_.tolist() == ["case", "control"]
    posterior = model.idata_.posterior
    eta = posterior["beta"].to_numpy() @ X.T + posterior["intercept"].to_numpy()[..., None]
    expected = special.expit(eta).mean((0, 1))
    np.testing.assert_allclose(model.predict_proba(X), np.c_[1 - expected, expected])
    np.testing.assert_array_equal(model.predict(X), np.where(expected > 0.5, "control", "case"))
    assert np.mean((expected > 0.5) == success) > 0.75
    np.testing.assert_allclose(model.decision_function(X), special.logit(expected))
    far = model.decision_function(np.outer([-2e4, -1e4, 1e4, 2e4], BETA))
    assert np.isfinite(far).all() and (np.diff(far) > 0).all()


@pytest.mark.versions
def test_a_pipeline_names_the_groups_and_a_search_picks_a_prior():
    data = frame(90)
    encode = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["g", "h"]),
        ("passthrough", ["x"]),
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    model = GRASPRegressor(groups=lambda names: [name.split("_")[0] for name in names], **SHORT)
    priors = [grasp.Ridge(tau=1e-3), grasp.GRASP()]
    search = GridSearchCV(
        make_pipeline(encode, model), {"graspregressor__prior": priors}, cv=3, error_score="raise"
    )
    search.fit(data, data.y)
    assert search.best_params_ == {"graspregressor__prior": grasp.GRASP()}
    assert search.best_score_ > 0.9
    assert search.best_estimator_[-1].idata_.posterior["group"].values.tolist() == ["g", "h", "x"]
    fitted = search.best_estimator_[-1]
    pd.testing.assert_frame_equal(grasp.summary(fitted).groups, grasp.summary(fitted.idata_).groups)
    for other in (model, search, search.best_estimator_):
        with pytest.raises(TypeError, match="has no posterior"):
            grasp.summary(other)


def test_an_estimator_stands_for_its_result(data, tmp_path):
    X, y, _ = data
    model = GRASPRegressor(groups=GROUPS, **SHORT).fit(X, y)
    grasp.save(model, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(grasp.predict(grasp.load(tmp_path / "fit.nc"), X), grasp.predict(model, X))
    assert grasp.resume(model, num_samples=5, progress_bar=False).posterior.sizes["draw"] == 405


@pytest.mark.versions
def test_a_search_tunes_a_parameter_of_the_prior(data):
    search = GridSearchCV(GRASPRegressor(groups=GROUPS, **SHORT), {"prior__b_local": [0.5]}, cv=2)
    best = search.fit(*data[:2]).best_estimator_
    assert best.prior == grasp.GRASP(b_local=0.5) and "b_local" not in best.idata_.posterior
    assert search.estimator.prior is None


@pytest.mark.parametrize("kind", [GRASPRegressor, GRASPClassifier])
@pytest.mark.versions
def test_the_parameters_of_the_prior_are_those_of_the_estimator(kind):
    prior = grasp.GRASP(a_local=0.5)
    model = kind(prior=prior).set_params(prior__b_local=2, thinning=3)
    assert (model.prior, prior) == (grasp.GRASP(a_local=0.5, b_local=2), grasp.GRASP(a_local=0.5))
    assert model.get_params()["prior__b_local"] == 2
    assert kind(**model.get_params()).get_params() == model.get_params()
    assert model.set_params(prior__b=1, prior=grasp.GIGG()).prior == grasp.GIGG(b=1)
    with pytest.raises(ValueError, match="GIGG has no parameter 'b_local'"):
        model.set_params(prior__b_local=1)


@pytest.mark.versions
def test_only_counts_must_be_positive():
    families = ("gaussian", "laplace", "poisson", "negative_binomial")
    tags = [get_tags(GRASPRegressor(family=family)).target_tags.positive_only for family in families]
    assert tags == [False, False, True, True]


def test_unmixed_chains_are_reported_inside_cross_validation(data):
    with pytest.warns(grasp.ConvergenceWarning, match=r"have not mixed.*The worst") as caught:
        cross_val_score(GRASPRegressor(groups=GROUPS, num_samples=20), *data[:2], cv=2, error_score="raise")
    assert len(caught) == 2


def test_rows_whose_labels_are_in_another_order_are_not_paired_by_position(data):
    with pytest.raises(ValueError, match="same index labels in different orders"):
        GRASPRegressor().fit(pd.DataFrame(data[0]), pd.Series(data[1])[::-1])


@pytest.mark.slow
@pytest.mark.ci
def test_many_classes_get_the_categorical_fit(data):
    X, labels = data[0], np.array(["pine", "ash", "oak"])[np.digitize(data[1] + 3 * data[2], [3.5, 6])]
    model = GRASPClassifier(groups=GROUPS, slab=1.5, **SHORT).fit(X, labels)
    idata = grasp.fit(X, labels, groups=GROUPS, family="categorical", slab=1.5, progress_bar=False, **SHORT)
    table = grasp.predict(idata, kind="probability")
    assert model.classes_.tolist() == table.columns.tolist() == ["ash", "oak", "pine"]
    np.testing.assert_allclose(model.coef_, idata.posterior["beta"].mean(("chain", "draw")))
    np.testing.assert_allclose(model.intercept_, idata.posterior["intercept"].mean(("chain", "draw")))
    np.testing.assert_allclose(model.predict_proba(X), table)
    np.testing.assert_allclose(model.decision_function(X), np.log(table), atol=1e-12)
    np.testing.assert_array_equal(model.predict(X), table.idxmax(axis=1))
    longer = grasp.resume(idata, target_ess=10**6, max_samples=150, progress_bar=False).posterior
    assert longer["log_lambda"].shape == (2, 550, 3, 6)


def test_responses_for_the_other_estimator_are_explained(data):
    for family in ("bernoulli", "categorical", "ordinal", "cox"):
        with pytest.raises(ValueError, match="GRASPClassifier"):
            GRASPRegressor(family=family).fit(data[0], data[2])


@pytest.mark.parametrize("estimator", [GRASPRegressor, GRASPClassifier])
def test_a_pickle_names_the_public_class(estimator):
    pickled = pickle.dumps(estimator(), protocol=2)
    assert f"grasp_numpyro\n{estimator.__name__}\n".encode() in pickled
    assert type(pickle.loads(pickled)) is estimator
