"""A model under `handlers.scope` has a / in its names, which neither HDF5 nor a `DataTree` can hold."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from agreement import float64, small_data  # noqa: F401
from numpyro import handlers
from numpyro.infer import MCMC

import grasp_numpyro as grasp

pytestmark = pytest.mark.versions

X, ETA, _ = small_data()


def test_it_converts_saves_loads_and_is_summarised(tmp_path):
    @handlers.scope(prefix="trial")
    def model():
        eta = grasp.linear_term("genes", X, list("aabb"), grasp.Ridge(tau=1.0))
        with numpyro.plate("row", len(X)):
            numpyro.sample("y", dist.Normal(eta), obs=ETA)

    mcmc = MCMC(
        grasp.ShrinkageGibbs(model, sampler="paper"), num_warmup=0, num_samples=50, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    idata = grasp.to_inference_data(mcmc)
    grasp.save(idata, tmp_path / "fit.nc")
    loaded = grasp.load(tmp_path / "fit.nc")

    divider = "/" if hasattr(type(idata), "add_groups") else "."
    assert loaded.observed_data[f"trial{divider}y"].dims == (f"trial{divider}row",)
    assert set(loaded.posterior.variables) == set(idata.posterior.variables)
    table = grasp.summary(loaded, term="trial/genes").coefficients
    assert table["mean"].to_numpy() == pytest.approx(np.mean(mcmc.get_samples()["trial/genes.beta"], axis=0))
    pd.testing.assert_frame_equal(table, grasp.summary(idata).coefficients)
