"""The three solvers against dense algebra, and against exact arithmetic where that fails."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from agreement import float64  # noqa: F401
from scipy import sparse, stats

import grasp_numpyro as grasp
from grasp_numpyro._base import random
from grasp_numpyro._design.narrow import NarrowDesign
from grasp_numpyro._sampler.iterative import CG_TOLERANCE, Iterative
from grasp_numpyro._sampler.metropolis import expand
from grasp_numpyro._sampler.narrow import NarrowWide
from grasp_numpyro._sampler.shared import Shared
from grasp_numpyro._sampler.slab import Slab
from grasp_numpyro._sampler.solvers import Tall, Wide

SIGMA, COUNT, KEY = 0.7, 20_000, jax.random.key(0)


def iterative(rows):
    return Iterative(lambda beta: rows @ beta, lambda residual: residual @ rows, norms=abs(rows).sum(axis=0))


SOLVERS = {"tall": (Tall.of, 9, 5), "wide": (Wide.of, 4, 7), "iterative": (iterative, 6, 8)}


def problem(rows, columns):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    design[:, 2] = 0
    return design, rng.normal(size=rows), np.r_[0, np.exp(rng.normal(size=columns - 1))]


def solve(build, design, target, scale, key):
    return build(jnp.asarray(design)).given(target).solve(key, jnp.asarray(scale), SIGMA)


def many(function):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(random.split(jax.random.key(0), COUNT)))


def assert_standard_normal(draws):
    assert abs(draws.mean(axis=0)).max() < 4.5 / np.sqrt(COUNT)
    identity = np.eye(draws.shape[1])
    np.testing.assert_array_less(
        abs(draws.T @ draws / COUNT - identity), 4.5 * np.sqrt((1 + identity) / COUNT)
    )


@pytest.mark.parametrize(("name", "shared"), [*((name, False) for name in SOLVERS), ("wide", True)])
def test_mean_misfit_and_covariance(name, shared):
    solver, *shape = SOLVERS[name]
    design, target, scale = problem(*shape)
    column = np.array([0, 1, 3, 1, 2, 6, 1]) if shared else np.arange(len(scale))
    build = (lambda rows: Shared(solver(rows), column)) if shared else solver
    found = many(lambda key: solve(build, design, target, scale, key))
    scaled = design[:, column] * scale
    precision = np.eye(len(scale)) + scaled.T @ scaled
    mean = np.linalg.solve(precision, target @ scaled)
    np.testing.assert_allclose(found.mean[0], mean, atol=CG_TOLERANCE if name == "iterative" else 1e-12)
    assert found.misfit[0] == pytest.approx(target @ (target - scaled @ mean), rel=1e-10)
    assert found.converged.all()
    assert_standard_normal(found.noise @ np.linalg.cholesky(precision))


@pytest.mark.parametrize("name", ["tall", "wide"])
def test_qr_takes_over_where_squaring_loses_everything(name):
    """Twin columns with prior scales of 1e9 make I + Z'Z singular in float64."""
    build, *shape = SOLVERS[name]
    design, target, scale = problem(*shape)
    design[:, 1], scale[:2] = design[:, 0], 1e9
    found = jax.jit(lambda: solve(build, design, target, scale, KEY))()
    with mpmath.workdps(60):
        scaled, y = mpmath.matrix(design * scale), mpmath.matrix(target)
        mean = mpmath.lu_solve(mpmath.eye(len(scale)) + scaled.T * scaled, scaled.T * y)
        misfit, fitted = float((y.T * (y - scaled * mean))[0]), np.array(list(scaled * mean), float)
    assert float(found.misfit) == pytest.approx(misfit, rel=1e-5)
    np.testing.assert_allclose(design @ (scale * found.mean), fitted, atol=1e-5)


@pytest.mark.parametrize(("rows", "largest"), [(9, 1.0), (9, 1e6), (330, 1.0)], ids=["few", "by QR", "many"])
def test_a_narrow_design_gives_the_draws_of_the_columns_that_it_stands_for(rows, largest):
    rng = np.random.default_rng(0)
    values, weight = rng.integers(-128, 128, (rows, 450), dtype=np.int8), rng.uniform(0, 2, rows)
    centre, factor = rng.normal(size=450), rng.uniform(0, 0.01, 450)
    basis, scale = np.linalg.qr(rng.normal(size=(rows, 2))).Q, np.r_[0, largest, rng.uniform(size=448)]
    without_basis = np.eye(rows) - basis @ basis.T
    columns = without_basis @ (weight[:, None] * (values - centre) * factor)
    target = without_basis @ rng.normal(size=rows)

    def results(solver):
        solver = solver.given(target)
        return (
            solver.norms,
            solver.solve(KEY, jnp.asarray(scale), SIGMA)[:3],
            solver.log_bayes_factors(jnp.minimum(scale, 1), SIGMA),
        )

    found = jax.jit(lambda design: results(NarrowWide.of_design(design, weight, basis)))(
        NarrowDesign.of(values, centre, factor)
    )
    jax.tree.map(
        partial(np.testing.assert_allclose, atol=1e-8),
        found,
        jax.jit(lambda: results(Wide.of(jnp.asarray(columns))))(),
    )


