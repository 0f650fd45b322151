"""GRASP and its siblings, as frozen values that resolve to a `Hierarchy`."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpyro.distributions as dist

from .hierarchy import Hierarchy, Level
from .hyperpriors import (
    HalfCauchy,
    Hyperprior,
    TruncatedHalfCauchy,
    hyperprior_from_dict,
    positive_hyperprior,
    positive_number,
)
from .laws import BetaPrimeLaw, GammaLaw, InverseGammaLaw, Law

ShapeArgument: TypeAlias = float | str | Sequence[float] | Hyperprior | dist.Distribution
TauArgument: TypeAlias = float | str | Hyperprior | dist.Distribution


class GivenLevel(NamedTuple):
    """A `Level` as a prior states it, before the rows and the groups are known."""

    law: Law
    a: ShapeArgument | None
    b: ShapeArgument | None
    per_group: bool = False


_LEARNED = HalfCauchy()
_HORSESHOE = GivenLevel(BetaPrimeLaw(), 0.5, 0.5)


def _checked(value: Any, name: str) -> Any:
    """An argument in its frozen form."""
    word = "truncated" if name == "tau" else "1/n"
    if isinstance(value, (Hyperprior, dist.Distribution)):
        return positive_hyperprior(value, name)
    if isinstance(value, str) and value == word:
        return value
    numbers = np.asarray(value)
    fits = numbers.dtype.kind in "iuf" and numbers.ndim <= (name != "tau") and numbers.size
    if fits and np.all((numbers > 0) & np.isfinite(numbers)):
        return tuple(numbers.astype(float).tolist()) if numbers.ndim else float(numbers)
    each = "" if name == "tau" else "a list of them with one for each group, "
    raise ValueError(
        f"{name} must be a number above 0, {each}{word!r}, or a hyperprior such as HalfCauchy() or a "
        f"positive NumPyro distribution, not {value!r}."
    )


def _sized(level: GivenLevel | None, rows: float | None, sets: int | None) -> Level | None:
    """A level with "1/n" filled in and per-group values counted."""
    if level is None:
        return None

    def size(shape: Any) -> Any:
        if isinstance(shape, str):
            return 1 / _known_rows(rows, shape)
        if isinstance(shape, tuple):
            if not level.per_group or not sets:
                raise ValueError(f"This shape is shared by all columns, so it cannot be the list {shape}.")
            if len(shape) != sets:
                raise ValueError(f"A shape has {len(shape)} values, but there are {sets} groups.")
        return shape

    return Level(level.law, size(level.a), size(level.b), level.per_group)


def _known_rows(rows: float | None, word: str) -> float:
    if rows is None:
        raise ValueError(f"{word!r} needs the number of rows: use `linear_term`, or give the number itself.")
    if rows <= 1:
        raise ValueError(f"{word!r} needs more than one row, and the rows or weights add up to {rows}.")
    return float(rows)


@dataclass(frozen=True)
class Prior(ABC):
    """The base of the shrinkage priors.

    Args:
        tau: The global scale: a hyperprior, a fixed number, or `"truncated"` for HalfCauchy(1) on [1/n, 1].
    """

    tau: TauArgument = field(default=_LEARNED, kw_only=True)

    def __post_init__(self) -> None:
        for item in fields(self):
            object.__setattr__(self, item.name, _checked(getattr(self, item.name), item.name))

    @abstractmethod
    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        """The local and the group level."""

    def resolve(
        self, rows: float | None, group_names: Sequence[Hashable] | None, partition: int | None = None
    ) -> Hierarchy:
        """The hierarchy for these rows and groups, of which the first `partition` have local shapes."""
        local, group = self._levels()
        sets = None if group_names is None else len(group_names)
        if sets is None and group is not None and not isinstance(self, GRASP):
            raise ValueError(f"{type(self).__name__} needs groups. Give `groups`, or use a prior without.")
        tau: Any = self.tau
        if tau == "truncated":
            tau = TruncatedHalfCauchy(1 / _known_rows(rows, tau))
        sized = _sized(local, rows, sets if partition is None else partition)
        return Hierarchy(sized, None if sets is None else _sized(group, rows, sets), tau)

    def to_dict(self) -> dict[str, Any]:
        """A description that `json` can write and `from_dict` reads."""
        described: dict[str, Any] = {"name": type(self).__name__}
        for item in fields(self):
            value = getattr(self, item.name)
            value = list(value) if isinstance(value, tuple) else value
            described[item.name] = value.to_dict() if isinstance(value, Hyperprior) else value
        return described

    @staticmethod
    def from_dict(described: Mapping[str, Any]) -> "Prior":
        """The prior that `to_dict` described."""
        kinds: dict[str, Any] = {kind.__name__: kind for kind in Prior.__subclasses__()}
        arguments = {
            key: hyperprior_from_dict(value) if isinstance(value, dict) else value
            for key, value in described.items()
        }
        name = arguments.pop("name")
        if name not in kinds:
            raise ValueError(f"Unknown prior {name!r}. The priors are {', '.join(kinds)}.")
        return kinds[name](**arguments)


def _from_mean(pair: tuple[Any, Any], name: str) -> tuple[Any, Any]:
    mu, nu = (np.asarray(value, float) for value in pair)
    if not (np.all((mu > 0) & (mu < 1)) and np.all(nu > 0)):
        raise ValueError(f"{name} must be (μ, ν) with 0 < μ < 1 and ν > 0, not {pair!r}.")
    return mu * nu, (1 - mu) * nu


@dataclass(frozen=True)
class GRASP(Prior):
    """λ² ~ BetaPrime(a_local, b_local), with a pair for each group, and δ² ~ BetaPrime(a_group, b_group).

    Each shape is a hyperprior (learned), a number (fixed) or `"1/n"`. A local shape may also be a list with
    a number for each group. Without groups there is no δ and one pair of local shapes: the RASP prior.

    Args:
        a_local: Small values put mass near zero within a group.
        b_local: Small values make heavy tails within a group.
        a_group: Small values switch whole groups off.
        b_group: Small values let a group's scale be very large.
    """

    a_local: ShapeArgument = _LEARNED
    b_local: ShapeArgument = _LEARNED
    a_group: ShapeArgument = _LEARNED
    b_group: ShapeArgument = _LEARNED

    @classmethod
    def from_mean(
        cls,
        *,
        local: tuple[Any, Any] | None = None,
        group: tuple[float, float] | None = None,
        tau: TauArgument = _LEARNED,
    ) -> "GRASP":
        """Fix a level's shapes by (μ, ν), as a = μν and b = (1 − μ)ν. A level left out is learned."""
        local_shapes = (_LEARNED, _LEARNED) if local is None else _from_mean(local, "local")
        group_shapes = (_LEARNED, _LEARNED) if group is None else _from_mean(group, "group")
        return cls(*local_shapes, *group_shapes, tau=tau)

    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        law = BetaPrimeLaw()
        return GivenLevel(law, self.a_local, self.b_local, True), GivenLevel(law, self.a_group, self.b_group)


