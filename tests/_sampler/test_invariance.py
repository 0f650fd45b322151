"""Each update and move leaves the posterior unchanged, and each of the mistakes that tempt does not."""

import inspect
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from agreement import float64, small_data  # noqa: F401
from grasp_numpyro._sampler.collapsed import sweep_columns
from grasp_numpyro._sampler.evidence import Evidence
from grasp_numpyro._sampler.judges import DensityJudge, GaussianJudge
from grasp_numpyro._sampler.scales import update_scales
from invariance import Joint, assert_invariant, scale_features
from oracle import HALF_CAUCHY, Hierarchy, Level
from scipy import stats
from scipy.special import expit, log_expit

import grasp_numpyro as grasp
from grasp_numpyro._base import random
from grasp_numpyro._model.laws import BetaPrimeLaw
from grasp_numpyro._sampler import collapsed, judges, moves, transport
from grasp_numpyro._sampler.shapes import GammaProposal, update_shapes
from grasp_numpyro._sampler.solvers import Tall, Wide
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
LEARNED = Joint(grasp.GRASP(b_local=1.5, b_group=1.5), Hierarchy(Level(b=1.5, per_group=True), Level(b=1.5)))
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
    "light": LIGHT,
    "learned": LEARNED,
}

OFFSET, SIGMA = np.array([2.0, 0.0, 4.0, 1.0]), 0.7
# Far too small for these likelihoods, so that the judges have work to do.
ROUGH_PRECISION = np.full(4, 2.0)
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


def check_given_evidence(joint, move):
    spec, layout = joint.structure

    def draw(rng, count):
        scales, log_variance = joint.draw(rng, count)
        # Moves stay out of the region above the ceiling, so the size of w there does not matter.
        spread = np.sqrt(1 + np.exp(np.minimum(log_variance + OFFSET, 200)))
        return scales, spread * rng.normal(size=spread.shape)

    def features(scales, w):
        total = log_variances(scales, layout)
        fit = np.log(w**2) - np.logaddexp(0, total + OFFSET)
        return scale_features(scales) | {"variance": total, "fit": fit}

    assert_invariant(
        draw, lambda key, scales, w: move(key, spec, layout, Evidence(OFFSET, w), scales), features
    )


@pytest.mark.parametrize(
    ("move", "name"),
    [
        ("resample_local", "grasp"),
        ("transport_local", "grasp"),
        ("transport_group", "chained"),
        ("shift_groups", "chained"),
        ("shift_tau", "gigg"),
        ("refresh_groups", "grasp"),
        slow("refresh_groups", "gigg"),
        slow("refresh_groups", "hyperpriors"),
        slow("resample_local", "gigg"),
        slow("transport_local", "chained"),
        slow("transport_local", "crossed"),
        slow("transport_local", "gigg"),
        slow("transport_group", "grasp"),
        slow("shift_groups", "gigg"),
        slow("shift_tau", "chained"),
    ],
)
def test_proposing_move(move, name):
    options = {"layer": JOINTS[name].structure[1].layers[-1]} if move == "shift_groups" else {}
    check_given_evidence(JOINTS[name], partial(getattr(moves, move), **options))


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


def check_gaussian(joint, design, step):
    """`step(key, stack, scales, z, system)` gives new scales and z."""
    system = (Tall if len(design) > 4 else Wide).of(jnp.asarray(design))
    check_given_rows(
        joint,
        design,
        lambda rng, mean: rng.normal(mean, SIGMA),
        lambda y, mean: np.sum((y - mean) ** 2, axis=1),
        lambda key, stack, scales, z, y: step(key, stack, scales, z, system.given(y)),
    )


def judged(key, stack, scales, z, system):
    return stack.corrected_moves(key, scales, z, ROUGH_PRECISION, GaussianJudge(system, SIGMA), True)[:2]


@pytest.mark.parametrize(("name", "rows"), [("light", 3), slow("learned", 6)])
def test_moves_judged_by_a_gaussian_likelihood(name, rows):
    check_gaussian(JOINTS[name], X[:rows], judged)


@pytest.mark.slow
def test_moves_judged_by_any_likelihood():
    def step(key, stack, scales, z, y):
        judge = DensityJudge(lambda beta: -jnp.sum(jnp.logaddexp(0, (1 - 2 * y) * (X @ beta))))
        return stack.corrected_moves(key, scales, z, ROUGH_PRECISION, judge, True)[:2]

    def simulate(rng, eta):
        return rng.binomial(1, expit(eta)).astype(float)

    check_given_rows(LEARNED, X, simulate, lambda y, eta: log_expit((2 * y - 1) * eta).sum(1), step)


@pytest.mark.parametrize(
    ("design", "block"),
    [(X, 4), (X, 3), slow(X[:3] * [1, 30, 300, 1], 4)],
    ids=["all_columns", "some_columns", "wide_and_beyond_its_limits"],
)
def test_column_sweep_and_the_draw_that_follows_it(design, block, monkeypatch):
    monkeypatch.setattr(collapsed, "BLOCK", block)

    def step(key, stack, scales, z, system):
        sweep_key, solve_key = random.split(key)
        scales = sweep_columns(sweep_key, stack, scales, z, system, SIGMA, system.norms**2, jnp.ones(4))
        solution = system.solve(solve_key, stack.sd(scales) / SIGMA, SIGMA)
        return scales, solution.mean / SIGMA + solution.noise

    check_gaussian(LIGHT, design, step)


@pytest.mark.parametrize(("solver", "rows", "sets"), [(Tall, 50, 5), (Tall, 50, 30), (Wide, 20, 30)])
def test_the_gaussian_judge_decides_as_the_likelihood_itself_would(solver, rows, sets, monkeypatch):
    monkeypatch.setattr(judges, "_BATCHES", sets)
    rng = np.random.default_rng(0)
    design, beta = rng.normal(size=(rows, 40)) + rng.normal(size=(rows, 1)), rng.normal(size=40)
    y, label = rng.normal(design @ beta, SIGMA), rng.integers(sets + 1, size=40, dtype=np.int32)
    proposals = beta + 0.05 * rng.normal(size=(50, 40)) * (label < sets)

    def verdicts(judge):
        def decide(key, proposed):
            return judge.decide(key, judge.start(jnp.asarray(beta)), beta, proposed, label, sets)[0]

        return jax.jit(jax.vmap(decide))(random.split(jax.random.key(0), 50), proposals)

    expected = verdicts(DensityJudge(lambda beta: -jnp.sum((y - design @ beta) ** 2) / (2 * SIGMA**2)))
    assert 0.1 < expected.mean() < 0.9
    np.testing.assert_array_equal(
        verdicts(GaussianJudge(solver.of(jnp.asarray(design)).given(y), SIGMA)), expected
    )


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
        check_given_evidence(GRASP, moves.transport_local)


@pytest.mark.slow
def test_mutant_that_takes_the_proposals_unjudged(monkeypatch):
    monkeypatch.setattr(
        GaussianJudge, "decide", lambda self, key, memory, *rest: (jnp.ones(rest[-1], bool), memory)
    )
    with fails():
        check_gaussian(LIGHT, X, judged)


@pytest.mark.slow
def test_mutant_that_judges_the_sets_as_if_they_were_uncorrelated(monkeypatch):
    effects = Tall.effects

    def each_alone(self, change, label, sets):
        left, right = effects(self, change, label, sets)
        return left, right * (label == jnp.arange(sets)[:, None])

    monkeypatch.setattr(Tall, "effects", each_alone)
    with fails():
        check_gaussian(LIGHT, X, judged)
