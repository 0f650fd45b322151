"""What the families of a response with several categories share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from .._base.labels import is_missing, listing, plain_label, repeated
from .base import Family, Parameters, Trials
from .support import refuse_values


class WithCategories(Family):
    """A family whose instance knows the `categories` of one response."""

    is_discrete = True

    @abstractmethod
    def find_categories(
        self, found: list[Any], declared: Sequence[Any] | None, is_ordered: bool
    ) -> list[Any]:
        """Return the categories in order, given y's distinct values and any that its type declares."""

    def read(
        self, y: np.ndarray, declared: Sequence[Any] | None, is_ordered: bool
    ) -> tuple[Self, np.ndarray]:
        """Return the family with the categories of y, and y as their `values`."""
        codes, distinct = pd.factorize(y)
        if missing := np.count_nonzero(codes < 0):
            raise ValueError(f"y has {missing} missing values. Drop those rows.")
        found = [_category_label(value) for value in distinct]
        known = None if declared is None else [_category_label(value) for value in declared]
        if known is not None and (others := [label for label in found if label not in known]):
            raise ValueError(
                f"y holds {listing(others)}, which is not among its categories, {listing(known)}."
            )
        if len(found) < 2:
            raise ValueError(f"y is constant ({listing(found)} in every row), so there is nothing to fit.")
        family = self.with_categories(self.find_categories(found, known, is_ordered))
        return family, family.values_of(found)[codes]

    def with_categories(self, categories: Sequence[Any]) -> Self:
        """Return the family of a response with these categories, in this order."""
        labels = tuple(_category_label(value) for value in categories)
        if len(labels) < 2 or any(map(is_missing, labels)):
            raise ValueError(f"At least two categories are needed, and none missing, not {listing(labels)}.")
        if twice := repeated(labels) or repeated(map(str, labels)):
            raise ValueError(f"The categories of y hold {listing(twice)} more than once. Give y one type.")
        return replace(self, categories=labels)

    @property
    def values(self) -> np.ndarray:
        """The number that stands for each category in y: itself among rising integers, else its position."""
        labels = self.categories
        if all(type(label) is int and abs(label) < 2**53 for label in labels) and (np.diff(labels) > 0).all():
            return np.array(labels, dtype=np.float64)
        return np.arange(len(labels), dtype=np.float64)

    def values_of(self, labels: Sequence[Any] | np.ndarray) -> np.ndarray:
        """Return the numbers that stand for these labels."""
        value = dict(zip(self.categories, self.values, strict=True))
        codes, distinct = pd.factorize(pd.Series(labels), use_na_sentinel=False)
        found = [_category_label(label) for label in distinct]
        if others := [label for label in found if label not in value]:
            raise ValueError(f"y holds {listing(others)}, but the fit has {listing(self.categories, 20)}.")
        return np.array([value[label] for label in found])[codes]

    def positions(self, y: np.ndarray) -> np.ndarray:
        """Return the place of each response among the categories."""
        return np.searchsorted(self.values, y)

    def check_support(self, y: np.ndarray, trials: np.ndarray | None) -> None:
        refuse_values(y, ~np.isin(y, self.values), "y must be one of its categories")

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, parameters: Parameters, trials: Trials
    ) -> np.ndarray:
        below = np.cumsum(self.probabilities(eta, parameters)[..., :-1], axis=-1)
        return self.values[(below <= rng.random((*below.shape[:-1], 1))).sum(axis=-1)]


def _category_label(value: Any) -> Any:
    """A JSON value that is the same for 1 and 1.0."""
    label = plain_label(value)
    return int(label) if isinstance(label, float) and label.is_integer() else label


class OverCategories(dist.Distribution):
    """A NumPyro distribution over the `values` of some categories."""

    pytree_aux_fields = ("values",)

    def __init__(self, values: np.ndarray, batch_shape: tuple[int, ...]) -> None:
        self.values = tuple(values.tolist())
        super().__init__(batch_shape)

    @property
    def support(self) -> Any:
        return dist.constraints.integer_interval(int(self.values[0]), int(self.values[-1]))

    def positions(self, value: Any) -> Array:
        if self.values[-1] - self.values[0] == len(self.values) - 1:
            return jnp.asarray(value - self.values[0]).astype(jnp.int32)
        return jnp.searchsorted(np.array(self.values), value, method="compare_all")

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        values = jnp.array(self.values)
        each = jax.vmap(lambda value: self.log_prob(jnp.full(self.batch_shape, value)), out_axes=-1)(values)
        return values[jax.random.categorical(key, each, shape=self.shape(sample_shape))].astype(int)
