"""Four real problems with more columns than rows. wide.py describes their files."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

NAMES = ("colon", "riboflavin", "p53", "mice")
WINDOW_MBP = 5


class Problem(NamedTuple):
    """`members` has the positions of each group's columns. Those in no group are not penalized."""

    X: np.ndarray
    y: np.ndarray
    members: dict[str, np.ndarray]
    is_binary: bool = False

    @property
    def unpenalized(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.X.shape[1]), np.concatenate(list(self.members.values())))

    def take(self, rows: np.ndarray) -> "Problem":
        return self._replace(X=self.X[rows], y=self.y[rows])

    def folds(self, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The training and the held-out rows of each fold. Every fold gets its share of each class."""
        # RandomState's stream is the same in every version of NumPy.
        order = np.random.RandomState(0).permutation(len(self.y))
        order = order[np.argsort(self.y[order], kind="stable")] if self.is_binary else order
        return [(np.setdiff1d(order, order[k::count]), order[k::count]) for k in range(count)]

    def losses(self, mean: np.ndarray) -> np.ndarray:
        """The log loss or the squared error of a prediction for each row."""
        return -np.log(np.where(self.y, mean, 1 - mean)) if self.is_binary else (self.y - mean) ** 2


def load(name: str, folder: Path) -> Problem:
    read = partial(_read, folder)
    if name == "mice":
        markers, places, traits = read("mice_markers", dtype="int8"), read("mice_map"), read("mice_traits")
        windows = [
            f"{c}:{mbp // WINDOW_MBP:.0f}" for c, mbp in zip(places["chr"], places["mbp"], strict=True)
        ]
        X = np.column_stack([markers, traits["GENDER"] == "M"])
        return Problem(X, traits["Obesity.BodyLength"].to_numpy(), _by_label(windows))
    frame = read(name)
    X, y, columns = frame.iloc[:, 1:].to_numpy(), frame.iloc[:, 0].to_numpy(), frame.columns[1:]
    if name == "colon":
        return Problem(X, y, _by_label([f"gene {j // 5 + 1}" for j in range(len(columns))]), is_binary=True)
    if name == "riboflavin":
        return Problem(X, y, _by_label(columns.str[:3]))
    listed = read("p53_sets").drop_duplicates()
    listed = listed.assign(position=columns.get_indexer(listed["gene"])).query("position >= 0")
    return Problem(X, y, {str(s): own.to_numpy() for s, own in listed.groupby("set")["position"]}, True)


def _read(folder: Path, name: str, **options: Any) -> pd.DataFrame:
    if not (path := folder / f"{name}.csv.gz").exists():
        raise SystemExit(f"{path} is missing. `--help` describes the files.")
    return pd.read_csv(path, **options)


def _by_label(labels: Any) -> dict[str, np.ndarray]:
    codes, names = pd.factorize(np.asarray(labels, object))
    return {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}
