"""Each mistake that is planted in the engine, or in the correction of its proposals, fails a check."""

import os
import random
from functools import partial

import pytest
from agreement import float64  # noqa: F401
from birth_death import Marginal
from engine_builds import mutant
from engine_steps import SHORT_PROPOSAL, TALL, FarApart, Regression, check_final_draw, check_move_of_sigma

from grasp_numpyro._sampler import metropolis, native

pytestmark = pytest.mark.slow


def checking(name, step, **options):
    return lambda: Regression(name, **options).check(step)


def checking_births(name="grasp", **options):
    return lambda: Marginal(name, **options).check_birth_and_death()


def checking_mirrors():
    FarApart("grasp", boost=3).check("mirrors")


def checking_reversal():
    Regression("small", boost=3).check_reversible(SHORT_PROPOSAL)


# Any chances of the moves are valid. With the usual ones, visits are too rare for a mistake in them to show.
FREQUENT_VISITS = (
    "birth_death.hpp",
    "kBirth = 0.35, kDeath = 0.1, kSwap = 0.53",
    "kBirth = 0.1, kDeath = 0.3, kSwap = 0.2",
)

# For each mistake, the check that must notice it, and then each header with its text before and after.
MUTANTS = {
    "lambda_without_delta": (
        checking("light", "scales"),
        (
            "scales.hpp",
            "log(own * own / 2) + old",
            "log(own * own / 2) + old + gather(first, parts, [&](int k) { return h.other_groups(k, -1); })",
        ),
    ),
    "tau_without_delta": (
        checking("light", "scales"),
        (
            "scales.hpp",
            "*h.tau = draw_tau(",
            "energy = 0;"
            "for (int k = 0; k < parts; ++k) energy += z[k] * z[k] * std::exp(h.other_groups(k, -1)) / 2;"
            "*h.tau = draw_tau(",
        ),
    ),
    "overlapping_groups_drawn_at_once": (
        checking("light_chained", "scales"),
        ("scales.hpp", " && groups.layer_of(end) == groups.layer_of(first)", ""),
    ),
    "no_hastings_term": (checking("grasp", "shapes"), ("shapes.hpp", " - proposal.log_density(t)", "")),
    "stale_nu": (
        checking("grasp", "paper"),
        (
            "hierarchy.hpp",
            "struct Level {",
            "inline std::vector<double> stale; inline Lanes lag; struct Level {",
        ),
        (
            "shapes.hpp",
            "const int cell =",
            "stale.assign(h.local.log_shapes, h.local.log_shapes + 2 * h.local.sets); const int cell =",
        ),
        (
            "scales.hpp",
            "Lanes old = load(h.local.x, first, parts)",
            "lag = gather(first, parts, [&](int k) { int cell = groups.cell_of(k);"
            "  return std::exp(stale[cell]) + std::exp(stale[h.local.sets + cell]); });"
            "Lanes old = load(h.local.x, first, parts)",
        ),
        (
            "scales.hpp",
            "store(h.local.x, first, parts, drawn);",
            "store(h.local.x, first, parts, drawn), lag = Lanes{};",
        ),
        ("scales.hpp", "random.log_gamma(a + b)", "random.log_gamma(lag > 0 ? lag : a + b)"),
    ),
    "no_jacobian_of_the_quantile_map": (
        checking("grasp", "local_largest"),
        ("joint_moves.hpp", "log_laplace_ - log_laplace", "Lanes{}"),
    ),
    "no_jacobian_of_the_stretch_map": (
        checking("grasp", "group_stretch"),
        ("joint_moves.hpp", ": stretch,", ": Lanes{},"),
    ),
    "steps_counted_by_what_is_accepted": (
        checking("grasp", "local_stretch"),
        ("joint_moves.hpp", "done += lane + 1", "done += kLanes"),
    ),
    "proposals_always_accepted": (
        checking("grasp", "local_stretch"),
        ("regression.hpp", "if (!(twice / 2 > threshold))", "if (false)"),
    ),
    "prior_proposals_without_their_likelihood": (
        checking("grasp", "prior_proposals"),
        ("sweep.hpp", "centred_.at(set_) - before)", "0 * (centred_.at(set_) - before))"),
    ),
    "candidates_without_their_density": (
        checking("grasp", "block_columns"),
        ("candidates.hpp", "factor / height_", "factor"),
    ),
    "held_effects_without_their_prior": (
        checking("light", "block", boost=3e4),
        ("collapsed.hpp", "total -= log_snr[i] + held_[i] * held_[i] * exp(-log_snr[i]);", ""),
    ),
    "shifts_from_a_fixed_place": (
        checking("chained", "shifts"),
        ("shifts.hpp", "std::floor(4 * u[1])", "1.0"),
    ),
    "tau_counted_once_for_each_group": (
        checking("chained", "group"),
        ("centred.hpp", "of_group(g) - parent", "of_group(g)"),
    ),
    "births_without_the_number_that_are_on": (
        checking_births(),
        ("birth_death.hpp", "(kBirth * (count + 1))", "kBirth"),
    ),
    "births_without_the_odds_of_the_largest_scale": (
        checking_births(),
        ("birth_death.hpp", "odds_of_parts.chance(set.largest_scale())", "odds_of_parts.chance(0)"),
    ),
    "visits_that_may_switch_a_unit_off": (
        checking_births("light", rows=2),
        FREQUENT_VISITS,
        ("birth_death.hpp", "!must_stay_on ||", "true ||"),
    ),
    "mirror_without_its_jacobian": (
        checking_mirrors,
        ("mirror.hpp", "log_jacobian += growth + ", "log_jacobian += "),
    ),
    "mirror_that_keeps_the_shapes": (
        checking_mirrors,
        ("mirror.hpp", "std::swap(set.log_shapes[0], set.log_shapes[1]), ", ""),
    ),
    "redraws_that_keep_the_old_shapes": (
        checking("grasp", "block_redraws"),
        ("joint_moves.hpp", "= log_shapes[which][lane];", "+= 0;"),
    ),
    "redraws_weighed_against_the_wrong_scales": (
        checking("grasp", "block_redraws"),
        ("joint_moves.hpp", ", x[i][0] = set.x[i];", ";"),
    ),
    "active_columns_left_out_of_the_moves": (
        checking("light", "active_set", boost=10),
        ("block.hpp", "tableau.eliminate(size_ - own, variances_.data() + own);", "tableau.size = own;"),
    ),
    "effects_not_added_back": (
        checking("light", "active_set", boost=10),
        ("block.hpp", "slopes_[c] += row[c] * effect", "slopes_[c] += 0 * effect"),
    ),
    "kept_squares_that_grow": (
        checking("light", "active_set", boost=10),
        ("gram.hpp", "= before.at(", "= (i == c ? 1.5 : 1) * before.at("),
    ),
    "marginal_without_the_factor_of_the_slab": (
        checking_births(slab=True),
        ("marginal.hpp", "fit + slab", "fit"),
    ),
    "sigma_without_its_prior": (check_move_of_sigma, ("noise.hpp", "-dof * tried", "(1 - dof) * tried")),
    "never_backwards": (checking_reversal, ("sweep.hpp", "random_.uniform()[0] < 0.5", "false")),
    "one_degree_of_freedom_too_many": (
        partial(check_final_draw, TALL, 19.0),
        ("block.hpp", "all(dof / 2)", "all(dof / 2 + 0.5)"),
    ),
}
# Each takes a build, so CI plants a few, which `.ci/run` lets the commit choose.
IN_CI = random.Random(os.environ.get("GRASP_MUTANT_SEED", "")).sample(sorted(MUTANTS), 4)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.ci] * (n in IN_CI)) for n in MUTANTS])
def test_mutant(name, tmp_path, monkeypatch):
    check, *edits = MUTANTS[name]
    built = mutant(tmp_path, name, edits)
    monkeypatch.setattr(native, "engine", lambda: built)
    with pytest.raises(AssertionError, match="standard errors"):
        check()


def test_frequent_visits_alone_are_no_mistake(tmp_path, monkeypatch):
    built = mutant(tmp_path, "frequent_visits", [FREQUENT_VISITS])
    monkeypatch.setattr(native, "engine", lambda: built)
    checking_births("light", rows=2)()


@pytest.mark.ci
def test_block_proposals_that_forget_their_approximation(monkeypatch):
    accept = metropolis.accept_or_reject
    monkeypatch.setattr(metropolis, "accept_or_reject", lambda key, old, new, _: accept(key, old, new, 0.0))
    with pytest.raises(AssertionError, match="standard errors"):
        Regression("small", boost=4).check_block_proposals(64)


def test_centred_proposals_that_are_always_accepted(monkeypatch):
    monkeypatch.setattr(metropolis, "accept_or_reject", lambda key, old, new, _: (new, 1.0))
    with pytest.raises(AssertionError, match="standard errors"):
        Regression("small", boost=4).check_centred_proposals()
