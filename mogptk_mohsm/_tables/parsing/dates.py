"""From cells to dates and times of day."""

import contextlib
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..._base.errors import ignoring_warnings, warn
from .values import MONTH, SPELLING, is_arrow_text, is_date, is_time_of_day, refuse, sample

_SWAPPABLE = r"^(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?![\d.]),?(.*)$"
_HOURS = r"(?:[01]\d|2[0-4])"
# 202212, 20221231, and with hours, minutes and seconds after that.
COMPACT = re.compile(
    rf"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])(?:([0-3]\d)(?:({_HOURS})([0-5]\d)?([0-5]\d)?)?)?(?:\.0)?"
)
_ZONE = r"(?<=\d)(?: ?[AaPp][Mm])? ?(Z|UTC|GMT|[+-]\d\d?(?::?\d\d)?)$"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MANY = 3000  # distinct cells, from which the format that a sample shows is tried on all at once
_LAST_CENTURY = 50  # two-digit years that end after this are in the 1900s


class DateOptions(NamedTuple):
    dayfirst: bool | None = None
    date_format: str | None = None


def month_number(cell: object) -> float:
    text = str(cell).strip().lower()
    return _MONTHS.index(text[:3]) + 1.0 if re.fullmatch(MONTH, text) and len(text) < 10 else np.nan


def full_years(years: pd.Series) -> pd.Series:
    """Two-digit years as the shortest run that holds them: 98 to 03, or 66 to 71."""
    if not len(short := np.unique(years[years < 100])):
        return years
    last = short[np.diff(short, append=short[0] + 100).argmax()]
    end = last + (1900 if last > _LAST_CENTURY else 2000)
    return years.where(years >= 100, end - (last - years) % 100)


