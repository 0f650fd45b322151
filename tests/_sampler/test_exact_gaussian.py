"""Every prior, structure of groups and solver against the exact posterior of a Gaussian regression."""

from dataclasses import replace
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.sparse
from agreement import assert_agrees, assert_fit_agrees, chain_sampler, small_data
from invariance import groups_of
from oracle import HALF_CAUCHY, HalfCauchyRoot, Hierarchy, Level, TruncatedHalfCauchy, gaussian_posterior
from problems import make_problem
from scipy import integrate, stats

import grasp_numpyro as grasp
from grasp_numpyro._design.compressed import CompressedDesign
from grasp_numpyro._design.sparse import SparseDesign
from grasp_numpyro._model.groups import as_groups
from grasp_numpyro._running.chain import Chain
from grasp_numpyro._sampler import schedule

X, ETA, RNG = small_data()
Y = 1 + ETA + RNG.normal(size=len(X))
N = len(X)
WEIGHTS = RNG.choice([0.0, 0.5, 1.0, 2.5], N)

HORSESHOE = Level(0.5, 0.5)
CROSSED = ((0, 1), (2, 3), (0, 2))
CHAINED = ((0, 1), (1, 2), (2, 3))


def gigg(a=1 / N, b=HALF_CAUCHY, **options):
    return Hierarchy(Level(None, b, per_group=True), Level(a, None, per_group=True), **options)


PRIORS = {
    "default": (grasp.GRASP(), Hierarchy()),
    "one_over_n": (grasp.GRASP(a_group="1/n"), Hierarchy(group=Level(a=1 / N))),
    "rasp": (grasp.GRASP(), Hierarchy(Level(), None, members=((0, 1, 2, 3),))),
    "gigg": (grasp.GIGG(), gigg()),
    "gigg_learned_product": (
        grasp.GIGG(a=grasp.HalfCauchy()),
        gigg(HALF_CAUCHY, members=CROSSED, partition=2),
    ),
    "gigg_per_group": (grasp.GIGG([0.2, 1.5], [2.0, 0.5]), gigg([0.2, 1.5], [2.0, 0.5])),
    "horseshoe_plus_truncated_tau_product": (
        grasp.GroupHorseshoePlus(tau="truncated"),
        Hierarchy(HORSESHOE, HORSESHOE, TruncatedHalfCauchy(1 / N), members=CHAINED),
    ),
    "group_only_fixed_tau_latent": (
        grasp.GroupOnlyHorseshoe(tau=0.3),
        Hierarchy(None, HORSESHOE, 0.3, members=CHAINED, latent=True),
    ),
    "horseshoe_scaled_tau": (
        grasp.Horseshoe(tau=grasp.HalfCauchy(0.05)),
        Hierarchy(HORSESHOE, None, stats.halfcauchy(scale=0.05)),
    ),
    "strawderman_berger": (grasp.StrawdermanBerger(), Hierarchy(Level(0.5, 1.0), None)),
    "neg": (grasp.NEG(), Hierarchy(Level(a=1.0), None)),
    "nbp": (grasp.NBP(), Hierarchy(Level(), None)),
    "nbp_from_mean": (grasp.NBP.from_mean(0.25, 2.0), Hierarchy(Level(0.5, 1.5), None)),
    "lasso": (grasp.BayesianLasso(), Hierarchy(Level(1.0, None), None)),
    "student_t": (grasp.StudentT(3.0), Hierarchy(Level(None, 1.5, factor=1.5), None)),
    "ridge": (grasp.Ridge(), Hierarchy(None, None)),
    "per_group_from_mean": (
        grasp.GRASP.from_mean(local=([0.2, 0.75], [1.0, 4.0])),
        Hierarchy(Level([0.2, 3.0], [0.8, 1.0], per_group=True)),
    ),
    "scales_and_roots": (
        grasp.GRASP(
            *[grasp.HalfCauchy(0.4)] * 2, *[grasp.HalfCauchy(3.0, root=4)] * 2, tau=grasp.HalfCauchy(root=2)
        ),
        Hierarchy(
            Level(*[stats.halfcauchy(scale=0.4)] * 2, per_group=True),
            Level(*[HalfCauchyRoot(3.0, 4)] * 2),
            HalfCauchyRoot(1.0, 2),
        ),
    ),
    "numpyro_hyperpriors": (
        grasp.GRASP(
            dist.Uniform(0.1, 2.0), dist.Gamma(2.0, 3.0), dist.Beta(1.0, 2.0), 1.0, tau=dist.LogNormal(-1.0)
        ),
        Hierarchy(
            Level(stats.uniform(0.1, 1.9), stats.gamma(2, scale=1 / 3), per_group=True),
            Level(stats.beta(1, 2), 1.0),
            stats.lognorm(1, scale=np.exp(-1)),
        ),
    ),
    "product": (grasp.GRASP(), Hierarchy(members=CROSSED, partition=2)),
    "product_without_partition": (grasp.GRASP(), Hierarchy(members=CHAINED, partition=0)),
    "latent": (grasp.GRASP(), Hierarchy(members=CHAINED, latent=True)),
}
QUICK = {
    "auto": {"default", "gigg", "group_only_fixed_tau_latent", "horseshoe_plus_truncated_tau_product"},
    "paper": {"lasso"},
}
SLOW = {"auto": (pytest.mark.slow, pytest.mark.ci), "paper": pytest.mark.slow}
# With a tiny shape the paper's sweep takes thousands of steps to cross a scale's tail.
TINY_SHAPES = {
    "default",
    "one_over_n",
    "gigg",
    "scales_and_roots",
    "product",
    "product_without_partition",
    "latent",
}
SAMPLERS = [pytest.param(sampler, marks=marks) for sampler, marks in SLOW.items()]


