"""From cells to numbers and dates. What could be read in two ways is refused, not guessed."""

import datetime
import re
from collections.abc import Callable, Iterable
from numbers import Real
from typing import NoReturn, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

_MISSING = {
    "",
    ".",
    "..",
    "-",
    "--",
    "–",
    "—",
    "?",
    "n/a",
    "n.a.",
    "na",
    "nan",
    "nat",
    "null",
    "none",
    "#n/a",
    "<na>",
}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    groups = rf"(?:[{thousands} '’]\d{{3}})+"
    if thousands == ",":
        groups += r"|(?:,\d\d)+,\d{3}"  # lakhs and crores
    whole = rf"(?:[1-9]\d{{0,2}}(?:{groups})|\d+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[+-]?(?:{digits}(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_SPELLING = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_SPELLING |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF0B, 0xFF1B)}  # full-width digits
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_SWAPPABLE = r"^(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?![\d.]),?(.*)$"
_DATE_STARTS = (
    r"\d{4}[./-]\d\d?[./-]\d\d?",  # 2020-01-31
    r"\d\d?([./-]) ?\d\d?\1 ?\d\d",  # 31/01/2020
    r"\d{4}(?:[/-]\d\d?|-?q\d)$|\d\d?/\d{4}$",  # 2020-01, 2020Q1, 01/2020
    r"\d{8}[t ]\d",  # 20200131T1200
    rf"(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[ /-]?)?{_MONTH}[ ,/-]*\d",  # 31 Jan 2020, Jan 31, 2020
)
_DATE = re.compile(rf"(?:[a-z]{{3,9}},? )?(?:{'|'.join(_DATE_STARTS)})", re.IGNORECASE)
_TIME_OF_DAY = re.compile(
    r"\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d) ?(?:[ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell.translate(_SPELLING)) for pattern in _NUMBER.values())
    return isinstance(cell, Real | np.bool_)


def is_date(cell: object) -> bool:
    if isinstance(cell, str):
        return (
            bool(_DATE.match(cell))
            and not is_time_of_day(cell)
            or bool(re.fullmatch(r"\d\d?\.\d\d\.\d\d", cell))
        )
    return isinstance(cell, datetime.date | np.datetime64)


def is_time_of_day(cell: object) -> bool:
    return (
        bool(_TIME_OF_DAY.fullmatch(cell))
        if isinstance(cell, str)
        else isinstance(cell, datetime.time)
    )


def looks_like_value(cell: object) -> bool:
    return is_number(cell) or is_date(cell) or is_time_of_day(cell)


def mostly(column: pd.Series, test: Callable[[object], bool]) -> bool:
    """Whether at least half of a sample of the cells that are not missing pass the test."""
    cells = column.dropna()
    cells = cells.iloc[:: len(cells) // 200 + 1]
    return len(cells) > 0 and 2 * sum(map(test, cells)) >= len(cells)


def without_missing(column: pd.Series, na_values: Iterable[object]) -> pd.Series:
    """The column with its text trimmed, and NaN for every mark of a missing value."""
    if column.dtype.kind in "iufbmM":
        return column
    marks = _MISSING | {str(value).lower() for value in na_values}
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in column]
    kept = [np.nan if isinstance(cell, str) and cell.lower() in marks else cell for cell in cells]
    return pd.Series(kept, column.index, object, column.name)


def refuse(column: pd.Series, bad: ArrayLike, reason: str) -> NoReturn:
    place = np.flatnonzero(bad)[0]
    cell = column.iloc[place]
    shown = (
        "the empty cell" if pd.isna(cell) else repr(cell if isinstance(cell, str) else str(cell))
    )
    raise ValueError(f"row {column.index[place]}, column {column.name!r}: {shown} {reason}")


def readings(column: pd.Series) -> dict[str, pd.Series]:
    """The column as numbers under each decimal mark, with NaN for what does not read that way."""
    if column.dtype.kind in "iufb":
        return dict.fromkeys(
            _NUMBER, pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
        )

    def read(cell: object, decimal: str) -> float:
        if not isinstance(cell, str):
            return float(cast(float, cell)) if is_number(cell) else np.nan
        if not _NUMBER[decimal].fullmatch(cell := cell.translate(_SPELLING)):
            return np.nan
        return float(re.sub(rf"[^\w{decimal}+-]", "", cell).replace(",", "."))

    codes, distinct = pd.factorize(column)
    return {
        mark: pd.Series(
            np.array([*(read(cell, mark) for cell in distinct), np.nan])[codes], column.index
        )
        for mark in _NUMBER
    }


def numbers(
    columns: list[pd.Series], decimal: str | None, separator: str | None
) -> list[pd.Series]:
    """The columns as floats. One that reads both ways, as 1,234 does, follows the others."""
    both = [readings(column) for column in columns]
    leads = [int(read["."].count() - read[","].count()) for read in both]
    evident = {"." if lead > 0 else "," for lead in leads if lead}
    results = []
    for column, read, lead in zip(columns, both, leads, strict=True):
        own = {"." if lead > 0 else ","} if lead else evident
        mark = decimal or (next(iter(own)) if len(own) == 1 else None)
        differs = (read["."] - read[","]).abs() > 0
        # A point marks decimals unless semicolons, which go with decimal commas, cast doubt.
        if mark is None and differs.any() and (separator == ";" or "," in column[differs].iloc[0]):
            doubt = "may hold a decimal mark or a thousands mark"
            refuse(column, differs, f"{doubt}; pass decimal='.' or decimal=','")
        values = read[mark or "."].rename(column.name)
        if (stray := values.isna() & column.notna()).any():
            refuse(
                column,
                stray,
                "is not a number. Correct it, or list it in na_values= if it marks a gap",
            )
        results.append(values)
    return results


def _year_first(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Dates such as 31/01/2020 rewritten as 2020-01-31."""
    parts = text.str.extract(_SWAPPABLE)
    if not (found := parts[0].notna()).any():
        return text
    first, second, year = (parts[place].fillna("0").astype(int) for place in (0, 2, 3))
    if dayfirst is None:
        dayfirst = (first > 12).sum() >= (second > 12).sum()
        if max(first.max(), second.max()) <= 12 and (first != second).any():
            refuse(
                text,
                first != second,
                "could be day/month or month/day; pass dayfirst=True or dayfirst=False",
            )
    day, month = (first, second) if dayfirst else (second, first)
    year = year.where(year >= 100, year + np.where(year < 69, 2000, 1900))
    if (impossible := found & (month > 12)).any():
        refuse(
            text,
            impossible,
            f"is not a date with the {'day' if dayfirst else 'month'} first; see dayfirst=",
        )
    rewritten = (
        year.astype(str)
        + "-"
        + month.astype(str).str.zfill(2)
        + "-"
        + day.astype(str).str.zfill(2)
        + parts[4]
    )
    return rewritten.where(found, text)


def dates(column: pd.Series, time_of_day: pd.Series | None, dayfirst: bool | None) -> pd.Series:
    """The column as datetimes. Those with a time zone become UTC."""
    if column.dtype.kind == "M" and time_of_day is None:
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    text = (
        column.astype(str)
        .str.translate(_SPELLING)
        .str.replace(r"^(\d{4})(\d\d)(\d\d)(?:\.0)?$", r"\1-\2-\3", regex=True)
    )
    if (wrong := ~text.map(is_date)).any():
        refuse(column, wrong, "is not a date")
    if time_of_day is not None:
        if (wrong := ~time_of_day.map(is_time_of_day)).any():
            refuse(time_of_day, wrong, "is not a time of day")
        text = (
            text.str.replace(r"[ T]00:00(:00)?$", "", regex=True) + " " + time_of_day.astype(str)
        ).rename(column.name)
    text = _year_first(
        text.str.replace(r"([ T]\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", regex=True), dayfirst
    )
    # dateutil reads "GMT+1" by the POSIX rule, as one hour behind.
    text = text.str.replace(r" ?(?:GMT|UTC)(?=[+-]\d)", " ", regex=True)
    zoned = text.str.contains(
        r":\d\d(?:[.,]\d+)? ?(?:[AaPp][Mm] ?)?(?:Z|UTC|GMT|[+-]\d\d?(?::?\d\d)?)$"
    )
    if zoned.any() and not zoned.all():
        refuse(column, ~zoned, "has no time zone, and other rows have one")
    midnight = text.str.contains(r"[ T]24:00(?::00)?$")
    text = text.str.replace(r"[ T]24:00(?::00)?$", "", regex=True)
    parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if parsed.isna().any():
        parsed = pd.to_datetime(text, format="mixed", utc=True, errors="coerce")
    if (wrong := parsed.isna() | (parsed.dt.year < 100)).any():
        refuse(
            column,
            wrong,
            "is not a date with a year, or needs an offset such as +01:00 for its zone",
        )
    return (parsed.dt.tz_localize(None) + pd.to_timedelta(midnight.astype(int), "D")).rename(
        column.name
    )
