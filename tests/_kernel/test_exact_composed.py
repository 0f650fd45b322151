"""Models that users write, run by NumPyro's MCMC, against their posteriors by importance sampling."""

from functools import lru_cache, partial

import composed_models
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from agreement import assert_agrees, float64, small_data  # noqa: F401
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer import MCMC, NUTS, Gibbs, HMCGibbs
from oracle import Hierarchy, Level, gaussian_posterior, general_posterior
from scipy import stats
from scipy.special import expit

import grasp_numpyro as grasp

X, ETA, RNG = small_data(40)
N, GROUPS = len(X), list("aabb")
Y = 1 + ETA + RNG.normal(size=N)
CLINIC = np.arange(N) % 5
CLINIC_Y = Y + RNG.normal(size=5)[CLINIC]
SECOND_Y = -0.5 * ETA + 2 * RNG.normal(size=N)
GRADE = np.digitize(ETA + RNG.logistic(size=N), [-0.5, 1.0])
NOISE, SEEN = RNG.uniform(0.5, 2.0, N), RNG.random(N) < 0.8
GENES = {"genes.": Hierarchy()}


def sampler(kernel, *args, draws=5000):
    def sample(effort):
        mcmc = MCMC(kernel, num_warmup=500, num_samples=draws * effort, progress_bar=False)
        mcmc.run(jax.random.key(effort), *args)
        return {name: np.asarray(values) for name, values in mcmc.get_samples().items()}

    return sample


def normal(y, mean, sd):
    return np.sum(-(((y - mean) / sd) ** 2) / 2 - np.log(sd), axis=-1)


def half_normal(log_value, scale):
    """The log density of the log of a half-normal value."""
    return log_value - (np.exp(log_value) / scale) ** 2 / 2


def column(draws, name):
    return draws[name][:, None]


def posterior(log_density, terms, others, *, scaled=True, **options):
    """The other parameters named `log_*` come back as what they are the logs of."""
    log_scale = partial(column, name="log_sigma") if scaled else None
    found = general_posterior(log_density, terms, others, log_scale=log_scale, **options)
    found.draws.update({name[4:]: np.exp(found.draws[name]) for name in others if name.startswith("log_")})
    return found


def clinic_posterior(**options):
    indicators = np.eye(5)[CLINIC]

    def parts(draws):
        residual = CLINIC_Y - draws["genes.beta"] @ X.T - column(draws, "intercept")
        sigma, ratio = np.exp(column(draws, "log_sigma")), np.exp(draws["log_clinic_sd"] - draws["log_sigma"])
        return residual, residual @ indicators, sigma, 1 / (ratio[:, None] ** -2 + N / 5)

    def log_density(draws):
        residual, sums, sigma, share = parts(draws)
        total = (
            normal(residual, 0, sigma) + np.sum(share * (sums / sigma) ** 2 + np.log1p(-share * N / 5), 1) / 2
        )
        total += half_normal(draws["log_sigma"], 2) + half_normal(draws["log_clinic_sd"], 1)
        return total + normal(column(draws, "intercept"), 0, 5)

    found = posterior(log_density, GENES, {"intercept": 0, "log_sigma": 0, "log_clinic_sd": 0}, **options)
    _, sums, sigma, share = parts(found.draws)
    found.draws["effect"] = np.random.default_rng(0).normal(share * sums, sigma * np.sqrt(share))
    return found


def test_random_effects():
    kernel = grasp.ShrinkageGibbs(composed_models.random_effects)
    assert_agrees(sampler(kernel, X, GROUPS, CLINIC, 5, CLINIC_Y), clinic_posterior)
    assert kernel.updates["effect"] == kernel.updates["genes.z"] == "Gaussian (tall)"


@pytest.mark.slow
def test_non_centred_random_effects():
    model = handlers.reparam(
        composed_models.random_effects, {"effect": numpyro.infer.reparam.LocScaleReparam(0)}
    )
    kernel = grasp.ShrinkageGibbs(model)
    assert_agrees(sampler(kernel, X, GROUPS, CLINIC, 5, CLINIC_Y), clinic_posterior)
    assert kernel.updates["effect_decentered"] == "Gaussian (tall)"


@pytest.mark.slow
def test_updates_inside_the_hmc_gibbs_of_a_user():
    args = (X, GROUPS, CLINIC, 5, CLINIC_Y)
    gibbs_fn, gibbs_sites = grasp.gibbs_updates(composed_models.random_effects, *args)
    kernel = HMCGibbs(NUTS(composed_models.random_effects), gibbs_fn=gibbs_fn, gibbs_sites=gibbs_sites)
    assert_agrees(sampler(kernel, *args, draws=10_000), clinic_posterior)


