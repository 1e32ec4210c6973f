"""MOGPTK picks a date unit for each channel, and `Clock` puts them all on one time base."""

import logging
from collections.abc import Sequence
from numbers import Real
from typing import Any

import mogptk
import numpy as np
import pandas as pd

from ..._base.types import Array, Duration, Span
from .zones import zone_of

logger = logging.getLogger("mogptk_mohsm")

# A count of time units must stay below this to fit into an int64.
_MAX_COUNT = 9e18


def channel_label(dataset: mogptk.DataSet, j: int) -> str:
    """Return the name of channel j, or its number as text if it has no name."""
    name = dataset[j].name
    return str(j) if name is None else str(name)


def channel_labels(dataset: mogptk.DataSet) -> list[str]:
    """Return the label of every channel."""
    return [channel_label(dataset, j) for j in range(len(dataset))]


def _date_unit(dtype: np.dtype) -> str | None:
    """Return NumPy's code for the unit of a date type, or None for any other type."""
    return np.datetime_data(dtype)[0] if np.issubdtype(dtype, np.datetime64) else None


def _unit_ratio(unit: str, other: str) -> float:
    """Return the length of `unit`, measured in the unit `other`."""
    return float(np.timedelta64(1, unit) / np.timedelta64(1, other))  # type: ignore[call-overload]


def _days_since_epoch(count: Array, unit: str) -> Array:
    """Return the number of days in the first `count` whole months or years since 1970."""
    return count.astype(np.int64).astype(f"M8[{unit}]").astype("M8[D]").astype(float)


def convert(values: Array, unit: str | None, target: str | None) -> Array:
    """Return times that count `unit` since 1970 as counts of the unit `target`.

    Months and years vary in length, so they are converted through the calendar.
    """
    if unit is None or target is None or unit == target:
        return values
    if unit in ("M", "Y"):
        whole = np.floor(values)
        start = _days_since_epoch(whole, unit)
        stop = _days_since_epoch(whole + 1, unit)
        return convert(start + (values - whole) * (stop - start), "D", target)
    if target in ("M", "Y"):
        days = convert(values, unit, "D")
        dates = np.floor(days).astype(np.int64).astype("M8[D]")
        whole = dates.astype(f"M8[{target}]").astype(float)
        start = _days_since_epoch(whole, target)
        stop = _days_since_epoch(whole + 1, target)
        return whole + (days - start) / (stop - start)
    # The ratio is taken the way round in which it is a whole number, and so exact.
    if _unit_ratio(unit, target) >= 1:
        return values * _unit_ratio(unit, target)
    return values / _unit_ratio(target, unit)


