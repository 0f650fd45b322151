"""The correlation between the log scales of two coefficients in one group, before and after the data."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from .._base.arguments import whole_number
from .._base.jax_settings import own_settings
from .._base.labels import coordinate
from .._model.hierarchy import Hierarchy, Level, Shape
from .._model.hyperpriors import Hyperprior, positive_number
from .._model.layout import build_layout
from .._model.priors import Prior, as_prior
from .._results.container import InferenceData, group, read_record


def prior_correlation(
    prior: Prior | None = None, *, draws: int | None = None, rows: float | None = None, seed: int = 0
) -> float | np.ndarray:
    """The prior correlation of log(δλ) between two columns of one group.

    Given the shapes it is Var(log δ) / (Var(log δ) + Var(log λ)), a ratio of trigamma functions. At 1 a
    group's coefficients are shrunk as one, and at 0 the groups play no part.

    Args:
        prior: Any prior. The default is `GRASP()`.
        draws: How many times to draw the learned shapes from their hyperpriors. A prior that learns a shape
            needs it, because its correlation is then a random variable.
        rows: The n of a shape that is `"1/n"`.
        seed: The seed of the draws.

    Returns:
        The exact correlation, or with `draws` an array of them. Shapes that are given for each group add a
        last axis over the groups.

    Raises:
        ValueError: If `draws` or `rows` is needed and missing, or the prior has neither δ nor λ.

    Examples:
        >>> from grasp_numpyro import GroupHorseshoePlus
        >>> prior_correlation(GroupHorseshoePlus())
        0.5
    """
    hierarchy = hierarchy_of(prior, rows)
    shapes = {name: shape for name, shape in hierarchy.quantities().items() if name != "tau"}
    learned = {name: shape for name, shape in shapes.items() if isinstance(shape, Hyperprior)}
    if draws is None and learned and hierarchy.group is not None:
        raise ValueError(
            f"This prior learns {', '.join(learned)}, so its correlation is random. "
            "Pass draws=100_000 for its distribution, or fix the shapes."
        )
    if draws is not None:
        draws = whole_number(draws, "draws", least=1)
    with own_settings():
        keys = jax.random.split(jax.random.key(seed), len(learned))
        values = {
            name: shape.distribution().sample(key, (draws or 1, 1))
            for key, (name, shape) in zip(keys, learned.items(), strict=True)
        }
    correlation = _share(*_variances(hierarchy, values)) + np.zeros((draws or 1, 1))
    if not any(isinstance(shape, tuple) for shape in shapes.values()):
        correlation = correlation[:, 0]
    if draws is None:
        return correlation[0] if correlation.ndim == 2 else float(correlation[0])
    return correlation


def posterior_correlation(idata: InferenceData) -> xr.DataArray:
    """The posterior of each group's correlation: `prior_correlation` at each draw of the shapes.

    Under product overlap a column has several δ. A group's figure then leaves out those of the other
    groups, and averages Var(log λ) over the group's columns.

    Args:
        idata: A result of `fit` or `fit_formula`.

    Returns:
        The correlations, with dimensions (chain, draw, group).

    Raises:
        ValueError: If the fit has no groups, or did not store its shapes.
    """
    record, posterior = read_record(idata), group(idata, "posterior")
    if record.options.groups is None:
        raise ValueError("This fit has no groups, so there is no correlation within a group.")
    groups, layout = record.options.groups, build_layout(record.options.groups, record.penalized)
    hierarchy = record.hierarchy()
    lead = (posterior.sizes["chain"], posterior.sizes["draw"])
    values = {}
    for name, shape in hierarchy.quantities().items():
        if name != "tau" and isinstance(shape, Hyperprior):
            if name not in posterior:
                raise ValueError(f"The fit did not keep {name}. Fit again with it in `store`, or no `store`.")
            values[name] = posterior[name].transpose("chain", "draw", ...).values.reshape(*lead, -1)

    of_group, of_local = _variances(hierarchy, values)
    if 1 < of_local.shape[-1] < layout.groups:
        # Only the leading partition has local shapes: weigh them by each group's share of their columns.
        counts = np.zeros((of_local.shape[-1], layout.groups + 1))
        np.add.at(counts, (layout.layers[0], layout.layers), 1)
        of_local = of_local @ (counts[:, :-1] / counts[:, :-1].sum(axis=0))
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], "group": coordinate(groups.names)}
    correlation = _share(of_group, of_local) + np.zeros((*lead, layout.groups))
    return xr.DataArray(correlation, coords, tuple(coords), name="correlation")


def hierarchy_of(prior: Prior | None, rows: float | None) -> Hierarchy:
    """A prior's levels without data: with as many groups as its lists of shapes have values, else one."""
    prior = as_prior(prior)
    arguments = [value for name, value in vars(prior).items() if name != "tau"]
    if rows is None and "1/n" in arguments:
        raise ValueError(f"A shape of this {type(prior).__name__} prior is '1/n'. Pass n as rows=.")
    groups = max((len(value) for value in arguments if isinstance(value, tuple)), default=1)
    # τ plays no part here, so a truncated τ must not ask for the rows.
    return prior.resolve(2 if rows is None else positive_number(rows, "rows"), range(groups))


def _variances(hierarchy: Hierarchy, values: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Var(log δ²) and Var(log λ²), with `values` in place of the learned shapes."""
    if hierarchy.group is None and hierarchy.local is None:
        raise ValueError("This prior has neither group nor local scales, so they have no correlation.")

    def variance(level: Level | None, name: str) -> np.ndarray:
        if level is None:
            return np.zeros(1)
        fixed: dict[str, Shape] = {f"a_{name}": level.a, f"b_{name}": level.b}
        with own_settings():
            return np.atleast_1d(level.law.variance(*(values.get(*shape) for shape in fixed.items())))

    return variance(hierarchy.group, "group"), variance(hierarchy.local, "local")


def _share(of_group: np.ndarray, of_local: np.ndarray) -> np.ndarray:
    # In this form an infinite variance, from a shape that underflows, still gives 0 or 1.
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (1 + of_local / of_group)
