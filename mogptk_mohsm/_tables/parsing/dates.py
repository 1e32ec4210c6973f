"""Parse cells as dates and as times of day."""

import contextlib
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..._base.errors import ignoring_warnings, warn
from .values import (
    MONTH_NAME,
    TO_ASCII,
    is_arrow_text,
    is_date,
    is_time_of_day,
    raise_for_cell,
    sample,
)

# In a date such as 01/02/2020, either the day or the month may come first.
_AMBIGUOUS_DATE = (
    r"^(?P<first>\d{1,2})(?P<separator>[./-]) ?(?P<second>\d{1,2})(?P=separator) ?"
    r"(?P<third>\d{4}|\d\d)(?![\d.]),?(?P<rest>.*)$"
)
# An hour runs from 00 to 24, since some loggers write midnight as 24.
_HOUR = r"(?:[01]\d|2[0-4])"
# A compact date is 202212 or 20221231, and hours, minutes and seconds may follow the day.
COMPACT_DATE = re.compile(
    rf"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])"
    rf"(?:([0-3]\d)(?:({_HOUR})([0-5]\d)?([0-5]\d)?)?)?(?:\.0)?"
)
# A colon, an underscore or a hyphen joins the clock to the date. dateutil would take the last of
# these for the sign of an offset.
_JOINED_STAMP = re.compile(
    r"(\d{8}|\d{4}[./-]\d\d[./-]\d\d|\d\d?(?:[./-]\d\d?[./-]|[/-]?[A-Za-z]{3}[/-]?)\d{4})"
    rf"[:_-]({_HOUR})"
    r"(?:[:-]?([0-5]\d))?(?:[:-]?([0-5]\d))?((?:\.\d+)?(?:Z| [+-]\d{4})?)"
)
# This captures the time zone or the offset at the end of a time.
_ZONE_SUFFIX = r"(?<=\d)(?: ?[AaPp][Mm])? ?(Z|UTC|GMT|[+-]\d\d?(?::?\d\d)?)$"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# For a longer column, one format is inferred from a sample and tried on all cells at once.
_MAX_SHORT_COLUMN_CELLS = 3000
# A run of two-digit years that ends after this year is placed in the 1900s.
_PIVOT_YEAR = 50


class DateOptions(NamedTuple):
    """These are the user's options for parsing dates, as `read_table` describes them."""

    dayfirst: bool | None = None
    date_format: str | None = None


def month_number(cell: object) -> float:
    """Return the number from 1 to 12 of the month that a cell names, or NaN if it names none."""
    text = str(cell).strip().lower()
    if re.fullmatch(MONTH_NAME, text) and len(text) < 10:
        return _MONTHS.index(text[:3]) + 1.0
    return np.nan


def expand_two_digit_years(years: pd.Series) -> pd.Series:
    """Return the years in full, with centuries that put them in the shortest possible span.

    So 98 and 03 become 1998 and 2003, while 66 and 71 become 1966 and 1971.
    """
    two_digit = np.unique(years[years < 100])
    if len(two_digit) == 0:
        return years
    # On a circle of a hundred years, the span ends where the widest gap begins.
    gaps = np.diff(two_digit, append=two_digit[0] + 100)
    last = two_digit[gaps.argmax()]
    last_in_full = last + (1900 if last > _PIVOT_YEAR else 2000)
    return years.where(years >= 100, last_in_full - (last - years) % 100)


