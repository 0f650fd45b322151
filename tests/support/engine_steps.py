"""The engine's steps one by one, the priors to try them on, and the checks that they must pass."""

from functools import partial
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from agreement import assert_within_limit
from invariance import COUNT, Joint, assert_invariant, scale_features
from new_law import GammaScales
from oracle import HALF_CAUCHY, HalfCauchyRoot, Hierarchy, Level, TruncatedHalfCauchy
from scipy import stats
from scipy.special import expit

import grasp_numpyro as grasp
from grasp_numpyro._model import hyperpriors
from grasp_numpyro._sampler import engine, metropolis
from grasp_numpyro._sampler.metropolis import Current, LogLikelihood
from grasp_numpyro._sampler.schedule import JointMove, JointMoves, Schedule
from grasp_numpyro._sampler.solvers import Tall, Wide
from grasp_numpyro._sampler.stack import Member, Stack

# More groups than lanes, one with more columns than lanes, and none of them in order.
MEMBERS = ((0, 3, 4, 7, 10), (1,), (2, 9), (5, 8, 11), (6,), (12,))
UNGROUPED = (tuple(range(6)),)
CHAINED = ((0, 1, 2), (2, 3, 4), (4, 5), (0, 4, 6))
CROSSED = ((0, 1, 2), (3, 4), (5, 6), (0, 3, 5), (1, 2, 6))
GIGG_LEVELS = Level(None, HALF_CAUCHY, True), Level(HALF_CAUCHY, None, True)
BY_GROUP = [0.2, 1.5, 0.5, 0.1, 3.0, 1.0]
HORSESHOE = Level(0.5, 0.5)
grouped = partial(Hierarchy, members=MEMBERS)
ungrouped = partial(Hierarchy, group=None, members=UNGROUPED)

JOINTS = {
    "grasp": Joint(grasp.GRASP(), grouped()),
    "small": Joint(grasp.GRASP(), Hierarchy(members=((0, 2), (1,)))),
    "light": Joint(grasp.GRASP(0.3, 1.5, 0.5, 1.5), grouped(Level(0.3, 1.5, True), Level(0.5, 1.5))),
    "gigg": Joint(grasp.GIGG(a=0.3), grouped(Level(None, HALF_CAUCHY, True), Level(0.3, None, True))),
    "roots": Joint(
        grasp.GRASP(
            *[grasp.HalfCauchy(0.4)] * 2, *[grasp.HalfCauchy(3.0, 4)] * 2, tau=grasp.HalfCauchy(0.5, 2)
        ),
        grouped(
            Level(*[stats.halfcauchy(scale=0.4)] * 2, per_group=True),
            Level(*[HalfCauchyRoot(3.0, 4)] * 2),
            HalfCauchyRoot(0.5, 2),
        ),
    ),
    "truncated": Joint(
        grasp.GroupHorseshoePlus(tau=hyperpriors.TruncatedHalfCauchy(0.05)),
        grouped(HORSESHOE, HORSESHOE, TruncatedHalfCauchy(0.05)),
    ),
    "group_only": Joint(grasp.GroupOnlyHorseshoe(tau=0.3), grouped(None, HORSESHOE, 0.3)),
    "rasp": Joint(grasp.GRASP(), ungrouped(Level())),
    "nbp_given_groups": Joint(grasp.NBP(), grouped(Level(), None)),
    "lasso": Joint(
        grasp.BayesianLasso(tau=grasp.HalfCauchy(0.2)),
        ungrouped(Level(1.0, None), tau=stats.halfcauchy(scale=0.2)),
    ),
    "student_t": Joint(grasp.StudentT(3.0), ungrouped(Level(None, 1.5, factor=1.5))),
    "chained": Joint(grasp.GRASP(), Hierarchy(members=CHAINED, partition=0)),
    "crossed": Joint(grasp.GRASP(), Hierarchy(members=CROSSED, partition=3)),
    "light_chained": Joint(
        grasp.GRASP(0.3, 1.5, 0.5, 1.5),
        Hierarchy(Level(0.3, 1.5, True), Level(0.5, 1.5), members=CHAINED, partition=0),
    ),
    "gigg_learned": Joint(grasp.GIGG(a=grasp.HalfCauchy()), grouped(*GIGG_LEVELS)),
    "gigg_crossed": Joint(
        grasp.GIGG(a=grasp.HalfCauchy()), Hierarchy(*GIGG_LEVELS, members=CROSSED, partition=3)
    ),
    "gigg_per_group": Joint(
        grasp.GIGG(BY_GROUP, BY_GROUP[::-1]),
        grouped(Level(None, BY_GROUP[::-1], True), Level(BY_GROUP, None, True)),
    ),
    "hyperpriors": Joint(
        grasp.GRASP(
            dist.LogNormal(-1.0), dist.Gamma(2.0, 3.0), dist.Uniform(0.1, 2.0), 1.0, tau=dist.LogNormal()
        ),
        grouped(
            Level(stats.lognorm(1, scale=np.exp(-1)), stats.gamma(2, scale=1 / 3), per_group=True),
            Level(stats.uniform(0.1, 1.9), 1.0),
            stats.lognorm(1),
        ),
    ),
    "bounded": Joint(
        grasp.GRASP(dist.Uniform(0.05, 1.0), dist.Uniform(0.1, 2.0)),
        grouped(Level(stats.uniform(0.05, 0.95), stats.uniform(0.1, 1.9), per_group=True)),
    ),
    "given_delta": Joint(grasp.GRASP(), grouped(), held=("log_delta",)),
    "given_lambda": Joint(grasp.GRASP(), grouped(), held=("log_lambda",)),
    "given_shapes": Joint(grasp.GRASP(), grouped(), held=("a_local", "b_local", "tau")),
    "new_law": Joint(GammaScales(), grouped(Level(b=None, per_group=True, power=2), Level(b=None, power=2))),
    "ridge": Joint(grasp.Ridge(), ungrouped(None)),
}

