"""The calls of `fit` whose results and checkpoints are kept. The kept files depend on every value here.

A checkpoint holds a digest of the scaled data, so their bits must be the same on every processor. Sums over
16 rows of whole numbers are exact in any order, and what follows them is rounded as IEEE 754 prescribes.
A tall Gaussian design goes through LAPACK too, which is exact only because its columns are orthogonal.
"""

import numpy as np
import numpyro.distributions as dist
from scipy import linalg, sparse

import grasp_numpyro as grasp

RUN = {"num_warmup": 200, "num_chains": 2, "progress_bar": False, "log_likelihood": False}
# The draws of each chain in a saved fit, in a checkpoint, and in the run that the checkpoint belongs to.
SAVED, CHECKPOINTED, WHOLE = 10, 3, 2000
LEVELS = (0.1, 0.5, 0.9)

_SIGNS = linalg.hadamard(16).astype(float)
_WIDE = (np.arange(1, 16 * 17 + 1).reshape(16, 17) ** 3 % 31 % 7 - 3).astype(float)
_SPARSE = np.where(abs(_WIDE) > 1, _WIDE, 0)
_NOISE = np.arange(16) ** 2 % 5 - 2.0
_TALL = {"X": _WIDE[:, :4], "groups": list("aabb")}
_LABELS = np.arange(17) // 6

CASES = {
    # Release 0.2.0 ran this one on its C++ sweep.
    "gaussian": {
        "X": _SIGNS[:, 1:5] * [1, 2, 4, 1] + [0, 1, 0, 3],
        "y": 5 + _SIGNS[:, 1:8] @ [3, 2, 0, 0, 1, 1, 1],
        "groups": list("aabb"),
    },
    # The same, with Pólya–Gamma variables in the state.
    "bernoulli": {**_TALL, "y": 1.0 * (_WIDE[:, 0] + 2 * _NOISE > 0), "family": "bernoulli"},
    # It ran the rest on its JAX sweep. This state holds that of NUTS too.
    "poisson": {**_TALL, "y": 2 ** (_WIDE[:, 0] // 2 + 2) + _NOISE % 2, "family": "poisson"},
    "product": {
        "X": _WIDE,
        "y": 2 * _WIDE[:, 0] + _NOISE,
        "groups": grasp.Groups.from_labels(_LABELS, np.arange(17) % 2),
        "prior": grasp.GRASP(a_local=dist.LogNormal(0.0, 1.0)),
    },
    "sparse": {"X": sparse.csr_array(_SPARSE), "y": 2 * _SPARSE[:, 0] + _NOISE, "groups": _LABELS},
}


def fit(name, **options):
    return grasp.fit(**CASES[name], **RUN | options)


def predict(name, idata):
    return grasp.predict(idata, CASES[name]["X"][:3])


def scalars(idata):
    """The draws of the first entries of each variable, as arrays of (chain, draw)."""
    found = {}
    for name, values in idata.posterior.data_vars.items():
        entries = values.to_numpy().reshape(*values.shape[:2], -1)
        found |= {f"{name}[{j}]": entries[..., j] for j in range(min(2, entries.shape[-1]))}
    return found
