"""A regression with its data, as the sampler takes it."""

from dataclasses import dataclass
from typing import Any

from .groups import Groups
from .hyperpriors import Hyperprior
from .priors import Prior


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of `regression`, checked, with columns given by position."""

    X: Any
    y: Any
    groups: Groups | None = None
    prior: Prior | None = None
    family: str = "gaussian"
    unpenalized: tuple[int, ...] = ()
    intercept: bool = True
    weights: Any = None
    offset: Any = None
    trials: Any = None
    sigma_prior: Hyperprior | None = None
    intercept_prior: Hyperprior | None = None
