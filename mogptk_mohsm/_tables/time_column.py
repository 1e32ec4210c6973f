"""Finding which of a table's columns hold the inputs."""

import re
import warnings

import pandas as pd

from . import values

_TIME_NAME = re.compile(
    r"(?i)(?:t|x|ts|(?:date|time|timestamp|datetime|epoch|unix|year|month|week|day|hour|minute|second|sample|step)s?)"
    r"(?:[ _]?[(\[].*|[ _](?:s|ms|h|min|sec|utc|time|index))?"
)
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def has_dates(column: pd.Series) -> bool:
    if values.mostly(column, values.is_date):
        return True
    compact = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\.0)?")
    named = re.search(r"(?i)dat|day|time", str(column.name))
    return bool(named) and values.mostly(column, lambda cell: bool(compact.fullmatch(str(cell))))


def _is_clock(column: pd.Series) -> bool:
    return values.mostly(column, values.is_time_of_day)


def _is_rising(column: pd.Series) -> bool:
    read = values.readings(column)
    return any(
        n.notna().all()
        and (n.is_monotonic_increasing or n.is_monotonic_decreasing)
        and n.nunique() > 1
        for n in read.values()
    )


def find(columns: dict[str, pd.Series], index: str | None, from_file: bool) -> list[str]:
    """The names of the time columns. `index` names the column made from a frame's index."""
    dated = [name for name, column in columns.items() if has_dates(column)]
    if dated:
        # 10.03.04 may be either; a column that can only be dates comes first.
        date = min(
            dated, key=lambda name: _is_clock(columns[name]) and not re.search("(?i)dat", str(name))
        )
        clocks = [name for name, column in columns.items() if name != date and _is_clock(column)]
        has_time = values.mostly(
            columns[date],
            lambda cell: bool(re.search(r"\d:\d", str(cell).replace(" 00:00:00", ""))),
        )
        return [date, *([] if has_time else clocks[:1])]
    calendar = [name for part in _CALENDAR for name in columns if str(name).lower() == part]
    if [str(name).lower() for name in calendar[:2]] == ["year", "month"]:
        return calendar
    usable = {
        name: c
        for name, c in columns.items()
        if values.mostly(c, values.looks_like_value) or c.dtype.kind == "m"
    }
    first = next((name for name in usable if name != index), None)
    # "T" is as often a temperature, and "x" a reading: away from the first column they must rise.
    named = [
        n
        for n, c in usable.items()
        if _TIME_NAME.fullmatch(str(n))
        and (len(str(n)) > 1 or _is_rising(c) or (n == first and n != "T" and from_file))
    ]
    if found := named or [name for name, column in usable.items() if _is_clock(column)]:
        return found[:1]
    if index is not None and (index != "index" or columns[index].dtype.kind != "i"):
        return [index]
    guess = (
        first
        if first is not None
        and len(usable) > 1 + (index is not None)
        and _is_rising(columns[first])
        else index
    )
    if guess is None:
        raise ValueError(f"no column is clearly the time; name one of {list(columns)} with x=")
    warnings.warn(
        f"took {'the row index' if guess == index else repr(guess)} as the time; pass x= to choose",
        stacklevel=2,
    )
    return [guess]


def read(
    columns: list[pd.Series], dayfirst: bool | None, as_numbers: dict[str, pd.Series]
) -> list[pd.Series]:
    """One series of dates or floats for each input dimension."""
    for column in columns:
        if column.isna().any():
            values.refuse(column, column.isna(), "leaves a row with values but no time")
        serial = column.name in as_numbers and as_numbers[column.name].between(2e4, 7e4).all()
        if serial and re.search(r"(?i)date|^time$", str(column.name)):
            hint = "if they are a spreadsheet's dates, format them as dates before you export"
            warnings.warn(f"read column {column.name!r} as plain numbers; {hint}", stacklevel=2)
    if len(columns) == 2 and has_dates(columns[0]) and _is_clock(columns[1]):
        return [values.dates(columns[0], columns[1], dayfirst)]
    if len(columns) > 1 and all(str(column.name).lower() in _CALENDAR for column in columns):
        parts = pd.DataFrame(
            {"day": 1, **{str(c.name).lower(): as_numbers[c.name] for c in columns}}
        )
        if (stamps := pd.to_datetime(parts, errors="coerce")).isna().any():
            values.refuse(columns[-1], stamps.isna(), "does not make a date")
        return [stamps.rename("Date")]
    return [
        as_numbers[c.name] if c.name in as_numbers else _dimension(c, dayfirst) for c in columns
    ]


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind != "m" and not has_dates(column) and not _is_clock(column)


def _dimension(column: pd.Series, dayfirst: bool | None) -> pd.Series:
    if column.dtype.kind == "m":
        return column.dt.total_seconds()
    if has_dates(column):
        return values.dates(column, None, dayfirst)
    stamps = values.dates(pd.Series("1970-01-01", column.index, name=column.name), column, None)
    return (stamps - pd.Timestamp("1970-01-01")).dt.total_seconds()
