"""Each step of the native sweep leaves the posterior unchanged, and each mistake put into it does not."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_within_limit, float64  # noqa: F401
from grasp_numpyro._sampler.evidence import CEILING
from invariance import COUNT, Joint, assert_invariant, scale_features
from native_builds import mutant
from oracle import HALF_CAUCHY, HalfCauchyRoot, Hierarchy, Level, TruncatedHalfCauchy
from scipy import stats

import grasp_numpyro as grasp
from grasp_numpyro._model import hyperpriors
from grasp_numpyro._sampler import native
from grasp_numpyro._sampler.schedule import Kind, Moves, Schedule
from grasp_numpyro._sampler.solvers import Tall, Wide
from grasp_numpyro._sampler.stack import Member, Stack

# More groups than lanes, one with more columns than lanes, and none of them in order.
MEMBERS = ((0, 3, 4, 7, 10), (1,), (2, 9), (5, 8, 11), (6,), (12,))
UNGROUPED = (tuple(range(6)),)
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
    "ridge": Joint(grasp.Ridge(), ungrouped(None)),
}

KINDS = {
    "carry": Kind(a=1, b=1, carry=True),
    "anchored": Kind(a=1, b=1, anchor=True, carry=True),
    "hold": Kind(a=0.5, b=1, near=1, absorb=True, floor=3),
    "far": Kind(far=1, floor=1),
}
STILL, MIXED = Moves(0, (Kind(),)), Moves(6, tuple(KINDS.values()))
NOTHING = Schedule(
    shapes=False,
    scales=False,
    passes=1,
    rounds=1,
    fresh=False,
    columns=False,
    jumps=False,
    block_passes=0,
    solve=False,
    block=64,
    largest_family=8,
    of_groups=STILL,
    of_top=STILL,
    collapsed=STILL,
)
only = NOTHING._replace
IN_BLOCK = only(block_passes=2, jumps=True, columns=True, collapsed=MIXED)
ADDED = IN_BLOCK._replace(passes=2, fresh=True, of_groups=MIXED, of_top=MIXED)
STEPS = {
    "shapes": only(passes=0, shapes=True),
    "scales": only(passes=0, scales=True),
    "paper": only(passes=0, shapes=True, scales=True),
    "groups": only(of_groups=MIXED),
    "top": only(of_top=MIXED),
    "fresh": only(fresh=True),
    # Columns are updated one by one only where they do not all fit in the block.
    "columns": only(columns=True, block=2),
    "block_jumps": only(block_passes=1, jumps=True),
    "block_moves": only(block_passes=1, collapsed=MIXED),
    "block_columns": only(block_passes=1, columns=True),
    "block": IN_BLOCK,
    "split_families": IN_BLOCK._replace(largest_family=2),
    "focused": IN_BLOCK._replace(block=7, columns=False),
    "focused_split_families": IN_BLOCK._replace(block=5, largest_family=2),
    "added": ADDED,
    "added_focused": ADDED._replace(block=7, largest_family=4),
}
for name, kind in KINDS.items():
    STEPS[f"groups_{name}"] = only(of_groups=Moves(3, (kind,)))
    STEPS[f"top_{name}"] = only(of_top=Moves(9, (kind,)))
    STEPS[f"block_{name}"] = only(block_passes=1, collapsed=Moves(3, (kind,)))

SIGMA, TALL, WIDE = 0.7, 20, 4


@pytest.fixture(autouse=True, scope="module")
def registered():
    assert native.is_available()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


class Regression:
    """Some priors side by side and then `fixed` coefficients of fixed variance, on correlated columns.

    A name that is paired with a number is in a plate of that size. `loud` scales every third column.
    """

    def __init__(self, *names, rows=TALL, fixed=0, loud=1.0):
        named = [(name, ()) if isinstance(name, str) else (name[0], name[1:]) for name in names]
        self.joints = [JOINTS[name] for name, _ in named]
        members = tuple(Member(*JOINTS[name].structure, batch) for name, batch in named)
        self.size = sum(member.size for member in members) + fixed
        rng = np.random.default_rng(0)
        self.stack = Stack(members, rng.normal(0, 0.5, self.size))
        self.design = (rng.normal(size=(rows, self.size)) + 1.5 * rng.normal(size=(rows, 1))) / np.sqrt(rows)
        self.design[:, ::3] *= loud
        self.system = (Tall if rows >= self.size else Wide).of(self.design)
        self.focus = rng.uniform(size=self.size)

    def loudness(self, scales):
        """The log of each column's prior variance over its noise."""
        found = []
        for member, own in zip(self.stack.members, scales, strict=True):
            group = own.group[..., member.layout.layers[0]] if member.layout.groups else 0
            found.append((own.tau + group + own.local).reshape(len(own.tau), -1))
        total = np.pad(np.hstack(found), ((0, 0), (0, self.size - self.stack.shrunk)))
        return total + 2 * (self.stack.log_scale + np.log(self.system.norms / SIGMA))

    def mean(self, scales, z):
        return (np.exp(self.loudness(scales) / 2) * z) @ (self.design * SIGMA / self.system.norms).T

    def draw_scales(self, rng, count):
        def one(joint, member):
            drawn = joint.draw(rng, count * member.copies)[0]
            return jax.tree.map(lambda x: x.reshape(count, *member.batch, *x.shape[1:]), drawn)

        return list(map(one, self.joints, self.stack.members))

    def draw_with_data(self, rng, count):
        """The added moves never cross the ceiling, so they must also keep the law of the draws below it."""
        batches, found = [], 0
        while found < count:
            scales = self.draw_scales(rng, count // 2)
            kept = self.loudness(scales).max(axis=1) < CEILING
            batches.append(jax.tree.map(lambda x, kept=kept: x[kept], scales))
            found += kept.sum()
        scales = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)
        z = rng.normal(size=(count, self.size))
        return (scales, z), rng.normal(self.mean(scales, z), SIGMA)

    def draw_without_data(self, rng, count):
        return (self.draw_scales(rng, count), rng.normal(size=(count, self.size))), None

    def features(self, state, y):
        scales, z = state
        found = {"|z|": abs(z), "loudness": self.loudness(scales)}
        for number, (member, own) in enumerate(zip(self.stack.members, scales, strict=True)):
            own = jax.tree.map(lambda x: x[:, -1], own) if member.batch else own
            found |= {f"{name} of {number}": x for name, x in scale_features(own).items() if x.size}
        if y is not None:
            found["fit"] = np.sum((y - self.mean(scales, z)) ** 2, axis=1)
        # Sums over the columns show a small bias that they all share.
        squash = np.arcsinh(found["loudness"])
        return found | {"all z": np.sum(z**2, axis=1), "all": squash.sum(1), "spread": squash.std(1)}

    def sweep(self, schedule, key, scales, z, y, dof=None):
        system = self.system.given(jnp.zeros(len(self.design)) if y is None else y)
        return native.sweep(key, schedule, self.stack, scales, z, system, SIGMA, dof, self.focus)

    def check(self, step):
        schedule = STEPS[step]
        assert native.serves(self.stack)
        draw = self.draw_with_data if schedule.passes else self.draw_without_data
        assert_invariant(draw, lambda key, state, y: self.sweep(schedule, key, *state, y)[:2], self.features)


