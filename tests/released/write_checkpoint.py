"""Write the checkpoint of a run that stopped part of the way, which every later release must finish.

Run it when `STATE_RELEASE` changes, and keep the older files.
"""

from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

import numpy as np

from grasp_numpyro._model.groups import as_groups
from grasp_numpyro._running import blocks
from grasp_numpyro._running.chain import Chain, Problem
from grasp_numpyro._running.runner import Settings, run

KEPT = 5


def kept_run(path):
    """The data are whole numbers that skip `fit`'s scaling, so they are the same bits on every machine."""
    X = (np.arange(1, 121).reshape(30, 4) ** 3 % 11 - 5).astype(float)
    y = 2 * X[:, 0] + np.arange(30) % 3
    settings = Settings(num_warmup=50, num_samples=100, num_chains=2, progress_bar=False, checkpoint=path)
    return run(Problem(X, y, as_groups(list("aabb"), range(4))), settings)


if __name__ == "__main__":
    advance, calls = Chain.advance, iter(range(2 * (50 + KEPT)))
    with (
        patch.object(blocks, "_BLOCK_SECONDS", 0),
        patch.object(Chain, "advance", lambda *arguments: (next(calls), advance(*arguments))[1]),
        suppress(StopIteration, RuntimeError),
    ):
        kept_run(Path(__file__).with_name(f"release_{version('grasp-numpyro')}.checkpoint"))
