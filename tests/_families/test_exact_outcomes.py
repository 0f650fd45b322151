"""The gamma, ordinal, categorical and Cox fits against importance sampling, in the user's units."""

import numpy as np
import pandas as pd
import pytest
from agreement import assert_agrees, small_data
from oracle import Hierarchy, general_posterior
from outcomes import draw_positions, efron, grade_probabilities, survival_data
from scipy import stats
from scipy.special import log_softmax, softmax

import grasp_numpyro as grasp

pytestmark = pytest.mark.slow

X, ETA, _ = small_data(50)
N = len(X)
WEIGHTS = np.random.default_rng(0).choice([0.0, 1.0, 1.0, 2.0, 3.0], N)
OFFSET = 3 + 0.5 * np.random.default_rng(1).normal(size=N)
MEAN = np.average(X, axis=0, weights=WEIGHTS)
SD = np.sqrt(np.average((X - MEAN) ** 2, axis=0, weights=WEIGHTS))
Z = (X - MEAN) / SD


def sampler(X, y, leave_out=(), **options):
    def sample(effort):
        run = {"num_chains": 2, "num_samples": 5000 * effort, "seed": effort, "progress_bar": False}
        posterior = grasp.fit(X, y, weights=WEIGHTS, log_likelihood=False, **run, **options).posterior
        return {
            name: np.concatenate(posterior[name].to_numpy())
            for name in set(posterior.data_vars) - {*leave_out}
        }

    return sample


@pytest.mark.ci
def test_gamma():
    y = 1e4 * np.random.default_rng(2).gamma(3, np.exp(ETA / 2 + OFFSET) / 3)

    def log_density(draws):
        mean = 1e5 * np.exp(draws["beta"] @ Z.T + draws["intercept"][:, None] + OFFSET - 3)
        shape = np.exp(-draws["dispersion"])[:, None]
        terms = stats.gamma.logpdf(y, shape, scale=mean / shape)
        return np.nan_to_num(terms @ WEIGHTS, nan=-np.inf) + stats.norm.logpdf(draws["dispersion"], -1, 2)

    def exact(**options):
        found = general_posterior(
            log_density, {"": Hierarchy()}, {"intercept": 0, "dispersion": 0}, **options
        )
        found.draws["beta"] /= SD
        found.draws["intercept"] += np.log(1e5) - 3 - found.draws["beta"] @ MEAN
        found.draws["dispersion"] = np.exp(found.draws["dispersion"])
        return found

    assert_agrees(sampler(X, y, groups=list("aabb"), family="gamma", offset=OFFSET), exact)


@pytest.mark.ci
def test_ordinal_with_a_grade_that_no_row_has():
    eta = ETA + OFFSET
    grade = draw_positions(
        grade_probabilities(eta[None], np.array([[2.5, 4.0]]))[0], np.random.default_rng(3)
    )
    y = pd.Categorical.from_codes(grade, ["none", "mild", "severe", "fatal"], ordered=True)
    level = np.average(OFFSET, weights=WEIGHTS)

    def cutpoints(draws):
        return np.cumsum(np.c_[draws["free"][:, 0], np.exp(draws["free"][:, 1:])], axis=1)

    def log_density(draws):
        chances = grade_probabilities(draws["beta"] @ Z.T + OFFSET - level, cutpoints(draws))
        # The grades' probabilities at the mean row are uniform, so the prior is just a Jacobian.
        prior = stats.logistic.logpdf(cutpoints(draws)).sum(axis=1) + draws["free"][:, 1:].sum(axis=1)
        return np.log(np.maximum(chances[:, np.arange(N), grade], 1e-300)) @ WEIGHTS + prior

    def exact(**options):
        found = general_posterior(log_density, {"": Hierarchy()}, {"free": 3}, **options)
        found.draws["beta"] /= SD
        found.draws["cutpoints"] = cutpoints(found.draws) + level + (found.draws["beta"] @ MEAN)[:, None]
        return found

    assert_agrees(sampler(X, y, groups=list("aabb"), family="ordinal", offset=OFFSET), exact)


@pytest.mark.parametrize("overlap", [pytest.param(False, marks=pytest.mark.ci), True])
def test_categorical_with_a_slab_and_an_unpenalized_column(overlap):
    logits = X[:, :3] @ [[0.8, -0.8, 0.0], [0.0, 0.3, -0.3], [0.2, 0.0, 0.0]]
    y = draw_positions(softmax(logits, axis=1), np.random.default_rng(4))
    # The oracle has the two penalized coefficients of each class in turn.
    if overlap:
        groups = grasp.Groups.from_members({"a": [0, 1], "b": [1]}, overlap="latent")
        hierarchy = Hierarchy(members=((0, 1, 2, 3, 4, 5), (1, 3, 5)), latent=True)
    else:
        groups, hierarchy = {"a": [0], "b": [1]}, Hierarchy(members=((0, 2, 4), (1, 3, 5)))

    def by_class(draws):
        """The coefficients and then the intercept, with the flat ones measured from the first class."""
        flat = np.pad(draws["flat"].reshape(-1, 2, 2), [(0, 0), (1, 0), (0, 0)])
        return np.concatenate([draws["beta"].reshape(-1, 3, 2), flat], axis=2)

    def log_density(draws):
        chances = log_softmax(by_class(draws) @ np.c_[Z[:, :3], np.ones(N)].T, axis=1)
        return chances[:, y, np.arange(N)] @ WEIGHTS - np.sum(draws["beta"] ** 2, axis=1) / (2 * 0.7**2)

    def exact(**options):
        found = general_posterior(log_density, {"": hierarchy}, {"flat": 4}, **options)
        centred = by_class(found.draws) - by_class(found.draws).mean(axis=1, keepdims=True)
        found.draws["beta"] = centred[..., :3] / SD[:3]
        found.draws["intercept"] = centred[..., 3] - found.draws["beta"] @ MEAN[:3]
        return found

    options = {"groups": groups, "family": "categorical", "unpenalized": [2], "slab": 0.7}
    # Under overlap the oracle lists the local scales in another order.
    assert_agrees(sampler(X[:, :3], y, ["log_lambda"] * overlap, **options), exact, count=200_000)


@pytest.mark.parametrize("slab", [pytest.param(None, marks=pytest.mark.ci), 0.4])
def test_cox_with_ties_late_entry_and_strata(slab):
    y, given = survival_data(ETA + OFFSET - 3, np.random.default_rng(5), grid=0.25, strata=2, late=True)

    def log_density(draws):
        penalty = 0 if slab is None else np.sum(draws["beta"] ** 2, axis=1) / (2 * slab**2)
        partial = efron(draws["beta"] @ Z.T + OFFSET, y, weights=WEIGHTS, **given)
        # The oracle wants some other parameter.
        return partial - penalty + stats.norm.logpdf(draws["idle"])

    def exact(**options):
        found = general_posterior(log_density, {"": Hierarchy()}, {"idle": 0}, **options)
        found.draws["beta"] /= SD
        return found

    assert_agrees(sampler(X, y, groups=list("aabb"), family="cox", offset=OFFSET, slab=slab, **given), exact)
