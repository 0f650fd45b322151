"""What each closed-form update draws from, against the model's own `log_density`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import float64, small_data  # noqa: F401
from numpyro.infer.util import log_density
from scipy import stats

import grasp_numpyro as grasp
from grasp_numpyro._base import random
from grasp_numpyro._model.groups import as_groups
from grasp_numpyro._model.laws import BetaPrimeLaw
from grasp_numpyro._model.terms import structure
from grasp_numpyro._sampler.paper import update_scales
from grasp_numpyro._sampler.solvers import Tall, draw_sigma
from grasp_numpyro._sampler.state import Scales, Spec

X, ETA, RNG = small_data(12)
Y = ETA + RNG.normal(size=12)
GROUPS, OWNER, TAU_SCALE = list("aaab"), np.array([0, 0, 0, 1]), 0.4
PRIOR = grasp.GRASP(tau=grasp.HalfCauchy(TAU_SCALE))
POINT = {
    "sigma": np.array(1.3),
    "tau": np.array(0.6),
    "a_group": np.array(0.3),
    "b_group": np.array(2.1),
    "a_local": np.array([0.05, 1.7]),
    "b_local": np.array([0.9, 0.4]),
    "log_delta": np.array([0.5, -0.8]),
    "log_lambda": np.array([0.2, -1.5, 0.9, 0.4]),
    "z": np.array([0.7, -1.2, 0.3, 1.9]),
}


@jax.jit
def model_density(changes):
    options = {"groups": GROUPS, "prior": PRIOR, "intercept": False}
    return log_density(grasp.regression, (X, Y), options, POINT | changes)[0]


def density(**changes):
    return float(model_density(POINT | changes))


def prior_sd(point):
    return point["tau"] * np.exp(point["log_delta"][OWNER] + point["log_lambda"])


def test_the_model_is_the_stated_one():
    def of_log_sd(x, a, b):
        return np.sum(stats.betaprime.logpdf(np.exp(2 * x), a, b) + np.log(2) + 2 * x)

    p = POINT
    expected = stats.norm.logpdf(Y, X @ (p["sigma"] * prior_sd(p) * p["z"]), p["sigma"]).sum() - np.log(
        p["sigma"]
    )
    expected += stats.norm.logpdf(p["z"]).sum() + stats.halfcauchy.logpdf(p["tau"], scale=TAU_SCALE)
    expected += sum(stats.halfcauchy.logpdf(p[name]).sum() for name in p if name[:2] in ("a_", "b_"))
    expected += of_log_sd(p["log_delta"], p["a_group"], p["b_group"])
    expected += of_log_sd(p["log_lambda"], p["a_local"][OWNER], p["b_local"][OWNER])
    assert density() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("site", "field"), [("log_lambda", "local"), ("log_delta", "group"), ("tau", "tau")])
def test_scale_given_the_coefficients(site, field, monkeypatch):
    """With its gamma draws set to 1, the update shows its shapes k and its energy E.

    Summed over the auxiliary variable, it leaves −k₀ softplus(−x) − k₁ x − E e^−x unchanged.
    """
    hierarchy, layout = structure(PRIOR, as_groups(GROUPS, range(4)), range(4), None)
    shapes = [np.log([np.atleast_1d(POINT[f"{w}_{name}"]) for w in "ab"]) for name in ("group", "local")]
    scales = Scales(2 * np.log([POINT["tau"]]), 2 * POINT["log_delta"], 2 * POINT["log_lambda"], *shapes)

    # The loop over layers then runs in Python, so that what it asks for can be kept.
    @jax.disable_jit()
    def update(scales):
        asked = []

        def ones(key, concentrations):
            asked.extend(concentrations)
            return jnp.zeros_like(concentrations)

        monkeypatch.setattr(random, "log_gammas", ones)
        spec = Spec(hierarchy, frozenset({site}))
        return update_scales(jax.random.key(0), spec, layout, scales, POINT["z"])[0], asked

    new, (first, second) = jax.tree.map(np.asarray, update(scales))
    unit = 2 * np.log(TAU_SCALE) * (site == "tau")
    old = getattr(scales, field) - unit
    energy = np.exp(getattr(new, field) - unit) - 1 / (1 + np.exp(-old))

    def gap(x):
        moved = POINT | {site: np.exp((x[0] + unit) / 2) if site == "tau" else x / 2}
        # β is held, and its density is that of z over the prior standard deviation.
        model = density(**moved | {"z": POINT["z"] * prior_sd(POINT) / prior_sd(moved)})
        model += np.log(moved["tau"]) - np.log(prior_sd(moved)).sum()
        return model + np.sum(first * np.logaddexp(0, -x) + second * x + energy * np.exp(-x))

    gaps = [gap(old + step) for step in np.random.default_rng(0).normal(0, 2, (4, len(old)))]
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize(
    ("name", "scale_site", "owner"), [("local", "log_lambda", OWNER), ("group", "log_delta", [0, 0])]
)
def test_target_of_the_shape_step(name, scale_site, owner, which):
    law, site = BetaPrimeLaw(), f"{'ab'[which]}_{name}"
    totals = np.bincount(owner, law.statistics(2 * POINT[scale_site])[which])
    other = POINT[f"{'ba'[which]}_{name}"]

    def gap(t):
        target = law.shape_log_likelihood(which, t, other, np.bincount(owner), totals)
        return density(**{site: np.exp(t)}) + np.sum(t - target - grasp.HalfCauchy().log_density(t))

    assert np.ptp([gap(t) for t in np.random.default_rng(0).normal(0, 3, (4, *other.shape))]) < 1e-8


@pytest.fixture(scope="module")
def solution():
    solve = jax.jit(lambda key: Tall.of(X).given(Y).solve(key, prior_sd(POINT), POINT["sigma"]))
    return jax.tree.map(np.asarray, solve(jax.random.key(0)))


def test_coefficients_given_the_scales(solution):
    """A draw made of standard normals ε lies |ε|²/2 below the mode, on either side."""
    mode, drop = (
        solution.mean / POINT["sigma"],
        float(np.sum(random.normals(jax.random.key(0), (4,)) ** 2)) / 2,
    )
    for side in (1, -1):
        assert density(z=mode) - density(z=mode + side * solution.noise) == pytest.approx(drop, abs=1e-9)


def test_sigma_with_the_coefficients_integrated_out(solution):
    """The curvature in z does not depend on σ, so the density at the mode of z is the marginal one."""
    law = stats.invgamma(len(Y) / 2, scale=solution.misfit / 2)
    gaps = [
        density(sigma=sigma, z=solution.mean / sigma) - law.logpdf(sigma**2) - np.log(sigma)
        for sigma in map(np.array, (0.3, 1.0, 4.0))
    ]
    assert np.ptp(gaps) < 1e-9
    draws = jax.vmap(lambda key: draw_sigma(key, solution.misfit, 12.0))(
        random.split(jax.random.key(0), 20_000)
    )
    assert stats.kstest(np.asarray(draws) ** 2, law.cdf).pvalue > 1e-4
