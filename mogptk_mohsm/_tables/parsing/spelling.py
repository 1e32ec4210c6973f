"""How a table writes its times, so that further times can be read and written in the same way."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._base.types import Array
from .dates import DateOptions, dates, zone_offset
from .values import is_date, is_number, is_time_of_day

Field = Callable[[pd.Timestamp], str]
_SHOWN = 60  # rows from which a spelling is learned


def _strftime(form: str, case: Callable[[str], str] = str) -> Field:
    return lambda time: case(time.strftime(form))


def _unpadded(form: str) -> Field:
    return lambda time: str(int(time.strftime(form)))


# What a run of digits or letters may stand for, from the coarsest part of a date to the finest.
_FIELDS: list[list[Field]] = [
    [
        _strftime(form)
        for form in ("%Y", "%G", "%y", *("%Y%m%d%H%M%S"[:n] for n in (4, 6, 8, 10, 12)))
    ],
    [
        _strftime("%m"),
        _unpadded("%m"),
        *(_strftime(form, case) for form in ("%b", "%B") for case in (str, str.upper, str.lower)),
        lambda time: str(time.quarter),
    ],
    [
        _strftime("%d"),
        _unpadded("%d"),
        _strftime("%j"),
        _unpadded("%j"),
        _strftime("%V"),
        _unpadded("%V"),
    ],
    [
        *(kind(form) for form in ("%H", "%I", "%H%M") for kind in (_strftime, _unpadded)),
        _strftime("%H%M%S"),
    ],
    [_strftime("%M"), _unpadded("%M")],
    [_strftime("%S"), _unpadded("%S")],
    [_strftime("%f", lambda text, n=n: text[:n]) for n in (6, 3, 2, 1)],  # type: ignore[misc]
    [_strftime("%p"), _strftime("%p", str.lower), _strftime("%a"), _strftime("%A")],
]
_OFFSET = r"(?<=\d)( ?(?:GMT|UTC)?[+-]\d\d?:?\d\d|Z| ?UTC)$"


def _without_offset(cell: object) -> tuple[str, str]:
    text = str(int(cell)) if isinstance(cell, float) else str(cell).strip()
    found = re.search(_OFFSET, text) if zone_offset(text) is not None else None
    return (text[: found.start()], found[1]) if found else (text, "")


def offsets(columns: list[pd.Series]) -> Array:
    """Each row's minutes east of Greenwich, as the last of its time columns gives them."""
    return np.array([zone_offset(cell) or 0.0 for cell in columns[-1]])


def respelled(
    columns: list[pd.Series], times: pd.Series, new: Array, like: Array
) -> list[list[str]] | None:
    """For each column, the cells for `new` times, each in the zone of the row `like`.

    The spelling is learned from some rows. None if no spelling explains them.
    """
    shown = np.unique(np.linspace(0, len(times) - 1, _SHOWN).astype(int))

    def local(stamps: Array, rows: Array) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(stamps) + pd.to_timedelta(
            offsets([columns[-1].iloc[rows]]), unit="min"
        )

    known, wanted = local(times.to_numpy()[shown], shown), local(new, like)
    unused, written = list(_FIELDS), []
    for column in columns:
        rows = [
            re.findall(r"\d+|[^\W\d]+|\W+", _without_offset(cell)[0]) for cell in column.iloc[shown]
        ]
        longest = max(map(len, rows))  # midnight may be written without its time
        examples = [
            (time, row) for time, row in zip(known, rows, strict=True) if len(row) == longest
        ]
        fields: list[Field] = []
        for place in range(longest):
            fitting = (
                (group, field)
                for group in unused
                for field in group
                if all(field(time) == row[place] for time, row in examples)
            )
            if found := next(fitting, None):
                unused.remove(found[0])
                fields.append(found[1])
            elif len({row[place] for _, row in examples}) == 1:
                fields.append(_strftime(examples[0][1][place].replace("%", "%%")))
            else:
                return None
        ends = [_without_offset(cell)[1] for cell in column.iloc[like]]
        written.append(
            ["".join(f(time) for f in fields) + end for time, end in zip(wanted, ends, strict=True)]
        )
    return written


