import jax
import numpy as np
import pytest
from scipy import sparse

from grasp_numpyro._model.design import SparseDesign, times


@pytest.mark.parametrize("density", [0.0, 0.02, 0.2, 1.0])
@pytest.mark.versions
def test_products_and_derivatives_are_those_of_the_dense_matrix(density):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(23, 37)) * (rng.random((23, 37)) < density)
    matrix[4], matrix[:, -1] = 0, 0
    centre, scale, beta = rng.normal(size=37), rng.uniform(1, 2, 37), rng.normal(size=(3, 37))
    design, dense = (
        SparseDesign.from_scipy(sparse.csr_array(matrix), centre, scale),
        (matrix - centre) / scale,
    )

    @jax.jit
    def results(design):
        jacobians = [derive(design.times)(beta[0]) for derive in (jax.jacfwd, jax.jacrev)]
        return (
            times(design, beta),
            *jacobians,
            jax.hessian(lambda b: (design.times(b) ** 2).sum() / 2)(beta[0]),
        )

    with jax.enable_x64(True):
        for found, expected in zip(
            results(design), (beta @ dense.T, dense, dense, dense.T @ dense), strict=True
        ):
            np.testing.assert_allclose(found, expected, atol=1e-12)
    np.testing.assert_allclose(times(design, beta), beta @ dense.T, atol=1e-4)
