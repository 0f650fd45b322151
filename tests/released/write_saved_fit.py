"""Write a small saved fit for the installed ArviZ, which every later release must still read.

Run it under each major version of ArviZ when the format version rises. Keep the files of older formats.
"""

from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

import grasp_numpyro as grasp
from grasp_numpyro._data.record import FORMAT_VERSION
from grasp_numpyro._results.container import assemble, group, group_names

rng = np.random.default_rng(0)
data = pd.DataFrame({"age": rng.uniform(20, 80, 40), "site": rng.choice(["Köln", "Oslo"], 40)})
data["dose"] = rng.exponential(size=40)
data["y"] = np.sin(data["age"] / 20) + (data["site"] == "Oslo") + rng.normal(0, 0.3, 40)

formula = "y ~ bs(age, df=3) + site + scale(dose)"
idata = grasp.fit_formula(formula, data, num_samples=400, thinning=10, num_chains=2, log_likelihood=False)

# Some rows travel in the file, with what the release that wrote it predicted for them.
rows = data.head(5)
groups = {name: group(idata, name) for name in group_names(idata)}
example = rows.join(grasp.predict(idata, rows))
groups["example"] = example.astype({"site": object}).to_xarray()
name = f"format{FORMAT_VERSION}_arviz{version('arviz').partition('.')[0]}.nc"
grasp.save(assemble(groups), Path(__file__).with_name(name))