@pytest.mark.parametrize("name", ["grasp", "gigg", slow("roots"), slow("rasp"), slow("nbp_given_groups")])
def test_shape_step(name):
    Regression(name).check("shapes")


@pytest.mark.parametrize(
    "name",
    [
        "grasp",
        "gigg",
        "truncated",
        "lasso",
        *map(slow, ["light", "roots", "group_only", "student_t", "ridge"]),
    ],
)
def test_scale_updates(name):
    Regression(name).check("scales")


@pytest.mark.slow
def test_the_shape_step_and_the_scale_updates_in_turn():
    Regression("grasp").check("paper")


@pytest.mark.parametrize(
    "step",
    [
        *(f"{family}_{kind}" for family in ("groups", "top") for kind in ("anchored", "hold")),
        *(slow(f"{family}_{kind}") for family in ("groups", "top") for kind in ("carry", "far")),
        *(slow(f"block_{kind}") for kind in KINDS),
    ],
)
def test_each_kind_of_move(step):
    Regression("grasp").check(step)


@pytest.mark.parametrize(
    ("step", "rows"),
    [
        ("fresh", WIDE),
        ("columns", WIDE),
        ("block_jumps", TALL),
        ("block_moves", WIDE),
        ("block_columns", TALL),
        ("focused", TALL),
        ("focused_split_families", WIDE),
        *(slow(step, TALL) for step in ("fresh", "columns", "block_moves", "split_families", "added")),
        *(slow(step, WIDE) for step in ("groups", "top", "block_jumps", "block_columns", "focused")),
    ],
)
def test_step(step, rows):
    Regression("grasp", rows=rows).check(step)


