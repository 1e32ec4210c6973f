"""One time base for channels that each picked their own unit for dates."""

import logging
from collections.abc import Sequence
from numbers import Real
from typing import Any

import mogptk
import numpy as np
import pandas as pd

from ..._base.types import Array, Duration, Span

logger = logging.getLogger("mogptk_mohsm")


def channel_label(dataset: mogptk.DataSet, j: int) -> str:
    name = dataset[j].name
    return str(j) if name is None else str(name)


def channel_labels(dataset: mogptk.DataSet) -> list[str]:
    return [channel_label(dataset, j) for j in range(len(dataset))]


def _unit(dtype: np.dtype) -> str | None:
    return np.datetime_data(dtype)[0] if np.issubdtype(dtype, np.datetime64) else None


def _ratio(unit: str, other: str) -> float:
    return float(np.timedelta64(1, unit) / np.timedelta64(1, other))  # type: ignore[call-overload]


def _days_at(count: Array, unit: str) -> Array:
    return count.astype(np.int64).astype(f"M8[{unit}]").astype("M8[D]").astype(float)


def convert(values: Array, unit: str | None, target: str | None) -> Array:
    """Numbers of one unit since 1970 as numbers of another. Months and years vary in length."""
    if unit is None or target is None or unit == target:
        return values
    if unit in ("M", "Y"):
        whole = np.floor(values)
        start, stop = _days_at(whole, unit), _days_at(whole + 1, unit)
        return convert(start + (values - whole) * (stop - start), "D", target)
    if target in ("M", "Y"):
        days = convert(values, unit, "D")
        whole = (
            np.floor(days).astype(np.int64).astype("M8[D]").astype(f"M8[{target}]").astype(float)
        )
        start, stop = _days_at(whole, target), _days_at(whole + 1, target)
        return whole + (days - start) / (stop - start)
    coarser = _ratio(unit, target) >= 1
    return values * _ratio(unit, target) if coarser else values / _ratio(target, unit)


class Clock:
    """Dates are counted in the finest unit that any channel uses, and at most in days.

    They count from `origin`, which is zero unless a low precision needs one near the data.
    """

    origin: Array | float = 0.0

    def __init__(self, dataset: mogptk.DataSet, origin: Array | float = 0.0) -> None:
        self.origin = origin
        self.own = [[_unit(dtype) for dtype in channel.X_dtypes] for channel in dataset]
        self.common = [self._finest(dataset, units) for units in zip(*self.own, strict=True)]

    @staticmethod
    def _finest(dataset: mogptk.DataSet, units: Sequence[str | None]) -> str | None:
        dated = [unit for unit in units if unit is not None]
        if dated and None in units:
            raise ValueError(
                f"channel {channel_label(dataset, units.index(None))!r} has numbers as inputs "
                f"where channel {channel_label(dataset, units.index(dated[0]))!r} has dates"
            )
        fixed = ["D" if unit in ("Y", "M", "W") else unit for unit in dated]
        return min(fixed, key=lambda unit: _ratio(unit, "s"), default=None)

    def to_common(self, j: int, X: Array) -> Array:
        return np.column_stack(list(map(convert, X.T, self.own[j], self.common))) - self.origin

    def to_own(self, j: int, X: Array) -> Array:
        return np.column_stack(
            list(map(convert, (X.astype(float) + self.origin).T, self.common, self.own[j]))
        )

    def read(self, j: int, d: int, values: Any) -> Array:
        """Dates or numbers for input dimension d of channel j, in that channel's own unit."""
        unit = self.own[j][d]
        if np.size(values) == 0 or np.asarray(values).dtype.kind in "iuf":
            return np.asarray(values, float)
        if unit is None:
            if np.asarray(values).dtype.kind in "mM":
                raise ValueError("its inputs are numbers, not dates")
            return np.asarray(values, float)
        stamps = pd.to_datetime(pd.Index(values), utc=True, format="ISO8601").tz_localize(None)
        return np.where(
            stamps.isna(), np.nan, convert(stamps.to_numpy().astype(float), stamps.unit, unit)
        )

    def span(self, name: str, ends: Span) -> tuple[float, float]:
        """The argument `name`, a lower and an upper duration or number, on the common clock."""
        if len(self.common) != 1:
            raise ValueError(f"{name} needs a model with one input dimension")
        try:
            low, high = map(self._length, ends)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be (low, high), in numbers or durations such as '3D': {error}"
            ) from None
        if not low < high:
            raise ValueError(f"{name} must be (low, high) with low below high, not {ends!r}")
        if self.common[0] is not None and any(isinstance(end, Real) and end for end in ends):
            logger.warning(
                f"The numbers in {name} count the data's own unit, the {self.unit_name()}. "
                "Durations such as '3D' leave no doubt."
            )
        return low, high

    def _length(self, value: Duration) -> float:
        if isinstance(value, Real) and not isinstance(value, np.timedelta64):
            return float(value)
        if (unit := self.common[0]) is None:
            raise ValueError(f"the inputs are numbers, and {value!r} is not")
        return float(pd.Timedelta(value) / pd.Timedelta(1, unit))

    def dates(self, values: Array, d: int = 0) -> Array:
        """Common-base numbers as datetime64, or as they are if the data have no dates."""
        origin = np.broadcast_to(self.origin, len(self.common))[d]
        return self._typed(np.asarray(values, float) + origin if origin else values, d, "M8")

    def durations(self, values: Array, d: int = 0) -> Array:
        return self._typed(values, d, "m8")

    def _typed(self, values: Array, d: int, kind: str) -> Array:
        if (unit := self.common[d]) is None:
            return values
        fine = "ns" if unit == "ns" else "us"
        counts = np.round(convert(np.asarray(values, float), unit, fine))
        known = np.abs(counts) < 9e18  # also false for NaN
        typed = np.where(known, counts, 0).astype(np.int64).astype(f"{kind}[{fine}]")
        return np.where(known, typed, np.array("NaT", f"{kind}[{fine}]"))

    def calendar(self) -> tuple[float, ...]:
        """The lengths of a day, a week and a year, if the data have dates."""
        return (
            tuple(convert(np.array([1.0, 7.0, 365.25]), "D", self.common[0]))
            if self.common[0]
            else ()
        )

    def unit_name(self, d: int = 0) -> str | None:
        names = {"D": "day", "h": "hour", "m": "minute", "s": "second"}
        return None if (unit := self.common[d]) is None else names.get(unit, unit)