def _iso_dates(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series:
    """Return the dates as text in the form 2020-01-31."""
    month_text = month.astype(str).str.zfill(2)
    day_text = day.astype(str).str.zfill(2)
    return year.astype(str) + "-" + month_text + "-" + day_text


def _disorder_and_step(year: pd.Series, month: pd.Series, day: pd.Series) -> tuple[float, float]:
    """Return the share of steps against the dates' main direction, and the median step in days.

    Both are infinite if a date is invalid, or if there are fewer than three distinct dates.
    """
    text = _iso_dates(expand_two_digit_years(year), month, day)
    days = pd.to_datetime(text, format="%Y-%m-%d", errors="coerce").drop_duplicates()
    if days.isna().any() or len(days) < 3:
        return np.inf, np.inf
    steps = days.diff().dt.days[1:]
    disorder = min((steps < 0).mean(), (steps > 0).mean())
    return float(disorder), float(steps.abs().median())


def _starts_with_year(text: pd.Series, parts: pd.DataFrame) -> bool:
    """Return whether dates such as 23-03-14 start with the year.

    That reading must give much shorter steps than a year at the end does, and no more disorder.
    """
    first, second, third = (parts[name].astype(int) for name in ("first", "second", "third"))
    if (third > 31).any():
        return False
    disorder, step = _disorder_and_step(year=first, month=second, day=third)
    year_last_disorder, year_last_step = min(
        _disorder_and_step(year=third, month=second, day=first),
        _disorder_and_step(year=third, month=first, day=second),
    )
    if not (disorder <= min(year_last_disorder, 0.05) and 5 * step < year_last_step):
        return False
    if year_last_disorder > disorder:
        return True
    # Both readings are equally orderly, so hyphens decide for the order of ISO 8601.
    year_is_first = parts["separator"].iloc[0] == "-"
    warn(
        f"took the {'first' if year_is_first else 'last'} number of {text.iloc[0]!r} for the year; "
        "pass date_format= if it is not, such as '%y-%m-%d' or '%d/%m/%y'"
    )
    return bool(year_is_first)


def _resolve_day_month_order(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Return the text with dates such as 31/01/2020 rewritten as 2020-01-31."""
    parts = text.str.extract(_AMBIGUOUS_DATE)
    is_ambiguous = parts["first"].notna().to_numpy()
    if not is_ambiguous.any():
        return text
    cells = text[is_ambiguous]
    parts = parts[is_ambiguous]
    first, second, year = (parts[name].astype(int) for name in ("first", "second", "third"))
    if dayfirst is None and _starts_with_year(cells, parts):
        # Swapping the two ends turns year-month-day into day-month-year.
        first, year = year, first
        dayfirst = True
    if dayfirst is None:
        dayfirst = (first > 12).sum() >= (second > 12).sum()
        if max(first.max(), second.max()) <= 12 and (first != second).any():
            reason = "could be day/month or month/day; pass dayfirst=True or dayfirst=False"
            raise_for_cell(cells, first != second, reason)
    day, month = (first, second) if dayfirst else (second, first)
    if (month > 12).any():
        leading = "day" if dayfirst else "month"
        raise_for_cell(cells, month > 12, f"is not a date with the {leading} first; see dayfirst=")
    rewritten = _iso_dates(expand_two_digit_years(year), month, day) + parts["rest"]
    text = text.copy()
    text[is_ambiguous] = rewritten.to_numpy()
    return text


def _period_start(cell: str) -> str:
    """Return the ISO date on which a compact date, a quarter, a month or an ISO week starts.

    Any other cell is returned unchanged.
    """
    if (compact := COMPACT_DATE.fullmatch(cell)) is not None:
        year, month, day, hour, minute, second = compact.groups()
        date = f"{year}-{month}-{day or '01'}"
        return f"{date} {hour}:{minute or '00'}:{second or '00'}" if hour else date
    cell = re.sub(r"(?i)^(q\d)[ /-]?(\d{4})$", r"\2\1", cell)
    period = re.fullmatch(r"(?i)(\d{4})[ :-]?([qmw])(\d\d?)(?:-(\d))?", cell)
    if period is None:
        return cell
    year, letter, digits, weekday = period.groups()
    number = int(digits)
    if letter.lower() == "q":
        return f"{year}-{3 * number - 2:02}-01"
    if letter.lower() == "m":
        return f"{year}-{number:02}-01"
    day_in_first_week = pd.Timestamp.fromisocalendar(int(year), 1, int(weekday or 1))
    return f"{day_in_first_week + pd.Timedelta(weeks=number - 1):%Y-%m-%d}"


def _with_spaced_clock(cell: str) -> str:
    """Return a time such as 20200131:1200 or 31Jan2020:12:00 with a space before its clock."""
    cell = re.sub(r"^(\d{4}):(\d\d):(\d\d)(?=[ :])", r"\1-\2-\3", cell)
    stamp = _JOINED_STAMP.fullmatch(cell)
    if stamp is None:
        return cell
    date, hour, minute, second, rest = stamp.groups()
    return f"{_period_start(date)} {hour}:{minute or '00'}:{second or '00'}{rest or ''}"


def _interval_start(cell: str) -> str:
    """Return the start of an interval such as "2020-01-31 10:00 - 11:00", or else the cell."""
    ends = re.split(r" (?:-|–|to) |/(?=\d{4}-\d\d-)", cell)
    if len(ends) != 2:
        return cell
    start, end = ends
    if not (is_date(start) and re.search(r"\d{4}|:", start)):
        return cell
    if is_date(end) or (":" in start and is_time_of_day(end)):
        return start
    return cell


def _resolve_month_and_year(text: pd.Series) -> pd.Series:
    """Return a column such as Jan-21, Feb-21 as ISO dates. Any other is returned unchanged.

    The number is taken for a year, unless it counts up more often than the month changes.
    """
    parts = text.str.extract(rf"(?i)^({MONTH_NAME})[ /'-]*(\d\d)$")
    if parts[0].isna().any():
        return text
    month = parts[0].map(month_number).astype(int)
    number = parts[1].astype(int)
    unit_steps = (number.diff().abs() == 1).sum()
    month_changes = (month.diff().abs() > 0).sum()
    if unit_steps > month_changes and number.between(1, 31).all():
        reason = "may be a day without a year; pass date_format='%b-%y' if it is a month"
        raise_for_cell(text, [True], reason)
    first_day = pd.Series(1, month.index)
    return _iso_dates(expand_two_digit_years(number), month, first_day)


def _parse_mixed_formats(column: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Return the cells as datetimes, in UTC if they have a zone. This is general, but slow."""
    text = column.astype(str).map(lambda cell: _interval_start(cell.translate(TO_ASCII).strip()))
    text = text.map(_with_spaced_clock).map(_period_start)
    is_invalid = ~text.map(is_date)
    if is_invalid.any():
        raise_for_cell(column, is_invalid, "is not a date")
    text = text.str.replace(r"([ T]\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", regex=True)
    text = _resolve_day_month_order(_resolve_month_and_year(text), dayfirst)
    # dateutil would read "GMT+1" by the POSIX rule, as one hour behind Greenwich.
    text = text.str.replace(r" ?(?:GMT|UTC)(?=[+-]\d)", " ", regex=True)
    has_zone = text.map(lambda cell: zone_offset(cell) is not None)
    if has_zone.any() and not has_zone.all():
        raise_for_cell(column, ~has_zone, "has no time zone, and other rows have one")
    # pandas rejects 24:00, so that time is removed here and a day is added at the end.
    is_end_of_day = text.str.contains(r"[ T]24:00(?::00)?$")
    text = text.str.replace(r"[ T]24:00(?::00)?$", "", regex=True)
    parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if parsed.isna().any():
        parsed = pd.to_datetime(text, format="mixed", utc=True, errors="coerce")
    is_invalid = parsed.isna() | (parsed.dt.year < 100)
    if is_invalid.any():
        reason = "is not a date with a year, or needs an offset such as +01:00 for its zone"
        raise_for_cell(column, is_invalid, reason)
    # dateutil picks a century for each two-digit year separately, which can split a series.
    has_full_years = text.str.contains(r"\d{4}(?<![+-]\d{4})|^\d{4}").any()
    if not has_full_years:
        shifts = expand_two_digit_years(parsed.dt.year % 100) - parsed.dt.year
        for years in set(shifts) - {0}:
            parsed = parsed.mask(shifts == years, parsed + pd.DateOffset(years=int(years)))
    return parsed.dt.tz_localize(None) + pd.to_timedelta(is_end_of_day.astype(int), "D")


def zone_offset(cell: object) -> float | None:
    """Return the UTC offset that a cell ends in, in minutes east of Greenwich, or else None."""
    text = (
        str(cell)
        .replace("GMT+", "+")
        .replace("GMT-", "-")
        .replace("UTC+", "+")
        .replace("UTC-", "-")
    )
    zone = re.search(r":\d\d(?:[.,]\d+)?" + _ZONE_SUFFIX, text)
    if zone is None:
        return None
    offset = re.fullmatch(r"([+-])(\d\d?):?(\d\d)?", zone[1])
    if offset is None:
        return 0.0  # The zone is Z, UTC or GMT.
    sign, hours, minutes = offset.groups()
    total_minutes = float(60 * int(hours) + int(minutes or 0))
    return -total_minutes if sign == "-" else total_minutes


def _parse_with_format(column: pd.Series, date_format: str) -> pd.Series:
    """Return the cells as datetimes, with NaT for those that do not match the format."""
    text = column.astype("int64").astype(str) if column.dtype.kind in "iuf" else column
    parsed = pd.to_datetime(text, format=date_format, utc=True, errors="coerce", cache=False)
    return parsed.dt.tz_localize(None)


def _parse_with_inferred_format(column: pd.Series, dayfirst: bool | None) -> pd.Series | None:
    """Return the cells as datetimes by a fast parser, or None if no single format fits them all.

    A format is trusted only if it agrees with `_parse_mixed_formats` on a sample.
    """
    sampled = sample(column, 300)
    with ignoring_warnings():
        try:
            expected = _parse_mixed_formats(sampled, dayfirst).to_numpy()
        except ValueError:
            return None
        if is_arrow_text(column):
            # Arrow raises an error for anything but ISO 8601 without a zone.
            with contextlib.suppress(ValueError):
                parsed = column.astype("timestamp[us][pyarrow]").astype("M8[us]")
                if np.array_equal(sample(parsed, 300).to_numpy(), expected):
                    return parsed
        example = str(sampled.iloc[-1])
        if column.dtype.kind == "f":
            example = example.removesuffix(".0")
        formats = [guess_datetime_format(example, dayfirst=order) for order in (False, True)]
    if example.isdigit():
        # Each directive is as long as its digits, except that %Y is two characters shorter.
        formats.insert(0, "%Y%m%d%H%M%S"[: len(example) - 2])
    for date_format in filter(None, formats):
        if np.array_equal(_parse_with_format(sampled, date_format).to_numpy(), expected):
            parsed = _parse_with_format(column, date_format)
            return None if parsed.isna().any() else parsed
    return None


def parse_dates(column: pd.Series, options: DateOptions) -> pd.Series:
    """Return the column as datetimes without a zone. Those that had a zone are in UTC."""
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    if options.date_format is not None:
        parsed = _parse_with_format(column, options.date_format)
        if parsed.isna().any():
            reason = f"does not match date_format={options.date_format!r}"
            raise_for_cell(column, parsed.isna(), reason)
        return parsed
    # The general parser takes each distinct cell once, so it is fast enough if most cells repeat.
    is_long = len(column) > _MAX_SHORT_COLUMN_CELLS
    if is_long and column.iloc[:_MAX_SHORT_COLUMN_CELLS].duplicated().mean() <= 0.9:
        parsed = _parse_with_inferred_format(column, options.dayfirst)
        if parsed is not None:
            return parsed
    codes, _ = pd.factorize(column)
    distinct_cells = column[~column.duplicated().to_numpy()]
    parsed = _parse_mixed_formats(distinct_cells, options.dayfirst)
    return pd.Series(parsed.to_numpy()[codes], column.index, name=column.name)


def clock_seconds(column: pd.Series) -> pd.Series:
    """Return times of day, or elapsed times such as 27:30:00, in seconds.

    Two fields are hours and minutes, unless the column has fractions: 00:10.5 is 10.5 seconds.
    """
    codes, distinct_cells = pd.factorize(column)
    is_invalid = np.array([not is_time_of_day(cell) for cell in distinct_cells])
    if is_invalid.any():
        raise_for_cell(column, is_invalid[codes], "is not a time of day")
    text = pd.Series(distinct_cells).astype(str)
    text = text.str.replace(r"^(\d\d?)\.(\d\d)\.(\d\d)", r"\1:\2:\3", regex=True)
    parts = text.str.replace(",", ".").str.extract(
        r"(?i)^(?P<first>\d+):(?P<second>\d\d)(?::(?P<third>\d\d))?"
        r"(?P<fraction>\.\d+)? ?(?P<am_pm>[ap]m)?"
    )
    first, second, third, fraction = (
        parts[name].astype(float).fillna(0.0) for name in ("first", "second", "third", "fraction")
    )
    is_invalid = ((second > 59) | (third > 60)).to_numpy()
    if is_invalid.any():
        raise_for_cell(column, is_invalid[codes], "is not a time of day")
    am_pm = parts["am_pm"].fillna("").str.lower()
    first = first.where(am_pm == "", first % 12 + 12 * (am_pm == "pm"))
    starts_with_minutes = parts["third"].isna().all() and parts["fraction"].notna().any()
    seconds = (60 * first + second) * (1 if starts_with_minutes else 60) + third + fraction
    seconds -= 60 * text.map(lambda cell: zone_offset(cell) or 0.0)
    return pd.Series(seconds.to_numpy(float)[codes], column.index, name=column.name)
