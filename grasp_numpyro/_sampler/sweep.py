"""One sweep of a stack of hierarchies, under either sampler and any likelihood."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base import random
from . import engine, metropolis, paper, schedule
from .iterative import Iterative
from .metropolis import Current, LogLikelihood
from .solvers import Draw, GaussianLikelihood
from .stack import Stack
from .state import Scales

_TARGET_ACCEPTANCE = 0.4
# What proposals assume of a coefficient that the likelihood ignores. Any positive value is valid.
_LEAST_PRECISION = 1e-120
# The engine's added moves stop at a log signal-to-noise ratio of 55, and a sweep this near it is reported.
_SATURATED_LOG_SNR = 50.0
# An expansion of the likelihood, and a NUTS trajectory, each cost more than a proposal.
_BLOCK_PROPOSALS = 4
_PROBED_SHARE = 1 / 8


class Tuning(NamedTuple):
    """What warm-up learns. It steers proposals only, and is frozen afterwards.

    Attributes:
        relevance: How often each coefficient's prior variance is large enough for the data to matter,
            or on a wide design would be if it were offered.
        curvature: The log likelihood's curvature in each coefficient, where no matrix gives it.
        log_damping: The log of the centring precision over the curvature.
        reference: The coefficients' mean, about which a likelihood without a matrix is expanded. It is
            NaN until a sweep has set it, and None where it is not needed.
    """

    relevance: Array
    curvature: Array
    log_damping: Array
    reference: Array | None = None

    @classmethod
    def start(cls, size: int, *, expands: bool = False) -> "Tuning":
        return cls(
            jnp.ones(size), jnp.ones(size), jnp.array(2.0), jnp.full(size, jnp.nan) if expands else None
        )


class Point(NamedTuple):
    """What a sweep changes. z is β over its prior standard deviation."""

    scales: list[Scales]
    z: Array
    tuning: Tuning


class Outcome(NamedTuple):
    """A sweep's result, with an acceptance probability for each of its shape steps."""

    point: Point
    shape_chances: Array
    saturated: Array
    sigma: Any = None


def gaussian_sweep(
    key: Array, stack: Stack, point: Point, rate: Array, likelihood: GaussianLikelihood, use_engine: bool
) -> Outcome:
    """A sweep that, on all but the largest wide designs, ends with a joint draw of the coefficients.

    Args:
        rate: The weight of this sweep in the tuning, 0 after warm-up.
        use_engine: Whether the engine runs, with its added moves, in place of the paper's sweep.
    """
    sweep_key, draw_key, probe_key = random.split(key, 3)
    system: Any
    (scales, z, tuning), (system, sigma, dof) = point, likelihood
    if isinstance(system, Iterative):
        squares = system.probe_squares(probe_key, rate)
        tuning = tuning._replace(curvature=_average(tuning.curvature, squares, rate))
        system = replace(system, norms=jnp.sqrt(tuning.curvature), draws_sigma=dof is not None)
        likelihood = GaussianLikelihood(system, sigma, dof)
    precision = (system.norms / sigma) ** 2 + (0 if stack.slab is None else stack.slab.weight**2)
    precision = jnp.maximum(precision, _LEAST_PRECISION)

    promise: Any = 0.0

    def joint_draw(scales: list[Scales]) -> Draw:
        return likelihood.draw(draw_key, stack.sd(scales), stack.slab)

    if not use_engine:
        scales, draw, chances = paper.sweep(sweep_key, stack, scales, z, likelihood)
    elif isinstance(system, Iterative):
        keys, at = (sweep_key, random.fold_in(key, 3)), Point(scales, z, tuning)
        scales, tuning, chances = _iterative_proposals(keys, stack, at, rate, likelihood, precision)
        draw = joint_draw(scales)
        tuning = _with_reference(tuning, stack.sd(scales) * draw.z * draw.sigma / sigma, rate)
    else:
        steps = schedule.direct_sweep(len(z), stack.most_groups, stack.has_overlap, rows=len(system.target))
        swept, chances = _engine_sweep(
            sweep_key, steps, stack, point, engine.with_slab(system.arrays(sigma), stack.slab), dof
        )
        scales, drawn = swept.scales, Draw(swept.z, sigma * swept.sigma_growth, jnp.array(True))
        draw = lax.cond(jnp.isnan(swept.sigma_growth), lambda: joint_draw(scales), lambda: drawn)
        if steps.birth_death:
            sd = stack.sd(scales)
            scale = sd / sigma * (1 if stack.slab is None else stack.slab.shrinkage(sd))
            promise = _chance_of_birth(probe_key, system, scale, draw.sigma, tuning.relevance, rate)
    point, saturated = _measured(stack, Point(scales, draw.z, tuning), rate, precision, promise)
    return Outcome(point, chances, saturated | ~draw.converged, draw.sigma)


