"""Find and assemble a time that is spread over columns, such as year, month, day and hour."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..parsing import values
from ..parsing.dates import expand_two_digit_years, month_number


class _PartRule(NamedTuple):
    """A rule gives the names that a part of a date goes by, and the range of its values."""

    name_pattern: str
    low: int
    high: int


_PART_RULES = {
    "year": _PartRule("y|yr|yy|yyyy|years?|jahr|año|ano|année|annee|anno|jaar|år", 0, 2300),
    "quarter": _PartRule("q|qtr|quarter|quartal|trimestre", 1, 4),
    "month": _PartRule("m|mm|mo|mn|mon|mth|mnth|months?|monat|mes|mois|mese|maand", 1, 12),
    "week": _PartRule("wk|ww|kw|weeks?|woche|semana|semaine|isoweek|weekofyear|epiweek", 1, 53),
    "day": _PartRule("d|dd|dy|da|days?|dom|tag|dia|día|jour|giorno|dag", 1, 31),
    "day of year": _PartRule("doy|jday|jd|yday|julian|julianday|dayofyear|days?", 1, 366),
    "hour": _PartRule("h|hh|hr|he|hours?|hourending|stunde|hora|heure|ora|uur", 0, 24),
    "hhmm": _PartRule("hhmm|hrmn|time|hourminute|hours?|hr", 0, 2400),
    "minute": _PartRule("mm|mi|mn|min|minutes?", 0, 59),
    "second": _PartRule("ss|sec|seconds?", 0, 60),
}
# These finer parts may follow each part. A column of whole dates counts as the part "day".
_FINER_PARTS = {
    "year": ("month", "day of year", "week", "quarter"),
    "month": ("day",),
    "day": ("hour", "hhmm"),
    "day of year": ("hour", "hhmm"),
    "hour": ("minute",),
    "minute": ("second",),
}
_SECONDS_PER_PART = {"hour": 3600, "minute": 60, "second": 1}
# The part "slot" numbers the equal intervals of a day, which last from an hour to five minutes.
_SLOTS_PER_DAY = (24, 48, 96, 144, 288)

# This maps each part of a date, such as "year", to the name of the column that holds it.
Parts = dict[str, str]


def _is_named_as(name: str, part: str) -> bool:
    """Return whether a column's name, without its unit and punctuation, is a name of this part."""
    bare_name = re.sub(r"[(\[].*|[\W_]", "", name.lower())
    return bool(re.fullmatch(_PART_RULES[part].name_pattern, bare_name))


def values_as_part(column: pd.Series, part: str) -> Array | None:
    """Return the column as numbers if they could be this part of a date, and else None."""
    if part == "month" and values.mostly(column, lambda cell: month_number(cell) > 0):
        return np.asarray(column.map(month_number), float)
    if part == "quarter" and column.dtype.kind == "O":
        column = column.map(lambda cell: str(cell).lstrip("Qq"), na_action="ignore")
    numbers = values.whole_numbers(column)
    if numbers is None:
        # Only a column that is named as the hour may have fractions, as in 13.5 for 13:30.
        is_hour = part == "hour" and _is_named_as(str(column.name), part)
        if not (is_hour and values.holds_numbers(column)):
            return None
        numbers = values.as_floats(column).to_numpy()
    if part == "slot":
        low, high = 0, max(_SLOTS_PER_DAY)
    else:
        _, low, high = _PART_RULES[part]
    return numbers if low <= np.nanmin(numbers) and np.nanmax(numbers) <= high else None


def _counts_cyclically(numbers: Array, low: int, high: int) -> bool:
    """Return whether the numbers mostly count in ones, and wrap from about `high` to `low`."""
    without_repeats = numbers[np.diff(numbers, prepend=np.nan) != 0]
    steps = np.diff(without_repeats)
    # A long cycle may end early, as the days of February do.
    min_cycle_end = high - 3 if high > 30 else high
    wraps = (without_repeats[:-1] >= min_cycle_end) & (without_repeats[1:] <= low + 1)
    return bool(wraps.any() and np.mean(wraps | (steps == 1)) > 0.8)


def _find_finer_part(
    columns: dict[str, pd.Series], parts: Parts, finest: str
) -> tuple[str, str] | None:
    """Return a part that refines the part `finest` and the name of its column, or else None."""
    unused = [name for name in columns if name not in parts.values()]
    finer_parts = _FINER_PARTS.get(finest, ())
    for part in finer_parts:
        for name in unused:
            if _is_named_as(name, part) and values_as_part(columns[name], part) is not None:
                return part, name

    # The names may be in another language, so the next column is judged by its values alone.
    names = list(columns)
    next_position = names.index(parts[finest]) + 1
    if next_position == len(names) or names[next_position] not in unused:
        return None
    name = names[next_position]
    for part in finer_parts:
        if part == "quarter":
            continue  # A quarter is recognized only by its name.
        numbers = values_as_part(columns[name], part)
        _, low, high = _PART_RULES[part]
        if part == "hour":
            high = 23  # Hours may run to 24, but they usually wrap after 23.
        if numbers is not None and _counts_cyclically(numbers, low, high):
            return part, name
    slots = values_as_part(columns[name], "slot") if finest == "day" else None
    if slots is not None:
        slot_count = np.nanmax(slots) - np.nanmin(slots) + 1
        if slot_count in _SLOTS_PER_DAY and _counts_cyclically(slots, 0, int(np.nanmax(slots))):
            return "slot", name
    return None


