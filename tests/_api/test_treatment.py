"""A treatment's effect among shrunk confounders."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from agreement import assert_agrees, small_data
from house_data import assert_same_distribution, flat
from known_draws import formula_result
from oracle import Hierarchy, gaussian_posterior
from problems import prepared_fit
from scipy import sparse

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._preparation.confounders import with_unshrunk
from grasp_numpyro._results.container import read_record

SHORT = {"num_warmup": 200, "num_samples": 500, "num_chains": 2, "progress_bar": False}
OPTIONS = {"groups": list("aabb"), "treatment": 0}
MODIFIED = "y ~ t * g + t * x + z"


def in_ci(test):
    return pytest.mark.slow(pytest.mark.ci(test))


def arrays():
    X, mean, rng = small_data(rows=40)
    t = X @ [0.6, 0.0, 0.3, -0.2] + rng.normal(size=40)
    return np.column_stack([t, X]), 0.5 * t + mean + rng.normal(size=40)


def frame(rows=240, seed=0):
    rng = np.random.default_rng(seed)
    g, z = rng.choice(list("abc"), rows), rng.normal(size=rows)
    x = 50 + 10 * rng.normal(size=rows) + 5 * (g == "c")
    t = (z + rng.normal(size=rows) > 0.7).astype(int)
    y = t * (1 + (g == "b") + 0.05 * (x - 50)) + 0.5 * z + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "t": t, "g": g, "x": x, "z": z})


@in_ci
def test_both_stages_have_their_exact_posteriors():
    X, y = arrays()
    scaled = (X - X.mean(0)) / X.std(0)
    unshrunk = np.array(read_record(grasp.fit(X, y, **OPTIONS, **SHORT)).unshrunk)

    first = gaussian_posterior(scaled[:, 1:], scaled[:, 0], Hierarchy(), count=100_000, seed=0)
    median = np.array([first.quantiles(draws, 0.5) for draws in first.draws["beta"].T])
    # The first stage has 1,000 draws, with an ESS of some hundreds.
    error = np.sqrt(first.weights @ (first.draws["beta"] - median) ** 2 / 300)
    nearest = np.linalg.lstsq(unshrunk[:, 1:].T, median)[0] @ unshrunk[:, 1:]
    assert unshrunk.shape == (1, 5) and np.all(abs(nearest - median) < 4 * error)

    def sample(effort):
        idata = grasp.fit(X, y, **OPTIONS, num_samples=2500 * effort, seed=effort, progress_bar=False)
        return {name: flat(idata, name) for name in idata.posterior.data_vars}

    def exact(**options):
        wider = np.hstack([scaled, scaled @ unshrunk.T])
        found = gaussian_posterior(wider, y, Hierarchy(), unpenalized=(0, 5), **options)
        beta = found.draws["beta"]
        found.draws["beta"] = (beta[:, :5] + beta[:, 5:] @ unshrunk) / X.std(0)
        found.draws["intercept"] -= found.draws["beta"] @ X.mean(0)
        return found

    assert_agrees(sample, exact)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [pytest.param((200, 40), marks=pytest.mark.ci), (60, 70)])
def test_shrunk_confounders_do_not_bias_the_effect(shape):
    errors = {"treatment": [], "unpenalized": []}
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=shape)
        t, y = np.outer([0.5, 2.2 / np.sqrt(len(X))], X[:, :10].sum(axis=1)) + rng.normal(size=(2, len(X)))
        for option, found in errors.items():
            idata = grasp.fit(np.column_stack([t, X]), y, seed=seed, **{option: 0}, **SHORT)
            found.append(flat(idata, "beta")[:, 0].mean() / flat(idata, "beta")[:, 0].std())
    assert abs(np.mean(errors["treatment"])) < 3 / np.sqrt(12) < 2 < np.mean(errors["unpenalized"])


@in_ci
def test_a_confounder_with_many_copies_is_not_shrunk():
    """The copies take turns, so the posterior median of each is near zero."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 40))
    X[:, :20] = X[:, :1] + 1e-3 * X[:, 20:]
    t, y = np.outer([2.0, 0.3], X[:, 0]) + rng.normal(size=(2, 200))
    idata = grasp.fit(np.column_stack([t, X]), y, treatment=0, **SHORT)
    ols, draws = sm.OLS(y, sm.add_constant(np.column_stack([t, X[:, 0]]))).fit(), flat(idata, "beta")[:, 0]
    assert abs(draws.mean() - ols.params[1]) < 0.5 * ols.bse[1] and draws.std() > 0.9 * ols.bse[1]


