"""Priors of the user's for unpenalized columns."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from agreement import assert_agrees, float64, small_data  # noqa: F401
from house_data import flat
from numpyro.infer import MCMC, Predictive
from oracle import Hierarchy, Weighted, gaussian_posterior
from problems import prepared_fit
from scipy import stats

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_formula
from grasp_numpyro._preparation.record import Record

PROPER = {"sigma_prior": dist.HalfNormal(1.0), "intercept_prior": dist.Normal()}


def data():
    """Two more columns, in odd units, before four that are shrunk. y is in hundreds."""
    X, mean, rng = small_data(rows=40)
    own = (rng.normal(size=(40, 2)) + 0.5 * X[:, :1]) * [1e5, 0.1] + 3
    return np.hstack([own, X]), 100 * (mean + own @ [5e-6, 4.0] + rng.normal(size=40))


def exact_posterior(X, y, priors, scale, **options):
    """The posterior under flat priors, weighted by the densities of the proper ones."""
    found = gaussian_posterior((X - X.mean(0)) / scale, y, Hierarchy(), unpenalized=(0, 1), **options)
    found.draws["beta"] /= scale
    found.draws["intercept"] -= found.draws["beta"] @ X.mean(0)
    densities = sum(prior.logpdf(found.draws["beta"][:, j]) for j, prior in priors.items())
    return Weighted.of(found.draws, np.log(found.weights) + densities)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "densities"),
    [
        pytest.param(
            {0: dist.Normal(3e-4, 2e-4), 1: None}, {0: stats.norm(3e-4, 2e-4)}, marks=pytest.mark.ci
        ),
        pytest.param(
            {1: dist.Uniform(250.0, 600.0), 0: dist.StudentT(3.0, 3e-4, 2e-4)},
            {0: stats.t(3, 3e-4, 2e-4), 1: stats.uniform(250, 350)},
            marks=pytest.mark.ci,
        ),
        (
            {0: dist.HalfNormal(4e-4), 1: dist.LogNormal(6.0, 0.4)},
            {0: stats.halfnorm(0, 4e-4), 1: stats.lognorm(0.4, 0, np.exp(6))},
        ),
    ],
)
def test_a_fit_has_the_exact_posterior_with_priors_in_the_users_units(given, densities):
    X, y = data()

    def sample(effort):
        options = {"num_samples": 2500 * effort, "seed": effort, "progress_bar": False}
        idata = grasp.fit(X, y, groups=list("aabb"), unpenalized=given, **options)
        assert not [name for name in idata.posterior.data_vars if "unpenalized" in name]
        return {name: flat(idata, name) for name in idata.posterior.data_vars}

    assert_agrees(sample, partial(exact_posterior, X, y, densities, X.std(0)), count=200_000)


def test_the_kernel_draws_a_normal_prior_with_the_other_coefficients():
    X, y = data()
    model = partial(grasp.regression, unpenalized={0: dist.Normal(), 1: dist.Laplace()})
    kernel = MCMC(grasp.ShrinkageGibbs(model), num_warmup=1, num_samples=1).sampler
    jax.eval_shape(lambda X: kernel.init(jax.random.key(0), 1, None, (X, y), {}), X)
    assert (kernel.updates["unpenalized.0"], kernel.updates["unpenalized.1"]) == (kernel.updates["z"], "NUTS")


@pytest.mark.slow
def test_inside_another_model_a_prior_may_depend_on_its_sites():
    def model(X):
        centre = numpyro.sample("centre", dist.Normal())
        grasp.regression(X, unpenalized={2: dist.Normal(centre, 1e-9)})

    draws = Predictive(model, num_samples=3, parallel=True)(jax.random.key(0), data()[0])
    np.testing.assert_allclose(draws["beta"][:, 2], draws["centre"], atol=1e-7)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.filterwarnings("ignore:The prior's tails are so heavy")
@pytest.mark.parametrize("slab", [None, 2.0])
def test_prior_draws_follow_the_priors(slab):
    X, priors = data()[0], {0: dist.Normal(3e-4, 2e-4), 3: dist.Uniform(250.0, 600.0)}
    draws = grasp.prior_predictive(X, groups=list("aabb"), unpenalized=priors, slab=slab, **PROPER).prior
    assert set(draws.data_vars) >= {"beta", "tau"} and "unpenalized.0" not in draws
    assert stats.kstest(draws["beta"][0, :, 0], stats.norm(3e-4, 2e-4).cdf).pvalue > 1e-3
    assert stats.kstest(draws["beta"][0, :, 3], stats.uniform(250, 350).cdf).pvalue > 1e-3
    with pytest.raises(ValueError, match=r"unpenalized=\{column"):
        grasp.prior_predictive(X, unpenalized={0: None}, **PROPER)


def test_a_terms_prior_goes_to_each_of_its_columns_and_is_recorded():
    frame = pd.DataFrame(data()[0][:, :3], columns=["y", "x", "z"]).assign(g=list("abcd") * 10)
    prior = dist.Normal(1.0, 2.0)
    made, options, _ = from_formula("y ~ x + g + z", frame, unpenalized={"z": None, "g": prior})
    assert [made.columns[j] for j in options.own_priors] == ["g[b]", "g[c]", "g[d]"]
    assert [made.columns[j] for j in options.flat] == ["z"]
    loaded = Record.from_json(Record(made.columns, True, 40.0, options).to_json()).options
    assert loaded == options and loaded.own_priors[1].distribution().scale == 2.0


def test_a_proper_prior_allows_what_a_flat_one_does_not():
    X, y = data()
    X[:, 1] = 2 * X[:, 0]
    separated = {"y": X[:, 0] > 0, "family": "bernoulli", "slab": 2.0}
    for arguments, columns, message in [({"y": y}, [0, 1], "collinear"), (separated, [0], "separation")]:
        with pytest.raises(ValueError, match=message):
            prepared_fit(X, unpenalized=columns, **arguments)
        prepared = prepared_fit(X, unpenalized=dict.fromkeys(columns) | {0: dist.Normal()}, **arguments)
        assert list(prepared.problem.options.own_priors) == [0]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (2.0, "The prior of 0 in unpenalized must be a NumPyro distribution"),
        (stats.norm(), "must be a NumPyro distribution"),
        (dist.Poisson(1.0), "continuous distribution of one number"),
        (dist.Normal(np.zeros(2)), "continuous distribution of one number"),
        (dist.ImproperUniform(dist.constraints.real, (), ()), "must be proper"),
    ],
)
def test_what_is_no_prior_is_refused(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        grasp.fit(*data(), unpenalized={0: prior})
