"""Finding which of a table's columns hold the inputs, and reading them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.errors import warn
from ..._base.types import Array
from ..parsing import values
from ..parsing.dates import COMPACT, DateOptions, clock_seconds, dates
from ..parsing.names import DATE_HINT, ROW_NUMBER, TIME_NAME
from . import calendar_columns

_DAY = 86400.0
UNIX_UNITS = ("s", "ms", "us", "ns")


class TimeColumns(NamedTuple):
    names: list[str]
    parts: calendar_columns.Parts | None = None  # if they are the parts of one date
    guessed: bool = False


def _is_compact(column: pd.Series) -> bool:
    cells = [str(cell).removesuffix(".0") for cell in values.sample(column)]
    if not cells or np.mean([bool(COMPACT.fullmatch(cell)) for cell in cells]) < 0.95:
        return False
    if len(set(map(len, cells))) > 1:
        return False
    rising = cells in (sorted(cells), sorted(cells, reverse=True)) and len(set(cells)) > 2
    # Ten digits may be Unix seconds, and six any large reading, so those need both signs.
    named = bool(DATE_HINT.search(str(column.name)))
    if len(cells[0]) == 10:
        return len(set(cells)) > 2 and cells[0] >= "19"
    return named or (rising and (len(cells[0]) > 6 or len(set(cells)) > 12))


def has_dates(column: pd.Series) -> bool:
    return values.mostly(column, values.is_date) or _is_compact(column)


def is_clock(column: pd.Series) -> bool:
    return values.mostly(column, values.is_time_of_day)


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind != "m" and not has_dates(column) and not is_clock(column)


def _is_rising(column: pd.Series) -> bool:
    n = values.as_floats(column)
    monotonic = n.is_monotonic_increasing or n.is_monotonic_decreasing
    return bool(n.notna().all() and monotonic and n.iloc[0] != n.iloc[-1])


def _variety(column: pd.Series) -> int:
    return int(column.iloc[:: len(column) // 5000 + 1].nunique())


def _with_time_of_day(columns: dict[str, pd.Series], date: str) -> TimeColumns:
    def shows_time(cell: object) -> bool:
        return bool(re.search(r"\d:\d|^\d{10}", re.sub(r"[ T]00:00(:00)?(\.0+)?$", "", str(cell))))

    if values.mostly(columns[date], shows_time):
        return TimeColumns([date])
    if clocks := [name for name, column in columns.items() if name != date and is_clock(column)]:
        return TimeColumns([date, clocks[0]])
    parts = calendar_columns.from_date(columns, date)
    return TimeColumns(list(parts.values()), parts if len(parts) > 1 else None)


def _by_name(usable: dict[str, pd.Series], index: str | None, from_file: bool) -> list[str]:
    first = next((name for name in usable if name != index), None)
    # "T" is as often a temperature, and "x" a reading: away from the first column they must rise.
    named = [
        name
        for name, column in usable.items()
        if TIME_NAME.fullmatch(name)
        and (len(name) > 1 or _is_rising(column) or (name == first and name != "T" and from_file))
        and (len(column) < 3 or _variety(column) > 1)
    ]
    # Of several, a coarse one that repeats gives way to one that does not.
    return sorted(
        named, key=lambda name: 2 * _variety(usable[name]) <= min(len(usable[name]), 2500)
    )


def find(columns: dict[str, pd.Series], index: str | None, from_file: bool) -> TimeColumns:
    """`index` names the column made from a frame's index."""
    if dated := [name for name, column in columns.items() if has_dates(column)]:
        most = max(
            _variety(columns[name])
            for name in dated
            if not _is_dotted(columns[name], dated, columns)
        )
        # 10.03.04 may be either; a column that can only be dates comes first.
        date = min(
            dated,
            key=lambda name: (
                _is_dotted(columns[name], dated, columns),
                2 * _variety(columns[name]) <= most,
            ),
        )
        return _with_time_of_day(columns, date)
    if index is not None and columns[index].dtype.kind in "mf":
        return TimeColumns([index])
    if parts := calendar_columns.from_year(columns):
        return TimeColumns(list(parts.values()), parts)
    usable = {
        name: column
        for name, column in columns.items()
        if values.mostly(column, values.looks_like_value) or column.dtype.kind == "m"
    }
    clocks = [name for name, column in usable.items() if is_clock(column)]
    if found := _by_name(usable, index, from_file) or clocks:
        for name in usable.keys() - {found[0]} if "date" not in found[0].lower() else ():
            if name.lower() == "date":
                warn(
                    f"took {found[0]!r} alone as the time, as {name!r} holds no "
                    "dates; pass x= to choose"
                )
        return TimeColumns(found[:1], guessed=True)
    if index in usable and (index != "index" or columns[index].dtype.kind != "i"):
        return TimeColumns([str(index)])
    others = [name for name in usable if name != index]
    guess = others[0] if len(others) > 1 and _is_rising(columns[others[0]]) else None
    guess = guess or (index if index in usable else ROW_NUMBER)
    shown = {index: "the row index", ROW_NUMBER: "the row number"}.get(guess, repr(guess))
    warn(f"took {shown} as the time; pass x= to choose")
    return TimeColumns([str(guess)], guessed=True)


