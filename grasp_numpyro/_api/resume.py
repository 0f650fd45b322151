"""Going on with the chains of a result."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from .._results.container import (
    InferenceData,
)
from .._results.imputations import is_pooled
from .extend import extend
from .imputed import resume_pooled


def resume(
    idata: InferenceData,
    *,
    num_samples: int | None = None,
    target_ess: float | None = None,
    max_samples: int | None = None,
    progress_bar: bool = True,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> InferenceData:
    """Go on sampling from where a fit stopped. The result holds all that this needs, also after `load`.

    The draws are those that one longer run would have made. If the result comes from a release whose
    chains have another kind of state, they warm up afresh, with a warning, and their draws are appended.

    Args:
        idata: The result of `fit`, `fit_formula`, `resume` or `load`. It is not changed.
        num_samples: The further sweeps of each chain, which are thinned as before. The default finishes a
            run that was interrupted, and doubles any other.
        target_ess: Go on until every variable has this bulk ESS and an R-hat of at most 1.01, over the old
            and new draws together. Without `num_samples`, a result that meets it is returned as it is.
        max_samples: The most further sweeps that `target_ess` may take. The default is 20 times the run
            so far.
        progress_bar: Whether to show progress.
        executor: A `concurrent.futures` executor or `dask.distributed` client to run the chains on.
        checkpoint: A new file to keep the progress in. The same call goes on from it after a crash.

    Returns:
        A result with the old draws followed by the new ones. Under sampling weights, all are adjusted anew.
    """
    options: dict[str, Any] = {"target_ess": target_ess, "progress_bar": progress_bar, "executor": executor}
    extend_one: Callable[..., InferenceData] = partial(
        extend, num_samples=num_samples, max_samples=max_samples, **options
    )
    if is_pooled(idata):
        return resume_pooled(idata, extend_one, checkpoint, **options)
    return extend_one(idata, checkpoint=checkpoint, diagnose=True)
