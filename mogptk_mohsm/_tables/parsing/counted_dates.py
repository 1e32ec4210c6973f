"""Convert dates that are written as counts: Unix times, and a spreadsheet's serial dates."""

import re

import numpy as np
import pandas as pd

from ..._base.errors import warn
from . import values
from .names import DATE_HINT

# Excel's serial dates count the days from the first origin. Old Mac workbooks use the second.
_SERIAL_ORIGINS = {"excel": pd.Timestamp("1899-12-30"), "excel1904": pd.Timestamp("1904-01-01")}
# The option `unix_time` takes one of these units.
UNIX_UNITS = ("s", "ms", "us", "ns", *_SERIAL_ORIGINS)
# Excel has a 29 February 1900, so its serial dates before this one are off by a day.
_FIRST_TRUE_SERIAL = 61
# This serial date is in the year 2255, near the end of a timestamp in nanoseconds.
_MAX_SERIAL = 130_000
# These serial dates are in the years 1954 and 2091.
_LIKELY_SERIALS = (2e4, 7e4)
_SECONDS_PER_DAY = 86_400
# A time with such a name counts something other than a spreadsheet's days.
_OTHER_COUNT = re.compile(r"(?i)jd|julian|elapsed|[ _(\[](?:[mnuµ]?s|sec\w*|min\w*|h|hours?)\b")


def is_serial(unit: str | None) -> bool:
    return unit in _SERIAL_ORIGINS


def _whole_milliseconds(days: pd.Series) -> pd.Series:
    """Return days in milliseconds, on whole hours, minutes or seconds if their digits allow it.

    A third of a day has no exact decimal form, so 45000.33333 stands for 08:00 and not 07:59:59.7.
    """
    seconds = days * _SECONDS_PER_DAY
    decimals = next((count for count in range(10) if days.round(count).equals(days)), 10)
    tolerance = 0.51 * _SECONDS_PER_DAY / 10**decimals
    for step in (3600, 60, 1):
        snapped = (seconds / step).round() * step
        if tolerance < step / 4 and not ((snapped - seconds).abs() > tolerance).any():
            return 1000 * snapped
    return (1000 * seconds).round()


def _from_serial(column: pd.Series, unit: str) -> pd.Series:
    """Return a spreadsheet's serial dates as datetimes."""
    days = values.as_floats(column).rename(column.name)
    is_invalid = ~days.between(_FIRST_TRUE_SERIAL if unit == "excel" else 0, _MAX_SERIAL)
    if is_invalid.any():
        reason = "is not a spreadsheet's serial date from March 1900 on; see unix_time="
        values.raise_for_cell(column, is_invalid, reason)
    origin = _SERIAL_ORIGINS[unit].to_datetime64().astype("M8[ms]")
    dates = origin + _whole_milliseconds(days).to_numpy().astype(np.int64).astype("m8[ms]")
    return pd.Series(dates.astype("M8[us]"), column.index, name=column.name)


def from_counts(column: pd.Series, unit: str) -> pd.Series:
    """Return counts in one of `UNIX_UNITS` as datetimes."""
    if is_serial(unit):
        return column if column.dtype.kind == "M" else _from_serial(column, unit)
    counts = pd.to_numeric(column, errors="coerce") if column.dtype.kind != "M" else column
    dates = pd.to_datetime(counts, unit=unit, errors="coerce")
    # These years are the range of a timestamp in nanoseconds.
    is_invalid = dates.isna() | ~dates.dt.year.between(1678, 2261)
    if is_invalid.any():
        values.raise_for_cell(column, is_invalid, f"is not a Unix time in {unit}; see unix_time=")
    return dates


def to_counts(dates: pd.Series, unit: str) -> pd.Series:
    """Return datetimes as counts in one of `UNIX_UNITS`."""
    if is_serial(unit):
        return (dates - _SERIAL_ORIGINS[unit]) / pd.Timedelta(days=1)
    return (dates - pd.Timestamp(0)) / pd.Timedelta(1, unit)


def warn_of_serial_dates(column: pd.Series, clock_name: str | None = None) -> None:
    """Warn if a time's numbers may be serial dates. `clock_name` names their times of day."""
    name = str(column.name)
    may_be_date = DATE_HINT.search(name) or re.fullmatch(r"(?i)ts?|tag|jour|column \d+", name)
    if not may_be_date or _OTHER_COUNT.search(name):
        return
    if values.as_floats(values.sample(column)).between(*_LIKELY_SERIALS).all():
        both = f"x={[name, clock_name]} and " if clock_name else ""
        warn(
            f"read column {name!r} as plain numbers; if they are a spreadsheet's dates, pass "
            f"{both}unix_time='excel'"
        )