def _dayfirst(column: pd.Series, times: pd.Series) -> bool | None:
    for place in range(0, len(column), len(column) // _SHOWN + 1):
        found = re.match(r"(\d\d?)([./-]) ?(\d\d?)\2", str(column.iloc[place]))
        if found and int(found[1]) != int(found[3]):
            month = times.iloc[place].month
            if (int(found[1]) == month) != (int(found[3]) == month):
                return int(found[3]) == month
    return None


def _zone_name(zone: object) -> str | None:
    """One that pandas reads back. dateutil's zones show only their file, and some have no name."""
    name = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(zone)).replace("tzutc()", "UTC")
    try:
        return None if zone is None or pd.Timestamp(0, tz=name).tz is None else name
    except (KeyError, ValueError):
        return None


def time_style(columns: list[pd.Series], times: pd.Series) -> dict[str, Any]:
    """As plain data: the order of day and month, and the zone as a name or as changes of offset."""
    if times.dtype.kind != "M":
        elapsed = columns[0].dtype.kind == "m" or is_time_of_day(columns[0].iloc[0])
        return {"elapsed": True} if elapsed else {}
    style: dict[str, Any] = {
        "dayfirst": _dayfirst(columns[0], times),
        "compact": is_number(columns[0].iloc[0]),
    }
    kind = getattr(columns[0].dtype, "pyarrow_dtype", columns[0].dtype)
    if (zone := _zone_name(getattr(kind, "tz", None))) is not None:
        return style | {"zone": zone}
    if zone_offset(columns[-1].iloc[0]) is not None:
        order = np.argsort(times.to_numpy(), kind="stable")
        order = order[np.unique(np.linspace(0, len(order) - 1, 20_000).astype(int))]
        east = offsets([columns[-1].iloc[order]])
        changes = np.flatnonzero(np.diff(east, prepend=np.nan) != 0)
        style["offsets"] = [[times.iloc[order[k]].isoformat(), float(east[k])] for k in changes]
    return style


def _east_at(style: dict[str, Any], times: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    since, minutes = zip(*style["offsets"], strict=True)
    place = np.searchsorted(
        pd.to_datetime(since, format="ISO8601").to_numpy(), times.to_numpy(), "right"
    )
    return pd.to_timedelta(np.array(minutes)[np.maximum(place - 1, 0)], unit="min")


def read_times(cells: list[str], reading: dict[str, Any]) -> pd.DatetimeIndex:
    """In UTC, from times spelled as in the table or as ISO 8601. Its zone is the default."""
    options, found = reading.get("options", {}), []
    dayfirst = reading.get("dayfirst") if options.get("dayfirst") is None else options["dayfirst"]
    for cell in cells:
        if options.get("unix_time") and not is_date(cell):
            found.append(pd.Timestamp(pd.to_numeric(cell), unit=options["unix_time"]))
            continue
        form = None if re.match(r"\d{4}-\d\d-\d\d", cell) else options.get("date_format")
        text = cell + "-01" if re.fullmatch(r"\d{4}", cell) else re.sub(r"(T\d\d)$", r"\1:00", cell)
        try:
            time = pd.DatetimeIndex(dates(pd.Series([text]), DateOptions(dayfirst, form)))
        except ValueError as error:
            raise ValueError(str(error).partition(": ")[2]) from None
        if zone_offset(cell) is None and "zone" in reading:
            time = time.tz_localize(
                reading["zone"], ambiguous=[True], nonexistent="shift_forward"
            ).tz_convert(None)
        elif zone_offset(cell) is None and "offsets" in reading:
            time = time - _east_at(reading, time - _east_at(reading, time))
        found.append(time[0])
    return pd.DatetimeIndex(found)


def shown_in_zone(times: pd.Series, reading: dict[str, Any]) -> pd.Series:
    """Times in UTC as the table's zone has them. After its end, its last offset holds."""
    if "zone" in reading:
        return times.dt.tz_localize("UTC").dt.tz_convert(reading["zone"])
    if "offsets" not in reading:
        return times
    east = _east_at(reading, pd.DatetimeIndex(times))
    stamps = zip(times.dt.tz_localize("UTC"), east, strict=True)
    return pd.Series(
        [str(time.tz_convert(datetime.timezone(own))) for time, own in stamps], times.index
    )
