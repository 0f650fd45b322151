"""Keep what the installed release saves: `python tests/released/write.py [name ...]`.

Each case gets a saved fit, an unfinished checkpoint, and what the release made of them, in a folder named
after the release. Name the cases that it saves in a new way, some under each major version of ArviZ. Without
names it writes all. Keep the folders of older releases.
"""

import json
import sys
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from cases import CASES, CHECKPOINTED, DATA, EXACT, LEVELS, RUN, SAVED, WHOLE, fit, predict, scalars
from numpyro.infer import MCMC
from signatures import parameters, public_names

import grasp_numpyro as grasp
from grasp_numpyro._running.checkpoint import Checkpoint

FOLDER = Path(__file__).with_name(grasp.__version__)
IS_EARLY = grasp.__version__ == "0.2.0"


def write_json(name, values):
    (FOLDER / f"{name}.json").write_text(json.dumps(values) + "\n")


def write_checkpoint(name, path, sweeps):
    """Press Ctrl-C after so many sweeps, which are a block each."""
    append = Checkpoint.append

    def interrupted(self, position, block):
        append(self, position, block)
        if position.sweeps == sweeps:
            raise KeyboardInterrupt

    for old in FOLDER.glob(f"{path.name}*"):
        old.unlink()
    with (
        patch("grasp_numpyro._running.blocks._BLOCK_SECONDS", 0),
        patch.object(Checkpoint, "append", interrupted),
        suppress(KeyboardInterrupt),
    ):
        fit(name, num_samples=WHOLE, checkpoint=path)


def write_case(name):
    idata = fit(name, num_samples=SAVED)
    grasp.save(idata, FOLDER / f"{name}.nc")
    if name in EXACT or not IS_EARLY:
        write_checkpoint(name, FOLDER / f"{name}.checkpoint", RUN["num_warmup"] + CHECKPOINTED)
    if name == "poisson":
        write_checkpoint(name, FOLDER / "poisson_in_warmup.checkpoint", RUN["num_warmup"] // 2)
    long_run = scalars(fit(name, num_samples=5 * WHOLE, seed=1))
    quantiles = {label: np.quantile(draws, LEVELS).tolist() for label, draws in long_run.items()}
    predictions = predict(name, idata).to_dict("list")
    write_json(name, {"arviz": version("arviz"), "predictions": predictions, "quantiles": quantiles})


def write_selection(name):
    selection = grasp.select(grasp.load(FOLDER / "bases.nc"), size=3)
    grasp.save(selection.idata if IS_EARLY else selection, FOLDER / f"{name}.nc")
    write_json(name, {"predictions": predict(name, selection.idata).to_dict("list")})


def write_composed(name):
    def model(X, y):
        sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
        eta = grasp.linear_term("effects", X, groups=list("aabb"), scale=sigma)
        numpyro.sample("y", dist.Normal(eta, sigma), obs=y)

    arguments = DATA[["x", "z", "k", "t"]], DATA["y"].to_numpy()
    with jax.enable_x64(True):
        mcmc = MCMC(grasp.ShrinkageGibbs(model), num_warmup=50, num_samples=2 * SAVED, progress_bar=False)
        mcmc.run(jax.random.key(0), *arguments)
        idata = grasp.to_inference_data(mcmc, *arguments)
    grasp.save(idata, FOLDER / f"{name}.nc")
    write_json(name, {"importance": grasp.summary(idata).groups["importance"].to_dict()})


def write_signatures(name):
    lines = [f"{json.dumps(each)}: {json.dumps(parameters(value))}" for each, value in public_names()]
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    writers = dict.fromkeys(CASES, write_case)
    writers |= {"selection": write_selection, "composed": write_composed, "signatures": write_signatures}
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or writers:
        writers[name](name)
