"""The manual's models for excess zeros, varying noise and mediation, against their exact posteriors."""

from functools import cache, partial

import composed_models
import numpy as np
import pytest
from agreement import assert_agrees, float64, small_data  # noqa: F401
from oracle import Hierarchy, Level
from scipy import special, stats
from test_exact_composed import GENES, GROUPS, column, half_normal, normal, posterior, sampler

import grasp_numpyro as grasp

pytestmark = [pytest.mark.slow, pytest.mark.ci]

X, ETA, RNG = small_data(80)


def test_zero_inflated():
    y = RNG.poisson(np.exp(1 + ETA / 2)) * (RNG.random(80) < 0.7)

    def log_density(draws):
        never, eta = (
            special.expit(column(draws, "odds")),
            column(draws, "intercept") + draws["genes.beta"] @ X.T,
        )
        counted = np.log1p(-never) + y * eta - np.exp(eta)
        total = np.where(y == 0, np.logaddexp(np.log(never), counted), counted).sum(axis=1)
        prior = stats.beta.logpdf(never, 1, 3) + np.log(never * (1 - never))
        return total + prior[:, 0] + normal(column(draws, "intercept"), 0, 5)

    def exact(**options):
        found = posterior(log_density, GENES, {"intercept": 0, "odds": 0}, scaled=False, **options)
        found.draws["never"] = special.expit(found.draws["odds"])
        return found

    assert_agrees(sampler(grasp.ShrinkageGibbs(composed_models.zero_inflated), X, GROUPS, y), exact)


def test_varying_noise():
    habits = RNG.normal(size=(80, 2))
    y = RNG.normal(1 + ETA, np.exp(0.4 * habits[:, 0]))

    def log_density(draws):
        mean = column(draws, "intercept") + draws["genes.beta"] @ X.T
        sd = np.exp(column(draws, "log_sd") + draws["noise.beta"] @ habits.T)
        return normal(y, mean, sd) + normal(column(draws, "intercept"), 0, 5) - draws["log_sd"] ** 2 / 2

    terms = GENES | {"noise.": Hierarchy(Level(0.5, 0.5), None, members=((0, 1),))}
    exact = partial(posterior, log_density, terms, {"intercept": 0, "log_sd": 0}, scaled=False)
    kernel = grasp.ShrinkageGibbs(composed_models.varying_noise)
    assert_agrees(sampler(kernel, X, GROUPS, habits, y), exact, count=200_000)
    assert kernel.updates["genes.z"] == "Gaussian (tall)"


def test_mediation():
    dose = RNG.normal(size=80)
    genes = RNG.normal(np.outer(dose, [0.6, 0.2, 0, 0]), 0.8)
    y = RNG.normal(0.5 * dose + genes @ [0.8, 0, 0.3, 0])

    def of_genes(draws):
        expected = (draws["response.beta"][:, None] * dose[:, None]).reshape(-1, genes.size)
        total = normal(genes.ravel(), expected, np.exp(column(draws, "log_spread")))
        return total + half_normal(draws["log_spread"], 1)

    def of_outcome(draws):
        mean = column(draws, "intercept") + column(draws, "direct") * dose + draws["genes.beta"] @ genes.T
        total = normal(y, mean, np.exp(column(draws, "log_sigma"))) + half_normal(draws["log_sigma"], 2)
        return total + normal(column(draws, "intercept"), 0, 5) + normal(column(draws, "direct"), 0, 2)

    # The two regressions share no parameter, so their posteriors are independent.
    sample = cache(sampler(grasp.ShrinkageGibbs(composed_models.mediation), dose, genes, GROUPS, y))
    others = dict.fromkeys(["intercept", "direct", "log_sigma"], 0)
    assert_agrees(sample, partial(posterior, of_outcome, GENES, others, scaled=False))
    assert_agrees(
        sample, partial(posterior, of_genes, {"response.": Hierarchy()}, {"log_spread": 0}, scaled=False)
    )