def _add_finer_parts(
    columns: dict[str, pd.Series], parts: Parts, finest: str, even_if_unique: bool
) -> Parts:
    """Return `parts` with finer and finer parts added, for as long as the times repeat.

    With `even_if_unique`, a part that is clearly one is added although no time repeats.
    """
    while True:
        first_rows = {part: columns[name].to_numpy()[:5000] for part, name in parts.items()}
        times_repeat = pd.DataFrame(first_rows).duplicated().any()
        if not (times_repeat or even_if_unique):
            return parts
        finer = _find_finer_part(columns, parts, finest)
        if finer is None:
            return parts
        finest, name = finer
        is_doubtful = len(name) < 2 or finest in ("day of year", "week", "hhmm")
        if is_doubtful and not times_repeat:
            return parts
        parts = parts | {finest: name}


def parts_from_year(columns: dict[str, pd.Series]) -> Parts:
    """Return a column of years and the columns that refine it, or no parts if none refines it."""
    for position, (name, column) in enumerate(columns.items()):
        is_named = _is_named_as(name, "year")
        if not (is_named or position < 3):
            continue
        years = values_as_part(column, "year")
        if years is None:
            continue
        has_four_digits = np.nanmin(years) >= 1000
        # Two-digit years need a clear name, and "y" is as often a measurement.
        if has_four_digits or (is_named and len(name) > 1 and np.nanmax(years) < 100):
            parts = _add_finer_parts(columns, {"year": name}, "year", even_if_unique=is_named)
            if len(parts) > 1:
                return parts
    return {}


def parts_from_date(
    columns: dict[str, pd.Series], date_name: str, even_if_unique: bool = False
) -> Parts:
    """Return a column of dates, with any columns of hours, minutes or slots that refine it."""
    return _add_finer_parts(columns, {"day": date_name}, "day", even_if_unique)


def time_of_day(columns: dict[str, pd.Series], parts: Parts) -> pd.Series:
    """Return each row's time since midnight, from the parts that are finer than a day."""
    index = next(iter(columns.values())).index
    seconds = np.zeros(len(index))
    for part in parts.keys() & {*_SECONDS_PER_PART, "hhmm", "slot"}:
        numbers = values.as_floats(columns[parts[part]]).to_numpy()
        if part == "slot":
            seconds += (numbers - numbers.min()) * 86400 / (np.ptp(numbers) + 1)
        elif part == "hhmm":
            seconds += 3600 * (numbers // 100) + 60 * (numbers % 100)
        else:
            seconds += numbers * _SECONDS_PER_PART[part]
    return pd.to_timedelta(pd.Series(seconds.round(), index), unit="s")


def assemble_dates(columns: dict[str, pd.Series], parts: Parts) -> pd.Series:
    """Return the datetimes that a column of years and its finer parts make together."""
    index = columns[parts["year"]].index
    numbers = {
        part: pd.Series(values_as_part(columns[name], part), index) for part, name in parts.items()
    }
    calendar = {
        "year": expand_two_digit_years(numbers["year"]),
        "month": 3 * numbers["quarter"] - 2 if "quarter" in numbers else numbers.get("month", 1),
        "day": numbers.get("day", 1),
    }
    fields = {part: np.broadcast_to(field, len(index)) for part, field in calendar.items()}
    dates = pd.to_datetime(pd.DataFrame(fields), errors="coerce").set_axis(index)
    if "day of year" in numbers:
        dates += pd.to_timedelta(numbers["day of year"] - 1, unit="D")
    if "week" in numbers:
        # The first ISO week of a year is the one that holds the 4th of January.
        days_to_first_monday = 3 - (dates.dt.weekday + 3) % 7
        dates += pd.to_timedelta(days_to_first_monday + 7 * (numbers["week"] - 1), unit="D")
    if dates.isna().any():
        blamed_name = parts.get("day", list(parts.values())[-1])
        values.raise_for_cell(columns[blamed_name], dates.isna(), "does not make a date")
    return (dates + time_of_day(columns, parts)).rename("Date")


def is_part_of_dates(name: str, numbers: Array, dates: pd.Series) -> bool:
    """Return whether a column only repeats a part of the dates, such as their month or hour."""
    stride = len(numbers) // 500 + 1
    sampled_numbers = numbers[::stride]
    sampled_dates = pd.DatetimeIndex(dates.iloc[::stride])
    # pandas has an attribute with the name of every part but these.
    fields = {"day of year": sampled_dates.day_of_year, "week": sampled_dates.isocalendar().week}
    for part in _PART_RULES:
        if part != "hhmm" and _is_named_as(name, part):
            field = fields[part] if part in fields else getattr(sampled_dates, part)
            if np.array_equal(sampled_numbers, field):
                return True
    return False