def _is_dotted(column: pd.Series, dated: list[str], columns: dict[str, pd.Series]) -> bool:
    """Whether these dates may as well be times of day, while another column's cannot."""

    def doubtful(own: pd.Series) -> bool:
        return is_clock(own) and not re.search("(?i)dat", str(own.name))

    return doubtful(column) and not all(doubtful(columns[name]) for name in dated)


def chosen(columns: dict[str, pd.Series], names: list[str]) -> TimeColumns:
    """The user's own columns: the parts of one date if they can be, or else several inputs."""
    own = {name: columns[name] for name in names}
    parts: calendar_columns.Parts = {}
    if len(names) > 1 and has_dates(own[names[0]]):
        parts = calendar_columns.from_date(own, names[0], always=True)
    elif len(names) > 1:
        parts = calendar_columns.from_year(own)
    return TimeColumns(names, parts if len(parts) == len(names) else None)


def starts_again(time: pd.Series) -> bool:
    """Whether numbers count up and fall back over the same values, as the hour of the day does."""
    steps = np.diff(time.to_numpy())
    rising = len(time) > 12 and np.mean(steps > 0) > 0.7 and (steps < 0).any()
    return bool(rising and time.duplicated().mean() > 0.15)


def across_midnight(seconds: pd.Series, groups: list[Array]) -> pd.Series:
    """Clock times counted on over midnight, in the order of each group's rows."""
    counted = seconds.to_numpy(copy=True)
    for rows in groups if counted.max() <= _DAY else ():
        unwrapped = np.unwrap(counted[rows], period=_DAY)
        steps = np.diff(unwrapped)
        if max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.95 if len(steps) else False:
            counted[rows] = unwrapped - _DAY * (unwrapped.min() // _DAY)
    return pd.Series(counted, seconds.index, name=seconds.name)


def read(
    found: TimeColumns,
    columns: dict[str, pd.Series],
    as_numbers: dict[str, pd.Series],
    options: DateOptions,
    unix_time: str | None,
) -> list[pd.Series]:
    """One series of dates or floats for each input dimension."""
    try:
        return _read(found, columns, as_numbers, options, unix_time)
    except ValueError as error:
        if "day/month or month/day" not in str(error):
            raise
        # Readings that run on over midnight show which of the two numbers counts the days.
        for first in (True, False):
            inputs = _read(found, columns, as_numbers, options._replace(dayfirst=first), unix_time)
            steps = np.diff(times := np.unique(inputs[0]))
            if np.ptp(times.astype("M8[D]")) and steps.max() < np.timedelta64(12, "h"):
                warn(f"took the {'day' if first else 'month'} to come first; see dayfirst=")
                return inputs
        raise


def _read(
    found: TimeColumns,
    columns: dict[str, pd.Series],
    as_numbers: dict[str, pd.Series],
    options: DateOptions,
    unix_time: str | None,
) -> list[pd.Series]:
    own = [columns[name] for name in found.names]
    for column in own:
        if column.isna().any():
            values.refuse(
                column,
                column.isna(),
                "leaves a row with values but no time. Correct it, or pass another x=",
            )
    if (parts := found.parts) and "year" in parts:
        return [calendar_columns.assembled(columns, parts)]
    if parts:
        since = calendar_columns.time_of_day(columns, parts)
        return [(dates(own[0], options) + since).rename(own[0].name)]
    if len(own) == 2 and (options.date_format or has_dates(own[0])) and is_clock(own[1]):
        since = pd.to_timedelta((clock_seconds(own[1]) * 1e6).round(), unit="us")
        return [(dates(own[0], options) + since).rename(own[0].name)]
    if unix_time is not None:
        return [_from_unix(own[0], unix_time), *(as_numbers[str(c.name)] for c in own[1:])]
    return [_dimension(column, as_numbers, options) for column in own]


def _from_unix(column: pd.Series, unit: str) -> pd.Series:
    counts = pd.to_numeric(column, errors="coerce") if column.dtype.kind != "M" else column
    stamps = pd.to_datetime(counts, unit=unit, errors="coerce")
    if (wrong := stamps.isna() | ~stamps.dt.year.between(1678, 2261)).any():
        values.refuse(column, wrong, f"is not a Unix time in {unit}; see unix_time=")
    return stamps


def _dimension(
    column: pd.Series, as_numbers: dict[str, pd.Series], options: DateOptions
) -> pd.Series:
    if (numbers := as_numbers.get(str(column.name))) is not None:
        if re.search(r"(?i)date|^time$", str(column.name)) and numbers.between(2e4, 7e4).all():
            hint = "if they are a spreadsheet's dates, format them as dates before you export"
            warn(f"read column {column.name!r} as plain numbers; {hint}")
        if not np.isfinite(numbers).all():
            values.refuse(column, ~np.isfinite(numbers), "is no time")
        return numbers
    if column.dtype.kind == "m":
        return column.dt.total_seconds()
    return (
        dates(column, options)
        if options.date_format or has_dates(column)
        else clock_seconds(column)
    )
