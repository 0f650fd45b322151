"""Write, for each case, a saved fit, an unfinished checkpoint, and what the installed release made of them.

Run it with a release installed, before a change to the chains' state. Keep the folders of older releases.
"""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
from cases import CASES, CHECKPOINTED, LEVELS, RUN, SAVED, WHOLE, fit, predict, scalars

import grasp_numpyro as grasp

FOLDER = Path(__file__).with_name(grasp.__version__)


def write_checkpoint(name, path, sweeps):
    """Press Ctrl-C after so many sweeps, which are a block each."""
    tasks = iter(range(RUN["num_chains"] * sweeps))

    class Interrupted(ThreadPoolExecutor):
        def submit(self, *arguments):
            if next(tasks, None) is None:
                raise KeyboardInterrupt
            return super().submit(*arguments)

    path.unlink(missing_ok=True)
    with (
        patch("grasp_numpyro._running.blocks._EXECUTOR_BLOCK_SECONDS", 0),
        Interrupted(1) as executor,
        suppress(KeyboardInterrupt),
    ):
        fit(name, num_samples=WHOLE, checkpoint=path, executor=executor)


def write_case(name):
    idata = fit(name, num_samples=SAVED)
    grasp.save(idata, FOLDER / f"{name}.nc")
    write_checkpoint(name, FOLDER / f"{name}.checkpoint", RUN["num_warmup"] + CHECKPOINTED)
    long_run = scalars(fit(name, num_samples=50 * WHOLE, seed=1))
    expected = {
        "predictions": predict(name, idata).to_dict("list"),
        "quantiles": {label: np.quantile(draws, LEVELS).tolist() for label, draws in long_run.items()},
    }
    (FOLDER / f"{name}.json").write_text(json.dumps(expected) + "\n")


FOLDER.mkdir(exist_ok=True)
for name in CASES:
    write_case(name)
write_checkpoint("poisson", FOLDER / "poisson_in_warmup.checkpoint", RUN["num_warmup"] // 2)
