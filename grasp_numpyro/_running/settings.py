"""The options of a run, checked once."""

import os
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from .._base.arguments import whole_number
from .checkpoint import stored_seed
from .executors import check_executor

NUM_WARMUP = 500
NUM_SAMPLES = 3000
NUM_CHAINS = 4
SAMPLERS = ("auto", "paper", "nuts")

# Without `max_samples`, a run that aims at an ESS may grow to this many times `num_samples`.
GROWTH_LIMIT = 20
_SEED_LIMIT = 2**63


@dataclass(frozen=True)
class Settings:
    """How long to run, where, and what to keep. As in NumPyro, `num_samples // thinning` draws are kept.

    A `thinning` or a `store` of None keeps everything, unless `storage.within_allowance` decides otherwise.
    """

    num_warmup: int = NUM_WARMUP
    num_samples: int = NUM_SAMPLES
    num_chains: int = NUM_CHAINS
    thinning: int | None = None
    seed: int = 0
    sampler: str = "auto"
    progress_bar: bool = True
    store: tuple[str, ...] | None = None
    executor: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    target_ess: float | None = None
    max_samples: int | None = None

    def __post_init__(self) -> None:
        checked = {
            "num_warmup": whole_number(self.num_warmup, "num_warmup", least=0),
            "num_samples": whole_number(self.num_samples, "num_samples", least=1),
            "num_chains": whole_number(self.num_chains, "num_chains", least=1),
            "thinning": None if self.thinning is None else whole_number(self.thinning, "thinning", least=1),
            "store": _names(self.store),
            "target_ess": _target(self.target_ess),
        }
        if self.max_samples is not None:
            checked["max_samples"] = whole_number(self.max_samples, "max_samples", least=self.num_samples)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

        if not isinstance(self.sampler, str) or self.sampler not in SAMPLERS:
            raise ValueError(
                f"sampler must be one of {', '.join(map(repr, SAMPLERS))}, not {self.sampler!r}."
            )
        if self.stride > self.num_samples:
            raise ValueError(
                f"thinning={self.thinning} would keep none of num_samples={self.num_samples}: "
                "num_samples counts the sweeps before thinning, so it must be at least thinning."
            )
        if self.max_samples is not None and self.target_ess is None:
            raise ValueError("max_samples limits a run that aims at target_ess: give target_ess too.")
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {self.checkpoint!r}.")
        check_executor(self.executor)
        object.__setattr__(self, "seed", _seed(self.seed, self.checkpoint))

    @property
    def stride(self) -> int:
        """The sweeps from one kept draw to the next."""
        return self.thinning or 1

    @property
    def num_draws(self) -> int:
        """The draws that each chain keeps, unless `target_ess` asks for more."""
        return self.num_samples // self.stride

    @property
    def max_draws(self) -> int:
        """The most draws that each chain may keep."""
        if self.target_ess is None:
            return self.num_draws
        return (self.max_samples or GROWTH_LIMIT * self.num_samples) // self.stride

    def to_dict(self) -> dict[str, Any]:
        """The settings that decide the draws, as JSON values. `Settings(**values)` reads them."""
        return {
            "num_warmup": self.num_warmup,
            "num_samples": self.num_samples,
            "num_chains": self.num_chains,
            "thinning": self.stride,
            "seed": self.seed,
            "sampler": self.sampler,
            "store": None if self.store is None else list(self.store),
            "target_ess": self.target_ess,
            "max_samples": self.max_samples,
        }


def _seed(value: Any, checkpoint: str | os.PathLike[str] | None) -> int:
    if value is None and checkpoint is not None:
        value = stored_seed(checkpoint)
    if value is None:
        return secrets.randbits(32)
    seed = whole_number(value, "seed", least=0)
    if seed >= _SEED_LIMIT:
        raise ValueError(f"seed must be below 2**63, not {seed}.")
    return seed


def _names(store: Any) -> tuple[str, ...] | None:
    if store is None:
        return None
    names = list(store) if isinstance(store, Iterable) and not isinstance(store, str) else [store]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"store must list names of variables, such as ['beta', 'tau'], not {store!r}.")
    return tuple(sorted(set(map(str, names))))


def _target(value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"target_ess must be a positive number, not {value!r}.")
    return float(value)
