"""Prior densities of the log scales and of a coefficient."""

from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._base.jax_settings import own_settings
from .._model.hierarchy import Level
from .._model.hyperpriors import Hyperprior
from .._model.priors import Prior
from .correlation import hierarchy_of

Density = Callable[[np.ndarray], np.ndarray]
QUANTITIES = ("beta", "log_lambda", "log_delta")

# Log variances out to ±80,000, as a shape near 0.001 needs, and 0.005 apart near zero.
_GRID = np.sinh(np.linspace(-12, 12, 4801))
_SHAPE_POINTS = 1024


def prior_density(
    prior: Prior | None, x: ArrayLike, *, of: str = "beta", rows: float | None = None
) -> np.ndarray:
    """The prior density of a coefficient or of a log scale, with σ = τ = 1.

    With fixed shapes the density of a log scale is exact, and that of β comes from quadrature. Learned
    shapes are averaged over 1,024 evenly spread points of their hyperpriors.

    Args:
        prior: Any prior whose shapes are the same for all groups. None is `GRASP()`, with its δ; `NBP()`
            is the same prior without groups.
        x: Where to evaluate the density.
        of: `"beta"`, `"log_lambda"` (the paper's ξ) or `"log_delta"`.
        rows: The n of a shape that is `"1/n"`.

    Returns:
        An array of the shape of `x`. A pole at β = 0 is `inf`.

    Raises:
        ValueError: If `of` is unknown or names a scale that the prior lacks, or `x` is not finite.

    Examples:
        >>> from grasp_numpyro import Horseshoe
        >>> prior_density(Horseshoe(), [0.0, 1.0]).round(4).tolist()
        [inf, 0.1172]
    """
    if of not in QUANTITIES:
        raise ValueError(f"of must be one of {', '.join(map(repr, QUANTITIES))}, not {of!r}.")
    x = np.asarray(x, float)
    if not np.isfinite(x).all():
        raise ValueError("x must be finite.")
    hierarchy = hierarchy_of(prior, rows)
    if any(isinstance(shape, tuple) for shape in hierarchy.quantities().values()):
        raise ValueError("The density differs from group to group. Give a prior with one group's shapes.")
    if of == "beta":
        levels = [level for level in (hierarchy.local, hierarchy.group) if level is not None]
        return _beta_density(levels, x.ravel()).reshape(x.shape)
    level = hierarchy.local if of == "log_lambda" else hierarchy.group
    if level is None:
        raise ValueError(f"{type(prior).__name__} has no {of}: that scale is always 1.")
    return 2 * np.exp(_log_density(level, 2 * x.ravel())).reshape(x.shape)


def _log_density(level: Level, x: np.ndarray) -> np.ndarray:
    """The log density of a level's log variance, averaged over its learned shapes."""
    from scipy.special import logsumexp
    from scipy.stats import qmc

    spread = qmc.Sobol(2, scramble=False).random(_SHAPE_POINTS).T + 0.5 / _SHAPE_POINTS
    with own_settings():
        # Not every NumPyro distribution has a quantile function, but every one can be sampled.
        a, b = (
            np.quantile(shape.distribution().sample(jax.random.key(0), (200_000,)), u)
            if isinstance(shape, Hyperprior)
            else shape
            for shape, u in zip((level.a, level.b), spread, strict=True)
        )
        blocks = (level.law.log_prob(part[:, None], a, b) for part in np.array_split(x, 1 + x.size // 5000))
        return np.concatenate(
            [logsumexp(np.asarray(block), axis=1, b=1 / block.shape[1]) for block in blocks]
        )


def _beta_density(levels: list[Level], beta: np.ndarray) -> np.ndarray:
    """log β² is the log of a χ²₁ plus each level's log variance, so its density is a convolution."""
    if not levels:
        return np.exp(-(beta**2) / 2) / np.sqrt(2 * np.pi)
    tables = [_log_density(level, _GRID) for level in levels]
    density = np.full(
        beta.shape, np.prod([_mean_inverse_scale(table) for table in tables]) / np.sqrt(2 * np.pi)
    )
    away = beta != 0
    if away.any():
        log_square = 2 * np.log(np.abs(beta[away]))
        total = _interpolated(_GRID, np.exp(tables[0]))
        if len(tables) == 2:
            # Beyond these log variances the normal density at β is negligible.
            nodes = _GRID[(log_square.min() - 8 < _GRID) & (max(log_square.max(), 0) + 60 > _GRID)]
            total = _interpolated(nodes, _convolve(total, _interpolated(_GRID, np.exp(tables[1])), nodes))
        density[away] = _convolve(total, _log_chi_square, log_square) / np.abs(beta[away])
    return density


def _mean_inverse_scale(log_density: np.ndarray) -> float:
    """E[exp(−x/2)], which is infinite unless the integrand dies away to the left."""
    log_integrand = log_density - _GRID / 2
    if log_integrand[0] > log_integrand.max() - 20:
        return np.inf
    return float(np.trapezoid(np.exp(log_integrand), _GRID))


def _log_chi_square(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp((x - np.exp(x)) / 2) / np.sqrt(2 * np.pi)


def _interpolated(nodes: np.ndarray, values: np.ndarray) -> Density:
    return lambda x: np.interp(x, nodes, values, left=0, right=0)


def _convolve(first: Density, second: Density, totals: np.ndarray) -> np.ndarray:
    """The density of a sum, on nodes that are dense wherever either term is near zero."""

    def at(total: float) -> float:
        x = np.sort(np.concatenate([_GRID, total + _GRID]), kind="stable")
        return float(np.trapezoid(first(x) * second(total - x), x))

    return np.array([at(total) for total in totals])
