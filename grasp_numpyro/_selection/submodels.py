"""From a fit to the path of its submodels, and from a submodel to its draws."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from .._data.centring import mean_and_variance, shift_sparse
from .._data.rows import Rows
from .._families.location_scale import LocationScale
from .._fitted.columns import Columns
from .._fitted.fitted import Fitted, thinned, thinning
from .._model.random_effects import CORRELATION, SD
from .._results.container import group, read_record, stored_rows
from .._results.imputations import imputations
from .candidates import Candidates
from .deviance_projection import DevianceProjector
from .projection import Projector, SquaredProjector
from .search import Search, Step
from .span import find_factors

# A step costs about levels³ from the cross-products, and this many times the rows from the rows.
_COST_OF_A_ROW = 400


@dataclass(frozen=True)
class Rule:
    """The options of `select` that decide the search, checked."""

    by: str
    size: int | None
    min_probability: float
    max_size: int
    max_draws: int


class Path(NamedTuple):
    """Nested submodels, the one that the rule picks, and the first that may predict as well as the fit."""

    steps: list[Step]
    chosen: Step
    suggested: Step | None


class Submodels:
    """The submodels of one fit.

    Each keeps the draws of the random effects as they are. If it were projected, a random intercept would
    take over every column that is constant within its levels, and a new level would get nothing from those.
    """

    def __init__(self, idata: Any, fitted: Fitted, candidates: Candidates, rule: Rule) -> None:
        self._idata, self._rule, self.candidates = idata, rule, candidates
        self.is_squared = fitted.family is None or fitted.family.has_scale
        self._kept_draws = slice(None) if self.is_squared else thinning(fitted, rule.max_draws)
        self.fitted = fitted if self.is_squared else thinned(fitted, rule.max_draws)
        self._projector = _projector(idata, _fixed_part(self.fitted.centred()))

    def path(self, shortest: int = 0) -> Path:
        """Search, at least up to the size `shortest`."""
        rule = self._rule
        search, shortest = (
            Search(self._projector, self.candidates, rule.min_probability),
            max(shortest, rule.size or 0),
        )
        steps = search.path(shortest, max(rule.max_size, shortest))
        within = [step for step in steps if len(step.chosen) <= max(rule.max_size, rule.size or 0)] or steps[
            :1
        ]
        suggested = next(filter(search.acceptable, within), None)
        if rule.size is not None:
            return Path(steps, next(step for step in steps if len(step.chosen) >= rule.size), suggested)
        return Path(steps, suggested or within[-1], suggested)

    def project(self, step: Step) -> dict[str, np.ndarray]:
        """Return a submodel's flat draws by their role, with an intercept whether or not the fit has one."""
        projector, shape = self._projector, self.fitted.flat("beta").shape
        projected = projector.project(projector.span(step.positions))
        beta = self.fitted.flat("beta").reshape(*projector.beta.shape[:-1], -1).copy()
        beta[..., self.fitted.fixed] = 0.0
        beta[..., step.positions] = projected.beta
        draws = {
            "beta": self.fitted.products.to_user(beta.reshape(shape)),
            "intercept": projected.intercept.reshape(shape[:-1]),
        }
        draws |= {role: self.fitted.flat(role) for role in (SD, CORRELATION) if role in self.fitted.draws}
        draws, record = draws | projected.parameters, self.fitted.record
        return draws if record is None else record.options.at_mean_precision(draws, inverse=True)

    def posterior(self, draws: dict[str, np.ndarray]) -> xr.Dataset:
        """Label what `project` returns as the fit's own draws are."""
        roles = [role for role in draws if role in self.fitted.draws]
        posterior = group(self._idata, "posterior")[roles].isel(draw=self._kept_draws)
        posterior = posterior.transpose("chain", "draw", ...)
        return posterior.copy(data={role: draws[role].reshape(posterior[role].shape) for role in roles})


def _fixed_part(fitted: Fitted) -> Fitted:
    """The fit without its random columns, whose posterior mean joins the offset."""
    if not fitted.random:
        return fitted
    count, columns = len(fitted.fixed), fitted.columns
    random, effects = columns.take(np.arange(count, len(fitted.labels))), fitted.flat("beta")[..., count:]
    mean = effects.mean(axis=0)
    return replace(
        fitted,
        labels=fitted.labels[:count],
        columns=columns.take(np.arange(count)),
        draws=fitted.draws | {"beta": fitted.draws["beta"][..., :count]},
        offset=fitted.offset + random.values(mean) + (mean @ random.origin)[..., None],
    )


def _projector(idata: Any, fitted: Fitted) -> Projector:
    if fitted.lacks_response:
        raise ValueError(
            "select needs the training rows under this family, and they stayed on Dask's workers. "
            "summary(idata) ranks the groups without them."
        )
    family, response, parameters = fitted.family, fitted.response, fitted.parameters()
    is_squared = family is None or isinstance(family, LocationScale)
    columns, factors = _design(idata, fitted, is_squared)
    columns = columns.take(slice(None))  # in float64, since the search multiplies by them thousands of times
    # A composed model is taken to have an intercept of its own, or a column's mean would pass for signal.
    columns = columns if fitted.absorbs_constant else columns.from_zero()
    if response is not None and response.trials is not None:
        columns = columns.reweighted(response.trials)
    elif is_squared and not factors:
        columns = columns.compact
    beta = fitted.flat("beta")
    draws = beta.reshape(len(beta), -1, beta.shape[-1]), fitted.level(columns).reshape(len(beta), -1)
    if family is None or isinstance(family, LocationScale):
        return SquaredProjector(columns, factors, *draws, parameters, family)
    assert response is not None
    offset = fitted.offset + np.zeros_like(columns.ones)
    return DevianceProjector(columns, factors, *draws, parameters, offset, family, response.deviance)


def _design(idata: Any, fitted: Fitted, is_squared: bool) -> tuple[Columns, list[np.ndarray]]:
    """The columns, with the sets of them that are the levels of a large factor.

    Centring and compression fill in a factor's zeros, so those are sought in the rows as they were given.
    """
    if fitted.family is None:
        columns = fitted.columns
        frames = [Rows(columns.matrix, columns.ones)]
    else:
        stored, products = map(stored_rows, imputations(idata)), read_record(idata).scaling.products
        frames = [products.rows(rows.counted().in_float64()) for rows in stored if rows is not None]
    if not frames:
        return fitted.columns, []
    sets = [] if fitted.groups is None else list(fitted.penalized_members().values())
    sets.append(np.arange(len(fitted.labels)) if not sets else np.array(fitted.unpenalized, dtype=int))
    X = frames[0].X if len(frames) == 1 else sparse.vstack([sparse.csr_array(rows.X) for rows in frames])
    X = X[:, : len(fitted.labels)] if fitted.random else X
    factors = find_factors(X, sets)
    if not factors or (is_squared and max(map(len, factors)) ** 3 < _COST_OF_A_ROW * X.shape[0]):
        return fitted.columns, []
    weights = None if frames[0].weights is None else np.concatenate([rows.weights for rows in frames])
    X, shift = sparse.csr_array(X), None
    if fitted.absorbs_constant:
        mean, variance = mean_and_variance(X, weights)
        X, shift = shift_sparse(X, mean, np.sqrt(variance))
    return Columns.of(X, weights=weights, shift=shift), factors
