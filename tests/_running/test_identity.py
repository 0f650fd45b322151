"""A checkpoint knows its data on a machine that rounds otherwise, and still refuses other data."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from house_data import house_data
from scipy import sparse
from toy_chain import ToyChain, ToyProblem, assert_same_run

from grasp_numpyro import Moments, fit
from grasp_numpyro._api.arguments import from_arrays, from_formula
from grasp_numpyro._data import centring
from grasp_numpyro._data.product_centring import ProductCentring
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._results.container import read_record
from grasp_numpyro._running import runner as _runner
from grasp_numpyro._running import treatment
from grasp_numpyro._running.runner import Settings, run
from grasp_numpyro._upgrades.checkpoints import as_it_began

X, Y = house_data()
FORMULA = "y ~ log(a + 9) + bs(b, df=4) + poly(c, 2)"
LATER_KEYS = ("given", "units", "first_stage", "format_version")


@pytest.fixture
def finish(monkeypatch, tmp_path):
    """Run the toy chain on a fit's data, always with the same checkpoint."""
    monkeypatch.setattr(_runner, "Chain", lambda problem, *rest: ToyChain(ToyProblem(), *rest))
    settings = Settings(num_warmup=0, num_samples=2, progress_bar=False, checkpoint=tmp_path / "checkpoint")

    def finish(inputs):
        prepared = prepare(inputs.data, inputs.options)
        return run(prepared.problem, settings, prepared=prepared)

    return finish


def rounded_otherwise(values):
    return values * (1 + 1e-15 * np.random.default_rng(1).normal(size=values.shape[-1]))


def arrays(X, y, **options):
    return from_arrays(X, y, **options)


def sparse_arrays(X, y, **options):
    return from_arrays(sparse.csr_array(X), y, family="student_t", **options)


def moments(X, y, weights=None, **options):
    return from_arrays(Moments.from_rows(X, y, weights=weights), None, **options)


def formula(X, y, **options):
    return from_formula(FORMULA, pd.DataFrame(X, columns=list("abcdef")).assign(y=y), **options)


@pytest.mark.parametrize("read", [arrays, sparse_arrays, moments, formula])
@pytest.mark.versions
def test_the_same_data_go_on_under_other_rounding(monkeypatch, finish, read):
    first = read(X, Y)
    expected, before = finish(first), prepare(first.data, first.options).record.scaling

    for name in ("_blas_product", "_sparse_gaps"):
        compute = getattr(centring, name)
        monkeypatch.setattr(centring, name, lambda *a, f=compute: rounded_otherwise(np.array(f(*a))))
    again = read(X, Y)
    if read is formula:
        rows = replace(again.data.rows, X=rounded_otherwise(again.data.rows.X))
        again = again._replace(data=replace(again.data, values=rows))
    assert prepare(again.data, again.options).record.scaling != before
    monkeypatch.setattr(ToyChain, "advance", pytest.fail)
    assert_same_run(finish(again), expected)


@pytest.mark.parametrize("read", [arrays, sparse_arrays, moments, formula])
def test_other_data_are_refused(finish, read):
    finish(read(X, Y))
    one_cell = np.zeros(X.shape)
    one_cell[17, 1] = 1e-12 if read in (arrays, sparse_arrays) else 1e-5
    for other in (
        read(X + one_cell, Y),
        read(X, Y + one_cell[:, 1]),
        read(X, Y[[1, 0, *range(2, len(Y))]]),
        read(X, 2 * Y),
        read(X + 1, Y),
        read(X[1:], Y[1:]),
        read(X, Y, weights=np.full(len(Y), 2)),
        read(X, Y, standardize=False),
    ):
        with pytest.raises(ValueError, match="other data"):
            finish(other)


def test_a_checkpoint_from_before_the_engine_formed_the_cross_products(monkeypatch, finish, tmp_path):
    X, y = house_data(rows=20_000)
    with monkeypatch.context() as patch:
        patch.setattr(centring, "suits_engine", lambda width: False)
        expected = finish(arrays(X, y))
    with closing(sqlite3.connect(tmp_path / "checkpoint", isolation_level=None)) as database:
        description = json.loads(database.execute("SELECT * FROM run").fetchone()[0])
        description = {key: value for key, value in description.items() if key not in LATER_KEYS}
        database.execute("UPDATE run SET description = ?", [json.dumps(description)])
        database.execute("PRAGMA user_version = 0")
    with as_it_began(tmp_path / "checkpoint", is_new_fit=False):
        assert_same_run(finish(arrays(X, y)), expected)
        with pytest.raises(ValueError, match="other data"):
            finish(arrays(X, y + 1))


def test_the_same_columns_in_other_units_are_refused(finish):
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(y=Y, a=X[:, 0] + 9)
    inputs = from_formula("y ~ a * b", frame)
    finish(inputs)
    for change in ({"products": ProductCentring()}, {"blocks": ((0, 2),)}):
        with pytest.raises(ValueError, match="other units"):
            finish(inputs._replace(data=replace(inputs.data, **change)))


@pytest.mark.slow
def test_a_first_stage_is_not_run_again(monkeypatch, tmp_path):
    def unshrunk(**options):
        return read_record(fit(X, Y, treatment=0, num_samples=10, progress_bar=False, **options)).unshrunk

    expected = unshrunk(checkpoint=tmp_path / "checkpoint")
    monkeypatch.setattr(treatment, "_RUN", replace(treatment._RUN, seed=1))  # as on another processor
    assert unshrunk() != expected == unshrunk(checkpoint=tmp_path / "checkpoint")


def test_a_newer_format_is_refused(finish, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("grasp_numpyro._running.identity.FORMAT_VERSION", 99)
        finish(arrays(X, Y))
    with pytest.raises(ValueError, match=r"version 99, which is newer.*Upgrade"):
        finish(arrays(X, Y))