KINDS = {
    "quantiles": JointMove(a_step=1, b_step=1, keep_quantiles=True, keep_centre=True),
    "largest": JointMove(a_step=1, b_step=1, keep_quantiles=True, keep_largest=True),
    "stretch": JointMove(a_step=0.5, b_step=1, parent_step=1, keep_centre=True, threshold=3),
}
STILL, MIXED = JointMoves(0, (JointMove(),)), JointMoves(6, tuple(KINDS.values()))
NOTHING = Schedule(
    shapes=False,
    scales=False,
    passes=1,
    rounds=1,
    local_candidates=False,
    group_candidates=False,
    shifts=0,
    mirrors=0,
    block_passes=0,
    final_draw=False,
    block_size=64,
    largest_collapsed=8,
    local_level=STILL,
    group_level=STILL,
    collapsed=STILL,
)
only = NOTHING._replace
IN_BLOCK = only(rounds=0, block_passes=2, group_candidates=True, local_candidates=True, collapsed=MIXED)
ADDED = IN_BLOCK._replace(
    passes=2,
    rounds=1,
    prior_proposals=True,
    shifts=1,
    mirrors=1,
    redraws=1,
    local_level=MIXED,
    group_level=MIXED,
)
AS_PROPOSAL = ADDED._replace(passes=1, block_passes=1, reversible=True)
# The fewer the steps, the more their order shows.
SHORT_PROPOSAL = only(
    reversible=True, prior_proposals=True, local_level=MIXED, local_candidates=True, block_size=2
)
STEPS = {
    "shapes": only(passes=0, shapes=True),
    "scales": only(passes=0, scales=True),
    "paper": only(passes=0, shapes=True, scales=True),
    "local": only(local_level=MIXED),
    "group": only(group_level=MIXED),
    "prior_proposals": only(prior_proposals=True),
    "shifts": only(shifts=2),
    "mirrors": only(mirrors=9),
    "group_candidates": only(group_candidates=True),
    # Columns are updated one by one only where they do not all fit in the block.
    "columns": only(local_candidates=True, block_size=2),
    "block_candidates": only(rounds=0, block_passes=1, group_candidates=True),
    "block_moves": only(rounds=0, block_passes=1, collapsed=MIXED),
    "block_columns": only(rounds=0, block_passes=1, local_candidates=True),
    "block_redraws": only(rounds=0, block_passes=1, redraws=3),
    "block": IN_BLOCK,
    # There is room for some of the columns that are on, and a block of one group may be over its size.
    "active_set": IN_BLOCK._replace(
        block_size=3, blocks=3, active_columns=3, quick_blocks=3, quick_columns=1, redraws=1
    ),
    "some_groups": only(local_level=MIXED, local_candidates=True, block_size=2, local_period=2),
    "split_groups": IN_BLOCK._replace(largest_collapsed=2),
    "part": IN_BLOCK._replace(block_size=5, local_candidates=False),
    "part_split_groups": IN_BLOCK._replace(block_size=5, largest_collapsed=2),
    "added": ADDED,
    "added_part": ADDED._replace(block_size=5, largest_collapsed=4),
    "reversible": AS_PROPOSAL,
}
for name, kind in KINDS.items():
    STEPS[f"local_{name}"] = only(local_level=JointMoves(3, (kind,)))
    STEPS[f"group_{name}"] = only(group_level=JointMoves(9, (kind,)))
    STEPS[f"block_{name}"] = only(rounds=0, block_passes=1, collapsed=JointMoves(3, (kind,)))

