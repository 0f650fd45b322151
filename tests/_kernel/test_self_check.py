"""A composed model gets its own posterior or an error, however it reads its latent sites."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.sparse
from agreement import assert_agrees, float64, small_data  # noqa: F401
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs
from oracle import Hierarchy, Weighted
from random_models import random_model
from scipy import stats
from scipy.special import logsumexp

import grasp_numpyro as grasp
from grasp_numpyro._kernel import dependence
from grasp_numpyro._kernel.checks import block_mismatch
from grasp_numpyro._kernel.plan import make_plan
from grasp_numpyro._kernel.tracing import BoundModel

X, ETA, RNG = small_data(20)
Y, KEY = ETA + RNG.normal(size=20), jax.random.key(0)
FIXED = grasp.Ridge(tau=0.7)
IN_CI = [pytest.mark.slow, pytest.mark.ci]


def sampler(kernel, draws=5000):
    def sample(effort):
        mcmc = MCMC(kernel, num_warmup=500, num_samples=draws * effort, progress_bar=False)
        mcmc.run(jax.random.key(effort))
        return {name: np.asarray(values) for name, values in mcmc.get_samples().items()}

    return sample


def by_prior_draws(draw, log_likelihood, *, count, seed):
    """The posterior by weighting draws from the prior, of which `draw(rng, count)` gives a dict."""
    draws = draw(np.random.default_rng(seed), count)
    return Weighted.of(draws, log_likelihood(draws))


BOUNDED = {
    "uniform": (lambda b: dist.Uniform(b - 1, b + 1), lambda b: stats.uniform(b - 1, 2)),
    "unvalidated": (
        lambda b: dist.Uniform(b - 1, b + 1, validate_args=False),
        lambda b: stats.uniform(b - 1, 2),
    ),
    "above": (lambda b: dist.TruncatedNormal(low=b), lambda b: stats.truncnorm(b, np.inf)),
    "below": (lambda b: dist.TruncatedNormal(high=b), lambda b: stats.truncnorm(-np.inf, b)),
}


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(n, marks=IN_CI) for n in ("unvalidated", "below")),
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("uniform", "above")),
    ],
)
def test_a_site_whose_bounds_are_coefficients(name):
    fn, reference = BOUNDED[name]

    def model():
        u = numpyro.sample("u", fn(grasp.coefficients("g", 1, grasp.Ridge(tau=dist.Uniform(0.2, 1.5)))[0]))
        numpyro.sample("y", dist.Normal(u, 0.2), obs=0.5)

    def draw(rng, count):
        draws, log_variance = Hierarchy(None, None, stats.uniform(0.2, 1.3), ((0,),)).draw(rng, count)
        beta = np.exp(log_variance / 2) * rng.normal(size=(count, 1))
        return {"g.tau": draws["tau"], "g.beta": beta, "u": reference(beta[:, 0]).rvs(random_state=rng)}

    exact = partial(by_prior_draws, draw, lambda draws: stats.norm.logpdf(draws["u"], 0.5, 0.2))
    assert_agrees(sampler(grasp.ShrinkageGibbs(model), draws=20_000), exact)


@pytest.mark.slow
@pytest.mark.ci
def test_a_change_point_written_with_masks():
    time = np.linspace(0, 1, 20)

    def model():
        change, eta = numpyro.sample("change", dist.Uniform()), grasp.linear_term("g", X[:, :2], prior=FIXED)
        with handlers.mask(mask=time < change):
            numpyro.sample("before", dist.Normal(eta / 2, 2.0), obs=Y)
        with handlers.mask(mask=time >= change):
            numpyro.sample("after", dist.Normal(eta, 2.0), obs=Y)

    def draw(rng, count):
        return {"change": rng.random(count), "g.beta": rng.normal(0, 0.7, (count, 2))}

    def log_likelihood(draws):
        mean = draws["g.beta"] @ X[:, :2].T * np.where(time < draws["change"][:, None], 0.5, 1)
        return stats.norm.logpdf(Y, mean, 2).sum(axis=1)

    kernel = grasp.ShrinkageGibbs(model, NUTS(model, max_tree_depth=4, find_heuristic_step_size=True))
    assert_agrees(sampler(kernel, draws=20_000), partial(by_prior_draws, draw, log_likelihood))
    assert kernel.updates["g.z"] == "Gaussian (tall)"


@pytest.mark.slow
@pytest.mark.ci
def test_an_inner_kernel_of_several_blocks_sees_the_new_coefficients():
    def model():
        jump, rate = numpyro.sample("jump", dist.Bernoulli(0.3)), numpyro.sample("rate", dist.Exponential())
        level = numpyro.deterministic("level", jump - rate)
        eta = grasp.linear_term("g", X[:, :2], prior=FIXED)
        numpyro.sample("y", dist.Normal(level + eta, 2.0), obs=Y)

    def draw(rng, count):
        jump, rate = rng.random(count) < 0.3, rng.exponential(size=count)
        return {"rate": rate, "level": jump - rate, "g.beta": rng.normal(0, 0.7, (count, 2))}

    def log_likelihood(draws):
        return stats.norm.logpdf(Y, draws["level"][:, None] + draws["g.beta"] @ X[:, :2].T, 2).sum(axis=1)

    kernel = grasp.ShrinkageGibbs(model, DiscreteHMCGibbs(NUTS(model, max_tree_depth=4)))
    assert_agrees(sampler(kernel, draws=20_000), partial(by_prior_draws, draw, log_likelihood))


@pytest.mark.parametrize(
    "discrete", [pytest.param(False, marks=IN_CI), pytest.param(True, marks=pytest.mark.slow)]
)
def test_bounds_that_are_arrays(discrete):
    low = np.array([0.5, 3.0])

    def model():
        u = numpyro.sample("u", dist.Uniform(low, low + 1).to_event(1))
        shift = numpyro.sample("k", dist.Bernoulli(0.5)) if discrete else 0
        numpyro.sample("y", dist.Normal(shift + grasp.linear_term("g", X, prior=FIXED), u[0]), obs=Y)

    inner = DiscreteHMCGibbs(NUTS(model)) if discrete else None
    u = sampler(grasp.ShrinkageGibbs(model, inner, sampler="paper"), draws=200)(1)["u"]
    assert np.all((u > low) & (u < low + 1)) and np.ptp(u[:, 1]) > 0.8


@pytest.mark.parametrize(
    ("likelihood", "y", "first"),
    [
        (lambda eta: dist.Bernoulli(logits=eta), 1 + (ETA > 0), "2, at"),
        (dist.Normal, np.r_[Y[:19], np.nan], r"nan, at \[19\]"),
        (lambda eta: dist.Gamma(2.0, jnp.exp(eta)), np.r_[1.0, -3.0, np.ones(18)], r"-3.0, at \[1\]"),
    ],
)
def test_values_outside_the_support_are_named(likelihood, y, first):
    def model():
        numpyro.sample("outcome", likelihood(grasp.linear_term("g", X)), obs=y)

    with pytest.raises(ValueError, match=f"Site 'outcome' observes .* The first is {first}"):
        grasp.ShrinkageGibbs(model).init(KEY, 10, None, (), {})


def through_a_reference(eta):
    cell = jax.new_ref(jnp.zeros(len(eta)))
    cell[...] = eta**2
    return eta + cell[...]


def planned(mean, design=X, y=Y):
    def model():
        numpyro.sample("y", dist.Normal(mean(grasp.linear_term("g", design, prior=FIXED))), obs=y)

    bound = BoundModel(model, (), {})
    return make_plan(bound, None, True), bound


def test_a_mean_that_passes_through_a_mutable_array_is_not_linear():
    assert planned(through_a_reference)[0].block is None


def test_a_misread_operation_is_noticed(monkeypatch):
    monkeypatch.setitem(dependence._LINEAR, "tanh", (slice(None),))
    assert "not the linear function" in block_mismatch(*planned(jnp.tanh))


def test_an_index_out_of_range_is_noticed_in_a_sparse_design():
    index = np.r_[:19, 25]
    assert "out of range" in block_mismatch(*planned(lambda eta: eta[index], scipy.sparse.csr_array(X)))


@pytest.mark.slow
@pytest.mark.ci
def test_after_a_mismatch_the_inner_kernel_gives_the_posterior_of_the_model():
    """JAX reads an index past the end as the last, but drops it from a gradient."""
    _, bound = planned(lambda eta: eta[np.array([0, 1, 7])], X[:3], Y[:3])

    def log_likelihood(draws):
        return stats.norm.logpdf(Y[:3], draws["g.beta"] @ X[:3].T).sum(axis=1)

    exact = partial(
        by_prior_draws, lambda rng, count: {"g.beta": rng.normal(0, 0.7, (count, 4))}, log_likelihood
    )
    kernel = grasp.ShrinkageGibbs(bound.model, NUTS(bound.model, max_tree_depth=5))
    with pytest.warns(UserWarning, match=r"\['y'\] looked Gaussian"):
        assert_agrees(sampler(kernel, draws=10_000), exact)
    assert kernel.updates["g.z"] == "NUTS"


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("traced", [False, True])
def test_a_mismatch_that_only_the_chain_reaches_is_an_error_in_warmup(traced):
    """The index is out of range only for a lag above 5, which the check at `init` never tries."""

    def model(design):
        lag = numpyro.sample("lag", dist.Normal(8.0, 0.5))
        eta = grasp.linear_term("g", design, prior=FIXED)[np.arange(3) + (lag > 5)]
        numpyro.sample("y", dist.Normal(eta), obs=Y[:3])

    kernel = grasp.ShrinkageGibbs(model, sampler="paper")
    mcmc = MCMC(kernel, num_warmup=40, num_samples=5, progress_bar=False, jit_model_args=traced)
    with pytest.raises(Exception, match=r"\['y'\] looked Gaussian.*out of range.*reached in warm-up"):
        mcmc.run(KEY, X[:3])
        jax.block_until_ready(mcmc.get_samples())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_random_model_gets_its_exact_posterior(seed):
    """The reference is prior draws, weighted by NumPyro's own log likelihood."""
    model, _ = random_model(seed, light_tails=True)

    def exact(count, seed):
        def one(key):
            sites = handlers.trace(handlers.seed(model, key)).get_trace()
            observed = [site for site in sites.values() if site.get("is_observed")]
            terms = [
                site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])
                for site in observed
            ]
            kept = [
                name
                for name, site in sites.items()
                if site["type"] != "plate" and not site.get("is_observed")
            ]
            return {name: sites[name]["value"] for name in kept if name[-2:] != ".z"}, sum(
                map(jnp.sum, terms)
            )

        draws = jax.jit(lambda keys: jax.lax.map(one, keys, batch_size=10_000))
        keys = jax.random.split(jax.random.key(seed), count)
        # The posterior of some models is far from their prior, and the first draws say how many they need.
        log_weights = np.asarray(draws(keys)[1])
        effective = np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights))
        keys = jax.random.split(jax.random.key(seed), count * math.ceil(0.01 * count / effective))
        return Weighted.of(*jax.tree.map(np.asarray, draws(keys)))

    # Adaptation would shrink the steps to nothing where a site decides a mask or an order.
    inner = NUTS(model, step_size=0.25, adapt_step_size=False, adapt_mass_matrix=False, max_tree_depth=4)
    assert_agrees(sampler(grasp.ShrinkageGibbs(model, inner), draws=20_000), exact, count=300_000)


@pytest.mark.parametrize(
    "seed",
    [
        0,
        *(pytest.param(s, marks=IN_CI) for s in range(1, 10)),
        *(pytest.param(s, marks=pytest.mark.slow) for s in range(10, 40)),
    ],
)
def test_the_plan_of_a_random_model_agrees_with_its_log_density(seed):
    model, is_gaussian = random_model(seed)
    bound = BoundModel(model, (), {})
    plan = make_plan(bound, None, True)
    assert (plan.block is not None) == is_gaussian
    assert block_mismatch(plan, bound) is None


def test_the_columns_of_new_rows_are_matched_by_name():
    training = pd.DataFrame(X, columns=list("abcd"))

    def eta(rows):
        with handlers.seed(rng_seed=0):
            return grasp.linear_term("g", rows, prior=FIXED, standardize_by=training)

    np.testing.assert_array_equal(eta(training[list("dbca")].assign(other=1.0)), eta(training))
    with pytest.raises(ValueError, match="lacks the columns 'c'"):
        eta(training.rename(columns={"c": "C"}))
