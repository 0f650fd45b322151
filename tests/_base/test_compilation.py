"""XLA's hints must hold for every shape: where one does not, XLA ends the process instead of raising."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import both_sweeps

import grasp_numpyro as grasp
from grasp_numpyro._base.compilation import log1p_unit, merging_kernels, one_kernel


@pytest.mark.parametrize(
    "function",
    [
        lambda x, unused: jnp.sin(x) + 0 * jnp.ones(3).sum(),
        lambda x, y: x + (y[:1] * jnp.zeros(0)).sum(),
        lambda x, y: x.at[jnp.array([0, 0, 2])].add(y),
        lambda x, y: jnp.outer(x, y) @ jnp.outer(y, x),
    ],
    ids=["unused", "optimised_away", "scatter", "matrix_product"],
)
def test_merged_function_gives_the_same_values(function):
    arguments = np.arange(3.0), np.array([2.0, 5.0, 7.0])
    with jax.enable_x64(True), merging_kernels(True):
        np.testing.assert_allclose(
            jax.jit(one_kernel(function, 3))(*arguments), function(*map(jnp.asarray, arguments))
        )


def test_log1p_series_is_exact_to_rounding():
    x = np.r_[0, np.geomspace(1e-300, 1, 200), np.linspace(0, 1, 200)]
    with jax.enable_x64(True):
        np.testing.assert_allclose(log1p_unit(jnp.asarray(x)), np.log1p(x), rtol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "columns", "groups", "prior"),
    [
        (40, 1, 1, grasp.GRASP()),
        (40, 1, 0, grasp.GRASP(tau=1.0)),
        (40, 2, 2, grasp.GIGG()),
        (40, 6, 1, grasp.GRASP(a_group="1/n", tau="truncated")),
        (3, 10, 2, grasp.GRASP()),
        (90, 33, 33, grasp.GroupHorseshoePlus()),
        (90, 65, 3, grasp.GroupOnlyHorseshoe()),
        (30, 256, 4, grasp.GRASP()),
        (600, 512, 0, grasp.NBP()),
        (600, 500, 1, grasp.Ridge()),
    ],
)
@both_sweeps
def test_odd_shapes_compile_and_run(rows, columns, groups, prior):
    check_shape(rows, columns, groups, prior)


@pytest.mark.slow
def test_a_learned_shape_for_each_group_scale_compiles_and_runs():
    check_shape(40, 2, 2, grasp.GIGG(a=grasp.HalfCauchy()))


def check_shape(rows, columns, groups, prior):
    rng = np.random.default_rng(0)
    X, labels = rng.normal(size=(rows, columns)), np.arange(columns) % groups if groups else None
    options = {"num_warmup": 20, "num_samples": 20, "num_chains": 1, "progress_bar": False}
    posterior = grasp.fit(X, rng.normal(X[:, 0]), groups=labels, prior=prior, **options).posterior
    assert all(np.isfinite(values).all() for values in posterior.data_vars.values())
    assert posterior["beta"].std("draw").max() > 0