def _iso(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series:
    return (
        year.astype(str) + "-" + month.astype(str).str.zfill(2) + "-" + day.astype(str).str.zfill(2)
    )


def _disorder(iso: pd.Series) -> tuple[float, float]:
    """The share of steps that go against the others, and the usual step. Infinite if invalid."""
    days = pd.to_datetime(iso, format="%Y-%m-%d", errors="coerce").drop_duplicates()
    if days.isna().any() or len(days) < 3:
        return np.inf, np.inf
    steps = days.diff().dt.days[1:]
    return float(min((steps < 0).mean(), (steps > 0).mean())), float(steps.abs().median())


def _starts_with_year(text: pd.Series, parts: pd.DataFrame) -> bool:
    """Whether 23-03-14 is rather in 2023: that must make a finer and no less orderly series."""
    first, second, third = (parts[place].astype(int) for place in (0, 2, 3))
    if (third > 31).any():
        return False
    disorder, step = _disorder(_iso(full_years(first), second, third))
    rival = min(
        _disorder(_iso(full_years(third), *pair)) for pair in ((second, first), (first, second))
    )
    if not (disorder <= min(rival[0], 0.05) and 5 * step < rival[1]):
        return False
    if rival[0] > disorder:
        return True
    chosen = parts[1].iloc[0] == "-"
    warn(
        f"took the {'first' if chosen else 'last'} number of {text.iloc[0]!r} for the year; "
        "pass date_format= if it is not, such as '%y-%m-%d' or '%d/%m/%y'"
    )
    return bool(chosen)


def _year_first(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Dates such as 31/01/2020 rewritten as 2020-01-31."""
    parts = text.str.extract(_SWAPPABLE)
    if not (found := parts[0].notna().to_numpy()).any():
        return text
    own, parts = text[found], parts[found]
    first, second, year = (parts[place].astype(int) for place in (0, 2, 3))
    if dayfirst is None and _starts_with_year(own, parts):
        first, year, dayfirst = year, first, True
    if dayfirst is None:
        dayfirst = (first > 12).sum() >= (second > 12).sum()
        if max(first.max(), second.max()) <= 12 and (first != second).any():
            doubt = "could be day/month or month/day; pass dayfirst=True or dayfirst=False"
            refuse(own, first != second, doubt)
    day, month = (first, second) if dayfirst else (second, first)
    if (month > 12).any():
        order = "day" if dayfirst else "month"
        refuse(own, month > 12, f"is not a date with the {order} first; see dayfirst=")
    text = text.copy()
    text[found] = (_iso(full_years(year), month, day) + parts[4]).to_numpy()
    return text


def _period_start(cell: str) -> str:
    """Compact dates, quarters, months and ISO weeks, as the ISO date on which they start."""
    if found := COMPACT.fullmatch(cell):
        year, month, day, *clock = found.groups()
        time = " " + ":".join(part or "00" for part in clock) if clock[0] else ""
        return f"{year}-{month}-{day or '01'}{time}"
    cell = re.sub(r"(?i)^(q\d)[ /-]?(\d{4})$", r"\2\1", cell)
    if not (found := re.fullmatch(r"(?i)(\d{4})[ :-]?([qmw])(\d\d?)(?:-(\d))?", cell)):
        return cell
    year, kind, number = found[1], found[2].lower(), int(found[3])
    if kind != "w":
        return f"{year}-{3 * number - 2 if kind == 'q' else number:02}-01"
    first = pd.Timestamp.fromisocalendar(int(year), 1, int(found[4] or 1))
    return f"{first + pd.Timedelta(weeks=number - 1):%Y-%m-%d}"


def _start(cell: str) -> str:
    """Of an interval, such as 2020-01-31 10:00 - 2020-01-31 11:00."""
    first, *rest = re.split(r" (?:-|–|to) |/(?=\d{4}-\d\d-)", cell)
    is_interval = len(rest) == 1 and is_date(first) and re.search(r"\d{4}|:", first)
    with_time = is_interval and (is_date(rest[0]) or (":" in first and is_time_of_day(rest[0])))
    return first if with_time else cell


def _months_with_years(text: pd.Series) -> pd.Series:
    """Jan-21, Feb-21: the number is a year if it stays while the month changes."""
    parts = text.str.extract(rf"(?i)^({MONTH})[ /'-]*(\d\d)$")
    if parts[0].isna().any():
        return text
    month, number = parts[0].map(month_number).astype(int), parts[1].astype(int)
    if (number.diff().abs() == 1).sum() > (month.diff().abs() > 0).sum() and number.between(
        1, 31
    ).all():
        refuse(
            text, [True], "may be a day without a year; pass date_format='%b-%y' if it is a month"
        )
    return _iso(full_years(number), month, month * 0 + 1)


def _one_by_one(column: pd.Series, dayfirst: bool | None) -> pd.Series:
    text = column.astype(str).map(
        lambda cell: _period_start(_start(cell.translate(SPELLING).strip()))
    )
    if (wrong := ~text.map(is_date)).any():
        refuse(column, wrong, "is not a date")
    text = text.str.replace(r"([ T]\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", regex=True)
    text = _year_first(_months_with_years(text), dayfirst)
    # dateutil reads "GMT+1" by the POSIX rule, as one hour behind.
    text = text.str.replace(r" ?(?:GMT|UTC)(?=[+-]\d)", " ", regex=True)
    zoned = text.map(lambda cell: zone_offset(cell) is not None)
    if zoned.any() and not zoned.all():
        refuse(column, ~zoned, "has no time zone, and other rows have one")
    midnight = text.str.contains(r"[ T]24:00(?::00)?$")
    text = text.str.replace(r"[ T]24:00(?::00)?$", "", regex=True)
    parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if parsed.isna().any():
        parsed = pd.to_datetime(text, format="mixed", utc=True, errors="coerce")
    if (wrong := parsed.isna() | (parsed.dt.year < 100)).any():
        reason = "is not a date with a year, or needs an offset such as +01:00 for its zone"
        refuse(column, wrong, reason)
    # dateutil picks each two-digit year's century on its own.
    if not text.str.contains(r"\d{4}(?<![+-]\d{4})|^\d{4}").any():
        shift = full_years(parsed.dt.year % 100) - parsed.dt.year
        for years in set(shift) - {0}:
            parsed = parsed.mask(shift == years, parsed + pd.DateOffset(years=int(years)))
    return parsed.dt.tz_localize(None) + pd.to_timedelta(midnight.astype(int), "D")


def zone_offset(cell: object) -> float | None:
    """In minutes east of Greenwich, if the cell ends in a time with an offset."""
    text = (
        str(cell)
        .replace("GMT+", "+")
        .replace("GMT-", "-")
        .replace("UTC+", "+")
        .replace("UTC-", "-")
    )
    if not (found := re.search(r":\d\d(?:[.,]\d+)?" + _ZONE, text)):
        return None
    if not (parts := re.fullmatch(r"([+-])(\d\d?):?(\d\d)?", found[1])):
        return 0.0
    return float(f"{parts[1]}1") * (60 * int(parts[2]) + int(parts[3] or 0))


def _in_format(column: pd.Series, form: str) -> pd.Series:
    text = column.astype("int64").astype(str) if column.dtype.kind in "iuf" else column
    return pd.to_datetime(text, format=form, utc=True, errors="coerce", cache=False).dt.tz_localize(
        None
    )


def _at_once(column: pd.Series, dayfirst: bool | None) -> pd.Series | None:
    """By the compiled parser, if some format reads a sample as `_one_by_one` does, and all else."""
    few = sample(column, 300)
    with ignoring_warnings():
        try:
            expected = _one_by_one(few, dayfirst).to_numpy()
        except ValueError:
            return None
        if is_arrow_text(column):
            with contextlib.suppress(ValueError):  # Arrow reads ISO 8601 without zones, and no more
                parsed = column.astype("timestamp[us][pyarrow]").astype("M8[us]")
                if np.array_equal(sample(parsed, 300).to_numpy(), expected):
                    return parsed
        cell = str(few.iloc[-1]).removesuffix(".0" if column.dtype.kind == "f" else "")
        forms = [guess_datetime_format(cell, dayfirst=first) for first in (False, True)]
    forms.insert(0, "%Y%m%d%H%M%S"[: len(cell) - 2] if cell.isdigit() else None)
    for form in filter(None, forms):
        if np.array_equal(_in_format(few, form).to_numpy(), expected):
            return None if (parsed := _in_format(column, form)).isna().any() else parsed
    return None


def dates(column: pd.Series, options: DateOptions) -> pd.Series:
    """The column as datetimes. Those with a time zone become UTC."""
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    if (form := options.date_format) is not None:
        if (parsed := _in_format(column, form)).isna().any():
            refuse(column, parsed.isna(), f"does not match date_format={form!r}")
        return parsed
    distinct = len(column) > _MANY and column.iloc[:_MANY].duplicated().mean() <= 0.9
    if distinct and (quick := _at_once(column, options.dayfirst)) is not None:
        return quick
    codes, firsts = pd.factorize(column)[0], ~column.duplicated().to_numpy()
    parsed = _one_by_one(column[firsts], options.dayfirst)
    return pd.Series(parsed.to_numpy()[codes], column.index, name=column.name)


def clock_seconds(column: pd.Series) -> pd.Series:
    """Times of day, or hours and more that have passed, in seconds. 00:10.5 is ten and a half."""
    codes, cells = pd.factorize(column)
    if (wrong := np.array([not is_time_of_day(cell) for cell in cells])).any():
        refuse(column, wrong[codes], "is not a time of day")
    text = (
        pd.Series(cells)
        .astype(str)
        .str.replace(r"^(\d\d?)\.(\d\d)\.(\d\d)", r"\1:\2:\3", regex=True)
    )
    parts = text.str.replace(",", ".").str.extract(
        r"(?i)^(\d+):(\d\d)(?::(\d\d))?(\.\d+)? ?([ap]m)?"
    )
    first, second, third, fraction = (parts[place].astype(float).fillna(0.0) for place in range(4))
    if (wrong := ((second > 59) | (third > 60)).to_numpy()).any():
        refuse(column, wrong[codes], "is not a time of day")
    half = parts[4].fillna("").str.lower()
    first = first.where(half == "", first % 12 + 12 * (half == "pm"))
    in_minutes = parts[2].isna().all() and parts[3].notna().any()
    seconds = (60 * first + second) * (1 if in_minutes else 60) + third + fraction
    seconds -= 60 * text.map(lambda cell: zone_offset(cell) or 0.0)
    return pd.Series(seconds.to_numpy(float)[codes], column.index, name=column.name)