@pytest.mark.parametrize(
    ("step", "rows"), [("block", TALL), slow("block", WIDE), slow("added_focused", TALL)]
)
def test_columns_loud_enough_to_be_held(step, rows):
    """With these columns the limit of what is integrated out lies in the middle of the prior."""
    Regression("light", rows=rows, loud=3e4).check(step)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in JOINTS if name not in ("grasp", "small", "light")])
@pytest.mark.parametrize("step", ["groups", "block", "added_focused"])
def test_other_priors(name, step):
    Regression(name).check(step)


@pytest.mark.parametrize("step", ["added_focused", slow("added"), slow("paper")])
def test_a_plate_beside_another_hierarchy_and_coefficients_of_fixed_variance(step):
    Regression(("small", 2), "lasso", fixed=2).check(step)


def check_final_draw(rows, dof):
    """Given the scales, misfit/σ² is χ², and z is normal about its mean with precision A = I + Z'Z."""
    regression, rng = Regression("light", rows=rows, fixed=2), np.random.default_rng(1)
    (scales, z), y = regression.draw_with_data(rng, 2)
    scaled = regression.design * np.exp(regression.loudness(scales)[0] / 2) / regression.system.norms
    scales, z, y = jax.tree.map(lambda x: x[0], (scales, z, 3 * y))
    precision = np.eye(len(z)) + scaled.T @ scaled
    mean = np.linalg.solve(precision, y @ scaled)
    misfit = y @ y - y @ scaled @ mean
    schedule = only(passes=0, solve=True)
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


@pytest.mark.parametrize(("rows", "dof"), [(TALL, 19.0), (WIDE, 4.0), slow(TALL, None)])
def test_final_draw_of_sigma_and_the_coefficients(rows, dof):
    check_final_draw(rows, dof)


def test_final_draw_is_left_to_the_caller_where_it_would_lose_its_digits():
    regression = Regression("light", rows=WIDE, loud=1e9)
    (scales, z), y = jax.tree.map(lambda x: x[0], regression.draw_with_data(np.random.default_rng(0), 20))
    swept = jax.jit(partial(regression.sweep, only(passes=0, solve=True)))(jax.random.key(0), scales, z, y)
    assert np.isnan(swept.growth)


@pytest.mark.slow
@pytest.mark.parametrize("step", ["paper", "added"])
def test_groups_without_columns_follow_their_prior(step):
    """The focused sweeps in JAX make such groups."""
    regression = Regression("grasp")
    (member,) = regression.stack.members
    layers = np.where(member.layout.layers == 1, 4, member.layout.layers).astype(np.int32)
    regression.stack = replace(
        regression.stack, members=(member._replace(layout=replace(member.layout, layers=layers)),)
    )
    draw_scales = regression.draw_scales

    def moved_to_its_new_group(rng, count):
        (scales,) = draw_scales(rng, count)
        a, b = np.exp(scales.local_shapes[:, :, 4].T)
        local = np.array(scales.local)
        local[:, 1] = stats.loggamma.rvs(a, random_state=rng) - stats.loggamma.rvs(b, random_state=rng)
        return [scales._replace(local=local)]

    regression.draw_scales = moved_to_its_new_group
    regression.check(step)