@in_ci
def test_with_one_confounder_nothing_is_shrunk():
    X, y = arrays()
    beta = flat(grasp.fit(X[:, :2], y, treatment=0, progress_bar=False), "beta")
    ols = sm.OLS(y, sm.add_constant(X[:, :2])).fit()
    # The posterior is then Student's t, which leaves this share beyond each bound.
    for share in np.mean(beta < ols.conf_int()[1:, 0], axis=0), np.mean(beta > ols.conf_int()[1:, 1], axis=0):
        np.testing.assert_allclose(share, 0.025, atol=4 * np.sqrt(0.025 / len(beta)))
    assert np.all(abs(beta - ols.params[1:]) < 7 * ols.bse[1:])


@in_ci
def test_other_forms_of_the_data_give_the_same_effect():
    X, y = arrays()
    counts = np.resize([1, 2, 0, 3], 40)
    plain = grasp.fit(X.repeat(counts, 0), y.repeat(counts), **OPTIONS, **SHORT)
    for other in (
        grasp.fit(X, y, weights=counts, **OPTIONS, **SHORT),
        grasp.fit(sparse.csr_array(X), y, weights=counts, **OPTIONS, **SHORT),
        grasp.fit(grasp.Moments.from_rows(X, y, weights=counts), **OPTIONS, **SHORT),
    ):
        assert_same_distribution(plain.posterior["beta"][..., :1], other.posterior["beta"][..., :1])


@in_ci
def test_a_saved_fit_and_a_checkpoint_go_on_as_one_longer_run(tmp_path):
    (X, y), options = arrays(), OPTIONS | SHORT | {"unpenalized": {0: dist.Normal(0.0, 2.0)}}
    whole = grasp.fit(X, y, **options)
    grasp.save(grasp.fit(X, y, **options | {"num_samples": 250}), tmp_path / "half.nc")
    grasp.fit(X, y, checkpoint=tmp_path / "run", **options)
    for longer in (
        grasp.resume(grasp.load(tmp_path / "half.nc"), progress_bar=False),
        grasp.fit(X, y, checkpoint=tmp_path / "run", **options),
    ):
        np.testing.assert_array_equal(longer.posterior["beta"], whole.posterior["beta"])


@in_ci
def test_kfold_fits_both_stages_to_each_folds_training_rows():
    (X, y), folds = arrays(), np.arange(40) % 2
    table = grasp.kfold(X, y, folds=folds, **OPTIONS, **SHORT)
    errors = [
        grasp.predict(grasp.fit(X[folds != k], y[folds != k], **OPTIONS, **SHORT), X[folds == k])["mean"]
        - y[folds == k]
        for k in (0, 1)
    ]
    np.testing.assert_allclose(table["mse"], np.mean(np.square(errors)), rtol=1e-9)