def general_sweep(
    key: Array, stack: Stack, point: Point, rate: Array, likelihood: LogLikelihood, use_engine: bool
) -> Outcome:
    """A sweep of hierarchies whose coefficients another kernel moves too.

    The likelihood includes any slab. It makes block proposals if the tuning has a reference.
    """
    scales, z, tuning = point
    beta = stack.sd(scales) * z
    # The mean squared gradient estimates the curvature.
    tuning = tuning._replace(
        curvature=_average(tuning.curvature, jax.grad(likelihood.function)(beta) ** 2, rate)
    )
    precision = jnp.maximum(tuning.curvature, _LEAST_PRECISION)
    if use_engine:
        # A squared gradient far above the others marks a column that is off and should not be.
        odds = jnp.minimum(tuning.relevance + jax.nn.sigmoid(0.8 * precision / precision.mean() - 7), 1)
        rounds = schedule.repeats(len(z), likelihood.rows, beside_nuts=True)
        point, chances = _proposals(
            key, stack, Point(scales, z, tuning), rate, likelihood, precision, tuning.reference, odds, rounds
        )
    else:
        scales, z, chances = paper.update_hierarchies(key, stack, scales, z)
        point = Point(scales, z, tuning)
    point = point._replace(tuning=_with_reference(point.tuning, beta, rate))
    point, saturated = _measured(stack, point, rate, precision)
    return Outcome(point, chances, saturated)


def _iterative_proposals(
    keys: tuple[Array, Array],
    stack: Stack,
    point: Point,
    rate: Array,
    gaussian: GaussianLikelihood,
    precision: Array,
) -> tuple[list[Scales], Tuning, Array]:
    """The scales' updates for a design that the engine cannot multiply by. β is to be drawn afterwards."""
    scales, z, tuning = point
    assert isinstance(gaussian.system, Iterative)
    likelihood = gaussian.system.log_likelihood(gaussian.sigma, stack.slab, len(z))
    odds = metropolis.with_overlooked(tuning.relevance, likelihood, stack.sd(scales) * z, precision, rate > 0)
    point = point._replace(tuning=tuning._replace(relevance=odds))
    # A quadratic is its own expansion about any point.
    (scales, z, tuning), chances = _proposals(
        keys[0], stack, point, rate, likelihood, precision, jnp.zeros_like(z), odds
    )
    if tuning.reference is not None:
        steps = schedule.diagonal_proposal(len(z), stack.most_groups)
        current, reference = Current.at(stack, scales, z, likelihood), jnp.nan_to_num(tuning.reference)
        scales = metropolis.diagonal_proposals(
            keys[1], steps, stack, current, likelihood, precision, reference
        ).scales
    return scales, tuning, chances


def _engine_sweep(
    key: Array, steps: schedule.Schedule, stack: Stack, point: Point, system: Any, dof: Any = None
) -> tuple[engine.Swept, Array]:
    """The engine's sweep, after the paper's updates of any quantity whose hyperprior it cannot evaluate."""
    jax_key, engine_key = random.split(key)
    (scales, z, tuning), chances = point, jnp.zeros(0)
    rest = replace(stack, members=tuple(m._replace(spec=engine.left_to_jax(m.spec)) for m in stack.members))
    if any(member.spec.free for member in rest.members):
        scales, z, chances = paper.update_hierarchies(jax_key, rest, scales, z)
    swept = engine.sweep(engine_key, steps, stack, scales, z, system, tuning.relevance, dof=dof)
    return swept, jnp.append(chances, jnp.full(stack.shape_steps - len(chances), swept.shape_acceptance))


