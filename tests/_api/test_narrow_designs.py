"""A wide int8 or float32 design keeps its type, and gives what the same numbers give in float64.

With the same seed the two chains differ by rounding alone, which a few sweeps do not amplify much.
"""

import tracemalloc

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from agreement import float64  # noqa: F401
from known_draws import around, with_draws

import grasp_numpyro as grasp
from grasp_numpyro._api.arguments import from_arrays
from grasp_numpyro._design.narrow import NarrowDesign
from grasp_numpyro._kernel.checks import block_mismatch
from grasp_numpyro._kernel.plan import make_plan
from grasp_numpyro._kernel.tracing import BoundModel
from grasp_numpyro._preparation.prepare import prepare
from grasp_numpyro._results.container import stored_prepared
from grasp_numpyro._running.identity import given_data
from grasp_numpyro._running.position import Position
from grasp_numpyro._sampler import native
from grasp_numpyro._upgrades.checkpoints import former_digest

RNG = np.random.default_rng(0)
ROWS, COLUMNS = 31, 240
# Products and differences of these overflow in int8.
X = RNG.integers(-128, 128, (ROWS, COLUMNS), dtype=np.int8)
X[:, 7] = 100
ETA = X[:, :2] @ [0.02, -0.01]
Y, EVENTS, COUNTS = ETA + RNG.normal(size=ROWS), (ETA + RNG.logistic(size=ROWS) > 0) * 1, RNG.poisson(2, ROWS)
WEIGHTS = {"weights": np.r_[0, RNG.uniform(0.5, 1, ROWS - 1)], "weight_type": "frequency"}
SETS = grasp.Groups.from_members(
    {k: [j % COLUMNS for j in range(k, k + 15)] for k in range(0, COLUMNS, 10)}, overlap="latent"
)
SHORT = {"num_warmup": 3, "num_samples": 5, "num_chains": 1, "progress_bar": False}
LABELS = list(np.arange(COLUMNS) // 10)
IN_CI = [pytest.mark.slow, pytest.mark.ci]
pytestmark = pytest.mark.filterwarnings("ignore::grasp_numpyro.DataWarning")


def fit(design, y=Y, **options):
    return grasp.fit(design, y, **{"groups": LABELS} | SHORT | options)


def assert_same_draws(found, expected):
    assert set(found.posterior.data_vars) == set(expected.posterior.data_vars)
    for name, draws in expected.posterior.data_vars.items():
        error = 1e-5 if name.startswith("log_") else 1e-9
        np.testing.assert_allclose(found.posterior[name], draws, rtol=1e-5, atol=error, err_msg=name)


@pytest.fixture(scope="module")
def fits():
    with pytest.warns(grasp.DataWarning, match="constant"):
        return fit(X), fit(X.astype(float))


@pytest.mark.engine
def test_a_fit_has_the_draws_of_float64_and_holds_int8(fits):
    assert_same_draws(*fits)
    assert fits[0].constant_data["X"].dtype == np.int8
    assert stored_prepared(fits[0]).problem.X.values.dtype == np.int8


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        pytest.param(np.float32, {"y": EVENTS, "family": "bernoulli", "groups": SETS}, marks=IN_CI),
        pytest.param(
            np.int8,
            {**WEIGHTS, "offset": ETA, "unpenalized": [238, 239], "groups": SETS},
            marks=IN_CI,
        ),
        pytest.param(np.float32, {"intercept": False, "sampler": "paper"}, marks=pytest.mark.slow),
        pytest.param(np.int8, {"unpenalized": {3: dist.Normal(0, 0.1)}}, marks=pytest.mark.slow),
        pytest.param(np.int8, {"y": COUNTS, "family": "poisson"}, marks=IN_CI),
        pytest.param(np.int8, {"y": np.exp(Y), "event": EVENTS, "family": "cox"}, marks=pytest.mark.slow),
        pytest.param(np.int8, {"y": COUNTS % 3, "family": "categorical"}, marks=pytest.mark.slow),
        pytest.param(np.int8, {"treatment": 0}, marks=pytest.mark.slow),
    ],
    ids=["sets", "weights", "paper", "own prior", "poisson", "cox", "categorical", "treatment"],
)
def test_so_has_a_fit_of_any_other_kind(kind, options):
    design = X if kind == np.int8 else (X / 7 + 1000).astype(kind)
    found = fit(design, **options)
    assert found.constant_data["X"].dtype == kind
    assert_same_draws(found, fit(design.astype(float), **options))


@pytest.mark.slow
@pytest.mark.ci
def test_so_has_the_route_through_the_host(fits, own_programs, monkeypatch):
    monkeypatch.setattr(native, "_xla_target", lambda module: None)
    assert_same_draws(fit(X), fits[1])


