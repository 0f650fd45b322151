"""A prior with its sizes known: the one form that the model and the sampler read."""

from dataclasses import dataclass

from .hyperpriors import Hyperprior
from .laws import Law

Shape = float | tuple[float, ...] | Hyperprior | None


@dataclass(frozen=True)
class Level:
    """The local or the group scales: their law, its shapes, and whether each group has shapes of its own."""

    law: Law
    a: Shape
    b: Shape
    per_group: bool = False


@dataclass(frozen=True)
class Hierarchy:
    """A coefficient's prior variance is τ² δ² λ². A level that is None contributes 1."""

    local: Level | None
    group: Level | None
    tau: float | Hyperprior

    def quantities(self) -> dict[str, Shape]:
        """τ and the shapes, by the names of their sites."""
        found: dict[str, Shape] = {"tau": self.tau}
        for name, level in (("group", self.group), ("local", self.local)):
            if level is not None:
                found |= {f"a_{name}": level.a, f"b_{name}": level.b}
        return found
