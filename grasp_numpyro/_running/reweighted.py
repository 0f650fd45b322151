"""Sampling a posterior whose rows stay on Dask's workers, in a few passes over them.

The chains run under a normal stand-in Q for the likelihood L, and need no rows. One pass then gives L at all
their draws, and each chain is resampled in its order with the weights L/Q. Whatever Q is, the draws converge
to the exact posterior as the chains grow.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.blas import one_blas_thread
from .._base.labels import listing
from .._model.problem import Problem
from .._preparation.prepared import Prepared
from .._preparation.record import Record
from .blocks import Arrays
from .passes import RemoteLikelihood
from .runner import Run, run
from .settings import Settings
from .stand_in import StandIn, at_maximum

# The prior holds the posterior far from the likelihood's maximum, so short runs show where to expand it.
_PILOTS = 2
_PILOT = Settings(num_warmup=200, num_samples=256, thinning=4, num_chains=1, store=("beta",))
# The share of the draws that the weights must leave effective.
_LEAST_EFFICIENCY = 0.1
# So many of Q's standard errors out, log Q has fallen by 8. If log L has not by half of that, as with one or
# two events, the draws would miss about a hundredth of the posterior.
_PROBE, _HEAVY_TAIL = 4.0, 4.0
# A random effect's tail comes from the draws in which the levels' spread is large, so it is probed at this
# quantile of the spread. Its probe is shortened by the prior, and the same loss shows as a smaller rise.
_LOOSE, _HEAVY_RANDOM_TAIL = 0.9, 2.8
_IN_MEMORY = "If the rows fit in memory, load them with .compute() first."


@one_blas_thread()
def run_reweighted(
    compressed: Problem,
    settings: Settings,
    *,
    prepared: Prepared,
    reported: Callable[[Arrays], Arrays],
    **options: Any,
) -> Run:
    """`run`, for a fit with remote rows."""
    assert prepared.remote is not None
    likelihood = RemoteLikelihood(prepared.record, prepared.remote)
    q, maximum = at_maximum(likelihood)
    first = q
    for seed in range(_PILOTS):
        pilot = run(q.problem(compressed), replace(_PILOT, seed=seed, progress_bar=False))
        if pilot.interrupted:
            raise KeyboardInterrupt
        (points,) = _points(q, pilot.draws, seed)
        q = StandIn.of(prepared.record, points, likelihood.expand(points))
    precision = _random_precision(prepared.record, points)
    # At the maximum the curvature counts the events that were seen, and later those that are expected. A
    # random effect has no maximum of its own.
    seen = _tail_excess(first, likelihood, maximum, precision)
    expected = _tail_excess(q, likelihood, points.mean(axis=0), precision)
    excess = np.where(precision > 0, expected - _HEAVY_RANDOM_TAIL, np.fmax(seen, expected) - _HEAVY_TAIL)
    _refuse_heavy_tails(prepared.record, excess)

    resampler, problem = _Resampler(q, likelihood, settings), q.problem(compressed)
    if settings.store is not None:
        own = compressed.options.family.parameters
        settings = replace(settings, store=tuple(name for name in settings.store if name not in own))
    finished = run(
        problem,
        settings,
        reported=lambda draws: reported(resampler.resample(draws)[0]),
        prepared=replace(prepared, problem=problem),
        **options,
    )
    draws, stats = resampler.resample(finished.draws, finished.stats)
    resampler.refuse_uneven()
    return replace(finished, draws=draws, stats=stats)


def _points(q: StandIn, draws: Arrays, seed: int) -> np.ndarray:
    """(chain, draw, value), where a longer run only adds to the draws of the family's own parameters."""
    chains, count, _ = draws["beta"].shape
    logs = np.stack([q.draw_logs(np.random.default_rng([seed, chain, 1]), count) for chain in range(chains)])
    level = [draws["intercept"][..., None]] if "intercept" in draws else []
    return np.concatenate([draws["beta"], *level, logs], axis=-1)


class _Resampler:
    """It remembers the weights, since `target_ess` comes back with the same draws and more."""

    def __init__(self, q: StandIn, likelihood: RemoteLikelihood, settings: Settings) -> None:
        self._q, self._likelihood, self._seed = q, likelihood, settings.seed
        self._log_weights = np.zeros((settings.num_chains, 0))

    def resample(self, draws: Arrays, *alongside: Arrays) -> list[Arrays]:
        """Resample each chain systematically, in its order, so that R-hat and ESS see the repeats."""
        points = _points(self._q, draws, self._seed)
        chains, count, size = points.shape
        if (new := points[:, self._log_weights.shape[1] :]).size:
            found = self._q.log_weights(self._likelihood, new.reshape(-1, size))
            self._log_weights = np.hstack([self._log_weights, found.reshape(chains, -1)])
        ends = np.cumsum(_weights(self._log_weights[:, :count]), axis=1)
        steps = (np.arange(count) + np.random.default_rng([self._seed, 0, 2]).random((chains, 1))) / count
        chosen = [np.searchsorted(own, own[-1] * at) for own, at in zip(ends, steps, strict=True)]
        names = self._q.record.options.family.parameters
        own = {name: np.exp(points[..., k - len(names)]) for k, name in enumerate(names)}
        return [
            {name: values[np.arange(chains)[:, None], chosen] for name, values in arrays.items()}
            for arrays in (draws | own, *alongside)
        ]

    def refuse_uneven(self) -> None:
        weights = _weights(self._log_weights.reshape(1, -1))
        if (efficiency := weights.mean() ** 2 / np.square(weights).mean()) < _LEAST_EFFICIENCY:
            raise ValueError(
                f"The likelihood is far from normal: the draws' weights leave {efficiency:.1%} of them "
                "effective, and a part of the posterior may be missing. A fit from Dask needs many events "
                f"for each coefficient. {_IN_MEMORY}"
            )


def _weights(log_weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(largest := log_weights.max(axis=1, keepdims=True)).all():
        raise ValueError("The likelihood of the Dask data is not finite at the draws. Check the offset.")
    return np.exp(log_weights - largest)


def _tail_excess(
    q: StandIn, likelihood: RemoteLikelihood, centre: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """The rise of log L/Q along each coefficient. The weights cannot show a tail that no draw reaches."""
    steps = q.directions(precision)
    steps = _PROBE * np.pad(steps, [(0, 0), (0, len(centre) - steps.shape[1])])
    found = q.log_weights(likelihood, centre + np.vstack([0 * centre, steps, -steps]))
    return np.fmax.reduce(found[1:].reshape(2, -1)) - found[0]


def _random_precision(record: Record, points: np.ndarray) -> np.ndarray:
    """The prior precision of each random effect, as the draws show it, and 0 for the other coefficients."""
    precision = np.zeros(len(record.columns) + record.options.intercept)
    for term in record.options.random:
        variances = np.square(points[:, term.columns]).mean(axis=1)
        precision[term.columns] = 1 / np.quantile(variances, _LOOSE, axis=0)
    return precision


def _refuse_heavy_tails(record: Record, excess: np.ndarray) -> None:
    """`excess` is that of each coefficient over its limit."""
    labels = (*record.columns, "intercept")
    if names := [labels[j] for j in np.argsort(-excess) if excess[j] > 0]:
        raise ValueError(
            f"Very few events bear on the columns {listing(names)}, or very few rows without one, so a fit "
            f"from Dask would miss the tails of their posteriors. Merge rare levels. {_IN_MEMORY}"
        )
