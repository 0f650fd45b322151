"""Which variables and draws a run keeps. By default all, unless they are too many for the memory."""

import math
import os
from dataclasses import replace

from .._base.resources import format_size, memory_limit
from .._base.warnings import warn
from .._model.options import ModelOptions
from .checkpoint import stored_description
from .settings import NUM_CHAINS, NUM_SAMPLES, Settings

Shapes = dict[str, tuple[int, ...]]

# The share of the memory that a default run's draws may take. The rest is for sampling and for reading them.
_ALLOWANCE = 1 / 3
# With fewer, chance alone puts some of 100,000 values of R-hat above 1.01.
_FEWEST_DRAWS = 2000
_LOCAL = "log_lambda"


def stored_shapes(shapes: Shapes, store: tuple[str, ...] | None, options: ModelOptions) -> Shapes:
    """The shapes of the variables to keep: those in `store`, and those that prediction needs."""
    if store is None or store == ("all",):
        return shapes
    if unknown := [name for name in store if name not in shapes]:
        raise ValueError(
            f"store names {', '.join(map(repr, unknown))}, which this model does not sample. "
            f"It samples {', '.join(shapes)}."
        )
    needed = (*options.likelihood_variables, *options.covariance_variables)
    return {name: shape for name, shape in shapes.items() if name in store or name in needed}


def planned_memory(checkpoint: str | os.PathLike[str] | None) -> float:
    """The memory to plan for. A checkpoint goes on as it began, whatever the machine.

    It names the memory only if that made it store less.
    """
    saved = None if checkpoint is None else stored_description(checkpoint)
    if saved is None:
        return memory_limit()
    return memory if isinstance(memory := saved.get("memory"), int | float) and memory > 0 else math.inf


def within_allowance(settings: Settings, shapes: Shapes, options: ModelOptions, memory: float) -> Settings:
    """Decide `store` and `thinning` where the user has not, and say what that leaves out.

    The local scales go first, since nothing but the division of a coefficient among latent groups reads them.
    A longer run than the default is judged as one of that length, so asking for more draws gives more.
    """
    shapes = stored_shapes(shapes, settings.store, options)
    width = sum(map(math.prod, shapes.values()))
    draws = min(settings.num_chains * settings.num_draws, NUM_CHAINS * NUM_SAMPLES)
    if 8 * draws * width <= _ALLOWANCE * memory:
        return settings
    most_thinning = 1
    if settings.thinning is None:
        most_thinning = max(min(draws // _FEWEST_DRAWS, settings.num_samples), 1)
    is_latent = options.groups is not None and options.groups.overlap == "latent"
    spares_local = is_latent and 8 * draws * width / most_thinning <= memory / 2
    drops = settings.store is None and _LOCAL in shapes and not spares_local
    kept = width - math.prod(shapes[_LOCAL]) if drops else width
    thinning = min(math.ceil(8 * draws * kept / (_ALLOWANCE * memory)), most_thinning)

    chosen, changes = settings, []
    if drops:
        chosen = replace(chosen, store=tuple(name for name in shapes if name != _LOCAL))
        changes.append(f"leaves out the local scales ({_LOCAL})")
    if thinning > 1:
        chosen = replace(chosen, thinning=thinning)
        changes.append(f"keeps one sweep in {thinning}")
    if changes:
        before, after = _size(settings, width), _size(chosen, kept)
        # Refusing one step alone would bring on the other.
        refusals = ["store='all'"] * (settings.store is None and _LOCAL in shapes)
        refusals += ["thinning=1"] * (most_thinning > 1)
        cost = " A coefficient is then split among its groups by their own scales alone."
        warn(
            f"The draws would take {before} of the {format_size(memory)} of memory, so this fit "
            f"{' and '.join(changes)}, and they take {after}.{cost * (drops and is_latent)} "
            f"To keep everything, pass {' and '.join(refusals)}.",
            UserWarning,
        )
    return chosen


def _size(settings: Settings, values: int) -> str:
    return format_size(8 * settings.num_chains * settings.num_draws * values)
