"""The change of units between the user's data and what the sampler sees."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._data.product_centring import ProductCentring

# A spread below this share of the mean, a few hundred units in the last place, is rounding error.
_LEAST_RELATIVE_SPREAD = 1e-13
# The squares of smaller values lose digits or vanish.
NEGLIGIBLE = 1e-150


@dataclass(frozen=True)
class Scaling:
    """The sampler sees (XT − centre) / scale and (y − y_centre) / y_scale, where T centres `products`.

    Where the family has no scale, y stays as it is and `y_centre` is added to the offset instead.

    Attributes:
        absorbed: Directions of the sampler's coefficients that the baseline hazards absorb, each with the
            linear function that says how far along it a draw is. Draws are reported without them.
    """

    centre: tuple[float, ...]
    scale: tuple[float, ...]
    y_centre: float = 0.0
    y_scale: float = 1.0
    products: ProductCentring = field(default_factory=ProductCentring)
    absorbed: tuple[tuple[tuple[float, ...], tuple[float, ...]], ...] = ()

    def at_centre(self, beta: np.ndarray) -> np.ndarray:
        """Return Xβ at the centre of the columns, for coefficients in the user's terms."""
        return self.products.from_user(beta) @ np.array(self.centre)

    def saved(self) -> dict[str, Any]:
        """Return JSON values. The maps are left out where they do nothing."""
        products = self.products
        maps = {"products": products.entries, "margins": products.margins, "absorbed": self.absorbed}
        return {name: value for name, value in (vars(self) | maps).items() if value or name not in maps}

    @classmethod
    def from_saved(cls, values: Mapping[str, Any]) -> "Scaling":
        """Read what `saved` returned."""
        entries, margins = (
            tuple((int(i), int(j), float(value)) for i, j, value in values.get(name, ()))
            for name in ("products", "margins")
        )
        return cls(
            tuple(values["centre"]),
            tuple(values["scale"]),
            values["y_centre"],
            values["y_scale"],
            ProductCentring(entries, margins),
            tuple((tuple(direction), tuple(measure)) for direction, measure in values.get("absorbed", ())),
        )


def is_constant(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Mark the columns that vary by no more than rounding."""
    return sd <= np.maximum(_LEAST_RELATIVE_SPREAD * np.abs(mean), NEGLIGIBLE)


def pooled_spreads(sd: np.ndarray, blocks: Iterable[Sequence[int]]) -> np.ndarray:
    """Give the columns of each block one spread, the root of their total variance, so their ratios stay."""
    pooled = sd.copy()
    for start, stop in blocks:
        pooled[start:stop] = np.linalg.norm(sd[start:stop])
    return pooled


def to_user_units(
    draws: dict[str, np.ndarray], scaling: Scaling, constant: tuple[int, ...], overwrite: bool = False
) -> dict[str, np.ndarray]:
    """Return the sampler's draws in the user's units. The coefficient of a constant column becomes 0.

    With `overwrite` the coefficients are converted in place, since they may fill much of the memory.
    """
    factors = scaling.y_scale / np.array(scaling.scale)
    beta = draws["beta"]
    if scaling.absorbed:
        directions, measures = np.swapaxes(scaling.absorbed, 0, 1)
        beta = beta - (beta @ measures.T) @ directions
    beta = np.multiply(beta, factors, out=beta if overwrite else None)
    beta[..., list(constant)] = 0.0
    converted = draws | {"beta": scaling.products.to_user(beta)}
    shift = beta @ np.array(scaling.centre) if any(scaling.centre) else np.zeros(())
    if "intercept" in draws:
        converted["intercept"] = scaling.y_centre + scaling.y_scale * draws["intercept"] - shift
    if "cutpoints" in draws:
        converted["cutpoints"] = draws["cutpoints"] - scaling.y_centre + shift[..., None]
    if beta.ndim == 4:  # (chain, draw, category, column)
        if "log_lambda" in draws:
            converted["log_lambda"] = draws["log_lambda"].reshape(*beta.shape[:-1], -1)
        if "intercept" in draws:
            converted["intercept"] -= converted["intercept"].mean(axis=-1, keepdims=True)
    if "sigma" in draws:
        converted["sigma"] = scaling.y_scale * draws["sigma"]
    return converted
