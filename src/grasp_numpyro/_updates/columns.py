"""A sweep over the local scales of a block of columns, with all its coefficients integrated out.

With M the covariance of the response, keep Q = X'M⁻¹X and r = X'M⁻¹y. Adding Δ to column j's prior variance
changes the log likelihood by (r_j² Δ/(1 + Δ Q_jj) − log(1 + Δ Q_jj))/2, and Q and r by one rank. This lets
correlated columns trade places. The coefficients must be drawn again before anything uses them.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compilation import one_kernel
from .candidates import Candidates, best, gumbels

# Rounding in Q grows as the square of this ratio of prior variance to noise, so larger scales stay put.
_LARGEST_RATIO = 1e4
# And such scales, being integrated out, lose the ratio itself. Past this their coefficients are held instead.
_LARGEST_INTEGRATED = 1e6


# Stands in for the precision of an empty column, so that its variance stays within floating point.
_EMPTY = 1e-140


def _sweep(
    key: Array, gram: Array, gradient: Array, beta: Array, log_rest: Array, candidates: Candidates
) -> Array:
    candidates = Candidates(candidates.values.T, candidates.scores.T)
    size, options = candidates.values.shape
    variances = jnp.exp(log_rest[:, None] + candidates.values)
    ratios = variances * jnp.maximum(jnp.diagonal(gram), _EMPTY)[:, None]
    integrated, allowed = ratios[:, :1] < _LARGEST_INTEGRATED, ratios < _LARGEST_RATIO
    variances = jnp.where(integrated, jnp.where(allowed & allowed[:, :1], variances, variances[:, :1]), 0)
    scores = jnp.where(allowed, candidates.scores + gumbels(key, (size, options)), -jnp.inf)
    # The first pass puts the current variances in, and the second chooses.
    keep = np.broadcast_to(np.where(np.arange(options), -np.inf, 0), (size, options))
    scores = jnp.vstack([keep, jnp.where(allowed[:, :1], scores, keep)])
    table = jnp.stack([variances, candidates.values], axis=1)
    at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def step(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        bordered, row, chosen = carry
        j, following = lax.rem(number, size), lax.rem(number + 1, size)
        change = at(table, j)[0] - at(chosen, j)[0]
        inflation = 1 + change * at(row, j)
        weight = change / inflation
        total = at(scores, number) + 0.5 * (row[size] ** 2 * weight - jnp.log(inflation))
        pick = best(jnp.vstack([at(table, j), weight]).T, total)
        chosen = lax.dynamic_update_index_in_dim(chosen, pick, j, 0, allow_negative_indices=False)
        bordered -= (at(chosen, j)[2] * row[:size])[:, None] * row
        return bordered, at(bordered, following), chosen

    bordered = jnp.hstack([gram, (gradient + gram @ jnp.where(integrated[:, 0], beta, 0))[:, None]])
    return lax.fori_loop(0, len(scores), step, (bordered, bordered[0], jnp.zeros((size, 3))))[2][:, 1]


def column_sweep(
    key: Array, gram: Array, gradient: Array, beta: Array, log_rest: Array, candidates: Candidates
) -> Array:
    """New log λ² for the columns.

    Args:
        gram: X'X / σ².
        gradient: X'(y − Xβ) / σ².
        beta: The coefficients.
        log_rest: The log prior variance of each coefficient without its λ².
        candidates: The values to choose among.
    """
    return one_kernel(_sweep, gram.size)(key, gram, gradient, beta, log_rest, candidates)
