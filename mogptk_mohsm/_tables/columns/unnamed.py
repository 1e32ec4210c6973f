"""Recognise the parts of a date, and the flags, by their values in a table without a header."""

import re

import numpy as np
import pandas as pd

from ..._base.errors import warn
from ..parsing import values
from . import calendar_columns
from .calendar_columns import Parts

# Loggers write the parts of a date in these orders. None is a redundant day of the year.
_LAYOUTS = (
    ("year", None, "month", "day", "hour", "minute", "second"),
    ("year", "month", "day", "hour", "minute", "second"),
    ("year", "month", "day", "hhmm"),
    ("year", "day of year", "hour", "minute", "second"),
    ("year", "day of year", "hhmm", "second"),
)
_YEARS = (1700, 2200)
# A quality flag is a single digit, with at most this many values.
_MAX_FLAG_VALUES = 4


def _is_unnamed(name: str) -> bool:
    return bool(re.fullmatch(r"column \d+", name))


def _dates(columns: dict[str, pd.Series], parts: Parts) -> pd.Series | None:
    """Return the dates that the parts make, or None if a column cannot be its part."""
    for part, name in parts.items():
        if calendar_columns.values_as_part(columns[name], part) is None:
            return None
    if not values.as_floats(columns[parts["year"]]).between(*_YEARS).all():
        return None
    if "hhmm" in parts and (values.as_floats(columns[parts["hhmm"]]) % 100 > 59).any():
        return None
    try:
        return calendar_columns.assemble_dates(columns, parts)
    except ValueError:
        return None


def _parts_in_layout(
    columns: dict[str, pd.Series], names: list[str], layout: tuple[str | None, ...]
) -> Parts:
    """Return the fewest parts of the layout that make steadily rising times, or else none."""
    for count in range(3, min(len(layout), len(names)) + 1):
        parts = {part: name for part, name in zip(layout[:count], names, strict=False) if part}
        dates = _dates(columns, parts)
        if dates is None:
            break
        steps = dates.diff()[1:]
        if len(steps) < 2 or not (steps > pd.Timedelta(0)).all():
            continue
        is_steady = steps.value_counts(normalize=True).iloc[0] > 0.6
        if None in layout:
            is_steady = np.array_equal(values.as_floats(columns[names[1]]), dates.dt.day_of_year)
        if is_steady:
            return parts
    return {}


def detect_parts(columns: dict[str, pd.Series], known_parts: Parts) -> Parts:
    """Return unnamed columns that make a date, or else `known_parts`, which other rules found.

    Those rules need each part to run through its cycle, which a short record does not show.
    """
    names = [name for name in columns if _is_unnamed(name)]
    known_cells = pd.DataFrame({part: columns[name] for part, name in known_parts.items()})
    if not names or (known_parts and not known_cells.duplicated().any()):
        return known_parts
    for start in range(3):  # The station's number may come first.
        for layout in _LAYOUTS:
            if parts := _parts_in_layout(columns, names[start:], layout):
                listing = ", ".join(f"{name!r} as the {part}" for part, name in parts.items())
                warn(f"took {listing}; pass x= to choose")
                return parts
    return known_parts


def chosen_parts(columns: dict[str, pd.Series]) -> Parts:
    """Return unnamed columns that were chosen as the time as parts of a date, if all can be."""
    if len(columns) < 3 or not all(map(_is_unnamed, columns)):
        return {}
    for layout in _LAYOUTS:
        if None not in layout and len(columns) <= len(layout):
            parts = {str(part): name for part, name in zip(layout, columns, strict=False)}
            if _dates(columns, parts) is not None:
                return parts
    return {}


def _repeats_dates(numbers: pd.Series, dates: pd.Series) -> bool:
    """Return whether the numbers are the dates' days of the year, or their decimal hours."""
    hours = (dates - dates.dt.normalize()) / pd.Timedelta(hours=1)
    days = dates.dt.day_of_year
    fields = [days, days + hours / 24, hours] if hours.any() else [days]
    return any(np.allclose(numbers, field, rtol=0, atol=0.006) for field in fields)


def _is_flag(column: pd.Series) -> bool:
    """Return whether a column holds a few single digits. A long file's cells arrive as floats."""
    cells = [f"{cell:g}" if isinstance(cell, float) else cell for cell in values.sample(column)]
    is_digit = all(re.fullmatch(r"\d", str(cell)) for cell in cells)
    return is_digit and 0 < column.nunique() <= _MAX_FLAG_VALUES


def roles(columns: dict[str, pd.Series], time: pd.Series) -> dict[str, str]:
    """Return the roles of the unnamed columns that repeat the time, or that flag each reading."""
    names = [name for name in columns if _is_unnamed(name) and values.holds_numbers(columns[name])]
    found = {
        name: "another time"
        for name in names
        if time.dtype.kind == "M" and _repeats_dates(values.as_floats(columns[name]), time)
    }
    rest = [name for name in names if name not in found]
    rest = rest[len(rest) % 2 :]  # The station's number may come first.
    are_flags = [_is_flag(columns[name]) for name in rest]
    # A single such column may be a count, but a flag after every reading is a layout.
    if len(rest) >= 4 and all(are_flags[1::2]) and not all(are_flags[::2]):
        found |= dict.fromkeys(rest[1::2], "a flag")
    return found
