import jax
import numpy as np
import pytest
from scipy import sparse

from grasp_numpyro._design.sparse import SparseDesign


@pytest.mark.parametrize("density", [0.0, 0.02, 0.2, 1.0])
@pytest.mark.versions
def test_products_and_derivatives_are_those_of_the_dense_matrix(density):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(23, 37)) * (rng.random((23, 37)) < density)
    matrix[4], matrix[:, -1] = 0, 0
    centre, scale, beta = rng.normal(size=37), rng.uniform(1, 2, 37), rng.normal(size=(3, 37))
    design, dense = (
        SparseDesign.of(sparse.csr_array(matrix), centre, scale),
        (matrix - centre) / scale,
    )

    @jax.jit
    def results(design):
        jacobians = [derive(design.times)(beta[0]) for derive in (jax.jacfwd, jax.jacrev)]
        return (
            design.times(beta),
            *jacobians,
            jax.hessian(lambda b: (design.times(b) ** 2).sum() / 2)(beta[0]),
        )

    with jax.enable_x64(True):
        for found, expected in zip(
            results(design), (beta @ dense.T, dense, dense, dense.T @ dense), strict=True
        ):
            np.testing.assert_allclose(found, expected, atol=1e-12)
    np.testing.assert_allclose(design.times(beta), beta @ dense.T, atol=1e-4)


def test_a_batch_of_vectors_with_no_entry_one_or_several():
    """A matrix of this size multiplies a unit vector by its column alone."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(1500, 60)) * (rng.random((1500, 60)) < np.linspace(0, 1, 60))
    beta = np.vstack([np.diag(rng.normal(size=60)), np.zeros(60), np.arange(60) > 57])
    design = SparseDesign.of(sparse.csr_array(matrix))
    np.testing.assert_array_equal(design.matrix.toarray(), matrix)
    with jax.enable_x64(True):
        found, transposed = jax.vjp(jax.jit(lambda beta: design.times(beta)), beta)
        np.testing.assert_allclose(found, beta @ matrix.T, atol=1e-12)
        np.testing.assert_allclose(transposed(found)[0], found @ matrix, atol=1e-9)