@in_ci
def test_subgroup_effects_depend_neither_on_the_coding_nor_on_a_covariates_zero():
    data = frame()

    def effects(data, fitted):
        idata = grasp.fit_formula(MODIFIED, fitted, treatment="t", **SHORT)
        return grasp.marginal_effects(idata, "t", data=data, by="g", draws=True)

    recoded = data.assign(t=1 - data.t, x=data.x - 1000)
    assert_same_distribution(effects(data, data), -effects(recoded, recoded))
    assert_same_distribution(effects(data, data), effects(data, dd.from_pandas(data, npartitions=2)))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_factor_treatment_under_another_family_agrees_with_maximum_likelihood(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 12)), columns=list("abcdefghijkl"))
    score = data.iloc[:, :6].sum(axis=1)
    data["arm"] = pd.cut(score + rng.normal(size=1500), [-np.inf, -1, 1, np.inf], labels=list("uvw"))
    eta = 0.1 * score + 0.3 * (data.arm == "w")
    data["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else 1 * (rng.logistic(eta) > 0)
    idata = grasp.fit_formula("y ~ .", data, treatment="arm", family=family, **SHORT)
    model = sm.Poisson if family == "poisson" else sm.Logit
    mle = model.from_formula("y ~ " + " + ".join(data.columns[:-1]), data).fit(disp=False)
    draws = flat(idata, "beta")[:, -2:]
    assert np.all(abs(draws.mean(axis=0) - mle.params.iloc[1:3]) < 0.4 * mle.bse.iloc[1:3])
    np.testing.assert_allclose(draws.std(axis=0), mle.bse.iloc[1:3], rtol=0.15)


@in_ci
def test_a_treatment_that_the_other_columns_determine_is_refused():
    X, y = arrays()
    X[:, 0] = X[:, 1] - X[:, 3]
    with pytest.raises(ValueError, match="The other columns determine the treatment 0"):
        grasp.fit(X, y, **OPTIONS, **SHORT)


def test_a_fitted_treatment_that_separates_is_refused():
    X, _ = arrays()
    prepared = prepared_fit(X, X[:, 1] + X[:, 2] > 0, family="bernoulli", slab=2.0, **OPTIONS)
    with pytest.raises(ValueError, match=r"separation by .*the fitted treatment"):
        with_unshrunk(prepared, [X.std(0)[1:] * [1, 1, 0, 0]])


@pytest.mark.parametrize(
    ("formula", "name", "own", "interactions"),
    [
        ("y ~ t + x + t:x + x:z", "t", ["t"], ["t:x"]),
        ("y ~ g * x + z", "g", ["g[b]", "g[c]"], ["g[a]:x", "g[b]:x", "g[c]:x"]),
        ("y ~ x + I(x**2) + I(x * z) + z", "x", ["x", "I(x ** 2)"], ["I(x * z)"]),
        ("y ~ I(x > 50) + x + z", "I(x > 50)", ["I(x > 50)"], []),
        ("y ~ C(t) + t:x + z + x", ["t", "z"], ["C(t)[1]", "z"], ["t:x"]),
    ],
)
def test_no_term_that_holds_the_treatment_is_a_confounder(formula, name, own, interactions):
    made, options, _ = from_formula(formula, frame(), treatment=name)
    assert [made.columns[j] for j in options.treatment.columns] == own
    assert [made.columns[j] for j in options.treatment.interactions] == interactions
    assert options.unpenalized == options.treatment.columns


def test_recoding_changes_only_the_signs_of_the_columns():
    data = frame().assign(w=np.resize([1, 0, 3], 240))

    def design(data, **options):
        return from_formula("y ~ g + x + t + t:g + t:x + z", data, treatment="t", **options).data.rows.X

    recoded = design(data.assign(t=1 - data.t, x=data.x + 1000))
    np.testing.assert_allclose(recoded, design(data) * [1, 1, 1, 1, -1, -1, -1, -1, -1, 1], atol=1e-9)
    repeated = design(data.loc[data.index.repeat(data.w)])
    for weights in ("w", data.w, data.w.iloc[::-1]):
        np.testing.assert_allclose(design(data, weights=weights).repeat(data.w, 0), repeated, atol=1e-9)


def test_predictions_use_the_centres_of_training():
    data = frame()
    idata, X = formula_result(MODIFIED, data, treatment="t")
    expected = 1 + X[:3] @ flat(idata, "beta").mean(axis=0)
    np.testing.assert_allclose(grasp.predict(idata, data[:3])["mean"], expected)
    assert "Treatment: 't', whose effect varies" in repr(grasp.summary(idata))


@pytest.mark.parametrize(("family", "scale"), [("gaussian", "linear"), ("bernoulli", "response")])
def test_the_plot_shows_each_subgroups_whole_effect(family, scale):
    data = frame()
    data = data.assign(y=data.y > 0 if family == "bernoulli" else data.y)
    idata, _ = formula_result(MODIFIED, data, scale=0.1, treatment="t", family=family, slab=None)

    def effect(rows):
        treated, control = (grasp.predict(idata, rows.assign(t=arm))["mean"] for arm in (1, 0))
        return np.mean(treated - control)

    ax = grasp.plot_effect(idata, "t:g", scale=scale)
    points = np.vstack([each.get_offsets() for each in ax.collections if each.get_offsets().any()])
    assert [label.get_text() for label in ax.get_yticklabels()] == list("abc")
    np.testing.assert_allclose(points[:, 0], [effect(rows) for _, rows in data.groupby("g")])
    assert ax.get_xlabel().startswith("Effect of t (1 - 0) on ")
    x, curve = grasp.plot_effect(idata, "x:t", scale=scale).lines[-1].get_data()
    np.testing.assert_allclose(curve[::20], [effect(data.assign(x=value)) for value in x[::20]])
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "treatment", "message"),
    [
        ("y ~ t:g + x", "t", "treatment names 't', which is not a term"),
        ("y ~ t + x", frame().t, "not the treatment's values"),
        ("y ~ t + x", [0, 1, 1], "not the treatment's values"),
        ("y ~ t + x", {"t": dist.Normal()}, "Give it a prior with unpenalized"),
        ("y ~ C(x > 0) + z", "x", "only one level"),
        ("y ~ t", "t", "nothing to shrink"),
    ],
)
def test_what_names_no_treatment_is_refused(formula, treatment, message):
    with pytest.raises((TypeError, ValueError), match=message):
        grasp.fit_formula(formula, frame(), treatment=treatment)