class Clock:
    """A clock converts inputs between each channel's unit and a time base that all channels share.

    The common base counts dates in the finest unit that any channel uses, and at most in days. It
    runs in UTC, or follows the data's local clock through its changes, as `Zone.ramps` describes.

    Attributes
    ----------
    channel_units : list of list
        Entry [j][d] is the date unit of channel j in input dimension d, or None for plain numbers.
    common : list
        `common[d]` is the shared unit in input dimension d, or None for plain numbers.
    origin : array or float
        The common base counts from here. It is zero unless low precision needs it near the data.
    base_offset : int or None
        On the local clock, the base equals UTC while the zone's offset is so many seconds. None
        keeps it in UTC throughout.
    """

    origin: Array | float = 0.0
    base_offset: int | None = None
    # These are times in UTC, and how far the base is ahead of UTC at each, in the common unit.
    _knots: Array = np.zeros(0)
    _leads: Array = np.zeros(0)

    def __init__(
        self, dataset: mogptk.DataSet, origin: Array | float = 0.0, base_offset: int | None = None
    ) -> None:
        self.origin, self.base_offset = origin, base_offset
        self.channel_units = [
            [_date_unit(dtype) for dtype in channel.X_dtypes] for channel in dataset
        ]
        self.common = [
            self._finest_unit(dataset, units) for units in zip(*self.channel_units, strict=True)
        ]
        if base_offset is not None and (zone := zone_of(dataset)) is not None:
            knots, offsets = zone.ramps()
            self._knots = convert(knots.astype(float), "s", self.common[0])
            self._leads = convert((offsets - base_offset).astype(float), "s", self.common[0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled clock. Formats 1 to 3 had another name for the channels' units."""
        vars(self).update({{"own": "channel_units"}.get(name, name): state[name] for name in state})

    @staticmethod
    def _finest_unit(dataset: mogptk.DataSet, units: Sequence[str | None]) -> str | None:
        """Return the finest of the channels' units, at most a day, or None if none has dates."""
        date_units = [unit for unit in units if unit is not None]
        if date_units and None in units:
            raise ValueError(
                f"channel {channel_label(dataset, units.index(None))!r} has numbers as inputs "
                f"where channel {channel_label(dataset, units.index(date_units[0]))!r} has dates"
            )
        fixed_units = ["D" if unit in ("Y", "M", "W") else unit for unit in date_units]
        return min(fixed_units, key=lambda unit: _unit_ratio(unit, "s"), default=None)

    def to_local(self, utc: Array) -> Array:
        """Return UTC times, which count the common unit since 1970, as this clock has them."""
        return utc + np.interp(utc, self._knots, self._leads) if len(self._knots) else utc

    def to_utc(self, times: Array) -> Array:
        """Return the UTC times that `to_local` would make these of."""
        if not len(self._knots):
            return times
        return np.asarray(times - np.interp(times, self._knots + self._leads, self._leads))

    def to_common(self, j: int, X: Array) -> Array:
        """Return the (n, D) inputs of channel j on the common time base."""
        columns = list(map(convert, X.T, self.channel_units[j], self.common))
        return self.to_local(np.column_stack(columns)) - self.origin

    def to_channel(self, j: int, X: Array) -> Array:
        """Return (n, D) inputs on the common time base in the units of channel j."""
        absolute = self.to_utc(X.astype(float) + self.origin)
        return np.column_stack(list(map(convert, absolute.T, self.common, self.channel_units[j])))

    def read(self, j: int, d: int, values: Any) -> Array:
        """Return dates or numbers for input dimension d as floats in the unit of channel j."""
        unit = self.channel_units[j][d]
        if np.size(values) == 0 or np.asarray(values).dtype.kind in "iuf":
            return np.asarray(values, float)
        if unit is None:
            if np.asarray(values).dtype.kind in "mM":
                raise ValueError("its inputs are numbers, not dates")
            return np.asarray(values, float)
        stamps = pd.to_datetime(pd.Index(values), utc=True, format="ISO8601").tz_localize(None)
        counts = convert(stamps.to_numpy().astype(float), stamps.unit, unit)
        return np.where(stamps.isna(), np.nan, counts)

    def span(self, name: str, ends: Span) -> tuple[float, float]:
        """Return a lower and an upper duration or number as lengths in the common unit.

        `name` is what messages call the argument.
        """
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
        """Return a duration in the common unit. A number is taken to be in that unit already."""
        if isinstance(value, Real) and not isinstance(value, np.timedelta64):
            return float(value)
        unit = self.common[0]
        if unit is None:
            raise ValueError(f"the inputs are numbers, and {value!r} is not")
        return float(pd.Timedelta(value) / pd.Timedelta(1, unit))

    def dates(self, values: Array, d: int = 0) -> Array:
        """Return times on the common base as datetime64 in UTC, or as numbers without dates."""
        origin = np.broadcast_to(self.origin, len(self.common))[d]
        if origin:
            values = np.asarray(values, float) + origin
        return self._as_time_type(self.to_utc(values), d, "M8")

    def durations(self, values: Array, d: int = 0) -> Array:
        """Return lengths in the common unit as timedelta64, or unchanged if there are no dates."""
        return self._as_time_type(values, d, "m8")

    def _as_time_type(self, values: Array, d: int, kind: str) -> Array:
        """Return counts of the common unit as the type "M8" or "m8", with NaT if out of range."""
        unit = self.common[d]
        if unit is None:
            return values
        resolution = "ns" if unit == "ns" else "us"
        dtype = f"{kind}[{resolution}]"
        counts = np.round(convert(np.asarray(values, float), unit, resolution))
        in_range = np.abs(counts) < _MAX_COUNT  # This is also false for NaN.
        typed = np.where(in_range, counts, 0).astype(np.int64).astype(dtype)
        return np.where(in_range, typed, np.array("NaT", dtype))

    def calendar(self) -> tuple[float, ...]:
        """Return the lengths of a day, a week and a year, or nothing if the data have no dates."""
        if not self.common[0]:
            return ()
        return tuple(convert(np.array([1.0, 7.0, 365.25]), "D", self.common[0]))

    def unit_name(self, d: int = 0) -> str | None:
        """Return the common unit as messages name it, or None if the data have no dates."""
        unit = self.common[d]
        if unit is None:
            return None
        names = {"D": "day", "h": "hour", "m": "minute", "s": "second"}
        return names.get(unit, unit)
