"""Every family against its posterior by importance sampling, with SciPy's likelihoods."""

from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest
from agreement import assert_agrees, chain_sampler, small_data
from oracle import Hierarchy, gaussian_posterior, general_posterior
from problems import make_problem
from scipy import stats
from scipy.special import expit, log_expit

from grasp_numpyro._model.groups import as_groups
from grasp_numpyro._model.hyperpriors import Distribution

X, ETA, RNG = small_data(40)
N = len(X)
GROUPS = as_groups(list("aabb"), range(4))
WEIGHTS, OFFSET = RNG.choice([0.0, 0.6, 1.0, 2.5], N), 0.5 * RNG.normal(size=N)
TRIALS = RNG.integers(0, 6, N)
MANY_TRIALS = RNG.integers(40, 60, N)
MEAN = np.exp(0.5 + 0.6 * ETA)

# The family, its response, its log likelihood given η and its positive parameters, and their priors.
DISPERSION, DF = {"dispersion": stats.expon(scale=20)}, {"df": stats.gamma(2, scale=10)}


def logistic(trials):
    return lambda y, eta: y * log_expit(eta) + (trials - y) * log_expit(-eta)


def negative_binomial(y, eta, dispersion):
    return stats.nbinom.logpmf(y, dispersion, expit(np.log(dispersion) - eta))


CASES = {
    "bernoulli": ("bernoulli", RNG.binomial(1, expit(ETA)), logistic(1), {}),
    "binomial": ("binomial", RNG.binomial(TRIALS, expit(ETA)), logistic(TRIALS), {}),
    "many_trials": ("binomial", RNG.binomial(MANY_TRIALS, expit(ETA / 4)), logistic(MANY_TRIALS), {}),
    "poisson": ("poisson", RNG.poisson(MEAN), lambda y, eta: y * eta - np.exp(eta), {}),
    "negative_binomial": (
        "negative_binomial",
        RNG.negative_binomial(2, 2 / (2 + MEAN)),
        negative_binomial,
        DISPERSION,
    ),
    "large_counts": (
        "negative_binomial",
        RNG.negative_binomial(2, 2 / (2 + 40 * MEAN)),
        negative_binomial,
        DISPERSION,
    ),
    "student_t": (
        "student_t",
        ETA + RNG.standard_t(3, N),
        lambda y, eta, sigma, df: (
            stats.t.logpdf(0, df) - np.log(sigma) - (df + 1) / 2 * np.log1p(((y - eta) / sigma) ** 2 / df)
        ),
        {"sigma": None} | DF,
    ),
    "laplace": (
        "laplace",
        ETA + RNG.laplace(size=N),
        lambda y, eta, sigma: -abs(y - eta) / sigma - np.log(sigma),
        {"sigma": None},
    ),
}


def exact_posterior(y, log_likelihood, priors, weights=1.0, offset=0.0, intercept_prior=None, **options):
    """A prior that is None is flat in the log."""

    def log_density(draws):
        positive = {name: np.exp(draws[name])[:, None] for name in priors}
        eta = draws["beta"] @ X.T + draws["intercept"][:, None] + offset
        with np.errstate(invalid="ignore"):
            total = np.nan_to_num((weights * log_likelihood(y, eta, **positive)).sum(axis=1), nan=-np.inf)
        total += sum(
            prior.logpdf(positive[name][:, 0]) + draws[name] for name, prior in priors.items() if prior
        )
        return total + (intercept_prior.logpdf(draws["intercept"]) if intercept_prior else 0)

    log_scale = (lambda draws: draws["sigma"][:, None]) if "sigma" in priors else None
    others = dict.fromkeys(["intercept", *priors], 0)
    found = general_posterior(log_density, {"": Hierarchy()}, others, log_scale=log_scale, **options)
    found.draws.update({name: np.exp(found.draws[name]) for name in priors})
    return found


def check(name, sampler, weighted):
    family, y, log_likelihood, priors = CASES[name]
    rows = {"weights": WEIGHTS, "offset": OFFSET} if weighted else {}
    trials = {"binomial": TRIALS, "many_trials": MANY_TRIALS}.get(name)
    problem = make_problem(X, y.astype(float), GROUPS, family=family, trials=trials, **rows)
    # The default prior has tiny shapes, whose tails the paper's sweep takes long to reach.
    sample = chain_sampler(problem, sampler, draws=10_000 if sampler == "paper" else 5000, longer=10)
    assert_agrees(sample, partial(exact_posterior, y, log_likelihood, priors, **rows), count=150_000)


def in_ci(*values):
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.ci])


@pytest.mark.parametrize(
    "name", ["poisson", *map(in_ci, ["laplace", "bernoulli", "binomial", "negative_binomial", "student_t"])]
)
def test_family_with_weights_and_an_offset(name):
    check(name, "auto", weighted=True)


def test_augmented_family():
    check("bernoulli", "auto", weighted=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["student_t", "many_trials", "large_counts"])
def test_family(name):
    check(name, "auto", weighted=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bernoulli", "poisson", "laplace"])
def test_family_under_the_sweep_of_the_paper(name):
    # Without weights, the oracle's importance weights for the Laplace case are too uneven to trust.
    check(name, "paper", weighted=name == "laplace")


def gaussian(y, eta, sigma):
    return -(((y - eta) / sigma) ** 2) / 2 - np.log(sigma)


@pytest.mark.slow
def test_proper_priors_on_sigma_and_the_intercept():
    y = CASES["laplace"][1] + 1
    priors = {"sigma_prior": dist.HalfNormal(0.5), "intercept_prior": dist.Normal(0.5, 0.3)}
    problem = make_problem(X, y, GROUPS, **{name: Distribution.of(fn) for name, fn in priors.items()})
    exact = partial(
        exact_posterior,
        y,
        gaussian,
        {"sigma": stats.halfnorm(scale=0.5)},
        intercept_prior=stats.norm(0.5, 0.3),
    )
    assert_agrees(chain_sampler(problem, "auto", draws=5000), exact)


def test_the_two_oracles_agree():
    y = CASES["laplace"][1]
    general = exact_posterior(y, gaussian, {"sigma": None}, count=100_000, seed=0)
    collapsed = gaussian_posterior(X, y, Hierarchy(), count=100_000, seed=1)
    for name, values in collapsed.draws.items():
        first, second = (np.reshape(each, (len(each), -1))[:, 0] for each in (values, general.draws[name]))
        for cut in collapsed.quantiles(first, [0.1, 0.7]):
            (one, error), (other, other_error) = collapsed.mean(first < cut), general.mean(second < cut)
            assert abs(one - other) < 4 * np.hypot(error, other_error), name
