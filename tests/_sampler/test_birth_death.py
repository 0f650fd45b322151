"""Birth, death and swap moves leave the posterior unchanged, and cross between modes that are far apart."""

import arviz as az
import numpy as np
import pytest
from agreement import float64  # noqa: F401
from birth_death import Marginal
from scipy import signal, special

import grasp_numpyro as grasp

pytestmark = pytest.mark.engine
IN_CI = [pytest.mark.slow, pytest.mark.ci]


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["grasp"], {"slab": True, "sigma_is_free": True}),
        pytest.param(["grasp"], {}, marks=IN_CI),
        pytest.param(["grasp"], {"rows": 2, "sigma_is_free": True}, marks=IN_CI),
        pytest.param(["rasp"], {"rows": 4, "slab": True}, marks=IN_CI),
        pytest.param([("small", 2), "lasso"], {"fixed": 2}, marks=IN_CI),
        pytest.param(["light"], {"boost": 100}, marks=IN_CI),
        *(
            pytest.param([name], {"rows": 6}, marks=pytest.mark.slow)
            for name in [
                "gigg_learned",
                "roots",
                "group_only",
                "nbp_given_groups",
                "student_t",
                "chained",
                "crossed",
                "hyperpriors",
                "given_delta",
                "given_lambda",
                "given_shapes",
            ]
        ),
    ],
    ids=str,
)
def test_the_moves_leave_the_posterior_of_the_scales_unchanged(names, options):
    Marginal(*names, **options).check_birth_and_death()


def log_beta_prime(x, a, b):
    """The log density of the logarithm of a beta prime variable."""
    return a * x - (a + b) * np.logaddexp(0, x) - special.betaln(a, b)


def with_a_pair(directions, rows, others):
    """The first two columns lie in a space with y, to which the others are orthogonal."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(rows, rows)))[0]
    pair = basis[:, :1] + basis[:, 1:3] @ directions
    return np.hstack([pair, basis[:, 3:] @ rng.normal(size=(rows - 3, others))]), basis[:, 0]


def posterior_of_the_pair(X, sparse, grouped):
    """Their prior variances on a grid, its posterior masses, and the misfit. The others have no say."""
    step = 0.1
    x = np.arange(-600, 601) * step
    mass = np.exp(log_beta_prime(x, sparse, 0.5)) * step
    if grouped:
        mass = signal.convolve(mass, np.exp(log_beta_prime(x, 1, 1)) * step, "same", "direct")
    x, mass = x[400:850], mass[400:850]
    variances, mass = np.r_[0, np.exp(x)], np.r_[1 - mass.sum(), mass]
    first, second = np.meshgrid(variances, variances, indexing="ij")
    (g11, g12), (_, g22) = X[:, :2].T @ X[:, :2]
    determinant = (1 + first * g11) * (1 + second * g22) - first * second * g12**2
    misfit = 1 - (first + second + first * second * (g11 + g22 - 2 * g12)) / determinant
    masses = np.outer(mass, mass) / np.sqrt(determinant) * misfit ** (-len(X) / 2)
    return first, second, masses / masses.sum(), misfit


def sampled(X, y, sparse, grouped, draws=2000):
    prior = grasp.GRASP(1.0, 1.0, sparse, 0.5, tau=1.0) if grouped else grasp.NBP(sparse, 0.5, tau=1.0)
    run = {"num_chains": 2, "num_warmup": 200, "num_samples": draws, "progress_bar": False}
    groups = np.arange(X.shape[1]) if grouped else None
    return grasp.fit(X, y, groups=groups, prior=prior, intercept=False, standardize=False, **run).posterior


@pytest.mark.parametrize(
    "grouped", [pytest.param(False, marks=IN_CI), pytest.param(True, marks=pytest.mark.slow)]
)
def test_two_explanations_far_apart_get_their_exact_weights(grouped):
    """Either of two columns explains y. The prior all but forbids both, and the data forbid neither."""
    X, y = with_a_pair(np.diag([0.300, 0.312]), rows=30, others=150)
    first, second, masses, _ = posterior_of_the_pair(X, 1e-5, grouped)
    exact = masses[first > second].sum()
    assert 0.6 < exact < 0.9
    assert masses[(first > 0.01) == (second > 0.01)].sum() < 1e-2

    posterior = sampled(X, y, 1e-5, grouped)
    assert "births and deaths" in posterior.attrs["moves"]
    beta = posterior["beta"]
    is_first = (abs(beta.values[..., 0]) > abs(beta.values[..., 1])).astype(float)
    size = az.ess(is_first, method="mean")
    assert size > 1000
    assert abs(is_first.mean() - exact) < 4 * np.sqrt(exact * (1 - exact) / size)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_with_many_rows_the_active_set_takes_their_place():
    X, y = with_a_pair(np.array([[5.0, 5.0], [0, 1.5]]), rows=520, others=1600)
    first, second, masses, misfit = posterior_of_the_pair(X, 0.02, grouped=True)
    posterior = sampled(X, y, 0.02, grouped=True, draws=6000)
    assert "active set" in posterior.attrs["moves"]
    # The cut lies between two points of the grid.
    cut, logs = -4.05, 2 * (posterior["log_delta"].values + posterior["log_lambda"].values)
    for draws, values in [
        (logs[..., 0] > cut, first > np.exp(cut)),
        (logs[..., 1] > cut, second > np.exp(cut)),
        (posterior["sigma"].values ** -2, len(y) / misfit),
    ]:
        size = az.ess(draws.astype(float), method="mean")
        assert size > 400
        assert abs(draws.mean() - np.sum(masses * values)) < 4 * draws.std() / np.sqrt(size)
