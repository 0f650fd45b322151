"""Reading linearity from a jaxpr. Calling a curved function linear would give a wrong posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import float64  # noqa: F401

from grasp_numpyro._kernel.dependence import dependences

M, INDEX = np.arange(9.0).reshape(3, 3), np.array([2, 0, 0])


def read(function):
    return dependences(lambda inputs: {0: function(**inputs)}, {"x": jnp.ones(3), "s": jnp.ones(())})[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda x, s: M @ x + jnp.exp(s),
        lambda x, s: 1 - x[INDEX] / 2,
        lambda x, s: jnp.zeros(3).at[INDEX].add(x),
        lambda x, s: jnp.where(INDEX > 0, x, s),
        lambda x, s: jnp.concatenate([x[::-1], jnp.cumsum(x)]).reshape(2, 3).T.mean(0),
        lambda x, s: jax.jit(lambda x: jnp.einsum("ij,j", M, x))(x),
    ],
)
def test_linear_with_a_constant_slope(function):
    assert "x" in read(function).inputs
    assert read(function).has_constant_slope_in({"x"})


@pytest.mark.parametrize(
    "function", [lambda x, s: x * s, lambda x, s: x / s, lambda x, s: jnp.where(s > 0, x, 0)]
)
def test_linear_with_a_slope_that_another_input_sets(function):
    found = read(function)
    assert found.is_affine_in({"x"})
    assert not found.has_constant_slope_in({"x"})
    assert not found.is_affine_in({"x", "s"})


@pytest.mark.parametrize(
    "function",
    [
        lambda x, s: jnp.clip(x, -1e9, 1e9),
        lambda x, s: x + 1e-30 * x * x,
        lambda x, s: x @ x,
        lambda x, s: s / x,
        lambda x, s: jnp.where(x > 1e9, 0, x),
        lambda x, s: jax.nn.relu(x + 1e9),
        lambda x, s: x.astype(int).astype(float),
        lambda x, s: x[x.argmax()],
        lambda x, s: jnp.ones(3).at[INDEX].multiply(x),
        lambda x, s: x * jax.lax.stop_gradient(x),
        lambda x, s: jax.lax.scan(lambda carry, each: (carry * each, carry), 1.0, x)[0],
        lambda x, s: jax.lax.cond(s > 0, jnp.sin, lambda x: x, x),
    ],
)
def test_curved_however_far_out(function):
    assert not read(function).is_affine_in({"x"})


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, s: s * M / 2, True),
        (lambda x, s: s + 1, False),
        (lambda x, s: s * s, False),
        (lambda x, s: s * x, False),
        (lambda x, s: jnp.where(INDEX > 0, s, 1.0), False),
        (lambda x, s: jnp.append(s, 1.0), False),
        (lambda x, s: jnp.ones(3).at[0].set(s), False),
    ],
)
def test_proportionality(function, expected):
    assert read(function).is_proportional_to("s") == expected
