"""Responses outside a family's support, binary labels, and separation."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from house_data import house_data
from problems import prepared_fit
from scipy import sparse

import grasp_numpyro as grasp

pytestmark = pytest.mark.filterwarnings("error::grasp_numpyro.DataWarning")

X, _ = house_data()
BINARY = np.random.default_rng(1).random(80) < 0.4
COUNTS = np.random.default_rng(1).poisson(1.5, 80)


def prepared(X, y, family, trials=None, **options):
    return prepared_fit(X, y, family=family, trials=trials, **options)


@pytest.mark.parametrize(
    ("family", "value", "trials"),
    [
        ("bernoulli", 2, None),
        ("bernoulli", -1, None),
        ("bernoulli", 0.25, None),
        ("binomial", 6, 5),
        ("binomial", 0.25, 5),
        ("poisson", -3, None),
        ("poisson", 3.0000001, None),
        ("negative_binomial", 2.5, None),
    ],
)
def test_a_value_outside_the_support_is_named(family, value, trials):
    y = BINARY.astype(float)
    y[17] = value
    with pytest.raises(ValueError, match=rf"row 17 holds {value} \(1 of 80"):
        grasp.fit(X, y, family=family, trials=trials)


def words(failure, success):
    return np.where(BINARY, success, failure)


@pytest.mark.parametrize(
    ("y", "labels"),
    [
        (BINARY, None),
        (pd.Series(BINARY, dtype="boolean"), None),
        (pd.Categorical(BINARY.astype(int)), None),
        (words("no", "yes"), ("no", "yes")),
        (words(b"no", b"yes"), ("no", "yes")),
        (words("no", "Yes").tolist(), ("no", "Yes")),
        (pl.Series(words("FALSE", "TRUE")), ("FALSE", "TRUE")),
        (pd.Series(words("control", "case")).astype("category"), ("control", "case")),
        (words("none", "mild"), ("none", "mild")),
        (pd.Series(words("benign", "malignant")), ("benign", "malignant")),
        (pd.Categorical(words("low", "high"), ["low", "unused", "high"]), ("low", "high")),
    ],
)
def test_binary_labels(y, labels):
    found = prepared(X, y, "bernoulli")
    np.testing.assert_array_equal(found.problem.y, BINARY)
    assert found.record.labels == labels


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": ["maybe", *words("no", "yes")[1:]]}, "two labels.*'maybe'"),
        ({"y": [None, *words("no", "yes")[1:]]}, "y has missing"),
        ({"y": words("yes", "Yes ")}, "differ only in case"),
        ({"y": ["no"] * 80}, "y is constant"),
        ({"y": np.ones(80)}, "y is constant"),
        ({"y": np.zeros(80), "family": "poisson", "offset": X[:, 0]}, "flat intercept is improper"),
        ({"y": COUNTS + 1, "family": "binomial", "trials": COUNTS + 1}, "flat intercept is improper"),
        ({"family": "binomial"}, "needs trials"),
        ({"family": "binomial", "trials": 2.5}, "trials must be whole"),
        ({"sigma_prior": dist.HalfNormal()}, "has no sigma"),
    ],
)
def test_unusable_responses_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        grasp.fit(X, **{"y": BINARY, "family": "bernoulli"} | options)


def test_rows_without_trials_are_left_out():
    problem = prepared(X, np.minimum(COUNTS, BINARY), "binomial", trials=COUNTS).problem
    np.testing.assert_array_equal(problem.trials, COUNTS[COUNTS > 0])


def with_dummy(rows):
    """Column 4 marks ten of the given rows."""
    return np.column_stack([X[:, :4], rows & (np.cumsum(rows) <= 10), X[:, 5]])


SEPARATED = {
    "complete": (X, X[:, 4] > 0.3, "bernoulli", None),
    "a level with no failures": (with_dummy(BINARY), BINARY, "bernoulli", None),
    "a level with no successes": (with_dummy(COUNTS == 0), COUNTS, "binomial", 9),
    "a level with no counts": (with_dummy(COUNTS == 0), COUNTS, "poisson", None),
    "a level with no overdispersed counts": (with_dummy(COUNTS == 0), COUNTS, "negative_binomial", None),
}


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("case", SEPARATED)
def test_separation_warns_and_under_a_flat_prior_is_refused(case, convert):
    design, *rest = SEPARATED[case]
    with pytest.warns(grasp.DataWarning, match="separation: the columns 4"):
        prepared(convert(design), *rest)
    with pytest.raises(ValueError, match=r"separation by the unpenalized columns 4.*improper"):
        prepared(convert(design), *rest, unpenalized=[0, 4])


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_overlapping_outcomes_give_no_warning(family):
    found = prepared(with_dummy(np.ones(80, bool)), BINARY, family, unpenalized=[4])
    assert found.problem.options.unpenalized == (4,)


def test_one_row_in_many_decides_whether_a_combination_separates():
    design = np.random.default_rng(0).normal(size=(5000, 4))
    y = design[:, 1] - 2 * design[:, 3] + 0.5 > 0
    with pytest.warns(grasp.DataWarning, match="separation: the columns 3, 1"):
        assert prepared(design, y, "bernoulli").record.options.slab == 2
    assert prepared(design, y, "bernoulli", intercept=False).record.options.slab is None
    design[1234], y[1234] = [0, 1, 0, 0], False
    assert prepared(design, y, "bernoulli").record.options.slab is None