def compressed(X, y):
    triangle = np.linalg.qr(np.column_stack([np.ones(len(y)), X, y]), mode="r")
    return CompressedDesign(
        triangle[:-1, 1:-1], triangle[:-1, 0], float(len(y)), triangle[-1, -1] ** 2
    ), triangle[:-1, -1]


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        pytest.param(
            name, sampler, marks=() if name in quick else SLOW["auto" if name == "default" else sampler]
        )
        for sampler, quick in QUICK.items()
        for name in PRIORS
    ],
)
def test_prior(name, sampler):
    prior, hierarchy = PRIORS[name]
    problem = make_problem(*compressed(X, Y), groups_of(hierarchy), prior)
    sample = chain_sampler(problem, sampler, solver="tall", longer=10 if name in TINY_SHAPES else 1)
    assert_agrees(sample, partial(gaussian_posterior, X, Y, hierarchy))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_wide_solver_with_weights_and_an_unpenalized_column(sampler):
    """Columns of zeros leave the posterior of the rest alone, and put it beyond one block of columns."""
    prior, hierarchy = PRIORS["default"]
    # Empty columns slow the paper's sweep, so it gets fewer, and no tiny shapes with long tails to cross.
    if sampler == "paper":
        prior = grasp.GRASP(a_local=0.5, a_group=0.5)
        hierarchy = Hierarchy(Level(a=0.5, per_group=True), Level(a=0.5))
    size = schedule.SMALL.block_size + 10 if sampler == "auto" else 75
    design = np.column_stack([X, np.linspace(-1, 2, N) + X[:, 0]])
    padded = np.column_stack([design, np.zeros((N, size - 5))])
    groups = as_groups(
        {"a": [0, 1, *range(5, 9)], "b": [2, 3], "empty": list(range(9, size))}, range(size), (4,)
    )
    problem = make_problem(padded, Y, groups, prior, unpenalized=(4,), weights=WEIGHTS)
    whole = chain_sampler(problem, sampler, solver="wide", draws=10_000 if sampler == "auto" else 30_000)

    def sample(effort):
        draws = whole(effort)
        sizes = {"beta": 5, "log_lambda": 4, "log_delta": 2, "a_local": 2, "b_local": 2}
        return draws | {name: draws[name][:, :kept] for name, kept in sizes.items() if name in draws}

    assert_agrees(
        sample, partial(gaussian_posterior, design, Y, hierarchy, weights=WEIGHTS, unpenalized=(4,))
    )


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "paper"])
def test_more_columns_than_rows_without_an_intercept(sampler):
    """The tails are light, because three rows leave nothing to stop σ from reaching the end of float64."""
    prior = grasp.GRASP(b_local=1.5, b_group=1.5, tau=grasp.HalfCauchy(root=3))
    hierarchy = Hierarchy(Level(b=1.5, per_group=True), Level(b=1.5), HalfCauchyRoot(1.0, 3))
    problem = make_problem(X[:3], Y[:3], groups_of(hierarchy), prior, intercept=False)
    exact = partial(gaussian_posterior, X[:3], Y[:3], hierarchy, intercept=False)
    # So few rows leave a near its prior, whose tiny values the paper's sweep takes long to reach.
    assert_agrees(chain_sampler(problem, sampler, solver="wide", longer=30), exact)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_iterative_solver_with_an_offset(sampler):
    matrix = np.where(abs(X) > 0.6, X, 0)
    centre, scale, offset = (
        np.array([0.3, 0.0, -0.2, 0.5]),
        np.array([1.0, 0.5, 2.0, 1.0]),
        np.sin(np.arange(N)),
    )
    design = SparseDesign.of(scipy.sparse.csr_array(matrix), centre, scale)
    problem = make_problem(design, Y + offset, groups_of(Hierarchy()), offset=offset)
    exact = partial(gaussian_posterior, (matrix - centre) / scale, Y, Hierarchy())
    assert_agrees(chain_sampler(problem, sampler, solver="iterative", draws=5000, longer=10), exact)


