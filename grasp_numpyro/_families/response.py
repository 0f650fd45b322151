"""Observed responses with their family, and the likelihood that they have."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .base import Family, Outcomes, Parameters
from .deviance import Deviance


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Response:
    """Responses that are independent given η. A subclass's likelihood may tie the rows together.

    Attributes:
        precisions: What divides the variance of each row's noise. The weights are then no powers.
        is_independent: Whether a row's log density needs no other row.
    """

    is_independent: ClassVar[bool] = True

    family: Family = field(metadata={"static": True})
    y: np.ndarray
    weights: np.ndarray | None = None
    trials: np.ndarray | None = None
    precisions: np.ndarray | None = None

    @classmethod
    def of(cls, family: Family, rows: Outcomes, precisions: np.ndarray | None = None) -> Self:
        """Take from `rows` the vectors that this kind of response has."""
        names = (item.name for item in fields(cls) if item.name not in ("family", "precisions"))
        return cls(family, precisions=precisions, **{name: getattr(rows, name) for name in names})

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """Join independent sets of rows."""
        each = [part._vectors() for part in parts]
        joined: dict[str, Any] = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
        return replace(parts[0], **joined)

    def take(self, positions: np.ndarray | slice) -> Self:
        """Return some of the rows."""
        return replace(self, **{name: values[positions] for name, values in self._vectors().items()})

    def _vectors(self) -> dict[str, Any]:
        return {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}

    def log_densities(self, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        """Return the log density of one observation of each row, as (row, draw). η may have classes too."""
        if self.precisions is not None:
            parameters = self.family.at_precision(parameters, self.precisions[:, None])
        trials = None if self.trials is None else self.trials[:, None]
        return self.family.log_density(self.y[:, None], eta, parameters, trials)

    def log_likelihood(self) -> Partial:
        """Return the weighted log likelihood in JAX, as a function of one η and the family's parameters.

        It may be an argument of a compiled function, which like data then share.
        """
        return Partial(_log_likelihood, self)

    def deviance(self, parameters: Parameters) -> Deviance:
        """Return the deviance at one value of each parameter."""
        return self.family.deviance(parameters)

    def compared(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Return the row, set and weight of each member of the sets within which alone rows are compared.

        None if the likelihood compares every row with every other.
        """
        return None


def _log_likelihood(response: Response, eta: Array, parameters: Parameters) -> Array:
    family, weights = response.family, response.weights
    if response.precisions is not None:
        parameters, weights = family.at_precision(parameters, response.precisions), None
    terms = family.distribution(eta, parameters, response.trials).log_prob(response.y)
    return terms.sum() if weights is None else weights @ terms
