"""A new family takes one file and one entry in the table, and then works everywhere."""

import ast
import re
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from house_data import flat, standard_error
from known_draws import around, result
from new_family import BareGamma, ToyGamma
from scipy import special, stats

import grasp_numpyro as grasp
from grasp_numpyro._families import table
from grasp_numpyro._families.base import Family

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2)) * [1, 5] + [0, 3]
Y = RNG.gamma(4, np.exp(0.5 + 0.8 * X[:, 0]) / 4)
TAU = 0.5
MODEL = {"family": "toy_gamma", "prior": grasp.Ridge(tau=TAU)}
RUN = {"num_warmup": 300, "num_chains": 2, "progress_bar": False}
NAMES = ("beta", "intercept", "concentration")


@pytest.fixture(scope="module", autouse=True)
def in_the_table():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "FAMILIES", (*table.FAMILIES, ToyGamma(), BareGamma()))
        yield


@pytest.fixture(scope="module")
def idata(in_the_table):
    # `store` cannot leave out a parameter of the family.
    return grasp.fit(X, Y, **MODEL, **RUN, num_samples=2000, store=[])


def law(beta, intercept, concentration, rows=X):
    """SciPy's distribution of the responses, as (draw, row)."""
    mean = np.exp(intercept[:, None] + beta @ rows.T)
    return stats.gamma(concentration[:, None], scale=mean / concentration[:, None])


def importance_sample(idata, rows):
    """Points (β, intercept, log concentration) and their weights under the posterior given these rows."""
    sampled = np.column_stack([flat(idata, "beta"), flat(idata, "intercept"), np.log(flat(idata, NAMES[2]))])
    proposal = stats.multivariate_t(sampled.mean(axis=0), 2.5 * np.cov(sampled.T), df=6, seed=0)
    points = proposal.rvs(60_000)
    log_weights = law(points[:, :2], points[:, 2], np.exp(points[:, 3]), X[rows]).logpdf(Y[rows]).sum(axis=1)
    log_weights += stats.norm.logpdf(points[:, :2], 0, TAU / X[rows].std(axis=0)).sum(axis=1)
    log_weights += stats.norm.logpdf(points[:, 3], 1, 1) - proposal.logpdf(points)
    return sampled, points, special.softmax(log_weights)


def test_the_posterior_matches_importance_sampling(idata):
    assert tuple(idata.posterior.data_vars) == NAMES
    sampled, points, weights = importance_sample(idata, slice(None))
    centre = weights @ points
    for statistic in (lambda x: x, lambda x: np.abs(x - centre)):
        exact, found = weights @ statistic(points), statistic(sampled).reshape(2, 2000, -1)
        error = np.hypot(standard_error(found), np.sqrt(weights**2 @ (statistic(points) - exact) ** 2))
        np.testing.assert_array_less(np.abs(found.mean(axis=(0, 1)) - exact), 4 * error)


def test_the_log_likelihood_and_the_predictions_are_scipys(idata):
    exact = law(*(flat(idata, name) for name in NAMES))
    np.testing.assert_allclose(idata.log_likelihood["y"].values.reshape(4000, -1), exact.logpdf(Y))
    np.testing.assert_allclose(grasp.predict(idata, X)["mean"], exact.mean().mean(axis=0))
    new = grasp.predict_draws(idata, X, kind="response").values.reshape(4000, -1)
    assert stats.kstest(exact.cdf(new).ravel(), "uniform").pvalue > 1e-3
    ends = grasp.predict(idata, X, kind="response", prob=0.8)
    for end, level in (("lower", 0.1), ("upper", 0.9)):
        np.testing.assert_allclose(exact.cdf(ends[end]).mean(axis=0), level, atol=4 * np.sqrt(0.09 / 4000))


def test_the_summary_has_its_parameter(idata):
    found = grasp.summary(idata)
    assert found.model.index.tolist() == ["intercept", "concentration", "r2"]
    assert found.model.loc["concentration", "mean"] == pytest.approx(flat(idata, "concentration").mean())
    assert repr(found).startswith("toy_gamma regression")


def test_select_projects_by_its_deviance(idata):
    assert grasp.select(idata, max_draws=200).selected == [0]
    empty = grasp.select(idata, size=0, max_draws=200).idata
    # With no columns, the projected mean is the average of the draw's means.
    means = law(*(flat(idata, name)[::20] for name in NAMES)).mean().mean(axis=1)
    np.testing.assert_allclose(np.exp(flat(empty, "intercept")), means, rtol=1e-6)
    assert (flat(empty, "concentration") < flat(idata, "concentration")[::20]).all()


