"""Tables of posterior draws, and their layout as text and as HTML."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._base.arguments import check_probability
from .._base.blocks import blocks_of

# These classes stop notebooks from reading a name such as "$10 to $20" as mathematics.
NO_MATHS = "tex2jax_ignore mathjax_ignore"
ESTIMATES = ("mean", "median", "sd", "lower", "upper")
_TEXTS = {"entered": 36, "versus": 20}
_FORMATS = {
    "columns": "d",
    "p_exceeds": ".2f",
    "p_as_good": ".2f",
    **dict.fromkeys(("p_negligible", "p_linear", "p_curved"), ".2f"),
    "edf": ".1f",
    "sparsity": ".2f",
    "ess_bulk": ".0f",
    "loss": ".3g",
    **dict.fromkeys(("elpd", "se", "elpd_diff", "dse"), "z.1f"),
    "mse": ".4g",
    "size": ".4g",
    "unmixed": "d",
    "frequency": ".2f",
}


def estimates(draws: np.ndarray, prob: float, median: bool = False) -> pd.DataFrame:
    """The mean, sd and equal-tailed interval of each column of draws × quantities, and any median."""
    return pd.DataFrame(estimate_array(draws, prob), None, ESTIMATES).drop(columns=[] if median else "median")


def estimate_array(draws: np.ndarray, prob: float) -> np.ndarray:
    """The same as an array with the columns `ESTIMATES`."""
    check_probability(prob, "prob")
    table = np.empty((draws.shape[1], len(ESTIMATES)))
    places = (len(draws) - 1) * np.array([0.5, (1 - prob) / 2, (1 + prob) / 2])
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    for block in blocks_of(draws.shape[1], 16 * len(draws)):
        values = np.array(draws[:, block].T, float, order="C")
        mean, sd = values.mean(axis=1), values.std(axis=1)
        # NumPy sorts faster than np.quantile selects. NaN comes last.
        values.sort(axis=1)
        quantiles = values[:, below] + (places - below) * (values[:, above] - values[:, below])
        middle, *bounds = np.where(np.isnan(values[:, -1]), np.nan, quantiles.T)
        table[block] = np.column_stack([mean, middle, sd, *bounds])
    return table


def as_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Exponentiate the quantiles, and drop the mean and sd, which a ratio need not have under this prior."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(table[name]) for name in ("median", "lower", "upper")}
    return table.drop(columns=["mean", "sd"]).assign(**ratios)


def labelled_effects(draws: np.ndarray, names: pd.DataFrame, posterior: xr.Dataset) -> xr.DataArray:
    """Draws × quantities as (chain, draw, effect), with each column of `names` as a coordinate."""
    coords: dict[str, Any] = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    shape = (*map(len, coords.values()), len(names))
    coords |= {str(name): ("effect", column.to_numpy()) for name, column in names.items()}
    return xr.DataArray(draws.reshape(shape), coords, ("chain", "draw", "effect"))


def shorten(labels: Sequence[Any], width: int) -> list[str]:
    """Labels on one line, cut in the middle to about `width` characters unless two would then look alike."""
    whole = ["".join(c if c.isprintable() else " " for c in str(label)) for label in labels]
    head, tail = width * 3 // 5, width * 2 // 5 - 1
    short = [text if len(text) <= width else f"{text[:head]}…{text[-tail:]}" for text in whole]
    return short if len(set(short)) == len(set(whole)) else shorten(whole, width + 10)


def as_text(table: pd.DataFrame) -> str:
    """Lay a table out for a terminal."""
    cells = _cells(table)
    cells.index = pd.Index(shorten(list(table.index), 36))
    for name in _TEXTS.keys() & set(cells):
        cells[name] = shorten(list(cells[name]), _TEXTS[name])
    return cells.to_string()


def as_html(table: pd.DataFrame, caption: str) -> str:
    """Lay a table out for a notebook, with all text escaped."""
    cells = _cells(table).rename_axis(index=None)
    return f'<div class="{NO_MATHS}"><p><b>{escape(caption)}</b></p>{cells.to_html(border=0)}</div>'


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers as text. Estimates show as many digits as their own standard deviation warrants."""
    cells = {}
    for name, column in table.items():
        if name in ESTIMATES and "sd" in table:
            cells[name] = [_to_precision(value, sd) for value, sd in zip(column, table["sd"], strict=True)]
        elif name in ESTIMATES and "median" in table:
            # The relative error of a ratio is the error of its log.
            with np.errstate(all="ignore"):
                error = np.minimum(np.log(table["upper"] / table["lower"]) / 4, 0.09)
            cells[name] = [_to_precision(v, v * share) for v, share in zip(column, error, strict=True)]
        elif name in _TEXTS:
            cells[name] = ["" if value is None else str(value) for value in column]
        elif name == "effect_sd":
            cells[name] = [_to_precision(value, column.max() / 10) for value in column]
        else:
            cells[name] = ["" if pd.isna(v) else format(v, _FORMATS.get(str(name), "z.3f")) for v in column]
    return pd.DataFrame(cells, index=table.index)


def _to_precision(value: float, sd: float) -> str:
    if not (sd > 0 and math.isfinite(sd) and math.isfinite(value)):
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(sd))
    # An exponent would shorten nothing in a number near 1, such as a ratio for each unit of money.
    if -4 <= decimals <= (12 if 0.1 <= abs(value) < 10 else 6):
        return f"{value:z.{max(decimals, 0)}f}"
    digits = decimals + math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(digits, 1), 15)}e}"
