"""Each update of the paper's sweep leaves the posterior unchanged, and each tempting mistake does not."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from agreement import float64, small_data  # noqa: F401
from invariance import Joint, assert_invariant, scale_features
from oracle import HALF_CAUCHY, Hierarchy, Level
from scipy import stats

import grasp_numpyro as grasp
from grasp_numpyro._base import random
from grasp_numpyro._model.laws import BetaPrimeLaw
from grasp_numpyro._sampler.paper import sweep, update_scales
from grasp_numpyro._sampler.shapes import GammaProposal, update_shapes
from grasp_numpyro._sampler.solvers import GaussianLikelihood, Tall, Wide
from grasp_numpyro._sampler.stack import Member, Stack
from grasp_numpyro._sampler.state import group_effect, member_shapes

GRASP = Joint(grasp.GRASP(), Hierarchy())
CHAINED = Joint(grasp.GRASP(), Hierarchy(members=((0, 1), (1, 2), (2, 3)), partition=0))
CROSSED = Joint(grasp.GRASP(), Hierarchy(members=((0, 1), (2, 3), (0, 2)), partition=2))
GIGG = Joint(
    grasp.GIGG(a=grasp.HalfCauchy(), tau=dist.Uniform(0.1, 2.0)),
    Hierarchy(Level(None, HALF_CAUCHY, True), Level(HALF_CAUCHY, None, True), stats.uniform(0.1, 1.9)),
)
# Simulated data need tails that keep the signal within float64.
LIGHT = Joint(grasp.GRASP(0.3, 1.5, 0.5, 1.5), Hierarchy(Level(0.3, 1.5, True), Level(0.5, 1.5)))
HYPERPRIORS = Joint(
    grasp.GRASP(dist.Gamma(2.0, 3.0), grasp.HalfCauchy(0.4)),
    Hierarchy(Level(stats.gamma(2, scale=1 / 3), stats.halfcauchy(scale=0.4), per_group=True)),
)
JOINTS = {
    "hyperpriors": HYPERPRIORS,
    "grasp": GRASP,
    "chained": CHAINED,
    "crossed": CROSSED,
    "gigg": GIGG,
}

SIGMA = 0.7
X = small_data(6)[0] + np.linspace(-2, 2, 6)[:, None]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def fails():
    return pytest.raises(AssertionError, match="standard errors")


def check_given_coefficients(joint, step):
    """`step(key, spec, layout, scales, z)` gives new scales and z."""
    spec, layout = joint.structure

    def draw(rng, count):
        return (joint.draw(rng, count)[0], rng.normal(size=(count, layout.parts))), None

    def features(state, _):
        return scale_features(state[0]) | {"|z|": abs(state[1])}

    assert_invariant(draw, lambda key, state, _: step(key, spec, layout, *state), features)


def shape_step(key, spec, layout, scales, z):
    return update_shapes(key, spec, layout, scales)[0], z


@pytest.mark.parametrize("name", ["grasp", "gigg", slow("hyperpriors")])
def test_shape_step(name):
    check_given_coefficients(JOINTS[name], shape_step)


@pytest.mark.parametrize("name", ["chained", "gigg", slow("grasp"), slow("crossed")])
def test_scale_updates(name):
    check_given_coefficients(JOINTS[name], update_scales)


@pytest.mark.parametrize(("solver", "rows"), [(Tall, 6), slow(Wide, 3)])
def test_whole_sweep(solver, rows):
    (spec, layout), design = LIGHT.structure, X[:rows]
    stack, system = (
        Stack((Member(spec, layout, ()),), jnp.zeros(layout.parts)),
        solver.of(jnp.asarray(design)),
    )

    def draw(rng, count):
        scales, log_variance = LIGHT.draw(rng, count)
        z = rng.normal(size=log_variance.shape)
        return (scales, z), rng.normal((np.exp(log_variance / 2) * z) @ design.T, SIGMA)

    def move(key, state, y):
        (scales,), drawn, _ = sweep(
            key, stack, [state[0]], state[1], GaussianLikelihood(system.given(y), SIGMA, None)
        )
        return scales, drawn.z

    def features(state, y):
        scales, z = state
        total = scales.tau + scales.group[:, layout.layers[0]] + scales.local
        fit = np.sum((y - (np.exp(total / 2) * z) @ design.T) ** 2, axis=1)
        return scale_features(scales) | {"variance": total, "|z|": abs(z), "fit": fit}

    assert_invariant(draw, move, features)


@pytest.mark.parametrize("role", ["log_lambda", "tau"])
def test_mutant_without_delta_as_the_paper_prints_it(role):
    def printed(key, spec, layout, scales, z):
        delta = jnp.exp(group_effect(scales.group, layout) / 2)
        scales, z = update_scales(key, replace(spec, free=frozenset({role})), layout, scales, z * delta)
        return scales, z / delta

    with fails():
        check_given_coefficients(LIGHT, printed)


def test_mutant_without_the_hastings_term(monkeypatch):
    monkeypatch.setattr(GammaProposal, "log_prob", lambda self, t: jnp.zeros_like(t))
    with fails():
        check_given_coefficients(GRASP, shape_step)


def shapes_then_lambda(stale):
    def step(key, spec, layout, scales, z):
        shape_key, gamma_key = random.split(key)
        new = update_shapes(shape_key, spec, layout, scales)[0]
        a, b = member_shapes(new, layout, "local")
        for_nu = sum(member_shapes(scales, layout, "local")) if stale else a + b
        gammas = list(random.log_gammas(gamma_key, jnp.stack([for_nu, b + 0.5])))
        local = BetaPrimeLaw().conditional(new.local, jnp.log(z * z / 2) + new.local, gammas)
        return new._replace(local=local), z * jnp.exp((new.local - local) / 2)

    return step


@pytest.mark.slow
@pytest.mark.ci
def test_mutant_with_a_stale_nu():
    with fails():
        check_given_coefficients(GRASP, shapes_then_lambda(stale=True))


@pytest.mark.slow
def test_the_same_step_passes_with_a_fresh_nu():
    check_given_coefficients(GRASP, shapes_then_lambda(stale=False))
