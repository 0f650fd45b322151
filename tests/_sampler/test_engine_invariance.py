"""Each step of the engine leaves the posterior unchanged."""

from functools import partial

import jax
import numpy as np
import pytest
from agreement import float64  # noqa: F401
from engine_steps import (
    AS_PROPOSAL,
    IN_BLOCK,
    JOINTS,
    KINDS,
    SHORT_PROPOSAL,
    TALL,
    WIDE,
    FarApart,
    Regression,
    check_final_draw,
    check_move_of_sigma,
    only,
)

pytestmark = pytest.mark.engine


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def in_ci(*values):
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.ci])


@pytest.mark.parametrize(
    "name",
    [
        "grasp",
        "gigg_learned",
        *map(in_ci, ["hyperpriors", "new_law"]),
        *map(slow, ["roots", "rasp", "nbp_given_groups", "given_lambda"]),
    ],
)
def test_shape_step(name):
    Regression(name).check("shapes")


@pytest.mark.parametrize(
    "name",
    [
        "grasp",
        "gigg",
        "chained",
        *map(in_ci, ["truncated", "lasso", "hyperpriors", "new_law"]),
        *map(slow, ["light", "roots", "group_only", "student_t", "ridge", "gigg_crossed", "given_delta"]),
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
        *(f"{level}_{kind}" for level in ("local", "group") for kind in ("largest", "stretch")),
        *(in_ci(f"{level}_quantiles") for level in ("local", "group")),
        *(in_ci(f"block_{kind}") for kind in KINDS),
    ],
)
def test_each_kind_of_joint_move(step):
    Regression("grasp").check(step)


@pytest.mark.parametrize(
    ("step", "rows"),
    [
        ("prior_proposals", WIDE),
        ("columns", WIDE),
        ("block_candidates", TALL),
        ("block_moves", WIDE),
        ("block_columns", TALL),
        ("part", TALL),
        ("active_set", WIDE),
        in_ci("block_redraws", TALL),
        slow("active_set", TALL),
        slow("some_groups", WIDE),
        ("part_split_groups", WIDE),
        *(
            slow(step, TALL)
            for step in ("prior_proposals", "columns", "block_moves", "split_groups", "added")
        ),
        *(slow(step, WIDE) for step in ("local", "group", "block_candidates", "block_columns", "part")),
    ],
)
def test_step(step, rows):
    Regression("grasp", rows=rows).check(step)


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("chained", "shifts"),
        ("chained", "group"),
        ("crossed", "local"),
        in_ci("crossed", "group_candidates"),
        in_ci("crossed", "block"),
        in_ci("gigg_learned", "group"),
        in_ci("gigg_crossed", "shifts"),
        in_ci("given_delta", "shifts"),
        slow("crossed", "active_set"),
        slow("chained", "active_set"),
        slow("crossed", "group"),
        slow("crossed", "prior_proposals"),
        slow("gigg_crossed", "group"),
    ],
)
def test_steps_for_overlap_and_for_scales_that_share_no_shapes(name, step):
    Regression(name).check(step)


@pytest.mark.parametrize(
    "name", [in_ci("grasp"), *map(slow, ["rasp", "roots", "crossed", "hyperpriors", "bounded"])]
)
def test_mirror_moves(name):
    FarApart(name, boost=3).check("mirrors")


@pytest.mark.parametrize(
    ("step", "rows"),
    [
        ("block", TALL),
        in_ci("reversible", TALL),
        slow("block", WIDE),
        slow("added_part", TALL),
        slow("active_set", TALL),
    ],
)
def test_columns_too_large_to_integrate_out(step, rows):
    """With these columns the limit of what is integrated out lies in the middle of the prior."""
    Regression("light", rows=rows, boost=3e4).check(step)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in JOINTS if name not in ("grasp", "small", "light")])
@pytest.mark.parametrize("step", ["local", "block", "added_part", "active_set"])
def test_other_priors(name, step):
    Regression(name).check(step)