@pytest.mark.slow
@pytest.mark.ci
def test_two_terms():
    terms = {
        "genes.": Hierarchy(members=((0, 1), (2,))),
        "habits.": Hierarchy(Level(0.5, 0.5), None, members=((0, 1),)),
    }
    genes, habits = X[:, :3], np.column_stack([X[:, 3], X[:, 0] + NOISE])

    def log_density(draws):
        mean = draws["genes.beta"] @ genes.T + draws["habits.beta"] @ habits.T + column(draws, "intercept")
        priors = half_normal(draws["log_sigma"], 2) + normal(column(draws, "intercept"), 0, 5)
        return normal(Y, mean, np.exp(column(draws, "log_sigma"))) + priors

    sample = sampler(grasp.ShrinkageGibbs(composed_models.two_terms), genes, list("aab"), habits, Y)
    assert_agrees(sample, partial(posterior, log_density, terms, {"intercept": 0, "log_sigma": 0}))


@pytest.mark.slow
@pytest.mark.ci
def test_ordinal_outcome():
    def cutpoints(gaps):
        return np.column_stack([gaps[:, 0], gaps[:, 0] + np.exp(gaps[:, 1])])

    def log_density(draws):
        cuts = np.pad(cutpoints(draws["gaps"]), ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        eta = draws["genes.beta"] @ X.T
        chance = expit(cuts[:, GRADE + 1] - eta) - expit(cuts[:, GRADE] - eta)
        return np.log(chance).sum(axis=1) + normal(draws["gaps"], 0, 2)

    def exact(**options):
        found = posterior(log_density, GENES, {"gaps": 2}, scaled=False, **options)
        found.draws["cutpoints"] = cutpoints(found.draws["gaps"])
        return found

    kernel = grasp.ShrinkageGibbs(composed_models.ordinal)
    assert_agrees(sampler(kernel, X, GROUPS, 3, GRADE), exact)
    assert kernel.updates["genes.z"] == "NUTS"


@pytest.mark.slow
def test_scope_uneven_noise_masked_nan_and_a_second_outcome():
    def model(y):
        sigma = numpyro.sample("sigma", dist.Exponential(1.0))
        slope = numpyro.sample("slope", dist.Laplace(0.0, 0.5))
        with handlers.scope(prefix="left"):
            eta = grasp.linear_term("genes", X, GROUPS, scale=sigma)
        with handlers.mask(mask=SEEN):
            numpyro.sample("y", dist.Normal(1 + eta + slope * NOISE, sigma * NOISE), obs=y)
        numpyro.sample("second", dist.Normal(-eta / 2, 2.0).to_event(1), obs=SECOND_Y)

    def log_density(draws):
        eta, sigma = draws["left/genes.beta"] @ X.T, np.exp(column(draws, "log_sigma"))
        mean = 1 + eta + column(draws, "slope") * NOISE
        total = normal(Y[SEEN], mean[:, SEEN], sigma * NOISE[SEEN]) + normal(SECOND_Y, -eta / 2, 2)
        return total + draws["log_sigma"] - sigma[:, 0] - 2 * abs(draws["slope"])

    def exact(**options):
        # The Laplace prior's corner would make the proposal too narrow, so it is weighted in afterwards.
        def smooth(draws):
            return log_density(draws) + 2 * abs(draws["slope"])

        found = posterior(smooth, {"left/genes.": Hierarchy()}, {"slope": 0, "log_sigma": 0}, **options)
        return found.of(found.draws, np.log(found.weights) - 2 * abs(found.draws["slope"]))

    kernel = grasp.ShrinkageGibbs(model)
    assert_agrees(sampler(kernel, np.where(SEEN, Y, np.nan)), exact)
    assert kernel.updates["left/genes.z"] == "Gaussian (tall)"


@pytest.mark.slow
def test_condition_and_imputed_responses():
    def model():
        sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
        eta = grasp.linear_term("genes", X, GROUPS, scale=sigma)
        with numpyro.plate("row", N):
            numpyro.sample("y", dist.Normal(1 + eta, sigma), obs=Y, obs_mask=SEEN)

    def log_density(draws):
        mean = 1 + draws["genes.beta"] @ X[SEEN].T
        return normal(Y[SEEN], mean, np.exp(column(draws, "log_sigma"))) + half_normal(draws["log_sigma"], 2)

    kernel = grasp.ShrinkageGibbs(handlers.condition(model, {"genes.tau": 0.3, "genes.b_group": 2.0}))
    terms = {"genes.": Hierarchy(group=Level(b=2.0), tau=0.3)}
    assert_agrees(sampler(kernel), partial(posterior, log_density, terms, {"log_sigma": 0}))
    assert kernel.updates["genes.z"] == "Gaussian (tall)"


@pytest.mark.slow
def test_plate_of_outcomes_with_a_hierarchy_each():
    responses = np.stack([Y, SECOND_Y])

    def model():
        with numpyro.plate("outcome", 2):
            log_sigma = numpyro.sample("log_sigma", dist.ImproperUniform(constraints.real, (), ()))
            level = numpyro.sample("intercept", dist.ImproperUniform(constraints.real, (), ()))
            sigma = numpyro.deterministic("sigma", jnp.exp(log_sigma))[:, None]
            eta = grasp.linear_term("genes", X, GROUPS, scale=sigma)
            numpyro.sample("y", dist.Normal(level[:, None] + eta, sigma).to_event(1), obs=responses)

    whole = lru_cache(sampler(grasp.ShrinkageGibbs(model)))
    for k, y in enumerate(responses):
        assert_agrees(
            lambda effort, k=k: {
                name.removeprefix("genes."): each[:, k] for name, each in whole(effort).items()
            },
            partial(gaussian_posterior, X, y, Hierarchy()),
        )


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.5, stats.halfcauchy()], ids=["fixed_tau", "learned_tau"])
def test_nearly_linear_mean_with_a_scale_that_nuts_moves(tau):
    """Few rows leave σ uncertain, so that it matters what is held while it moves."""
    rows, prior = slice(16), grasp.GRASP(tau=tau) if tau == 0.5 else grasp.GRASP()

    def model():
        sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
        eta = grasp.linear_term("genes", X[rows], GROUPS, prior, scale=sigma)
        numpyro.sample("y", dist.Normal(1 + eta + jnp.tanh(eta) / 4, sigma), obs=Y[rows])

    def log_density(draws):
        eta, sigma = draws["genes.beta"] @ X[rows].T, np.exp(column(draws, "log_sigma"))
        return normal(Y[rows], 1 + eta + np.tanh(eta) / 4, sigma) + half_normal(draws["log_sigma"], 1)

    kernel = grasp.ShrinkageGibbs(model)
    exact = partial(posterior, log_density, {"genes.": Hierarchy(tau=tau)}, {"log_sigma": 0})
    assert_agrees(sampler(kernel, draws=10_000), exact, count=300_000)
    assert kernel.updates["genes.z"] == "NUTS"