LIKELIHOODS = {
    "logistic": (
        lambda rng, eta: rng.binomial(1, expit(eta)) * 1.0,
        lambda y, eta: -jnp.logaddexp(0, (1 - 2 * y) * eta),
    ),
    # It has a slope and no curvature.
    "laplace": (lambda rng, eta: rng.laplace(eta), lambda y, eta: -abs(y - eta)),
}
SIGMA, TALL, WIDE = 0.7, 20, 4
# As in cpp/centred.hpp.
LARGEST_LOG_SNR = 55


class Regression:
    """Some priors side by side and then `fixed` coefficients of fixed variance, on correlated columns.

    A name that is paired with a number is in a plate of that size. `boost` scales every third column.
    """

    def __init__(self, *names, rows=TALL, fixed=0, boost=1.0):
        named = [(name, ()) if isinstance(name, str) else (name[0], name[1:]) for name in names]
        self.joints = [JOINTS[name] for name, _ in named]
        members = tuple(Member(*JOINTS[name].structure, batch) for name, batch in named)
        self.size = sum(member.size for member in members) + fixed
        rng = np.random.default_rng(0)
        self.stack = Stack(members, rng.normal(0, 0.5, self.size))
        self.design = (rng.normal(size=(rows, self.size)) + 1.5 * rng.normal(size=(rows, 1))) / np.sqrt(rows)
        self.design[:, ::3] *= boost
        self.system = (Tall if rows >= self.size else Wide).of(self.design)
        self.relevance = rng.uniform(size=self.size)

    def log_snr(self, scales):
        """The log of each column's prior variance over its noise."""
        found = []
        for member, own in zip(self.stack.members, scales, strict=True):
            layers, groups = member.layout.layers, range(member.layout.groups)
            group = own.group @ np.array([(layers == g).any(axis=0) for g in groups]) if groups else 0
            found.append((own.tau + group + own.local).reshape(len(own.tau), -1))
        total = np.pad(np.hstack(found), ((0, 0), (0, self.size - self.stack.shrunk)))
        return total + 2 * (self.stack.log_scale + np.log(self.system.norms / SIGMA))

    def mean(self, scales, z):
        return (np.exp(self.log_snr(scales) / 2) * z) @ (self.design * SIGMA / self.system.norms).T

    def draw_scales(self, rng, count):
        def one(joint, member):
            drawn = joint.draw(rng, count * member.copies)[0]
            return jax.tree.map(lambda x: x.reshape(count, *member.batch, *x.shape[1:]), drawn)

        return list(map(one, self.joints, self.stack.members))

    def draw_with_data(self, rng, count):
        """No added move crosses the largest log SNR, so each must keep the law of the draws below it."""
        batches, found = [], 0
        while found < count:
            scales = self.draw_scales(rng, count // 2)
            kept = self.log_snr(scales).max(axis=1) < LARGEST_LOG_SNR
            batches.append(jax.tree.map(lambda x, kept=kept: x[kept], scales))
            found += kept.sum()
        scales = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)
        z = rng.normal(size=(count, self.size))
        return (scales, z), rng.normal(self.mean(scales, z), SIGMA)

    def draw_without_data(self, rng, count):
        return (self.draw_scales(rng, count), rng.normal(size=(count, self.size))), None

    def features(self, state, y):
        scales, z = state
        found = {"|z|": abs(z), "log_snr": self.log_snr(scales)}
        for number, (member, own) in enumerate(zip(self.stack.members, scales, strict=True)):
            own = jax.tree.map(lambda x: x[:, -1], own) if member.batch else own
            found |= {f"{name} of {number}": x for name, x in scale_features(own).items() if x.size}
        if y is not None:
            found["fit"] = np.sum((y - self.mean(scales, z)) ** 2, axis=1)
        # Sums over the columns show a small bias that they all share.
        squash = np.arcsinh(found["log_snr"])
        return found | {"all z": np.sum(z**2, axis=1), "all": squash.sum(1), "spread": squash.std(1)}

    def sweep(self, schedule, key, scales, z, y, dof=None):
        system = self.system.given(jnp.zeros(len(self.design)) if y is None else y)
        return engine.sweep(
            key, schedule, self.stack, scales, z, system.arrays(SIGMA), self.relevance, dof=dof
        )

    def check(self, step):
        schedule = STEPS[step]
        draw = self.draw_with_data if schedule.passes else self.draw_without_data
        assert_invariant(draw, lambda key, state, y: self.sweep(schedule, key, *state, y)[:2], self.features)

    def check_reversible(self, schedule):
        """Under a reversible move the pair (before, after) has the law of the pair (after, before)."""
        move = jax.jit(jax.vmap(lambda key, state, y: self.sweep(schedule, key, *state, y)[:2]))

        def scores_at(effort):
            state, y = self.draw_with_data(np.random.default_rng(effort), 3 * COUNT * effort)
            moved = jax.tree.map(np.asarray, move(jax.random.split(jax.random.key(effort), len(y)), state, y))

            def numbers(state):
                (scales,), z = state
                # The order of a scan shows in the slopes of the log likelihood.
                slopes = (y - self.mean(*state)) @ self.design[:, :3]
                return np.hstack(
                    [scales.tau, scales.group, scales.local, scales.local_shapes[..., 0], z[:, :3], slopes]
                )

            before, after = numbers(state), numbers(moved)
            cut = np.median(before, axis=0)
            before, after = (before < cut).astype(float), (after < cut).astype(float)
            assert abs(after - before).mean() > 0.02, "The move hardly moves."
            found = {}
            for i, j in combinations(range(len(cut)), 2):
                flow = before[:, i] * after[:, j] - after[:, i] * before[:, j]
                found[f"flow between {i} and {j}"] = flow.sum() / np.sqrt(max(flow @ flow, 1))
            return found

        assert_within_limit(scores_at)

    def check_under(self, family, move):
        """`move(key, current, likelihood)` gives a `Current`, for a likelihood that is not Gaussian."""
        simulate, log_density = LIKELIHOODS[family]

        def draw(rng, count):
            state, _ = self.draw_with_data(rng, count)
            return state, simulate(rng, self.mean(*state))

        def step(key, state, y):
            likelihood = LogLikelihood(lambda beta: log_density(y, self.design @ beta).sum(), len(y))
            return move(key, Current.at(self.stack, *state, likelihood), likelihood)[:2]

        def features(state, y):
            return self.features(state, None) | {"fit": np.sum(log_density(y, self.mean(*state)), axis=1)}

        assert_invariant(draw, step, features)

    def check_centred_proposals(self):
        schedule = AS_PROPOSAL._replace(block_passes=0, batches=2)
        # The same precision as `log_snr` assumes, and far too little for these data to accept everything.
        precision = (self.system.norms / SIGMA) ** 2
        self.check_under(
            "logistic",
            lambda key, *at: metropolis.centred_proposals(key, schedule, self.stack, *at, precision)[0],
        )

    def check_block_proposals(self, block_size, family="logistic"):
        schedule = AS_PROPOSAL._replace(block_size=block_size, rounds=int(block_size >= self.size))
        # Any reference is valid, and a poor one leaves the correction more to do.
        tuning = (self.system.norms / SIGMA) ** 2, self.relevance, jnp.linspace(-1, 1, self.size)
        self.check_under(
            family, lambda key, *at: metropolis.block_proposals(key, schedule, self.stack, *at, *tuning, 2)
        )


