"""What each column was in training, and bringing new rows to that before any term sees them."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from .._base.labels import listing
from .._base.warnings import warn

_FLOATS = {16: np.float16, 32: np.float32, 64: np.float64}


@dataclass(frozen=True)
class ColumnType:
    """The type of a tidy column, or of its categories, as JSON values.

    Attributes:
        kind: NumPy's letter for the type.
        bits: The precision in which floats were given.
        landmarks: Floats that must be recognised in another precision, such as the levels of a factor.
        unit: The resolution of dates or durations.
        zone: The name of the time zone of dates, or its fixed offset in seconds.
        categories: All categories in their order, if the column had them.
    """

    kind: str
    bits: int = 64
    landmarks: list[float] | None = None
    unit: str | None = None
    zone: str | float | None = None
    categories: list[Any] | None = None
    ordered: bool = False

    @classmethod
    def of(cls, column: pd.Series, bits: int = 64, most_landmarks: int = 0) -> "ColumnType":
        """Describe a column. Of more distinct floats than `most_landmarks`, only the extremes are kept."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories = pd.Series(column.cat.categories)
            is_time = categories.dtype.kind in "mM"
            values = [value.isoformat() for value in categories] if is_time else categories.tolist()
            plain = cls.of(categories, bits, len(categories))
            return replace(plain, categories=values, ordered=bool(column.cat.ordered))
        kind = column.dtype.kind
        if kind in "mM":
            return cls(kind, unit=column.dt.unit, zone=_zone_name(getattr(column.dtype, "tz", None)))
        if kind == "f" and most_landmarks:
            distinct = np.unique(column)
            return cls(
                kind, bits, (distinct[[0, -1]] if len(distinct) > most_landmarks else distinct).tolist()
            )
        return cls(kind if kind in "biuf" else "O", bits)

    def restore(self, column: pd.Series, bits: int | None = None) -> pd.Series:
        """Give this type to a tidy column of the same kind of values, whose floats had `bits` of precision.

        Values that were not among the categories follow them, and then the categories have no order.
        """
        if isinstance(column.dtype, pd.CategoricalDtype):
            if bits in (None, self.bits) and self.categories == column.cat.categories.tolist():
                return column.cat.set_categories(self._known_categories(), self.ordered, rename=True)
            column = column.astype(column.cat.categories.dtype)
        if self.kind in "mM":
            column = self._times(column)
        elif self.kind != "O":
            column = self._numbers(column, bits or self.bits)
        if self.categories is None:
            return column
        known = self._known_categories()
        others = pd.Index(column[known.get_indexer(column) < 0].unique())
        categories = known.append(others) if len(others) else known
        dtype = pd.CategoricalDtype(categories, self.ordered and not len(others))
        values = pd.Categorical.from_codes(categories.get_indexer(column), dtype=dtype)
        return pd.Series(values, column.index, name=column.name)

    def new_categories(self, restored: pd.Series) -> list[Any]:
        """Return the categories that `restore` had to add."""
        return [] if self.categories is None else list(restored.cat.categories[len(self.categories) :])

    def _known_categories(self) -> pd.Index:
        if self.kind == "M":
            dates = pd.to_datetime(self.categories, format="ISO8601", utc=self.zone is not None)
            return pd.Index(self._times(pd.Series(dates)))
        if self.kind == "m":
            return pd.Index(self._times(pd.Series(pd.to_timedelta(self.categories))))
        return pd.Index(self.categories)

    def _numbers(self, column: pd.Series, bits: int) -> pd.Series:
        if self.kind == "f":
            floats = column.astype(np.float64)
            return floats if bits == self.bits or not self.landmarks else self._at_landmarks(floats, bits)
        if column.dtype.kind == self.kind:
            return column
        with np.errstate(invalid="ignore"):
            whole = column.to_numpy().astype({"b": bool, "i": np.int64, "u": np.uint64}[self.kind])
        # A value between whole numbers, such as a mean, is a fair point at which to predict.
        if (whole == column.to_numpy()).all():
            return pd.Series(whole, column.index, name=column.name)
        return column.astype(np.float64)

    def _at_landmarks(self, column: pd.Series, bits: int) -> pd.Series:
        """Replace each value by the one landmark that it equals in the lower of the two precisions."""
        coarse, landmarks = _FLOATS[min(bits, self.bits)], np.array(self.landmarks)
        with np.errstate(over="ignore"):
            rounded, values = (part.astype(coarse).astype(float) for part in (landmarks, column.to_numpy()))
        distinct = ~pd.Index(rounded).duplicated(keep=False) & np.isfinite(rounded)
        found = pd.Index(rounded[distinct]).get_indexer(values)
        return column.where(found < 0, np.append(landmarks[distinct], np.nan)[found])

    def _times(self, column: pd.Series) -> pd.Series:
        zone = getattr(column.dtype, "tz", None)
        if zone is None and self.zone is not None:
            raise TypeError(
                f"Column {column.name!r} had the time zone {self._zone()} in training but now has none. "
                "Say which it is in, with .dt.tz_localize(zone)."
            )
        if zone is not None and self.zone is None:
            raise TypeError(
                f"Column {column.name!r} had no time zone in training but now has {zone}. Give it in the "
                "local time of the training rows, with .dt.tz_convert(zone).dt.tz_localize(None)."
            )
        if _zone_name(zone) != self.zone:
            column = column.dt.tz_convert(self._zone())
        cut = column.dt.as_unit(self.unit)
        if (changed := (cut != column).to_numpy()).any():
            warn(
                f"Column {column.name!r} had the unit {self.unit!r} in training, so finer values such as "
                f"{listing(column[changed][:1])} are cut to that unit."
            )
        return cut

    def _zone(self) -> tzinfo:
        if not isinstance(self.zone, str):
            return timezone(timedelta(seconds=self.zone or 0))
        try:
            return ZoneInfo(self.zone)
        except (KeyError, OSError, ValueError):
            raise ValueError(
                f"The training rows had the time zone {self.zone!r}, which is not known here. Give the new "
                "rows that same zone, or install the tzdata package."
            ) from None


def _zone_name(zone: Any) -> str | float | None:
    """One name for a zone of zoneinfo, pytz or dateutil."""
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    in_file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.+)'\)", str(zone))
    return in_file[1] if in_file else str(zone)