@pytest.mark.slow
def test_one_term_for_the_mean_and_one_for_the_noise():
    small = Hierarchy(Level(0.5, 0.5), None, members=((0, 1),))

    def model():
        mean = grasp.linear_term("mean", X[:, :2], prior=grasp.Horseshoe())
        noise = grasp.linear_term("noise", X[:, 2:], prior=grasp.Horseshoe())
        numpyro.sample("y", dist.Normal(mean + numpyro.sample("level", dist.Normal()), jnp.exp(noise)), obs=Y)

    def log_density(draws):
        mean, level = draws["mean.beta"] @ X[:, :2].T, column(draws, "level")
        return normal(Y, mean + level, np.exp(draws["noise.beta"] @ X[:, 2:].T)) + normal(level, 0, 1)

    kernel = grasp.ShrinkageGibbs(model)
    exact = partial(posterior, log_density, {"mean.": small, "noise.": small}, {"level": 0}, scaled=False)
    assert_agrees(sampler(kernel), exact)
    assert (kernel.updates["mean.z"], kernel.updates["noise.z"]) == ("Gaussian (tall)", "NUTS")


@pytest.mark.slow
@pytest.mark.ci
def test_as_a_block_of_the_gibbs_kernel_of_numpyro():
    args, model = (X, GROUPS, CLINIC, 5, CLINIC_Y), composed_models.random_effects
    kernel = Gibbs([(grasp.ShrinkageGibbs(model), None), (NUTS(model), ["clinic_sd"])])
    assert_agrees(sampler(kernel, *args, draws=10_000), clinic_posterior)


@pytest.mark.slow
def test_its_own_blocks_make_a_gibbs_kernel():
    args = (X, GROUPS, CLINIC, 5, CLINIC_Y)
    kernel = Gibbs(grasp.ShrinkageGibbs(composed_models.random_effects).blocks)
    assert_agrees(sampler(kernel, *args, draws=20_000), clinic_posterior)


@pytest.mark.slow
def test_a_likelihood_that_has_no_second_derivative_in_jax(request):
    # A callback runs on another thread, which only the global switch reaches.
    numpyro.enable_x64()
    request.addfinalizer(partial(numpyro.enable_x64, False))

    def on_host(function, eta, shape):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(shape, float), eta)

    @jax.custom_vjp
    def log_likelihood(eta):
        return on_host(lambda eta: -np.sum((Y - np.asarray(eta)) ** 2) / 2, eta, ())

    log_likelihood.defvjp(
        lambda eta: (log_likelihood(eta), on_host(lambda eta: Y - np.asarray(eta), eta, (N,))),
        lambda gradient, weight: (weight * gradient,),
    )

    def model():
        level = numpyro.sample("level", dist.Normal())
        numpyro.factor("y", log_likelihood(level + grasp.linear_term("genes", X, GROUPS)))

    def log_density(draws):
        level = column(draws, "level")
        return normal(Y, level + draws["genes.beta"] @ X.T, 1) + normal(level, 0, 1)

    kernel = grasp.ShrinkageGibbs(model)
    assert_agrees(sampler(kernel), partial(posterior, log_density, GENES, {"level": 0}, scaled=False))
    assert "collapsed block" not in kernel.algorithm["moves"]
