"""Each update and move leaves the posterior unchanged, and each of the mistakes that tempt does not."""

import inspect
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from agreement import float64, small_data  # noqa: F401
from invariance import Joint, assert_invariant, scale_features
from oracle import HALF_CAUCHY, Hierarchy, Level
from scipy import stats
from scipy.special import expit, log_expit

import grasp_numpyro as grasp
from grasp_numpyro import _random as random
from grasp_numpyro._laws import BetaPrimeLaw
from grasp_numpyro._updates import moves, surrogate, transport
from grasp_numpyro._updates.coefficients import Tall, Wide
from grasp_numpyro._updates.evidence import Evidence
from grasp_numpyro._updates.scales import update_scales
from grasp_numpyro._updates.shapes import GammaProposal, update_shapes
from grasp_numpyro._updates.stack import Member, Stack
from grasp_numpyro._updates.state import group_effect, member_shapes
from grasp_numpyro._updates.surrogate import surrogate_moves
from grasp_numpyro._updates.sweep import Tuning, gaussian_sweep

GRASP = Joint(grasp.GRASP(), Hierarchy())
CHAINED = Joint(grasp.GRASP(), Hierarchy(members=((0, 1), (1, 2), (2, 3)), partition=0))
CROSSED = Joint(grasp.GRASP(), Hierarchy(members=((0, 1), (2, 3), (0, 2)), partition=2))
GIGG = Joint(
    grasp.GIGG(a=grasp.HalfCauchy(), tau=dist.Uniform(0.1, 2.0)),
    Hierarchy(Level(None, HALF_CAUCHY, True), Level(HALF_CAUCHY, None, True), stats.uniform(0.1, 1.9)),
)
# Simulated data need tails that keep the signal within float64.
LIGHT = Joint(grasp.GRASP(0.3, 1.5, 0.5, 1.5), Hierarchy(Level(0.3, 1.5, True), Level(0.5, 1.5)))
LEARNED = Joint(grasp.GRASP(b_local=1.5, b_group=1.5), Hierarchy(Level(b=1.5, per_group=True), Level(b=1.5)))
JOINTS = {"grasp": GRASP, "chained": CHAINED, "crossed": CROSSED, "gigg": GIGG, "light": LIGHT}

OFFSET = np.array([2.0, 0.0, 4.0, 1.0])
X = small_data(6)[0] + np.linspace(-2, 2, 6)[:, None]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def fails():
    return pytest.raises(AssertionError, match="standard errors")


def mutate(monkeypatch, function, old, new):
    """Change a piece of a function's source for the length of a test."""
    source, scope = inspect.getsource(function), dict(function.__globals__)
    assert source.count(old) == 1, f"{function.__name__} has changed: say where this mistake would be now."
    exec(source.replace(old, new), scope)
    monkeypatch.setattr(function, "__code__", scope[function.__name__].__code__)


def log_variances(scales, layout):
    holds = np.array([(layout.layers == group).any(axis=0) for group in range(layout.groups)])
    return scales.tau + scales.group @ holds + scales.local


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


@pytest.mark.parametrize("name", ["grasp", "gigg"])
def test_shape_step(name):
    check_given_coefficients(JOINTS[name], shape_step)


@pytest.mark.parametrize("name", ["chained", "gigg", slow("grasp")])
def test_scale_updates(name):
    check_given_coefficients(JOINTS[name], update_scales)


def check_collapsed(joint, move):
    spec, layout = joint.structure

    def draw(rng, count):
        scales, log_variance = joint.draw(rng, count)
        # Moves stay out of the region above the ceiling, so the size of a score there does not matter.
        spread = np.sqrt(1 + np.exp(np.minimum(log_variance + OFFSET, 200)))
        return scales, spread * rng.normal(size=spread.shape)

    def features(scales, score):
        total = log_variances(scales, layout)
        fit = np.log(score**2) - np.logaddexp(0, total + OFFSET)
        return scale_features(scales) | {"variance": total, "fit": fit}

    assert_invariant(
        draw, lambda key, scales, score: move(key, spec, layout, Evidence(OFFSET, score), scales), features
    )


