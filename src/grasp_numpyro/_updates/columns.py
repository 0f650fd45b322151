"""A sweep over local scales under the true likelihood, with coefficients integrated out as it goes.

Column j's scale is drawn with β_j and all earlier coefficients integrated out and the later ones held. This is
a Cholesky elimination whose pivots are chosen on the way, so it lets correlated columns trade places. The
coefficients must all be drawn again before anything uses them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .candidates import Candidates

# Above this ratio of prior variance to noise, rounding in the elimination would show in the likelihood.
_LARGEST_RATIO = 1e10


def column_sweep(gram: Array, gradient: Array, beta: Array, log_rest: Array, candidates: Candidates) -> Array:
    """New log λ² for the columns, in their order.

    Args:
        gram: X'X / σ².
        gradient: X'(y − Xβ) / σ².
        beta: The coefficients.
        log_rest: The log prior variance of each coefficient without its λ².
        candidates: The values to choose among.
    """
    size = beta.shape[0]
    variances = jnp.exp(log_rest[:, None] + candidates.values)
    allowed = variances * jnp.diag(gram)[:, None] < _LARGEST_RATIO
    # A column that is already beyond the limit keeps its scale and its coefficient.
    variances = jnp.where(allowed, variances, 0)
    scores = jnp.where(allowed, candidates.scores, jnp.nan)
    released = jnp.where(allowed[:, 0], beta, 0)
    table = jnp.stack(
        [variances, scores, candidates.values, jnp.broadcast_to(released[:, None], scores.shape)], 1
    )

    def step(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, gradient, chosen = carry
        variance, score, value, released = lax.dynamic_index_in_dim(table, j, keepdims=False)
        pick = lambda array, axis=0: lax.dynamic_index_in_dim(
            array, j, axis, False, allow_negative_indices=False
        )
        schur = pick(gram) - pick(rows, 1) @ rows
        precision = pick(schur)
        pull = pick(gradient) + precision * released[0]
        inflation = 1 + variance * precision
        log_likelihood = 0.5 * (pull * pull * variance / inflation - jnp.log(inflation))
        both = jnp.stack([variance / inflation, value])
        posterior_variance, value = Candidates(both, score).choose(log_likelihood)
        rows = lax.dynamic_update_index_in_dim(
            rows, schur * jnp.sqrt(posterior_variance), j, 0, allow_negative_indices=False
        )
        chosen = lax.dynamic_update_index_in_dim(chosen, value, j, 0, allow_negative_indices=False)
        return rows, gradient + schur * (released[0] - pull * posterior_variance), chosen

    return lax.fori_loop(0, size, step, (jnp.zeros((size, size)), gradient, jnp.zeros(size)))[2]
