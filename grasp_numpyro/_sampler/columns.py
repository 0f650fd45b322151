"""Updates of the scales of a block of columns, with all its coefficients integrated out.

With M the covariance of the response, keep Q = X'M⁻¹X and r = X'M⁻¹y. Adding Δ to column j's prior variance
changes the log likelihood by (r_j² Δ/(1 + Δ Q_jj) − log(1 + Δ Q_jj))/2, and Q and r by one rank. This lets
correlated columns trade places. The coefficients must be drawn again before anything uses them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.compilation import one_kernel
from .candidates import Candidates, best, gumbels

# Rounding in Q grows as the square of this ratio of prior variance to noise, so larger scales stay put.
_LARGEST_RATIO = 1e4
# And such scales, being integrated out, lose the ratio itself. Past this their coefficients are held instead.
_LARGEST_INTEGRATED = 1e6
# Stands in for the precision of an empty column, so that its variance stays within floating point.
_EMPTY = 1e-140

_at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


class Shifts(NamedTuple):
    """Proposals to multiply the variances of sets of columns, with an entry for each column.

    Attributes:
        label: The column's set, or −1 for none.
        step: The log of its set's factor.
        threshold: The gain in log likelihood above which its set's proposal is accepted.
    """

    label: Array
    step: Array
    threshold: Array


def _precisions(gram: Array) -> Array:
    return jnp.maximum(jnp.diagonal(gram), _EMPTY)


def is_movable(gram: Array, log_variance: Array) -> Array:
    """Whether the sweep may change each variance. One that it may stays so."""
    return jnp.exp(log_variance) * _precisions(gram) < _LARGEST_RATIO


def _effect(row: Array, j: Array, change: Array) -> tuple[Array, Array]:
    """For a change in column j's variance, the rank-one weight and the gain in log likelihood."""
    inflation = 1 + change * _at(row, j)
    weight = change / inflation
    return weight, 0.5 * (row[-1] ** 2 * weight - jnp.log(inflation))


def _choose_in_turn(
    bordered: Array, variances: Array, values: Array, scores: Array
) -> tuple[Array, Array, Array]:
    """From [X'X, X'y], the final [Q, r] with the variance and the value that each column chose."""
    size, options = values.shape
    # The first pass puts the current variances in, and the second chooses.
    scores = jnp.vstack([np.broadcast_to(np.where(np.arange(options), -np.inf, 0), scores.shape), scores])
    table = jnp.stack([variances, values], axis=1)

    def step(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        bordered, row, chosen = carry
        j = lax.rem(number, size)
        weight, gain = _effect(row, j, _at(table, j)[0] - _at(chosen, j)[0])
        pick = best(jnp.vstack([_at(table, j), weight]).T, _at(scores, number) + gain)
        chosen = lax.dynamic_update_index_in_dim(chosen, pick, j, 0, allow_negative_indices=False)
        bordered -= (_at(chosen, j)[2] * row[:size])[:, None] * row
        return bordered, _at(bordered, lax.rem(number + 1, size)), chosen

    bordered, _, chosen = lax.fori_loop(0, 2 * size, step, (bordered, bordered[0], jnp.zeros((size, 3))))
    return bordered, chosen[:, 0], chosen[:, 1]


def _shift_in_turn(bordered: Array, changes: Array, label: Array, threshold: Array) -> Array:
    """Try each set's changes together, and undo them if they are rejected. Gives each column's verdict."""
    size = len(label)
    position = np.arange(size)
    same, later = label[:, None] == label, position[:, None] < position
    heads = (label >= 0) & ~jnp.any(same & later.T, axis=1)
    next_member = jnp.min(jnp.where(same & later, position, size), axis=1)
    next_head = jnp.min(jnp.where(heads & later, position, size), axis=1)

    def one_column(carry: Any) -> Any:
        j, bordered, row, total = carry
        weight, gain = _effect(row, j, _at(changes, j))
        bordered -= (weight * row[:size])[:, None] * row
        return _at(next_member, j), bordered, _at(bordered, _at(next_member, j)), total + gain

    def one_set(carry: Any) -> Any:
        head, bordered, verdicts = carry
        first = (head, bordered, _at(bordered, head), jnp.zeros(()))
        _, changed, _, gain = lax.while_loop(lambda c: c[0] < size, one_column, first)
        accept = gain > _at(threshold, head)
        verdicts |= accept & (label == _at(label, head))
        return _at(next_head, head), jnp.where(accept, changed, bordered), verdicts

    first = (jnp.min(jnp.where(heads, position, size)), bordered, jnp.zeros(size, bool))
    return lax.while_loop(lambda c: c[0] < size, one_set, first)[2]


def _sweep(
    key: Array,
    gram: Array,
    gradient: Array,
    beta: Array,
    log_rest: Array,
    candidates: Candidates,
    shifts: Shifts,
) -> tuple[Array, Array]:
    values, scores = candidates.values.T, candidates.scores.T
    variances = jnp.exp(log_rest[:, None] + values)
    ratios = variances * _precisions(gram)[:, None]
    integrated, allowed = ratios[:, :1] < _LARGEST_INTEGRATED, ratios < _LARGEST_RATIO
    allowed = (allowed & allowed[:, :1]) | (np.arange(values.shape[1]) == 0)
    variances = jnp.where(integrated, jnp.where(allowed, variances, variances[:, :1]), 0)
    scores = jnp.where(allowed, scores + gumbels(key, scores.shape), -jnp.inf)
    bordered = jnp.hstack([gram, (gradient + gram @ jnp.where(integrated[:, 0], beta, 0))[:, None]])
    bordered, variances, values = _choose_in_turn(bordered, variances, values, scores)

    shifted = variances * jnp.exp(shifts.step)
    changes = jnp.where(shifted * _precisions(gram) < _LARGEST_RATIO, shifted - variances, jnp.nan)
    return values, _shift_in_turn(bordered, changes, shifts.label, shifts.threshold)


def column_sweep(
    key: Array,
    gram: Array,
    gradient: Array,
    beta: Array,
    log_rest: Array,
    candidates: Candidates,
    shifts: Shifts,
) -> tuple[Array, Array]:
    """Choose each log λ², and then decide on each shift. Gives the choices and the verdicts, by column.

    Args:
        gram: X'X / σ².
        gradient: X'(y − Xβ) / σ².
        beta: The coefficients.
        log_rest: The log prior variance of each coefficient without its λ².
        candidates: The values to choose among.
        shifts: The proposals for sets of movable columns.
    """
    return one_kernel(_sweep, gram.size)(key, gram, gradient, beta, log_rest, candidates, shifts)