def paper_updates(
    key: Array, stack: Stack, scales: list[Scales], z: Array
) -> tuple[list[Scales], Array, Array]:
    """`paper.update_hierarchies` in the engine. These updates hold β, so they need no likelihood."""
    point, flat = Point(scales, z, Tuning.start(len(z))), engine.partial_system(jnp.ones_like(z))
    swept, chances = _engine_sweep(key, schedule.PAPER, stack, point, flat)
    return swept.scales, swept.z, chances


def _proposals(
    key: Array,
    stack: Stack,
    point: Point,
    rate: Array,
    likelihood: LogLikelihood,
    precision: Array,
    reference: Array | None,
    odds: Array,
    rounds: int = 1,
) -> tuple[Point, Array]:
    """The engine's updates under a likelihood that it does not see. Also gives the shape steps' chances.

    `odds` are the columns' of being in the block. There are no block proposals without a `reference`.
    """
    paper_key, key = random.split(key)
    tuning, sizes = point.tuning, (len(point.z), stack.most_groups)
    scales, z, chances = paper_updates(paper_key, stack, point.scales, point.z)
    damped = precision * jnp.exp(tuning.log_damping)

    def one_round(current: Current, key: Array) -> tuple[Current, Array]:
        centred_key, block_key = random.split(key)
        steps = schedule.centred_proposal(*sizes)
        current, acceptance = metropolis.centred_proposals(
            centred_key, steps, stack, current, likelihood, damped
        )
        if reference is not None:
            steps = schedule.block_proposal(*sizes)
            current = metropolis.block_proposals(
                block_key, steps, stack, current, likelihood, precision, odds, reference, _BLOCK_PROPOSALS
            )
        return current, acceptance

    current, accepted = lax.scan(
        one_round, Current.at(stack, scales, z, likelihood), random.split(key, rounds)
    )
    log_damping = tuning.log_damping + 2 * jnp.sqrt(rate) * (_TARGET_ACCEPTANCE - accepted.mean())
    return Point(
        current.scales, current.z, tuning._replace(log_damping=jnp.clip(log_damping, 0, 30))
    ), chances


def _average(old: Array, new: Array, rate: Array) -> Array:
    return jnp.where((rate > 0) & jnp.isfinite(new), (1 - rate) * old + rate * new, old)


def _with_reference(tuning: Tuning, beta: Array, rate: Array) -> Tuning:
    if (old := tuning.reference) is None:
        return tuning
    return tuning._replace(reference=jnp.where(jnp.isnan(old), beta, _average(old, beta, rate)))


def _chance_of_birth(
    key: Array, system: Any, scale: Array, sigma: Array, relevance: Array, rate: Array
) -> Array:
    """In warm-up, an estimate of each column's chance of being on, given the variances of all.

    It shows the columns of an explanation that the chain has not found (Griffin, Łatuszyński and Steel,
    2021). It is costly, so a random share of the sweeps find it, and count for the rest.
    """
    log_odds = jnp.log(jnp.clip(relevance.mean(), 1 / len(scale), 0.01))
    return lax.cond(
        (rate > 0) & (random.uniforms(key, ()) < _PROBED_SHARE),
        lambda: jax.nn.sigmoid(log_odds + system.log_bayes_factors(scale, sigma)) / _PROBED_SHARE,
        lambda: jnp.zeros_like(scale),
    )


def _measured(
    stack: Stack, point: Point, rate: Array, precision: Array, promise: Any = 0.0
) -> tuple[Point, Array]:
    """The point with its relevance brought up to date, and whether it is at the limit of float64."""
    snr = stack.sd(point.scales) ** 2 * precision
    relevance = _average(point.tuning.relevance, snr / (4 + snr) + promise, rate)
    tuning = point.tuning._replace(relevance=jnp.minimum(relevance, 1))
    return point._replace(tuning=tuning), is_saturated(stack, point.scales, precision)


def is_saturated(stack: Stack, scales: list[Scales], precision: Array) -> Array:
    """Whether some prior variance is too large, against this precision of the data, for float64."""
    snr = stack.sd(scales) ** 2 * precision
    return ~jnp.all((snr < jnp.exp(_SATURATED_LOG_SNR)) | (precision <= _LEAST_PRECISION))
