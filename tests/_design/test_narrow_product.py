import jax
import numpy as np
import pytest
from agreement import float64  # noqa: F401

from grasp_numpyro._design.narrow import NarrowDesign


@pytest.mark.parametrize(("kind", "columns"), [(np.int8, 75), (np.float32, 5)], ids=["chunks", "one chunk"])
@pytest.mark.versions
def test_products_and_derivatives_are_those_of_the_dense_matrix(kind, columns):
    rng = np.random.default_rng(0)
    matrix = rng.uniform(-128, 127, (1000, columns)).astype(kind)
    centre, factor = rng.normal(size=columns), rng.uniform(1, 2, columns) / 100
    beta, dense = rng.normal(size=(2, 3, columns)), (matrix - centre) * factor

    @jax.jit
    def results(design):
        jacobians = [derive(design.times)(beta[0, 0]) for derive in (jax.jacfwd, jax.jacrev)]
        hessian = jax.hessian(lambda b: (design.times(b) ** 2).sum() / 2)(beta[0, 0])
        doubled = jax.tree.map(lambda part: jax.numpy.stack([part, part]), design)
        return design.times(beta), jax.vmap(NarrowDesign.times)(doubled, beta), *jacobians, hessian

    expected = beta @ dense.T, beta @ dense.T, dense, dense, dense.T @ dense
    for found, each in zip(results(NarrowDesign.of(matrix, centre, factor)), expected, strict=True):
        np.testing.assert_allclose(found, each, atol=1e-10)
