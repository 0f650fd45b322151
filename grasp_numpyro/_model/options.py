"""The options of a regression: the one value that is sampled, saved, resumed and cross-validated."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import numpyro.distributions as dist

from .._families.base import Family
from .._families.categories import WithCategories
from .._families.gaussian import Gaussian
from .._families.table import family_choices, get_family
from .groups import Groups, as_groups
from .hierarchy import Hierarchy
from .hyperpriors import Distribution, Hyperprior, hyperprior_from_dict
from .layout import Layout
from .priors import Prior, as_prior
from .random_effects import CORRELATION, SD, RandomEffects
from .terms import checked_slab, structure
from .unpenalized import Treatment, find_priors, find_treatment

# A slab that `prepare` has yet to choose.
AUTO = "auto"
FREQUENCY, PRECISION, SAMPLING = "frequency", "precision", "sampling"


def _flag(given: Any, name: str) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {given!r}.")
    return bool(given)


def _scalar_prior(given: Any, name: str, positive: bool = False) -> Hyperprior | None:
    if given is None or isinstance(given, Hyperprior):
        return given
    example = "HalfNormal(1.0)" if positive else "Normal(0.0, 10.0)"
    if not isinstance(given, dist.Distribution):
        raise TypeError(f"{name} must be a NumPyro distribution, such as dist.{example}, not {given!r}.")
    if given.shape() != () or given.support.is_discrete:
        raise ValueError(f"{name} must be a continuous distribution of one number, such as dist.{example}.")
    if positive and not getattr(given.support, "lower_bound", -1) >= 0:
        raise ValueError(f"{name} must be a distribution of positive numbers, such as dist.{example}.")
    return Distribution.of(given)


def _positive_prior(given: Any, name: str) -> Hyperprior | None:
    return _scalar_prior(given, name, positive=True)


def _slab(given: Any, name: str) -> float | str | None:
    return given if isinstance(given, str) and given == AUTO else checked_slab(given)


def _weight_type(given: Any, name: str = "weight_type") -> str | None:
    if not (given is None or (isinstance(given, str) and given in (FREQUENCY, PRECISION, SAMPLING))):
        raise ValueError(f'{name} must be "{FREQUENCY}", "{PRECISION}", "{SAMPLING}" or None, not {given!r}.')
    return None if given == FREQUENCY else given


def _coefficient_prior(given: Any, column: Any, describe: bool) -> Any:
    name = f"The prior of {column!r} in unpenalized"
    if isinstance(given, dist.ImproperUniform):
        raise ValueError(f"{name} must be proper, or None for a flat one.")
    is_own = not describe and isinstance(given, dist.Distribution) and given.shape() == ()
    return given if is_own else _scalar_prior(given, name)


def _read_priors(values: Sequence[Any]) -> tuple[Hyperprior | None, ...]:
    return tuple(None if value is None else hyperprior_from_dict(value) for value in values)


def _read_random(values: Sequence[Any]) -> tuple[RandomEffects, ...]:
    return tuple(map(RandomEffects.from_dict, values))


def _option(
    check: Callable[[Any, str], Any] | None = None, load: Callable[[Any], Any] = lambda value: value
) -> dict[str, Any]:
    """How an option is made from a user's argument and its name, and from its JSON value unless null."""
    return {"check": check, "load": load}


# Every saved fit has these. Any other option is written only where it differs from its default, so that
# the files and checkpoints of a model that does not use it stay the same.
_ALWAYS_SAVED = (
    "groups",
    "unpenalized",
    "prior",
    "family",
    "intercept",
    "standardize",
    "sigma_prior",
    "intercept_prior",
)
_CATEGORIES = "categories"
_NOT_ARGUMENTS = ("unpenalized_priors", "random", "mean_precision")


