"""The change of units between the user's data and what the sampler sees."""

from dataclasses import dataclass

import numpy as np

# A spread below this share of the mean, a few hundred units in the last place, is rounding error.
_ROUNDING = 1e-13
# The squares of smaller values lose digits or vanish.
NEGLIGIBLE = 1e-150


@dataclass(frozen=True)
class Scaling:
    """The sampler sees (X − centre) / scale and (y − y_centre) / y_scale."""

    centre: tuple[float, ...]
    scale: tuple[float, ...]
    y_centre: float = 0.0
    y_scale: float = 1.0


def is_constant(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Mark the columns that vary by no more than rounding."""
    return sd <= np.maximum(_ROUNDING * np.abs(mean), NEGLIGIBLE)


def to_user_units(
    draws: dict[str, np.ndarray], scaling: Scaling, constant: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Return the sampler's draws in the user's units. The coefficient of a constant column becomes 0."""
    beta = draws["beta"] * (scaling.y_scale / np.array(scaling.scale))
    beta[..., list(constant)] = 0.0
    converted = draws | {"beta": beta}
    if "intercept" in draws:
        shift = beta @ np.array(scaling.centre) if any(scaling.centre) else 0.0
        converted["intercept"] = scaling.y_centre + scaling.y_scale * draws["intercept"] - shift
    if "sigma" in draws:
        converted["sigma"] = scaling.y_scale * draws["sigma"]
    return converted
