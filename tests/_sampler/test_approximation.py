"""Proposals from the normal approximation leave the posterior unchanged, however poor the approximation."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from agreement import float64  # noqa: F401
from engine_steps import AS_PROPOSAL, Regression
from invariance import assert_invariant
from numpyro import handlers
from numpyro.infer import MCMC
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._kernel.plan import make_plan
from grasp_numpyro._kernel.tracing import BoundModel
from grasp_numpyro._sampler import approximation
from grasp_numpyro._sampler.approximation import Approximation, Target
from grasp_numpyro._sampler.stack import Stack

IN_CI = [pytest.mark.slow, pytest.mark.ci]
SPREAD = np.array([1.0, 0.5])


def check(sets_scale, together=False, power=1.0, boost=2.0):
    """A logistic regression with an intercept θ₀. θ₁ adds to one half of the rows, and may set the scale."""
    regression = Regression("small", boost=boost)
    design, stack, size = regression.design, regression.stack, regression.size
    extra = np.column_stack([np.ones(len(design)), np.arange(len(design)) % 2])
    whole = np.column_stack([design, extra])

    def target_of(y, theta):
        def log_scale(theta):
            return stack.log_scale + sets_scale * theta[1]

        def function(x):
            prior = jnp.sum((x[size:] / SPREAD) ** 2) / 2
            return -jnp.logaddexp(0, (1 - 2 * y) * (whole @ x)).sum() - prior, log_scale(x[size:])

        return Target(function, len(y), Stack(stack.members, log_scale(theta)), np.array([False, sets_scale]))

    def linear(scales, z, theta):
        return regression.mean(scales, z) * np.exp(sets_scale * theta[:, 1:]) + theta @ extra.T

    def draw(rng, count):
        state = (*regression.draw_with_data(rng, count)[0], rng.normal(0, SPREAD, (count, 2)))
        return state, rng.binomial(1, expit(linear(*state))) * 1.0

    def step(key, state, y):
        # It may depend on the data, but not on the state.
        origin = jax.tree.map(jnp.zeros_like, state[0]), jnp.linspace(-0.3, 0.3, size), jnp.array([0.5, -0.3])
        at_origin = target_of(y, origin[2])
        start = approximation.position_at(at_origin, *origin)
        q = approximation.learn(at_origin, Approximation.start(size, 2), start, False)[0].to_power(power)
        target = target_of(y, state[2])
        position = approximation.position_at(target, *state)
        moved = approximation.proposals(
            key, AS_PROPOSAL, target, q, position, regression.relevance, 1, together
        )
        return moved[0].scales, moved[0].z, moved[0].x[size:]

    def features(state, y):
        eta = linear(*state)
        return regression.features(state[:2], None) | {
            "theta": state[2],
            "|theta|": abs(state[2]),
            "theta × z": state[2][:, :, None] * state[1][:, None, :2],
            "fit": np.logaddexp(0, (1 - 2 * y) * eta).sum(axis=1),
        }

    assert_invariant(draw, step, features)


@pytest.mark.parametrize(
    "options",
    [
        {"sets_scale": True, "power": 0.6},
        pytest.param({"sets_scale": False, "together": True}, marks=IN_CI),
        pytest.param({"sets_scale": False}, marks=pytest.mark.slow),
    ],
    ids=["scale", "together", "apart"],
)
def test_the_proposals_keep_the_posterior(options):
    check(**options)


@pytest.mark.slow
@pytest.mark.ci
def test_proposals_that_forget_the_prior_of_the_coefficients(monkeypatch):
    at = approximation._at
    monkeypatch.setattr(approximation, "_at", lambda *arguments: (at(*arguments)[0], 0.0))
    with pytest.raises(AssertionError, match="standard errors"):
        check(sets_scale=True)


@pytest.mark.slow
def test_proposals_that_forget_their_approximation(monkeypatch):
    monkeypatch.setattr(approximation, "change_of_quadratic", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="standard errors"):
        check(sets_scale=False)


def poisson_model(power=None):
    with handlers.scale(scale=power) if power else nullcontext():
        exposure = numpyro.sample("exposure", dist.Gamma(3.0, 1.0))
    eta = grasp.linear_term("g", np.linspace(-1, 1, 30)[:, None], prior=grasp.Ridge(tau=1.0))
    numpyro.sample("y", dist.Poisson(exposure * jnp.exp(eta)), obs=np.arange(30) // 5)


def test_a_transformed_site_under_a_scale_handler_is_left_to_nuts():
    plans = (make_plan(BoundModel(poisson_model, (power,), {}), None, True) for power in (None, 0.5))
    assert [plan.approximated for plan in plans] == [{"exposure": 1}, None]


@pytest.mark.slow
@pytest.mark.ci
def test_nuts_rests_in_most_sweeps_but_not_in_all_that_thinning_keeps():
    kernel = grasp.ShrinkageGibbs(poisson_model)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=640, thinning=2, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=("hmc_state.num_steps", "hmc_state.adapt_state.step_size"))
    steps, sizes = (
        mcmc.get_extra_fields()[f"hmc_state.{name}"] for name in ("num_steps", "adapt_state.step_size")
    )
    assert 1 / 16 <= np.mean(steps > 0) <= 1 / 4
    assert np.ptp(sizes) == 0 and "normal approximation" in kernel.algorithm["moves"]
