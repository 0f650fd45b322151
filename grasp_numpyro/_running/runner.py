"""Running the chains of one fit: what to keep, whether it fits in memory, and when to stop."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass

from tqdm.auto import tqdm

from .._base.blas import one_blas_thread
from .._base.resources import memory_limit, require_memory, usable_cores
from .._base.warnings import ConvergenceWarning, warn
from .._model.problem import Problem
from .._preparation.prepared import Prepared
from .blocks import Arrays, Sampling
from .chain import Chain
from .checkpoint import Checkpoint
from .diagnostics import MAX_RHAT, worst_mixing
from .executors import Workers
from .identity import describe
from .position import Position
from .settings import Settings
from .storage import planned_memory, stored_shapes, within_allowance

# Beside a scaled design, a direct solve holds the cross-products, the system, its factor and a temporary.
_SQUARE_MATRICES = 4


@dataclass(frozen=True)
class Run:
    """Draws and their statistics as arrays of (chain, draw, ...), where the chains stopped, and what ran."""

    draws: Arrays
    stats: Arrays
    position: Position
    interrupted: bool
    algorithm: Mapping[str, str]
    settings: Settings


def run(
    problem: Problem,
    settings: Settings,
    *,
    reported: Callable[[Arrays], Arrays] = lambda draws: draws,
    prepared: Prepared | None = None,
    start: Position | None = None,
    meanwhile: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Run:
    """Sample the posterior of `problem`. After Ctrl-C, hand back the draws so far, if there are any.

    Args:
        problem: The model and its data.
        settings: The options of the run.
        reported: Turns draws into all that the user will see, which must meet `target_ess`.
        prepared: The user's data and units, from which `problem` was made. A checkpoint knows them too.
        start: Where an earlier run with these settings stopped. Only the new draws are returned.
        meanwhile: A context that is held while the chains compile and run.
    """
    chain = Chain(problem, settings.sampler, settings.num_warmup)
    asked, memory = settings, planned_memory(settings.checkpoint)
    settings = within_allowance(asked, chain.shapes(), problem.options, memory)
    shapes = stored_shapes(chain.shapes(), settings.store, problem.options)
    draw_size = _draw_size(shapes, settings.num_chains)
    _check_memory(problem, chain, settings, draw_size)
    start = start or Position(0, [None] * settings.num_chains)

    with ExitStack() as stack:
        # Inside a caller's own threadpoolctl limit, only the caller's thread can change it.
        stack.enter_context(one_blas_thread())
        checkpoint = None
        if settings.checkpoint is not None:
            plan = settings.to_dict() | ({} if settings is asked else {"memory": memory})
            description = describe(problem, prepared, start) | plan
            checkpoint = stack.enter_context(Checkpoint(settings.checkpoint, description))
            if (saved := checkpoint.position()) and saved.states[0] is not None:
                chain = chain.continuing(saved.states[0])
        workers = stack.enter_context(Workers(settings.executor, chain, settings.num_chains))
        bar = stack.enter_context(tqdm(total=1, unit=" sweeps", disable=not settings.progress_bar))
        sampling = Sampling(settings, tuple(shapes), start, workers, checkpoint, bar)
        stack.enter_context(meanwhile())
        try:
            _sample(sampling, settings, reported, min(settings.max_draws, memory_limit() / (2 * draw_size)))
            interrupted = False
        except KeyboardInterrupt:
            if not sampling.count:
                raise
            interrupted = True

    if interrupted:
        warn(
            f"The run was interrupted, and has {sampling.count:,} draws for each chain. "
            "resume(idata) goes on from there.",
            ConvergenceWarning,
        )
    return Run(*sampling.first(sampling.count), sampling.position, interrupted, chain.algorithm(), settings)


def _sample(
    sampling: Sampling, settings: Settings, reported: Callable[[Arrays], Arrays], limit: float
) -> None:
    """Make the draws asked for, then more until the target is met or each chain has `limit`.

    Each stage's length depends on the draws alone, so a run restored from a checkpoint takes the same stages.
    """
    count = settings.num_draws
    sampling.extend_to(count)
    while settings.target_ess is not None and count < int(limit):
        draws = reported(sampling.first(count)[0])
        rhat, ess = worst_mixing(draws)
        if ess >= settings.target_ess and rhat <= MAX_RHAT:
            return
        # Aim a little beyond the target, but do not trust a short run's estimate very far.
        growth = min(max(1.1 * settings.target_ess / ess, 1.25), 4) if ess > 0 else 4
        count = min(count + math.ceil((growth - 1) * draws["beta"].shape[1]), int(limit))
        sampling.extend_to(count)


def _draw_size(shapes: dict[str, tuple], chains: int) -> int:
    """The bytes for one draw of every chain. Checking a target, or a summary, copies the coefficients."""
    return 8 * chains * (sum(map(math.prod, shapes.values())) + math.prod(shapes["beta"]))


def _check_memory(problem: Problem, chain: Chain, settings: Settings, draw_size: int) -> None:
    require_memory(
        draw_size * settings.num_draws,
        f"{settings.num_chains} chains of {settings.num_draws:,} draws",
        "Keep fewer draws with thinning= or num_samples=, or fewer variables with store=['beta'].",
    )
    rows, columns = len(problem.y), math.prod(chain.shapes()["beta"])
    order = {"tall": columns, "wide": rows}.get(chain.algorithm()["solver"])
    if order is not None and settings.executor is None:
        at_once = min(settings.num_chains, usable_cores())
        require_memory(
            8 * (_SQUARE_MATRICES * order**2 + rows * columns) * at_once,
            f"Solving a {rows:,} × {columns:,} design in {at_once} chains at once",
            "Pass X as a SciPy sparse matrix, which needs no factorisation, or lower num_chains=.",
        )