@pytest.mark.slow
def test_nuts():
    """Shapes near 0 make funnels that NUTS does not enter, so they are kept away from there."""
    shape, reference = dist.Uniform(0.5, 3.0), stats.uniform(0.5, 2.5)
    prior = grasp.GRASP(shape, shape, shape, shape)
    hierarchy = Hierarchy(Level(reference, reference, per_group=True), Level(reference, reference))
    problem = make_problem(*compressed(X, Y), groups_of(hierarchy), prior)
    assert_agrees(chain_sampler(problem, "nuts", draws=4000), partial(gaussian_posterior, X, Y, hierarchy))


def test_fit_reports_the_posterior_of_standardised_columns_in_the_units_of_the_user():
    assert_fit_agrees(X, Y)


def test_oracle_matches_quadrature_for_ridge():
    centred, response = X - X.mean(0), Y - Y.mean()

    def integrand(tau):
        covariance = np.eye(N) + tau**2 * centred @ centred.T
        solved = np.linalg.solve(covariance, response)
        density = np.linalg.det(covariance) ** -0.5 * (response @ solved) ** (-(N - 1) / 2) / (1 + tau**2)
        return density * np.r_[1, tau**2 * centred.T @ solved, response @ solved / (N - 3)]

    total, *moments = integrate.quad_vec(integrand, 0, 100, epsabs=0, epsrel=1e-7)[0]
    exact = gaussian_posterior(X, Y, replace(Hierarchy(), local=None, group=None), count=100_000, seed=0)
    for moment, values in zip(moments, [*exact.draws["beta"].T, exact.draws["sigma"] ** 2], strict=True):
        mean, error = exact.mean(values)
        assert abs(mean - moment / total) < 4 * error


def test_a_group_of_empty_columns_stays_finite_and_raises_no_alarm():
    """Its scales follow their prior, which reaches far beyond float64."""
    chain = Chain(make_problem(*compressed(X * [1, 1, 0, 0], Y), groups_of(Hierarchy())), "auto", 500)
    _, draws, sample_stats = chain.advance(chain.start(0, 0), 20_000)
    assert all(np.isfinite(values).all() for values in draws.values())
    assert not sample_stats["saturated"].any()


@pytest.mark.parametrize(
    ("solver", "members"),
    [
        ("tall", ((0, 2), (1,), (3,))),
        pytest.param("tall", CHAINED, marks=SLOW["auto"]),
        pytest.param("iterative", ((0, 2), (1,), (3,)), marks=SLOW["auto"]),
    ],
)
def test_the_schedule_of_large_designs_on_a_small_one(solver, members, schedules, monkeypatch):
    lowered = schedule.LARGE._replace(block_size=3, largest_collapsed=2)
    monkeypatch.setattr(schedule, "whole_sweep", lambda *sizes: lowered)
    hierarchy = Hierarchy(members=members, partition=0 if members == CHAINED else None)
    sparse = SparseDesign.of(scipy.sparse.csr_array(X), np.zeros(4), np.ones(4))
    problem = make_problem(X if solver == "tall" else sparse, Y, groups_of(hierarchy))
    assert_agrees(chain_sampler(problem, "auto", solver=solver), partial(gaussian_posterior, X, Y, hierarchy))
    assert {each.block_size for each in schedules if each.passes} == {3}