def test_a_block_too_small_for_any_group_changes_nothing():
    regression = Regression("rasp")
    state, y = jax.tree.map(lambda x: x[0], regression.draw_with_data(np.random.default_rng(0), 20))
    schedule = IN_BLOCK._replace(block=2, columns=False)
    swept = jax.jit(partial(regression.sweep, schedule))(jax.random.key(0), *state, y)
    jax.tree.map(np.testing.assert_array_equal, swept[:2], state)


def checking(name, step, **options):
    return lambda: Regression(name, **options).check(step)


# For each mistake, the check that must notice it, and then each header with its text before and after.
MUTANTS = {
    "lambda_without_delta": (
        checking("light", "scales"),
        (
            "scales.hpp",
            "log(own * own / 2) + old",
            "log(own * own / 2) + old + gather(first, parts, [&](int k) { return h.group.x[h.owner[k]]; })",
        ),
    ),
    "tau_without_delta": (
        checking("light", "scales"),
        (
            "scales.hpp",
            "*h.tau = draw_tau(",
            "energy = 0;"
            "for (int k = 0; k < parts; ++k) energy += z[k] * z[k] * std::exp(h.group.x[h.owner[k]]) / 2;"
            "*h.tau = draw_tau(",
        ),
    ),
    "no_hastings_term": (checking("grasp", "shapes"), ("shapes.hpp", " - proposal.log_density(t)", "")),
    "stale_nu": (
        checking("grasp", "paper"),
        (
            "hierarchy.hpp",
            "struct Reader {",
            "inline std::vector<double> stale; inline Lanes lag; struct Reader {",
        ),
        (
            "shapes.hpp",
            "int all_groups[]",
            "stale.assign(h.local.log_shapes, h.local.log_shapes + 2 * h.local.sets); int all_groups[]",
        ),
        (
            "scales.hpp",
            "Lanes old = load(h.local.x, first, parts)",
            "lag = gather(first, parts, [&](int k) {"
            "  return std::exp(stale[h.owner[k]]) + std::exp(stale[h.local.sets + h.owner[k]]); });"
            "Lanes old = load(h.local.x, first, parts)",
        ),
        (
            "scales.hpp",
            "store(h.local.x, first, parts, drawn);",
            "store(h.local.x, first, parts, drawn), lag = Lanes{};",
        ),
        ("scales.hpp", "random.log_gamma(a + b)", "random.log_gamma(lag > 0 ? lag : a + b)"),
    ),
    "no_jacobian_of_carrying": (
        checking("grasp", "groups_anchored"),
        ("transport.hpp", "log_outline_ - log_outline", "Lanes{}"),
    ),
    "no_jacobian_of_holding": (checking("grasp", "top_hold"), ("transport.hpp", ": stretch,", ": Lanes{},")),
    "steps_counted_by_verdicts": (
        checking("grasp", "groups_hold"),
        ("transport.hpp", "done += lane + 1", "done += kLanes"),
    ),
    "unjudged_proposals": (
        checking("grasp", "groups_hold"),
        ("regression.hpp", "if (!(twice / 2 > threshold)) return false;", ""),
    ),
    "candidates_without_their_density": (
        checking("grasp", "block_columns"),
        ("candidates.hpp", "factor / height_", "factor"),
    ),
    "held_effects_without_their_prior": (
        checking("light", "block", loud=3e4),
        ("collapsed.hpp", "total -= loudness[i] + held_[i] * held_[i] * exp(-loudness[i]);", ""),
    ),
    "one_degree_of_freedom_too_many": (
        partial(check_final_draw, TALL, 19.0),
        ("block.hpp", "all(dof / 2)", "all(dof / 2 + 0.5)"),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MUTANTS)
def test_mutant(name, tmp_path, monkeypatch):
    check, *edits = MUTANTS[name]
    jax.ffi.register_ffi_target(name, mutant(tmp_path, name, edits).handler(), platform="cpu")
    monkeypatch.setattr(native, "_TARGET", name)
    with pytest.raises(AssertionError, match="standard errors"):
        check()