@pytest.mark.slow
@pytest.mark.ci
def test_kfold_scores_it(idata):
    folds, exact = np.arange(60) % 2, 0.0
    for out in (folds == 0, folds == 1):
        _, points, weights = importance_sample(idata, ~out)
        exact += np.log(
            weights @ law(points[:, :2], points[:, 2], np.exp(points[:, 3]), X[out]).pdf(Y[out])
        ).sum()
    found = grasp.kfold(X, Y, family="toy_gamma", priors=MODEL["prior"], folds=folds, **RUN, num_samples=2000)
    assert found["elpd"].item() == pytest.approx(exact, abs=0.6)


def test_the_prior_predictive_draws_follow_it():
    drawn = grasp.prior_predictive(X, **MODEL, intercept_prior=dist.Normal())
    beta, intercept, concentration = (drawn.prior[name].values[0] for name in NAMES)
    assert stats.kstest(np.log(concentration) - 1, "norm").pvalue > 1e-3
    below = law(beta, intercept, concentration).cdf(drawn.prior_predictive["y"].values[0])
    assert stats.kstest(below.ravel(), "uniform").pvalue > 1e-3


def test_a_saved_fit_predicts_and_resumes(idata, tmp_path):
    grasp.save(grasp.fit(X, Y, **MODEL, **RUN, num_samples=50, store=[]), tmp_path / "fit.nc")
    resumed = grasp.resume(grasp.load(tmp_path / "fit.nc"), num_samples=1950, progress_bar=False)
    for name in NAMES:
        np.testing.assert_array_equal(flat(resumed, name), flat(idata, name))
    pd.testing.assert_frame_equal(grasp.predict(resumed, X), grasp.predict(idata, X))


def test_what_it_does_not_take_is_refused():
    for message, arguments in {
        "y must be positive.*row 0 holds 0": {"y": np.r_[0, Y[1:]]},
        'trials is only for family="binomial"': {"trials": 3},
        "has no sigma": {"sigma_prior": dist.HalfNormal()},
        "needs the rows": {"X": grasp.Moments.from_rows(X, Y), "y": None},
        "Unknown family.*'toy_gamma'": {"family": "toy"},
    }.items():
        with pytest.raises(ValueError, match=message):
            grasp.fit(**{"X": X, "y": Y} | MODEL | arguments)


def test_an_optional_method_that_is_missing_is_named(monkeypatch):
    bare = result(X, Y, around([0.8, 0], sigma=None, concentration=4.0), family="bare_gamma")
    assert np.isfinite(grasp.predict(bare, X)).all(axis=None)
    with pytest.raises(ValueError, match=r'"bare_gamma" does not define sample.*kind="response"'):
        grasp.predict(bare, X, kind="response")
    with pytest.raises(ValueError, match=r"does not define sample.*prior_predictive"):
        grasp.prior_predictive(X, family="bare_gamma", prior=MODEL["prior"], intercept=False)
    with pytest.raises(ValueError, match=r"does not define deviance.*select"):
        grasp.select(bare)
    monkeypatch.setattr(BareGamma, "deviance", ToyGamma.deviance)
    with pytest.raises(ValueError, match=r"does not define projected_parameters.*select"):
        grasp.select(bare)
    monkeypatch.setattr(BareGamma, "prior", Family.prior)
    with pytest.raises(ValueError, match=r"does not define prior.*concentration"):
        grasp.fit(X, Y, family="bare_gamma")


def mentions_of_a_family(source):
    """The lines that compare `family.name`, or spell a name outside docstrings and defaults."""
    names = "|".join(table.family_names())
    nodes = list(ast.walk(ast.parse(source)))
    allowed = [node.value for node in nodes if isinstance(node, ast.Expr)]
    allowed += [
        d for node in nodes if isinstance(node, ast.arguments) for d in node.defaults + node.kw_defaults
    ]

    def is_mention(node):
        # A law of the prior has this name too.
        if isinstance(node, ast.Constant) and node.value == "gamma" and node not in allowed:
            return "family" in source.splitlines()[node.lineno - 1]
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in allowed:
            return re.fullmatch(names, node.value) or re.search(f"[\"']({names})[\"']", node.value)
        parts = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        return any(ast.unparse(part).endswith("family.name") for part in parts)

    return sorted({node.lineno for node in nodes if is_mention(node)})


@pytest.mark.parametrize(
    "source",
    [
        'family == "poisson"',
        'family == "gamma"',
        'x = {"laplace": 2}',
        "f('use family=\"binomial\"')",
        "self.family.name in some",
    ],
)
def test_the_search_for_names_finds_them(source):
    assert mentions_of_a_family(source) == [1]


def test_no_code_outside_the_families_looks_at_a_name():
    root = Path(grasp.__file__).parent
    found = {
        str(path.relative_to(root)): lines
        for path in root.rglob("*.py")
        if path.parent.name != "_families" and (lines := mentions_of_a_family(path.read_text("utf-8")))
    }
    assert found == {}
