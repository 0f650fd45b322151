"""The four simulation designs of Tew, Schmidt and Boley."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from .._base.arguments import whole_number

_WITHIN = 0.8
_ACROSS = 0.2


class _Group(NamedTuple):
    """A group: its size, its leading coefficients, and how many more are drawn from `choices`."""

    size: int
    fixed: Sequence[float] = ()
    drawn: int = 0
    choices: Sequence[float] = ()


_DESIGNS: dict[str, tuple[int, list[_Group]]] = {
    "concentrated": (500, [_Group(10, [value]) for value in (0.5, 1, 1.5, 2, 2)]),
    "distributed": (500, [_Group(10, [0.5] * 5 + [1] * 5), *[_Group(10)] * 4]),
    "half": (
        200,
        [
            _Group(25, [0.8] * 22),
            _Group(10),
            _Group(10, [2.5] * 3),
            _Group(10, [1.5] * 8),
            _Group(5),
            _Group(15, [1, 2, 3, 5]),
            _Group(5, [2]),
        ],
    ),
    "dense": (
        300,
        [
            _Group(30, drawn=27, choices=[3, 5, 8]),
            _Group(10, drawn=8, choices=[2, 3, 4, 5]),
            _Group(20, [7.5] * 18),
            _Group(5, drawn=4, choices=[9.5, 8, 7]),
            _Group(15, [1.5] * 14),
            _Group(20, [0.5] * 18),
        ],
    ),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated data set and the truth behind it.

    Attributes:
        X: The predictors, of shape (rows, columns).
        y: The response, `X @ beta` plus normal noise.
        groups: The group of each column, numbered from 0.
        beta: The true coefficients.
        sigma: The true standard deviation of the noise.
    """

    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray
    beta: np.ndarray
    sigma: float


def simulate(
    design: str = "concentrated",
    *,
    snr: float = 1.0,
    rows: int | None = None,
    seed: int | Sequence[int] | np.random.Generator = 0,
) -> Simulation:
    """Draw a data set from one of the paper's four designs.

    The rows of X are normal with unit variances, and correlation 0.8 within a group and 0.2 across groups.

    | Design | Rows | Columns | Groups | Non-zero coefficients |
    | --- | --- | --- | --- | --- |
    | `"concentrated"` | 500 | 50 | 5 | one in each group |
    | `"distributed"` | 500 | 50 | 5 | all ten of the first group |
    | `"half"` | 200 | 80 | 7 | 38, in five groups |
    | `"dense"` | 300 | 100 | 6 | 89, of which 39 are drawn anew for each seed |

    Args:
        design: The name of the design.
        snr: The standard deviation of the signal over that of the noise: σ = √(β'Σβ) / snr. The paper
            uses 0.2, 1 and 5.
        rows: The number of rows, if not the design's own.
        seed: Anything that `numpy.random.default_rng` takes. One seed gives the same X, coefficients and
            standardised noise at every `snr`.

    Returns:
        The data, with the groups, coefficients and noise level that made them.

    Raises:
        ValueError: If the design is unknown, or `snr` or `rows` is not positive.

    Examples:
        >>> data = simulate("distributed", snr=5)
        >>> data.X.shape
        (500, 50)
    """
    if not isinstance(design, str) or design.lower() not in _DESIGNS:
        raise ValueError(f"Unknown design {design!r}. Choose one of {', '.join(map(repr, _DESIGNS))}.")
    if not isinstance(snr, Real) or not snr > 0:
        raise ValueError(f"snr must be a positive number, not {snr!r}.")
    if rows is not None:
        rows = whole_number(rows, "rows", least=1)
    usual_rows, blocks = _DESIGNS[design.lower()]
    rows = usual_rows if rows is None else rows
    rng = np.random.default_rng(seed)

    groups = np.repeat(np.arange(len(blocks)), [block.size for block in blocks])
    beta = np.concatenate([_coefficients(block, rng) for block in blocks])
    covariance = np.where(groups[:, None] == groups, _WITHIN, _ACROSS)
    np.fill_diagonal(covariance, 1.0)
    X = rng.multivariate_normal(np.zeros(groups.size), covariance, size=rows, method="cholesky")
    sigma = math.sqrt(beta @ covariance @ beta) / float(snr)
    return Simulation(X, X @ beta + sigma * rng.standard_normal(rows), groups, beta, sigma)


def _coefficients(block: _Group, rng: np.random.Generator) -> np.ndarray:
    active = np.concatenate([block.fixed, rng.choice(np.array(block.choices, float), block.drawn)])
    return np.pad(active, (0, block.size - active.size))