@dataclass(frozen=True)
class GIGG(Prior):
    """The group inverse-gamma gamma prior: δ² ~ Gamma(a, 1) and λ² ~ InverseGamma(b, 1).

    Each group has its own a and b. Learned, they appear as `a_group` and `b_local`.
    """

    a: ShapeArgument = "1/n"
    b: ShapeArgument = _LEARNED

    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        return GivenLevel(InverseGammaLaw(), None, self.b, True), GivenLevel(GammaLaw(), self.a, None, True)


@dataclass(frozen=True)
class GroupHorseshoePlus(Prior):
    """λ and δ both HalfCauchy(1)."""

    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        return _HORSESHOE, _HORSESHOE


@dataclass(frozen=True)
class GroupOnlyHorseshoe(Prior):
    """δ ~ HalfCauchy(1), and no local scales."""

    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        return None, _HORSESHOE


@dataclass(frozen=True)
class Horseshoe(Prior):
    """λ ~ HalfCauchy(1), and no group scales."""

    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        return _HORSESHOE, None


@dataclass(frozen=True)
class StrawdermanBerger(Prior):
    """λ² ~ BetaPrime(½, 1), and no group scales."""

    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        return GivenLevel(BetaPrimeLaw(), 0.5, 1.0), None


@dataclass(frozen=True)
class NEG(Prior):
    """The normal-exponential-gamma prior: λ² ~ BetaPrime(1, b), and no group scales."""

    b: ShapeArgument = _LEARNED

    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        return GivenLevel(BetaPrimeLaw(), 1.0, self.b), None


@dataclass(frozen=True)
class NBP(Prior):
    """The normal beta prime prior: λ² ~ BetaPrime(a, b), and no group scales. The default is RASP."""

    a: ShapeArgument = _LEARNED
    b: ShapeArgument = _LEARNED

    @classmethod
    def from_mean(cls, mu: float, nu: float, *, tau: TauArgument = _LEARNED) -> "NBP":
        """Fix the shapes as a = μν and b = (1 − μ)ν."""
        return cls(*_from_mean((mu, nu), "(mu, nu)"), tau=tau)

    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        return GivenLevel(BetaPrimeLaw(), self.a, self.b), None


@dataclass(frozen=True)
class BayesianLasso(Prior):
    """λ² ~ Exponential(1), and no group scales."""

    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        return GivenLevel(GammaLaw(), 1.0, None), None


@dataclass(frozen=True)
class StudentT(Prior):
    """λ² ~ InverseGamma(df/2, df/2) for a fixed number `df`, and no group scales."""

    df: float = 1.0

    def __post_init__(self) -> None:
        positive_number(self.df, "df")
        super().__post_init__()

    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        return GivenLevel(InverseGammaLaw(self.df / 2), None, self.df / 2), None


@dataclass(frozen=True)
class Ridge(Prior):
    """The global scale τ alone."""

    def _levels(self) -> tuple[GivenLevel | None, GivenLevel | None]:
        return None, None


def as_prior(prior: Any) -> Prior:
    if prior is None:
        return GRASP()
    if not isinstance(prior, Prior):
        names = ", ".join(f"{kind.__name__}()" for kind in Prior.__subclasses__())
        raise TypeError(f"prior must be one of {names}, not {prior!r}.")
    return prior