@pytest.mark.parametrize("step", ["added_part", slow("added"), slow("paper"), slow("active_set")])
def test_a_plate_beside_another_hierarchy_and_coefficients_of_fixed_variance(step):
    Regression(("small", 2), "lasso", fixed=2).check(step)


@pytest.mark.parametrize(
    ("name", "schedule"),
    [
        ("small", SHORT_PROPOSAL),
        in_ci("crossed", AS_PROPOSAL),
        slow("gigg_crossed", AS_PROPOSAL._replace(block_size=4)),
    ],
)
def test_a_coin_between_forwards_and_backwards_makes_a_schedule_reversible(name, schedule):
    Regression(name, boost=3).check_reversible(schedule)


@pytest.mark.parametrize("name", ["small", in_ci("light_chained")])
def test_centred_proposals_under_any_likelihood(name):
    Regression(name, boost=4).check_centred_proposals()


@pytest.mark.parametrize(
    ("name", "block_size"), [("small", 64), in_ci("light", 6), slow("light_chained", 64)]
)
def test_block_proposals_under_any_likelihood(name, block_size):
    Regression(name, boost=4).check_block_proposals(block_size)


@pytest.mark.parametrize("name", ["ridge", in_ci("small")])
def test_block_proposals_under_a_likelihood_without_curvature(name):
    Regression(name).check_block_proposals(64, "laplace")


@pytest.mark.parametrize(("rows", "dof"), [(TALL, 19.0), (WIDE, 4.0), slow(TALL, None)])
def test_final_draw_of_sigma_and_the_coefficients(rows, dof):
    check_final_draw(rows, dof)


def test_move_of_sigma_in_the_sweeps_that_have_no_joint_draw():
    check_move_of_sigma()


def swept_once(regression, schedule):
    state, y = jax.tree.map(lambda x: x[0], regression.draw_with_data(np.random.default_rng(0), 20))
    return state, jax.jit(partial(regression.sweep, schedule))(jax.random.key(0), *state, y)


def test_final_draw_is_left_to_the_caller_where_it_would_lose_its_digits():
    _, swept = swept_once(Regression("light", rows=WIDE, boost=1e9), only(passes=0, final_draw=True))
    assert np.isnan(swept.sigma_growth)


def test_a_proposal_draws_the_coefficients_that_it_cannot_integrate_out():
    regression = Regression("ridge", boost=1e8)
    (scales, z), swept = swept_once(regression, only(reversible=True, rounds=0, block_passes=1))
    assert regression.log_snr(jax.tree.map(lambda x: x[None], scales)).max() > 18
    assert np.all(abs(swept.z / z - 1) > 1e-13)


def test_a_block_too_small_for_any_group_takes_one_whole():
    (_, z), swept = swept_once(Regression("rasp"), IN_BLOCK._replace(block_size=2))
    assert np.all(swept.z != z)


@pytest.mark.parametrize(
    "room",
    [{"active_columns": 2}, {"active_columns": 6, "blocks": 0, "quick_blocks": 1, "quick_columns": 2}],
    ids=["full", "quick"],
)
def test_a_block_draws_the_columns_outside_it_that_are_most_on(room):
    regression = Regression("ridge", boost=1e3)
    schedule = only(rounds=0, block_passes=1, block_size=1, largest_collapsed=0, **room)
    (scales, z), swept = swept_once(regression, schedule)
    assert (regression.log_snr(jax.tree.map(lambda x: x[None], scales))[0, ::3] > 0).all()
    assert (swept.z != z)[::3].all()
    assert (swept.z != z).sum() <= 3


@pytest.mark.parametrize(("name", "field"), [("given_delta", "group"), ("given_lambda", "local")])
def test_conditioned_scales_stay_as_they_are(name, field):
    everything = AS_PROPOSAL._replace(reversible=False, shapes=True, scales=True, passes=20)
    ((before,), _), ((after,), *_) = swept_once(Regression(name), everything)
    np.testing.assert_array_equal(getattr(after, field), getattr(before, field))
    assert after.tau != before.tau