@pytest.mark.parametrize(
    ("move", "name"),
    [
        ("resample_local", "grasp"),
        ("transport_local", "grasp"),
        ("transport_group", "chained"),
        ("shift_groups", "chained"),
        ("shift_tau", "gigg"),
        slow("resample_local", "gigg"),
        slow("transport_local", "chained"),
        slow("transport_local", "crossed"),
        slow("transport_local", "gigg"),
        slow("transport_group", "grasp"),
        slow("shift_groups", "gigg"),
        slow("shift_tau", "chained"),
    ],
)
def test_collapsed_move(move, name):
    check_collapsed(JOINTS[name], getattr(moves, move))


def check_given_rows(joint, design, simulate, log_likelihood, step, **options):
    """`step(key, stack, scales, z, y)` gives new scales and z."""
    spec, layout = joint.structure
    stack = Stack((Member(spec, layout, ()),), jnp.zeros(layout.parts))

    def draw(rng, count):
        scales, log_variance = joint.draw(rng, count)
        z = rng.normal(size=log_variance.shape)
        return (scales, z), simulate(rng, (np.exp(log_variance / 2) * z) @ design.T)

    def move(key, state, y):
        (scales,), z = step(key, stack, [state[0]], state[1], y)
        return scales, z

    def features(state, y):
        total, z = log_variances(state[0], layout), state[1]
        fit = log_likelihood(y, (np.exp(total / 2) * z) @ design.T)
        return scale_features(state[0]) | {"variance": total, "|z|": abs(z), "fit": fit}

    assert_invariant(draw, move, features, **options)


def check_gaussian_sweep(joint, design, system):
    sigma = jnp.array(0.7)

    def step(key, stack, scales, z, y):
        outcome = gaussian_sweep(
            key, stack, scales, z, Tuning.start(4), 0.0, system.given(y), sigma, None, True
        )
        return outcome.scales, outcome.z

    check_given_rows(
        joint,
        design,
        lambda rng, mean: rng.normal(mean, 0.7),
        lambda y, mean: ((y - mean) ** 2).sum(1),
        step,
        count=10_000,
    )


@pytest.mark.parametrize(("solver", "rows"), [slow(Tall, 6), (Wide, 3)])
def test_sweep_with_orthogonal_augmentation_and_columns(solver, rows):
    check_gaussian_sweep(LIGHT, X[:rows], solver.of(X[:rows]))


def check_surrogate(joint):
    """The precision is far too small for this likelihood, so that the correction has work to do."""

    def step(key, stack, scales, z, y):
        def log_likelihood(beta):
            eta = X @ beta
            return jnp.sum(y * eta - jnp.logaddexp(0, eta)), (y - 1 / (1 + jnp.exp(-eta))) @ X

        return surrogate_moves(key, stack, scales, z, jnp.full(4, 2.0), log_likelihood)[:2]

    def simulate(rng, eta):
        return rng.binomial(1, expit(eta)).astype(float)

    check_given_rows(
        joint, X, simulate, lambda y, eta: log_expit((2 * y - 1) * eta).sum(1), step, repeats=2, count=10_000
    )


@pytest.mark.parametrize("joint", [LIGHT, slow(LEARNED)], ids=["fixed_shapes", "learned_shapes"])
def test_surrogate_moves(joint):
    check_surrogate(joint)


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


def test_mutant_with_a_stale_nu():
    with fails():
        check_given_coefficients(GRASP, shapes_then_lambda(stale=True))


@pytest.mark.slow
def test_the_same_step_passes_with_a_fresh_nu():
    check_given_coefficients(GRASP, shapes_then_lambda(stale=False))


@pytest.mark.slow
def test_mutant_without_the_jacobian_of_the_transport(monkeypatch):
    mutate(monkeypatch, transport.transport, "- current + log_jacobian", "- current")
    with fails():
        check_collapsed(GRASP, moves.transport_local)


@pytest.mark.slow
def test_mutant_with_uncorrelated_augmentation_noise():
    system = Tall.of(X)
    with fails():
        check_gaussian_sweep(LIGHT, X, replace(system, root=jnp.diag(jnp.linalg.norm(system.root, axis=1))))


@pytest.mark.slow
def test_mutant_without_the_correction_of_the_surrogate(monkeypatch):
    mutate(
        monkeypatch, surrogate.surrogate_moves, "remainder(*proposed[2:]) - remainder(*current[2:])", "0.0"
    )
    with fails():
        check_surrogate(LIGHT)
