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


@pytest.mark.parametrize(
    "grouped", [pytest.param(False, marks=IN_CI), pytest.param(True, marks=pytest.mark.slow)]
)
def test_two_explanations_far_apart_get_their_exact_weights(grouped):
    """Either of two columns explains y. The prior all but forbids both, and the data forbid neither.

    The other columns are orthogonal to these three vectors, so the pair's posterior is its own.
    """
    rng, rows, others, sparse = np.random.default_rng(0), 30, 150, 1e-5
    basis = np.linalg.qr(rng.normal(size=(rows, rows)))[0]
    y = basis[:, 0]
    pair = y[:, None] + basis[:, 1:3] * [0.300, 0.312]
    X = np.hstack([pair, basis[:, 3:] @ rng.normal(size=(rows - 3, others))])

    step = 0.1
    x = np.arange(-600, 601) * step
    mass = np.exp(log_beta_prime(x, sparse, 0.5)) * step
    if grouped:
        mass = signal.convolve(mass, np.exp(log_beta_prime(x, 1, 1)) * step, "same", "direct")
    x, mass = x[400:850], mass[400:850]
    variances, mass = np.r_[0, np.exp(x)], np.r_[1 - mass.sum(), mass]
    first, second = np.meshgrid(variances, variances, indexing="ij")
    (g11, g12), (_, g22) = pair.T @ pair
    determinant = (1 + first * g11) * (1 + second * g22) - first * second * g12**2
    misfit = 1 - (first + second + first * second * (g11 + g22 - 2 * g12)) / determinant
    posterior = np.outer(mass, mass) / np.sqrt(determinant) * misfit ** (-rows / 2)
    exact = posterior[first > second].sum() / posterior.sum()
    assert 0.6 < exact < 0.9
    assert posterior[(first > 0.01) == (second > 0.01)].sum() < 1e-2 * posterior.sum()

    prior = grasp.GRASP(1.0, 1.0, sparse, 0.5, tau=1.0) if grouped else grasp.NBP(sparse, 0.5, tau=1.0)
    posterior = grasp.fit(
        X,
        y,
        groups=np.arange(X.shape[1]) if grouped else None,
        prior=prior,
        intercept=False,
        standardize=False,
        num_chains=2,
        num_warmup=200,
        num_samples=2000,
        progress_bar=False,
    ).posterior
    assert "births and deaths" in posterior.attrs["moves"]
    beta = posterior["beta"]
    is_first = (abs(beta.values[..., 0]) > abs(beta.values[..., 1])).astype(float)
    size = az.ess(is_first, method="mean")
    assert size > 1000
    assert abs(is_first.mean() - exact) < 4 * np.sqrt(exact * (1 - exact) / size)
