"""Priors as values: equality, JSON and errors."""

import json
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import numpyro.distributions as dist
import pytest

import grasp_numpyro as grasp
from grasp_numpyro._model.priors import as_prior

PRIORS = [
    *(kind() for kind in grasp.Prior.__subclasses__()),
    grasp.GRASP([0.1, 2], 0.5, "1/n", grasp.HalfCauchy(2, root=4), tau="truncated"),
    grasp.GIGG(dist.Gamma(2.0, 3.0), dist.Uniform(0.1, 4.0), tau=0.3),
    grasp.NEG(dist.LogNormal(0.1, 2.0), tau=dist.TruncatedNormal(1.0, 2.0, low=0.0)),
    grasp.NBP(dist.InverseGamma(2.0, 3.0), dist.FoldedDistribution(dist.StudentT(3.0))),
    grasp.StudentT(4),
]


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
def test_a_prior_survives_json_and_pickle_and_equals_only_itself(prior):
    text = json.dumps(prior.to_dict(), allow_nan=False)
    for copy in (grasp.Prior.from_dict(json.loads(text)), pickle.loads(pickle.dumps(prior))):
        assert hash(copy) == hash(prior)
        assert [other for other in PRIORS if other == copy] == [prior]
    with pytest.raises(FrozenInstanceError):
        prior.tau = 1.0


@pytest.mark.parametrize(
    "fn",
    [
        dist.Gamma(2.0, 3.0),
        dist.InverseGamma(2.0, 3.0),
        dist.Chi2(3.0),
        dist.Pareto(0.5, 2.0),
        dist.Beta(2.0, 3.0),
    ],
    ids=lambda fn: type(fn).__name__,
)
def test_a_stored_distribution_keeps_its_density(fn):
    copy = grasp.Prior.from_dict(grasp.NEG(fn).to_dict()).b.distribution()
    assert float(copy.log_prob(0.7)) == pytest.approx(float(fn.log_prob(0.7)), rel=1e-6)


def test_equal_settings_written_differently_are_equal():
    assert grasp.GRASP(np.array([1, 2]), np.float32(0.5)) == grasp.GRASP([1.0, 2.0], 0.5)
    assert grasp.Ridge(tau=dist.HalfCauchy(2.0)) == grasp.Ridge(tau=grasp.HalfCauchy(2))
    assert grasp.NBP.from_mean(0.25, 4) == grasp.NBP(1, 3)
    assert grasp.GRASP.from_mean(group=(0.25, 4)) == grasp.GRASP(a_group=1, b_group=3)
    assert as_prior(None) == grasp.GRASP()


def test_words_are_filled_in_from_the_rows():
    hierarchy = grasp.GRASP(a_group="1/n", tau="truncated").resolve(50, ("a", "b"))
    assert (hierarchy.group.a, hierarchy.tau.bounds) == (0.02, (0.02, 1.0))
    assert grasp.GRASP().resolve(50, None).group is None


@pytest.mark.parametrize(
    "value", [0, -1.0, np.inf, np.nan, True, None, "learn", [], [1, 0], [[1.0]], {"a": 1}]
)
def test_a_bad_shape_is_named(value):
    with pytest.raises(ValueError, match="b_local must be"):
        grasp.GRASP(b_local=value)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: grasp.GRASP(tau="1/n"), ValueError, "tau must be"),
        (lambda: grasp.GRASP(tau=[1, 2]), ValueError, "tau must be"),
        (lambda: grasp.NEG(dist.Normal()), ValueError, "positive"),
        (lambda: grasp.NEG(dist.Poisson(1.0)), ValueError, "continuous"),
        (lambda: grasp.NEG(dist.Exponential(np.ones(2))), ValueError, "one number"),
        (lambda: grasp.HalfCauchy(0), ValueError, "scale"),
        (lambda: grasp.StudentT(grasp.HalfCauchy()), TypeError, "df"),
        (lambda: grasp.NBP.from_mean(1.0, 2.0), ValueError, "0 < μ < 1"),
        (lambda: grasp.GIGG().resolve(10, None), ValueError, "needs groups"),
        (lambda: grasp.GIGG().resolve(None, ("a",)), ValueError, "number of rows"),
        (lambda: grasp.GRASP([1, 2, 3]).resolve(10, ("a", "b")), ValueError, "3 values"),
        (lambda: grasp.GRASP(a_group=[1, 2]).resolve(10, ("a", "b")), ValueError, "shared"),
        (lambda: grasp.Prior.from_dict({"name": "Spike"}), ValueError, "Spike"),
        (lambda: as_prior(grasp.GRASP), TypeError, "GRASP"),
    ],
)
def test_errors_name_the_cause(build, error, message):
    with pytest.raises(error, match=message):
        build()