class FarApart(Regression):
    """The states whose first group has a very large variance and a small one. Mirror moves stay in them."""

    def draw_with_data(self, rng, count):
        batches, first = [], list(self.joints[0].reference.members[0])
        while sum(len(y) for _, y in batches) < count:
            drawn = super().draw_with_data(rng, count)
            log_snr = self.log_snr(drawn[0][0])[:, first]
            kept = (log_snr.max(axis=1) > 8) & (log_snr.min(axis=1) < 2)
            batches.append(jax.tree.map(lambda x, kept=kept: x[kept], drawn))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)


def check_final_draw(rows, dof):
    """Given the scales, misfit/σ² is χ², and z is normal about its mean with precision A = I + Z'Z."""
    regression, rng = Regression("light", rows=rows, fixed=2), np.random.default_rng(1)
    (scales, z), y = regression.draw_with_data(rng, 2)
    scaled = regression.design * np.exp(regression.log_snr(scales)[0] / 2) / regression.system.norms
    scales, z, y = jax.tree.map(lambda x: x[0], (scales, z, 3 * y))
    precision = np.eye(len(z)) + scaled.T @ scaled
    mean = np.linalg.solve(precision, y @ scaled)
    misfit = y @ y - y @ scaled @ mean
    schedule = only(passes=0, final_draw=True)
    draw = jax.jit(jax.vmap(lambda key: regression.sweep(schedule, key, scales, z, y, dof)[1:3]))

    def scores_at(effort):
        drawn, growth = map(np.asarray, draw(jax.random.split(jax.random.key(effort), COUNT * effort)))
        sigma = SIGMA * growth
        white = (drawn - mean / sigma[:, None]) @ np.linalg.cholesky(precision)
        places = {f"z[{j}]": stats.norm.cdf(column) for j, column in enumerate(white.T)}
        places["sum"] = stats.norm.cdf(white.sum(axis=1) / np.sqrt(len(z)))
        places["length"] = stats.chi2.cdf(np.sum(white**2, axis=1), len(z))
        if dof is None:
            np.testing.assert_array_equal(growth, 1)
        else:
            places["sigma"] = stats.chi2.cdf(misfit / sigma**2, dof)
        return {
            f"{name} below {level}": (np.mean(place < level) - level)
            * np.sqrt(len(place) / (level - level**2))
            for name, place in places.items()
            for level in (0.05, 0.5, 0.9)
        }

    assert_within_limit(scores_at)


def check_move_of_sigma():
    """With z held, t = SIGMA/σ has the density t^(dof − 1) exp(−|t·y − mean|² / 2 SIGMA²)."""
    regression, dof = Regression("light", rows=WIDE), float(WIDE)
    state, y = regression.draw_with_data(np.random.default_rng(1), 2)
    state, y, mean = jax.tree.map(lambda x: x[0], (state, y, regression.mean(*state)))
    grid = np.linspace(1e-4, 12, 200_000)
    mass = np.cumsum(grid ** (dof - 1) * stats.norm.pdf(grid[:, None] * y, mean, SIGMA).prod(axis=1))
    schedule = only(rounds=0, block_size=2, draw_period=4)

    def move(key, t, _):
        growth = regression.sweep(schedule, key, *state, t * y, dof).sigma_growth
        return jnp.where(jnp.isnan(growth), t, t / growth)

    def draw(rng, count):
        return np.interp(rng.uniform(size=count), mass / mass[-1], grid), None

    assert_invariant(draw, move, lambda t, _: {"t": t})
    stayed = jax.vmap(lambda key: move(key, 1.0, None) == 1)(jax.random.split(jax.random.key(0), COUNT))
    assert abs(stayed.mean() - 1 / 4) < 0.02
