"""Finishing a checkpoint of an earlier release under the model that it began with."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from inspect import unwrap
from typing import Any

from .._base.revisions import replaced
from .._base.warnings import held_warnings, warn
from .._design.compressed import CompressedDesign
from .._design.narrow import NarrowDesign
from .._design.sparse import SparseDesign
from .._model.problem import Problem
from .._preparation.prepare import prepare, recorded_data
from .._preparation.prepared import Prepared
from .._running.checkpoint import stored_description
from .._running.identity import FORMAT_KEY, describe, model_digest, problem_digest
from .._running.position import Position
from .._running.settings import Settings
from .._sampler.products import suits_engine
from .models import FORMAT_1


@contextmanager
def as_it_began(checkpoint: str | os.PathLike[str] | None, is_new_fit: bool = True) -> Iterator[None]:
    """Read, prepare and describe a fit as the release did that wrote its checkpoint."""
    saved = None if checkpoint is None else stored_description(checkpoint)
    if saved is None or FORMAT_KEY in saved:
        yield
        return
    if is_new_fit:
        warn(
            "An earlier release began this checkpoint, so the run is finished under that release's model. "
            "The changelog says where today's differs. To fit that one, give another checkpoint.",
            UserWarning,
        )
    with replaced({**FORMAT_1, describe: partial(_describe, "given" in saved)}):
        yield


def without_later_slab(prepared: Prepared, settings: Settings) -> Prepared:
    """Take back an automatic slab from a run that began without one, as all did before release 0.3."""
    if settings.checkpoint is None or not (prepared.chose_slab and prepared.record.options.slab):
        return prepared
    plain = prepared.with_slab(None)
    if (stored_description(settings.checkpoint) or {}).get("model") != model_digest(plain.record.options):
        return prepared
    warn("The checkpoint was begun without a slab, so this run goes on without one after all.", UserWarning)
    return plain


def _describe(has_given: bool, problem: Problem, prepared: Prepared, start: Position) -> dict[str, Any]:
    found = unwrap(describe)(problem, prepared, start)
    found = {name: found[name] for name in ("data", "model", "given")}
    return found if has_given else found | {"data": former_digest(prepared, start)}


def former_digest(prepared: Prepared, start: Position) -> str:
    """`problem_digest` before release 0.3, whose checkpoints know their data by nothing else."""
    if prepared.rows is not None and isinstance(prepared.problem.X, CompressedDesign | NarrowDesign):
        # They read every design as float64, and their engine formed no cross-products.
        with held_warnings(), replaced({suits_engine: lambda width: False}):
            data = recorded_data(prepared.record, prepared.rows.in_float64())
            prepared = prepare(data, prepared.record.options)
    problem = prepared.problem
    if isinstance(X := problem.X, SparseDesign):
        in_order = SparseDesign.of(X.matrix)
        tiles = [(data.T, column.T, row) for data, column, row in in_order.tiles]
        arrays: Any = (*X.tiles[0].entries(), X.centre, X.scale, tiles)
        problem = replace(problem, X=arrays)
    return problem_digest(problem, prepared, start)
