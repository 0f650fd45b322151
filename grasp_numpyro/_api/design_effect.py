"""The first stage of a fit with sampling weights: how many independent rows the sample is worth.

The sum of the weights decides how much the prior shrinks, which no later change of the draws' spread can
undo. If it is too large, columns without an effect look significant. So the weights are divided by the design
effect (Rao and Scott, 1981; the magnitude adjustment of Ribatet, Cooley and Davison, 2012). Kish's formula
for that is only a start: in a case-control sample it is too large by about the ratio of the weights.
"""

import math
from dataclasses import replace

import numpy as np

from .._design.compressed import CompressedDesign
from .._model.options import SAMPLING
from .._preparation.prepared import Prepared
from .._results.build import reported_draws
from .._results.sandwich import design_effect
from .._running.runner import run
from .._running.settings import Settings

# The same in every fit, so that the posterior depends on neither the seed nor the run's length.
_RUN = Settings(num_warmup=200, num_samples=300, num_chains=1, seed=0, store=("beta",))
_MOST_RUNS = 4
# A run under weights that are off by less than this factor measures the design effect well enough.
_TOLERATED_FACTOR = 1.5
# Above this leverage the residuals are too small to show that the sample is worth more.
_HIGH_LEVERAGE = 0.25


def with_effective_size(prepared: Prepared, settings: Settings) -> Prepared:
    """Scale sampling weights that average 1 so that they add up to the effective size of the sample."""
    record, rows = prepared.record, prepared.rows
    if record.options.weight_type != SAMPLING:
        return prepared
    assert rows is not None and rows.weights is not None
    weights = rows.weights[rows.counts()]
    # σ needs more rows than flat coefficients, and rows that can be fitted exactly must not be repeated.
    least = min((len(record.options.flat) + 3) / len(weights), 1.0)
    is_wide = record.options.family.has_scale and len(weights) <= len(record.columns) + 1
    most = 1.0 if is_wide else 1 / weights.min()

    def allowed(factor: float) -> float:
        # On a grid, so that Monte Carlo error and another machine's rounding seldom change the model.
        return float(np.clip(2 ** (round(8 * math.log2(factor)) / 8), least, most))

    factor = allowed(1 / np.mean(weights**2))
    first = replace(_RUN, sampler=settings.sampler, progress_bar=False, executor=settings.executor)
    for _ in range(_MOST_RUNS):
        trial = _scaled(prepared, factor)
        if (finished := run(trial.problem, first)).interrupted:
            raise KeyboardInterrupt
        assert trial.rows is not None
        ratio, leverage = design_effect(reported_draws(finished.draws, record), record, trial.rows)
        if not 0 < ratio < math.inf or (ratio < 1 and leverage > _HIGH_LEVERAGE):
            break
        factor, before = allowed(factor / ratio), factor
        if 1 / _TOLERATED_FACTOR < factor / before < _TOLERATED_FACTOR:
            break
    return _scaled(prepared, factor)


def _scaled(prepared: Prepared, factor: float) -> Prepared:
    """The same fit with all the weights times a factor."""
    problem, rows, root = prepared.problem, prepared.rows, math.sqrt(factor)
    assert rows is not None and rows.weights is not None
    record = replace(prepared.record, rows=prepared.record.rows * factor)
    rows = replace(rows, weights=rows.weights * factor)
    if isinstance(X := problem.X, CompressedDesign):
        X = CompressedDesign(X.matrix * root, X.ones * root, X.rows * factor, X.residual * factor)
        problem = replace(problem, X=X, y=problem.y * root)
    else:
        problem = Prepared.from_rows(record, rows).problem
    return replace(prepared, problem=problem, record=record, rows=rows)
