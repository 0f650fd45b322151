"""The table of the response families, and the ways to look one up."""

from collections.abc import Callable
from operator import attrgetter

import numpy as np
from numpyro.distributions import Distribution

from .augmentation import Augmentation
from .base import Family, Outcomes
from .bernoulli import Bernoulli
from .binomial import Binomial
from .categorical import Categorical
from .cox import Cox
from .gamma import Gamma
from .gaussian import Gaussian
from .laplace import Laplace
from .negative_binomial import NegativeBinomial
from .ordinal import Ordinal
from .poisson import Poisson
from .response import Response
from .student_t import StudentTFamily
from .survival import SurvivalTimes

FAMILIES: tuple[Family, ...] = (
    Gaussian(),
    Bernoulli(),
    Binomial(),
    NegativeBinomial(),
    Poisson(),
    StudentTFamily(),
    Laplace(),
    Gamma(),
    Ordinal(),
    Categorical(),
    Cox(),
)

# The families whose rows are not independent given η.
_RESPONSES: dict[type[Family], type[Response]] = {Cox: SurvivalTimes}

_TAKEN_IF = {
    "offset": attrgetter("takes_offset"),
    "trials": attrgetter("takes_trials"),
    **dict.fromkeys(("event", "entry", "strata"), attrgetter("is_survival")),
}


def get_family(name: str) -> Family:
    """Return the family that `family=name` asks for."""
    for family in FAMILIES:
        if isinstance(name, str) and family.name == name:
            return family
    raise ValueError(f"Unknown family {name!r}. The families are {', '.join(map(repr, family_names()))}.")


def response_of(family: Family, rows: Outcomes, precisions: np.ndarray | None = None) -> Response:
    """Return the rows' responses under a family."""
    return _RESPONSES.get(type(family), Response).of(family, rows, precisions)


def family_names(having: Callable[[Family], bool] = lambda _: True) -> list[str]:
    """Return the names of the families that have some property."""
    return [family.name for family in FAMILIES if having(family)]


def family_choices(having: Callable[[Family], bool]) -> str:
    """Spell the families that have some property for a message, as in `family="a" or family="b"`."""
    return " or ".join(f'family="{name}"' for name in family_names(having))


def refuse_idle_row_options(family: Family, **given: object) -> None:
    """Refuse the options with a value for each row that mean nothing under this family."""
    for name, values in given.items():
        if values is None or name not in _TAKEN_IF or _TAKEN_IF[name](family):
            continue
        if name == "offset":
            raise ValueError(f'An offset changes no probability under family="{family.name}". Leave it out.')
        raise ValueError(
            f'{name} is only for {family_choices(_TAKEN_IF[name])}, but the family is "{family.name}".'
        )


def augmentation_of(distribution: Distribution) -> Augmentation | None:
    """Return the Gaussian form of a NumPyro distribution, if some family has one for it."""
    for family in FAMILIES:
        if type(distribution) in family.distribution_types and family.augmentation is not None:
            return family.augmentation
    return None