def test_bayes_factors_are_ratios_of_marginal_likelihoods():
    design, target, scale = problem(4, 7)
    found = Wide.of(jnp.asarray(design)).given(target).log_bayes_factors(jnp.asarray(scale), SIGMA)

    def log_likelihood(variances):
        covariance = SIGMA**2 * (np.eye(4) + design * variances @ design.T)
        return stats.multivariate_normal(cov=covariance).logpdf(target)

    added = np.diag(50 / np.maximum(np.sum(design**2, axis=0), 1e-9))
    exact = [log_likelihood(scale**2 + each) - log_likelihood(scale**2) for each in added]
    np.testing.assert_allclose(found, exact, atol=1e-10)


def test_conjugate_gradients_keep_their_stated_tolerance_on_a_hard_problem():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(150, 400)) * (rng.random((150, 400)) < 0.1)
    scale, target = np.exp(rng.normal(-2, 2, 400)), 3 * rng.normal(size=150)

    def by(build):
        return jax.jit(lambda: solve(build, design, target, scale, KEY))()

    found, direct = by(iterative), by(Wide.of)
    error = np.asarray(found.mean - direct.mean) / SIGMA
    assert found.converged
    assert np.hypot(np.linalg.norm(error), np.linalg.norm(design @ (scale * error))) < CG_TOLERANCE
    assert float(found.misfit) == pytest.approx(float(direct.misfit), rel=1e-8)


@pytest.mark.slow
@pytest.mark.ci
def test_one_solve_gives_the_draw_where_sigma_is_known():
    design, target, scale = problem(6, 8)
    apart, once = (
        solve(
            lambda rows, wanted=wanted: replace(iterative(rows), draws_sigma=wanted),
            design,
            target,
            scale,
            KEY,
        )
        for wanted in (True, False)
    )
    np.testing.assert_allclose(
        *(each.mean / SIGMA + each.noise for each in (apart, once)), atol=3 * CG_TOLERANCE
    )


@pytest.mark.slow
@pytest.mark.ci
def test_conjugate_gradients_converge_with_huge_twin_columns():
    rng = np.random.default_rng(0)
    design, scale = rng.normal(size=(150, 400)), np.full(400, 0.01)
    design[:, 1], scale[:2] = design[:, 0], 1e4
    target = rng.normal(size=150)
    found, direct = (
        jax.jit(partial(solve, build))(design, target, scale, KEY) for build in (iterative, Wide.of)
    )
    assert found.converged
    np.testing.assert_allclose(design @ (scale * found.mean), design @ (scale * direct.mean), atol=1e-5)


def test_a_blocks_gram_from_its_columns_is_the_hessian_of_the_likelihood_and_the_slab():
    design, target, beta = map(jnp.asarray, problem(6, 8))
    slab = Slab(jnp.array([0, 1, 1, 3, 4, 5, 0, 7]), jnp.array([1.0, 2, 2, 0, 3, 4, 1, 5]))
    likelihood = iterative(design).given(target).log_likelihood(SIGMA, slab, 8)
    indexes = jnp.array([6, 0, 2, 5, 1, 8, 8])
    found, derived = jax.jit(
        lambda: [expand(each, beta, indexes) for each in (likelihood, likelihood._replace(gram=None))]
    )()
    for one, other in zip(found, derived, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_warmup_finds_the_few_strong_columns_among_thousands(seed):
    rng, size = np.random.default_rng(0), 6000
    X = sparse.random_array((size, size), density=0.005, rng=rng, data_sampler=rng.standard_normal)
    beta = 3.0 * (np.arange(size) % 1000 == 0)
    options = {"num_warmup": 8, "num_samples": 2, "num_chains": 1, "progress_bar": False, "seed": seed}
    with pytest.warns(grasp.ConvergenceWarning):
        idata = grasp.fit(X, X @ beta + rng.normal(size=size), groups=np.arange(size) // 10, **options)
    assert idata.posterior["beta"].to_numpy()[..., beta > 0].min() > 2
