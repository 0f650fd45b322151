"""bed-reader marks a missing genotype −127, which must never be fitted as a count of alleles."""

import dask.array as da
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from known_draws import around, result
from numpyro import handlers
from problems import prepared_fit
from scipy import sparse

import grasp_numpyro as grasp

RNG = np.random.default_rng(0)
CLEAN, Y = RNG.binomial(2, 0.3, (60, 70)).astype(np.int8), RNG.normal(size=60)
CALLS = CLEAN.copy()
CALLS[[40, 50], 3] = -127
TALL, NAMED = CALLS[:, :6], "marked -127.*: 2 in column '?3'?\\."

FORMS = {
    "tall": lambda: TALL,
    "wide": lambda: CALLS,
    "float32": lambda: CALLS.astype(np.float32),
    "lists": TALL.tolist,
    "beside a covariate": lambda: np.column_stack([TALL, 100 * Y]),
    "imputed dosages": lambda: np.where(TALL == 1, 0.93, TALL),
    "tetraploid": lambda: np.where(TALL > 0, 2 * TALL, TALL),
    "frame": lambda: pd.DataFrame(TALL).assign(age=50 + Y),
    "nullable": lambda: pd.DataFrame(np.where(TALL > 0, 2 * TALL, TALL)).astype("Int8"),
    "polars": lambda: pl.DataFrame(TALL, schema=list("012345")),
    "sparse": lambda: sparse.coo_array(TALL),
    "dask": lambda: da.from_array(TALL, chunks=(30, 6)),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_code_is_named(form):
    with pytest.raises(ValueError, match=NAMED):
        grasp.fit(FORMS[form](), Y)


@pytest.mark.parametrize(
    "call",
    [
        lambda: grasp.fit(FORMS["dask"](), Y > 0, family="bernoulli"),
        lambda: grasp.Moments.from_rows(TALL, Y),
        lambda: grasp.GRASPRegressor().fit(TALL, Y),
        lambda: grasp.fit_formula("y ~ .", pd.DataFrame(TALL, columns=list("012345")).assign(y=Y)),
        lambda: handlers.seed(grasp.linear_term, 0)("genes", TALL),
        lambda: handlers.seed(grasp.linear_term, 0)("genes", jnp.asarray(TALL)),
        lambda: handlers.seed(grasp.linear_term, 0)("genes", sparse.csr_array(TALL)),
    ],
    ids=["counts from Dask", "Moments", "estimator", "formula", "linear_term", "from JAX", "sparse term"],
)
def test_so_it_is_through_every_interface(call):
    with pytest.raises(ValueError, match=NAMED):
        call()


@pytest.mark.parametrize("kind", [np.int8, float])
def test_one_new_row_is_judged_by_the_training_columns(kind):
    idata = result(CLEAN[:, :6], Y, around(np.ones(6)))
    with pytest.raises(ValueError, match=r"-127.*1 in column 3"):
        grasp.predict(idata, TALL[40].astype(kind))
    idata = result(RNG.integers(-128, 128, (60, 6), dtype=np.int8), Y, around(np.ones(6)))
    assert grasp.predict(idata, TALL[40].astype(kind))["mean"].item() == pytest.approx(1 + TALL[40].sum())


def test_numbers_that_happen_to_equal_it_are_fitted():
    quantised = RNG.integers(-127, 128, (3, 5000), dtype=np.int8)
    amounts = np.column_stack([CLEAN[:, :2], np.r_[-127, np.round(50 * Y[1:])], np.r_[-127, np.zeros(59)]])
    for design in (quantised, amounts, sparse.csr_array(amounts)):
        scaling = prepared_fit(design, Y[: design.shape[0]]).record.scaling
        varies = np.array(scaling.scale) != 1
        np.testing.assert_allclose(np.array(scaling.centre)[varies], design.mean(axis=0)[varies], atol=1e-12)
