"""Proposals from the normal approximation leave the posterior unchanged, however poor the approximation."""

from contextlib import nullcontext
from functools import partial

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
from scipy.sparse import csr_array
from scipy.special import expit, softmax

import grasp_numpyro as grasp
from grasp_numpyro._base import random
from grasp_numpyro._kernel.plan import make_plan
from grasp_numpyro._kernel.tracing import BoundModel
from grasp_numpyro._sampler import approximation
from grasp_numpyro._sampler.approximation import Approximation, Target
from grasp_numpyro._sampler.stack import Stack

IN_CI = [pytest.mark.slow, pytest.mark.ci]
SPREAD = np.array([1.0, 0.5])


def check(sets_scale, together=False, power=1.0, boost=2.0, joint_share=0.0):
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
            key, AS_PROPOSAL, target, q, position, regression.relevance, 1, together, joint_share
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
        pytest.param({"sets_scale": True, "joint_share": 0.8}, marks=IN_CI),
    ],
    ids=["scale", "together", "apart", "joint draw"],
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


def test_the_joint_draw_has_its_normal_law_or_is_not_made():
    rng, count = np.random.default_rng(0), 20_000
    rows, cross, sd = rng.normal(size=(9, 4)) + rng.normal(size=(9, 1)), rng.normal(size=4), rng.random(4)
    gram, keys = rows.T @ rows, random.split(jax.random.key(0), count)
    draw = jax.jit(jax.vmap(approximation.joint_draw, (0, None, None, None, None)))
    precision = np.eye(4) + gram * np.outer(sd, sd)
    noise = draw(keys, gram, cross, sd, np.ones(4)) - np.linalg.solve(precision, sd * cross)
    white = np.asarray(noise) @ np.linalg.cholesky(precision)
    assert abs(white.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert abs(white.T @ white / count - np.eye(4)).max() < 4.5 * np.sqrt(2 / count)
    assert np.all(draw(keys, np.ones((4, 4)), cross, 1e6 * sd, np.ones(4)) == 1)


@pytest.mark.slow
def test_a_joint_draw_from_the_prior(monkeypatch):
    monkeypatch.setattr(approximation, "joint_draw", lambda key, *rest: random.normals(key, rest[-1].shape))
    with pytest.raises(AssertionError, match="standard errors"):
        check(sets_scale=False, joint_share=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_many_columns_against_importance_sampling(family):
    """Under a ridge prior with many rows, Laplace's approximation is a good enough importance density."""
    rng, rows, columns, sd = np.random.default_rng(0), 4000, 300, 0.03
    X = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    whole, precision = np.column_stack([X, np.ones(rows)]), np.r_[np.full(columns, sd**-2), 0]
    mean, cumulant = (np.exp, np.exp) if family == "poisson" else (expit, partial(np.logaddexp, 0))
    expected = mean(X @ rng.normal(0, sd, columns) - 0.5)
    y = 1.0 * (rng.poisson(expected) if family == "poisson" else rng.binomial(1, expected))
    mode = np.zeros(columns + 1)
    for _ in range(12):
        fitted = mean(whole @ mode)
        second = fitted if family == "poisson" else fitted * (1 - fitted)
        curvature = whole.T * second @ whole + np.diag(precision)
        mode += np.linalg.solve(curvature, (y - fitted) @ whole - precision * mode)
    # The third derivatives move the mean away from the mode.
    third, spread = second * (1 if family == "poisson" else 1 - 2 * fitted), np.linalg.inv(curvature)
    centre = mode - spread @ (third * (whole @ spread * whole).sum(axis=1) @ whole) / 2
    noise = rng.normal(size=(20_000, columns + 1))
    proposed = centre + noise @ np.linalg.inv(np.linalg.cholesky(curvature))
    log_weights = (noise**2).sum(axis=1) / 2 - proposed**2 @ precision / 2 + proposed @ (y @ whole)
    log_weights -= np.concatenate([cumulant(part @ whole.T).sum(axis=1) for part in np.split(proposed, 20)])
    weights = softmax(log_weights)

    options = {"prior": grasp.Ridge(tau=sd), "standardize": False, "num_chains": 1, "progress_bar": False}
    posterior = grasp.fit(X, y, family=family, num_warmup=200, num_samples=4000, **options).posterior
    assert "normal approximation" in posterior.attrs["moves"]
    draws = np.column_stack([posterior["beta"][0], posterior["intercept"][0]])

    def features(values):
        return np.column_stack([values, (((values - mode) @ curvature) * (values - mode)).sum(axis=1)])

    exact, batches = weights @ features(proposed), features(draws).reshape(100, -1, columns + 2).mean(axis=1)
    error = np.sqrt(weights**2 @ (features(proposed) - exact) ** 2 + batches.var(axis=0, ddof=1) / 100)
    assert np.all(error < 0.06 * features(draws).std(axis=0))
    assert np.abs((batches.mean(axis=0) - exact) / error).max() < 4.5


@pytest.mark.parametrize(
    ("rows", "form", "applies"), [(1499, np.array, False), (1500, np.array, True), (1500, csr_array, False)]
)
def test_many_columns_are_approximated_only_if_dense_with_several_rows_for_each(rows, form, applies):
    def model():
        eta = grasp.linear_term("g", form(np.ones((rows, 300))), prior=grasp.Ridge(tau=1.0))
        numpyro.sample("y", dist.BernoulliLogits(eta), obs=np.arange(rows) % 2)

    assert (make_plan(BoundModel(model, (), {}), None, True).approximated is not None) == applies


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