@pytest.mark.parametrize(
    ("family", "y", "options"),
    [
        (
            "gaussian",
            Y,
            {
                "groups": grasp.Groups.from_members(
                    {"a": range(2, 200), "b": range(100, COLUMNS)}, overlap="latent"
                )
            },
        ),
        pytest.param("student_t", Y, {}, marks=IN_CI),
        pytest.param("laplace", Y, {}, marks=IN_CI),
        pytest.param("bernoulli", EVENTS, {}, marks=IN_CI),
        pytest.param("binomial", COUNTS, {"trials": COUNTS + 2}, marks=IN_CI),
        pytest.param("negative_binomial", COUNTS, {}, marks=IN_CI),
    ],
)
def test_the_solver_agrees_with_the_density_of_the_model(family, y, options):
    """It reads the design itself, where that of any other model comes from derivatives."""
    design = NarrowDesign.of(X, X.mean(axis=0), np.linspace(0.001, 0.002, COLUMNS))
    options |= {"family": family, "unpenalized": [0, 1], "weights": WEIGHTS["weights"], "offset": ETA}
    bound = BoundModel(grasp.regression, (design, y), options)
    plan = make_plan(bound, True, True)
    assert plan.block.solver == "wide"
    assert block_mismatch(plan, bound) is None


def test_what_is_read_from_the_result_is_the_same(fits):
    narrow, plain = fits
    for read in (
        lambda idata: grasp.summary(idata).groups.drop(columns=["r_hat", "ess_bulk"]),
        grasp.predict,
        lambda idata: grasp.marginal_effects(idata, variables=[0, 1]).select_dtypes("number"),
        lambda idata: idata.log_likelihood["y"],
    ):
        np.testing.assert_allclose(read(narrow), read(plain), rtol=1e-4, atol=1e-8)


def test_a_saved_fit_keeps_the_type_and_goes_on_as_one_run(fits, tmp_path):
    grasp.save(fits[0], tmp_path / "fit.nc")
    loaded = grasp.load(tmp_path / "fit.nc")
    assert loaded.constant_data["X"].dtype == np.int8
    longer = grasp.resume(loaded, num_samples=2, progress_bar=False)
    np.testing.assert_array_equal(longer.posterior["beta"], fit(X, num_samples=7).posterior["beta"])


@pytest.mark.slow
@pytest.mark.ci
def test_folds_score_a_column_that_only_they_vary_in():
    design = X.copy()
    design[0, 7] = -100
    scores = [
        grasp.kfold(each, Y, groups=LABELS, folds=np.arange(ROWS) % 2, **SHORT)["elpd"]
        for each in (design, design.astype(float))
    ]
    np.testing.assert_allclose(*scores, rtol=1e-4)


def prepared(design, y=Y, **options):
    inputs = from_arrays(design, y, **options)
    return prepare(inputs.data, inputs.options)


@pytest.mark.parametrize(
    ("design", "kept"),
    [
        (X > 0, np.int8),
        (np.asfortranarray(X), np.int8),
        ((X % 3).astype(np.uint8), np.int8),
        (X.view(np.uint8), np.float32),
        (X.astype(np.int16) * 200, np.float32),
        (X.astype(np.float16), np.float32),
        (X.astype(np.int32) * 1_000_001, np.float64),
        (pd.DataFrame(X).assign(male=EVENTS == 1), np.int8),
        (pd.DataFrame(X).assign(age=Y.astype(np.float32)), np.float32),
        (pd.DataFrame(X).assign(age=Y), np.float64),
        (pd.DataFrame(X, dtype="Int8"), np.float64),
        (X[:, :ROWS], np.float64),
    ],
)
def test_no_value_changes_in_the_type_that_is_kept(design, kept):
    found = from_arrays(design, Y).data.rows.X
    assert found.dtype == kept
    np.testing.assert_array_equal(found, np.asarray(design, float))


def test_missing_values_are_named():
    design = X.astype(np.float32)
    design[3, 5] = np.nan
    for each in (design, np.ma.masked_array(X, np.isnan(design))):
        with pytest.raises(ValueError, match="1 in column 5"):
            fit(each)


@pytest.mark.parametrize("options", [{}, {"y": EVENTS, "family": "bernoulli", **WEIGHTS}])
def test_a_checkpoint_knows_the_same_numbers_in_float64(options, monkeypatch):
    """Earlier releases converted them."""
    monkeypatch.setattr("grasp_numpyro._base.blocks._BLOCK_ENTRIES", 1000)
    design, start = (X / 7).astype(np.float32), Position(0, [None])
    other = design.copy()
    other[-1, -1] += 1
    for digest in (former_digest, given_data):
        narrow, plain, changed = (
            digest(prepared(each, **options), start) for each in (design, design.astype(float), other)
        )
        assert narrow == plain != changed


def peak_memory(function, *args, **kwargs):
    tracemalloc.start()
    try:
        return function(*args, **kwargs), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_preparing_and_summarising_make_no_copy_in_float64(monkeypatch):
    monkeypatch.setattr("grasp_numpyro._base.blocks._BLOCK_ENTRIES", 100_000)
    design = np.random.default_rng(1).integers(0, 3, (1000, 3000), dtype=np.int8)
    options = {"family": "bernoulli", "unpenalized": [0], "groups": list(np.arange(3000) // 30)}
    fit, peak = peak_memory(prepared, design, np.arange(1000) % 2, **options)
    assert peak < 4 * design.size
    idata = with_draws(fit, around(np.zeros(3000), count=20, sigma=None))
    assert peak_memory(grasp.summary, idata)[1] < 4 * design.size