@dataclass(frozen=True)
class ModelOptions:
    """The arguments of `fit` that describe the model, checked, with columns given by position.

    `from_arguments` checks what needs no data, and `with_groups` adds what refers to the columns. A new
    option is a field here and an argument of the public functions.
    """

    groups: Groups | None = field(default=None, metadata=_option(load=Groups.from_dict))
    unpenalized: tuple[int, ...] = field(default=(), metadata=_option(load=tuple))
    prior: Prior = field(
        default=as_prior(None), metadata=_option(lambda given, _: as_prior(given), Prior.from_dict)
    )
    family: Family = field(
        default=Gaussian(), metadata=_option(lambda given, _: get_family(given), get_family)
    )
    intercept: bool = field(default=True, metadata=_option(_flag))
    standardize: bool = field(default=True, metadata=_option(_flag))
    sigma_prior: Hyperprior | dist.Distribution | None = field(
        default=None, metadata=_option(_positive_prior, hyperprior_from_dict)
    )
    intercept_prior: Hyperprior | dist.Distribution | None = field(
        default=None, metadata=_option(_scalar_prior, hyperprior_from_dict)
    )
    slab: Any = field(default=None, metadata=_option(_slab, lambda value: _slab(value, "slab")))
    treatment: Treatment | None = field(default=None, metadata=_option(load=Treatment.from_dict))
    # One for each unpenalized column, with None for a flat one. Empty if all are flat.
    unpenalized_priors: tuple[Any, ...] = field(default=(), metadata=_option(load=_read_priors))
    # The random terms of a formula, whose columns are the last.
    random: tuple[RandomEffects, ...] = field(default=(), metadata=_option(load=_read_random))
    # None if each row's likelihood is simply raised to its weight, as that of a frequency is.
    weight_type: str | None = field(default=None, metadata=_option(_weight_type, _weight_type))
    # Precisions are held divided by their mean, so that the prior does not depend on their scale. The sampler
    # has the noise of a row of mean precision, and a result that of a row of precision 1.
    mean_precision: float = field(default=1.0, metadata=_option(load=float))

    def __post_init__(self) -> None:
        if not self.family.has_intercept:
            object.__setattr__(self, "intercept", False)

    @classmethod
    def names(cls) -> tuple[str, ...]:
        """Return the names of the options that are arguments of `fit`."""
        return tuple(option.name for option in fields(cls) if option.name not in _NOT_ARGUMENTS)

    @classmethod
    def from_arguments(cls, **arguments: Any) -> "ModelOptions":
        """Check a user's arguments, other than `groups`, `unpenalized` and `treatment`."""
        checks = {option.name: option.metadata["check"] for option in fields(cls)}
        arguments.setdefault("slab", AUTO)
        options = cls(**{name: checks[name](given, name) for name, given in arguments.items()})
        if options.sigma_prior is not None and not options.family.has_scale:
            raise ValueError(f'family="{options.family.name}" has no sigma, so leave out sigma_prior.')
        if options.weight_type == PRECISION and not options.family.takes_precisions:
            raise ValueError(
                f'family="{options.family.name}" has no noise whose variance a weight could divide, so '
                f'weight_type="{PRECISION}" is only for '
                f"{family_choices(lambda other: other.takes_precisions)}. Give an exposure as offset=, and "
                "the size of a proportion as trials=."
            )
        if options.intercept_prior is not None and not options.family.has_intercept:
            raise ValueError(
                f'family="{options.family.name}" has no intercept, so leave out intercept_prior.'
            )
        if options.intercept_prior is not None and not options.intercept:
            raise ValueError("With intercept=False there is no intercept, so leave out intercept_prior.")
        return options

    def with_groups(
        self,
        columns: Sequence[Any],
        groups: Any,
        unpenalized: Any,
        treatment: Any = None,
        *,
        describe: bool = True,
    ) -> "ModelOptions":
        """Add a user's `groups`, `unpenalized` and `treatment`, looked up among the columns with these names.

        Without `describe`, priors stay as they are given, which a file cannot hold.
        """
        treatment = find_treatment(columns, treatment)
        given = dict.fromkeys(treatment.columns if treatment else ()) | find_priors(columns, unpenalized)
        positions = tuple(sorted(given))
        priors = tuple(_coefficient_prior(given[j], columns[j], describe) for j in positions)
        if len(positions) == len(columns):
            raise ValueError(
                "Every column is unpenalized, so the prior has nothing to shrink. Penalize some."
            )
        return replace(
            self,
            groups=as_groups(groups, columns, (*positions, *self.random_columns)),
            unpenalized=positions,
            unpenalized_priors=priors if any(prior is not None for prior in priors) else (),
            treatment=treatment,
        )

    def with_categories(self, categories: Sequence[Any]) -> "ModelOptions":
        """Tell the family the classes or grades of the response, if it has any."""
        if not isinstance(self.family, WithCategories):
            return self
        return replace(self, family=self.family.with_categories(categories))

    @property
    def own_priors(self) -> dict[int, Any]:
        """The prior of each unpenalized column that has a proper one, by its position."""
        pairs = zip(self.unpenalized, self.unpenalized_priors, strict=False)
        return {j: prior for j, prior in pairs if prior is not None}

    @property
    def flat(self) -> tuple[int, ...]:
        """The positions of the columns with a flat prior."""
        return tuple(sorted(set(self.unpenalized) - set(self.own_priors)))

    @property
    def random_columns(self) -> range:
        """The positions of the columns of the random terms."""
        return range(self.random[0].start, self.random[-1].columns.max() + 1) if self.random else range(0)

    @property
    def flat_intercept(self) -> bool:
        """Whether there is an intercept with a flat prior."""
        return self.intercept and self.intercept_prior is None

    @property
    def absorbs_shifts(self) -> bool:
        """Whether a flat intercept, cutpoints or a baseline hazard absorb a constant that is added to η."""
        return self.flat_intercept or not self.family.has_intercept

    @property
    def likelihood_variables(self) -> tuple[str, ...]:
        """The variables that the likelihood depends on, and so every prediction."""
        return ("beta", *["intercept"] * self.intercept, *self.family.parameters)

    @property
    def covariance_variables(self) -> tuple[str, ...]:
        """The variables that describe the random effects' population, from which a new level is drawn."""
        return (*[SD] * bool(self.random), *[CORRELATION] * any(term.correlated for term in self.random))

    def precisions(self, weights: np.ndarray | None) -> np.ndarray | None:
        """Return the user's precisions of rows that hold these weights, if that is what the weights are."""
        return None if weights is None or self.weight_type != PRECISION else weights * self.mean_precision

    def at_mean_precision(self, draws: Mapping[str, Any], inverse: bool = False) -> dict[str, Any]:
        """Turn a result's draws into those for a row of mean precision, or with `inverse` back again."""
        if self.weight_type != PRECISION:
            return dict(draws)
        return dict(self.family.at_precision(draws, self.mean_precision ** (-1 if inverse else 1)))

    def fixed(self, columns: int) -> range:
        """Return the positions, among this many columns, of those that are not random effects."""
        return range(columns - len(self.random_columns))

    def penalized(self, columns: int) -> tuple[int, ...]:
        """Return the positions, among this many columns, that the prior shrinks."""
        return tuple(sorted(set(self.fixed(columns)) - set(self.unpenalized)))

    def structure(self, columns: int, rows: float) -> tuple[Hierarchy, Layout]:
        """Size the prior for a design. This raises if the prior does not go with the groups."""
        penalized = self.penalized(columns)
        hierarchy, layout = structure(self.prior if penalized else None, self.groups, penalized, rows)
        return hierarchy, layout.repeated(math.prod(self.family.predictor_shape))

    def saved(self) -> dict[str, Any]:
        """Return what a file or a checkpoint records: JSON values, and objects with a `to_dict`."""
        values = {
            option.name: getattr(self, option.name)
            for option in fields(self)
            if option.name in _ALWAYS_SAVED or getattr(self, option.name) != option.default
        }
        categories = {_CATEGORIES: list(self.family.categories)} if self.family.categories else {}
        return values | {"family": self.family.name} | categories

    @classmethod
    def saved_names(cls) -> tuple[str, ...]:
        """Return the keys that `saved` can have."""
        return (*(option.name for option in fields(cls)), _CATEGORIES)

    @classmethod
    def from_saved(cls, values: Mapping[str, Any]) -> "ModelOptions":
        """Read the JSON form of `saved`. Other keys are ignored."""
        loaded: dict[str, Any] = {}
        for option in fields(cls):
            if option.name in _ALWAYS_SAVED or option.name in values:
                value = values[option.name]
                loaded[option.name] = None if value is None else option.metadata["load"](value)
        return cls(**loaded).with_categories(values.get(_CATEGORIES, ()))
