"""Time that is spread over columns of whole numbers: years, months, days of the year, hours."""

import re

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..parsing import values
from ..parsing.dates import full_years, month_number

# For each part, its names and its range.
_PARTS = {
    "year": ("y|yr|yy|yyyy|years?|jahr|año|ano|année|annee|anno|jaar|år", 0, 2300),
    "quarter": ("q|qtr|quarter|quartal|trimestre", 1, 4),
    "month": ("m|mm|mo|mn|mon|mth|mnth|months?|monat|mes|mois|mese|maand", 1, 12),
    "week": ("wk|ww|kw|weeks?|woche|semana|semaine|isoweek|weekofyear|epiweek", 1, 53),
    "day": ("d|dd|dy|da|days?|dom|tag|dia|día|jour|giorno|dag", 1, 31),
    "day of year": ("doy|jday|jd|yday|julian|julianday|dayofyear|days?", 1, 366),
    "hour": ("h|hh|hr|he|hours?|hourending|stunde|hora|heure|ora|uur", 0, 24),
    "hhmm": ("hhmm|hrmn|time|hourminute|hours?|hr", 0, 2400),
    "minute": ("mm|mi|mn|min|minutes?", 0, 59),
    "second": ("ss|sec|seconds?", 0, 60),
}
# The parts that may come after each. A date column stands for a day.
_NEXT = {
    "year": ("month", "day of year", "week", "quarter"),
    "month": ("day",),
    "day": ("hour", "hhmm"),
    "day of year": ("hour", "hhmm"),
    "hour": ("minute",),
    "minute": ("second",),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_SLOTS_IN_A_DAY = (24, 48, 96, 144, 288)

Parts = dict[str, str]  # the column of each part


def _is_named(name: str, part: str) -> bool:
    plain = re.sub(r"[(\[].*|[\W_]", "", name.lower())
    return bool(re.fullmatch(_PARTS[part][0], plain))


def _numbers(column: pd.Series, part: str) -> Array | None:
    """The column's values, if they could be this part."""
    if part == "month" and values.mostly(column, lambda cell: month_number(cell) > 0):
        return np.asarray(column.map(month_number), float)
    if part == "quarter" and column.dtype.kind == "O":
        column = column.map(lambda cell: str(cell).lstrip("Qq"), na_action="ignore")
    if (found := values.whole_numbers(column)) is None:
        if not (
            part == "hour" and _is_named(str(column.name), part) and values.holds_numbers(column)
        ):
            return None
        found = values.as_floats(column).to_numpy()  # 13.5 is half past one
    low, high = _PARTS.get(part, ("", 0, max(_SLOTS_IN_A_DAY)))[1:]
    return found if low <= np.nanmin(found) and np.nanmax(found) <= high else None


def _counts_through(found: Array, low: int, high: int) -> bool:
    """Whether it mostly counts in ones, and starts again at or a little before `high`."""
    distinct = found[np.diff(found, prepend=np.nan) != 0]
    steps = np.diff(distinct)
    wraps = (distinct[:-1] >= high - (3 if high > 30 else 0)) & (distinct[1:] <= low + 1)
    return bool(wraps.any() and np.mean(wraps | (steps == 1)) > 0.8)


def _following(columns: dict[str, pd.Series], parts: Parts, last: str) -> tuple[str, str] | None:
    free = [name for name in columns if name not in parts.values()]
    for part in _NEXT.get(last, ()):
        for name in free:
            if _is_named(name, part) and _numbers(columns[name], part) is not None:
                return part, name
    # Under names in any other language, the next column may show what it is.
    order = list(columns)
    for name in order[order.index(parts[last]) + 1 :][:1]:
        for part in _NEXT.get(last, ())[:3] if name in free else ():
            found = _numbers(columns[name], part)
            if found is not None and _counts_through(
                found, *{"hour": (0, 23)}.get(part, _PARTS[part][1:])
            ):
                return part, name
        found = _numbers(columns[name], "slot") if last == "day" and name in free else None
        if (
            found is not None
            and np.nanmax(found) - np.nanmin(found) + 1 in _SLOTS_IN_A_DAY
            and _counts_through(found, 0, int(np.nanmax(found)))
        ):
            return "slot", name
    return None


def _extended(columns: dict[str, pd.Series], parts: Parts, last: str, always: bool) -> Parts:
    """With the finer parts, for as long as the times repeat, or `always` if they are named."""
    while True:
        repeats = (
            pd.DataFrame({p: columns[name].to_numpy()[:5000] for p, name in parts.items()})
            .duplicated()
            .any()
        )
        if not (repeats or always) or not (found := _following(columns, parts, last)):
            return parts
        if not repeats and (len(found[1]) < 2 or found[0] in ("day of year", "week", "hhmm")):
            return parts
        last = found[0]
        parts = parts | {last: found[1]}


def from_year(columns: dict[str, pd.Series]) -> Parts:
    """A column of years and those that refine it. Empty if there are none of the latter."""
    for place, (name, column) in enumerate(columns.items()):
        named = _is_named(name, "year")
        if not (named or place < 3) or (years := _numbers(column, "year")) is None:
            continue
        plausible = np.nanmin(years) >= 1000 or (named and len(name) > 1 and np.nanmax(years) < 100)
        if plausible and len(parts := _extended(columns, {"year": name}, "year", named)) > 1:
            return parts
    return {}


def from_date(columns: dict[str, pd.Series], date: str, always: bool = False) -> Parts:
    """A column of dates that repeat, with the hour, minute or slot of the day."""
    return _extended(columns, {"day": date}, "day", always)


def time_of_day(columns: dict[str, pd.Series], parts: Parts) -> pd.Series:
    seconds = np.zeros(len(next(iter(columns.values()))))
    for part in parts.keys() & {*_SECONDS, "hhmm", "slot"}:
        found = values.as_floats(columns[parts[part]]).to_numpy()
        if part == "slot":
            seconds += (found - found.min()) * 86400 / (np.ptp(found) + 1)
        else:
            seconds += (
                3600 * (found // 100) + 60 * (found % 100)
                if part == "hhmm"
                else found * _SECONDS[part]
            )
    return pd.to_timedelta(pd.Series(seconds.round(), next(iter(columns.values())).index), unit="s")


def assembled(columns: dict[str, pd.Series], parts: Parts) -> pd.Series:
    index = columns[parts["year"]].index
    found = {part: pd.Series(_numbers(columns[name], part), index) for part, name in parts.items()}
    month = 3 * found["quarter"] - 2 if "quarter" in found else found.get("month", 1)
    calendar = {"year": full_years(found["year"]), "month": month, "day": found.get("day", 1)}
    stamps = pd.to_datetime(
        pd.DataFrame({k: np.broadcast_to(v, len(index)) for k, v in calendar.items()}),
        errors="coerce",
    ).set_axis(index)
    if "day of year" in found:
        stamps += pd.to_timedelta(found["day of year"] - 1, unit="D")
    if "week" in found:  # ISO weeks: the first holds the 4th of January
        monday = 3 - (stamps.dt.weekday + 3) % 7
        stamps += pd.to_timedelta(monday + 7 * (found["week"] - 1), unit="D")
    if stamps.isna().any():
        values.refuse(
            columns[parts.get("day", list(parts.values())[-1])],
            stamps.isna(),
            "does not make a date",
        )
    return (stamps + time_of_day(columns, parts)).rename("Date")


def is_part_of(name: str, found: Array, time: pd.Series) -> bool:
    """Whether a column only repeats the year, month, day or hour of the dates."""
    few, times = (
        found[:: len(found) // 500 + 1],
        pd.DatetimeIndex(time.iloc[:: len(found) // 500 + 1]),
    )
    fields = {"day of year": times.day_of_year, "week": times.isocalendar().week}
    return any(
        _is_named(name, part)
        and np.array_equal(few, fields[part] if part in fields else getattr(times, part))
        for part in _PARTS.keys() - {"hhmm"}
    )
