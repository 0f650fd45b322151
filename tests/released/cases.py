"""The calls whose results and checkpoints are kept. The kept files depend on every value here.

A checkpoint of release 0.2 holds a digest of the scaled data, so it is kept only for the `EXACT` cases, whose
bits are the same on every processor. Sums over 16 or 64 rows of whole numbers are exact in any order, and
what follows them is rounded as IEEE 754 prescribes. A tall Gaussian design goes through LAPACK too, which is
exact only because its columns are orthogonal.
"""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import linalg, sparse

import grasp_numpyro as grasp

RUN = {"num_warmup": 200, "num_chains": 2, "progress_bar": False, "log_likelihood": False}
# The draws of each chain in a saved fit, in a checkpoint, and in the run that the checkpoint belongs to.
SAVED, CHECKPOINTED, WHOLE = 10, 3, 2000
LEVELS = (0.1, 0.5, 0.9)


def _frame():
    """NumPy promises never to change the draws of `RandomState`, and rounding hides their last bits."""
    rng, row = np.random.RandomState(0), np.arange(64)
    x, z, noise = rng.standard_normal((3, 64)).round(2)
    site, year, flag = row % 8, 1990.0 + rng.randint(0, 31, 64), rng.rand(64) < 0.5
    t = 1.0 * (rng.rand(64) < 0.15 + site / 10)
    eta = np.sin(1.5 * x) + 0.4 * z * (1 + flag) + (year - 2005) * (row % 3 - 0.5) / 25 + (site - 3.5) / 5
    y, exposure = (eta + 0.5 * noise).round(2), 1.0 + row % 4
    # Exit age less entry age, so that equal times differ in their last bits.
    age, time = (40 + 30 * rng.rand(64)).round(1), np.ceil(10 * rng.exponential(np.exp(-eta / 2))) / 10
    columns = {
        **{"x": x, "z": z + 3, "year": year, "flag": flag, "t": t, "k": rng.randint(0, 4, 64) * 1.0},
        "hour": row * 7 % 24 * 1.0,
        "g": np.array(["a", "b", "c"])[row % 3],
        "h": np.array(["u", "v"])[row // 32],
        "size": 2.0 + row // 32,
        "site": [f"site{k}" for k in site],
        "gaps": np.where(row % 20 == 9, np.nan, z),
        # The last site has no weight.
        "count": np.where(site == 7, 0.0, 1.0 + 3 * (x > 0.5)),
        "share": np.where(row % 2, 0.5, 1.5),
        "survey": 1.25 + row % 5,
        **{"y": y, "whole": (4 * y).round(), "positive": np.exp(y / 2).round(3), "exposure": exposure},
        "answer": np.where(y + rng.logistic(size=64) > 0, "yes", "no"),
        "successes": rng.binomial(exposure.astype(int) + 2, 1 / (1 + np.exp(-eta))) * 1.0,
        "events": rng.poisson(exposure * np.exp(y / 2)) * 1.0,
        "grade": np.digitize(y + rng.logistic(size=64), [-1, 1]),
        "time": (age + time + 0.1).round(1) - age,
        "start": np.where(row % 4, 0.0, 0.1),
        "died": rng.rand(64) < 0.8,
    }
    return pd.DataFrame(columns).assign(kind=lambda f: np.array(["bus", "car", "foot"])[f["grade"]])


DATA = _frame()
_NUMBERS = DATA[["x", "z", "year", "k", "hour", "t"]]
_IMPUTED = [DATA.assign(x=DATA["x"].mask(DATA.index > 58, k / 2)) for k in range(2)]
_IMPUTED[1].loc[60, "g"] = "d"
_SIGNS = linalg.hadamard(16).astype(float)
_WIDE = (np.arange(1, 16 * 17 + 1).reshape(16, 17) ** 3 % 31 % 7 - 3).astype(float)
_SPARSE = np.where(abs(_WIDE) > 1, _WIDE, 0)
_NOISE = np.arange(16) ** 2 % 5 - 2.0
_TALL = {"X": _WIDE[:, :4], "groups": list("aabb")}
_LABELS = np.arange(17) // 6

EXACT = {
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
    "interactions": {
        "formula": "whole ~ year * g + year:k + flag / k",
        "data": DATA,
        "family": "student_t",
    },
}

CASES = EXACT | {
    "bases": {
        "formula": "y ~ bs(x, df=5) + cr(z, df=4) + poly(year, 2) + g + scale(hour):h",
        "data": DATA,
        "weights": "count",
        "unpenalized": "g",
    },
    "trials": {
        "formula": "successes ~ x * flag + year + I(year**2) + site",
        "data": DATA,
        "family": "binomial",
        "trials": "exposure + 2",
        "weights": "count",
    },
    "latent": {
        "formula": "events ~ x * z + C(k)",
        "data": DATA,
        "family": "negative_binomial",
        "offset": "log(exposure)",
        "weights": "share",
        "groups": grasp.Groups.from_members({"one": ["x", "x:z"], "two": ["z", "x:z", "C(k)"]}, "latent"),
    },
    "misread": {
        "formula": "y ~ gaps + g + I(k == 1 | flag)",
        "data": DATA,
        "family": "laplace",
        "weights": "survey",
        "missing": "drop",
    },
    "moments": {"X": grasp.Moments.from_rows(_NUMBERS, DATA["y"]), "groups": list("aabbcc")},
    # From release 0.3.0.
    "smooths": {
        "formula": "y ~ s(z, by=h, k=4) + s(x, k=5) + te(x, year, k=3) + s(hour, bs='cc', period=24, k=4)",
        "data": DATA,
        "weights": "count",
    },
    "treatment": {
        "formula": "answer ~ t * z + g + (1 | site)",
        "data": DATA,
        "family": "bernoulli",
        "treatment": "t",
    },
    "treatment_slopes": {"formula": "y ~ t * z + x + g + (0 + t | site)", "data": DATA, "treatment": "t"},
    "slopes": {
        "formula": "events ~ x + g + (z | site) + (0 + flag | h:g)",
        "data": DATA,
        "family": "poisson",
        "offset": "log(exposure)",
        "weights": "count",
    },
    "int8": {
        "X": (np.arange(1, 16 * 24 + 1).reshape(16, 24) ** 3 % 31 % 3).astype(np.int8),
        "y": DATA["y"].to_numpy()[:16],
        "groups": np.arange(24) // 8,
    },
    "gamma": {
        "X": _NUMBERS,
        "y": DATA["positive"],
        "groups": {"a": ["x", "z"], "b": ["k", "hour"]},
        "family": "gamma",
        "treatment": "t",
        "unpenalized": {"year": dist.Normal(0.0, 0.1)},
    },
    "ordinal": {"formula": "grade ~ g + x * z", "data": DATA, "family": "ordinal"},
    "categorical": {"formula": "kind ~ g + z + x * h", "data": DATA, "family": "categorical"},
    "cox": {
        "formula": "Surv(start, time, died) ~ s(x, k=4) + year + g + z:h + size + strata(h)",
        "data": DATA,
        "family": "cox",
    },
    "imputed": {"formula": "y ~ year * g + s(x, k=4)", "data": _IMPUTED},
    # From release 0.4.0.
    **{
        kind: {"formula": "y ~ year * g + x", "data": DATA, "weights": "survey", "weight_type": kind}
        for kind in ("precision", "sampling")
    },
}


def fit(name, **options):
    case = CASES[name]
    return (grasp.fit_formula if "formula" in case else grasp.fit)(**case, **RUN | options)


def new_rows(name):
    case = CASES.get(name, {"formula": ""})
    return DATA[:3] if "formula" in case else _NUMBERS[:3] if name == "moments" else case["X"][:3]


def predict(name, idata):
    times = {"kind": "survival", "times": [0.55, 1.05]} if name == "cox" else {}
    return grasp.predict(idata, new_rows(name), **times)


def scalars(idata):
    """The draws of the first entries of each variable, as arrays of (chain, draw)."""
    found = {}
    for name, values in idata.posterior.data_vars.items():
        entries = values.to_numpy().reshape(*values.shape[:2], -1)
        found |= {f"{name}[{j}]": entries[..., j] for j in range(min(2, entries.shape[-1]))}
    return found
