"""Learn the format and the zone of a table's times, to read and write further times alike."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._base.types import Array
from .counted_dates import from_counts
from .dates import DateOptions, parse_dates, zone_offset
from .values import is_date, is_number, is_time_of_day

# A formatter writes one token of a time, such as its month or a separator.
Formatter = Callable[[pd.Timestamp], str]

# A format is learned from at most this many rows.
_MAX_EXAMPLE_ROWS = 60
# Changes of the UTC offset are first sought among at most this many rows.
_MAX_OFFSET_ROWS = 20_000
# This captures the UTC offset at the end of a time, exactly as it is written.
_OFFSET_SUFFIX = r"(?<=\d)( ?(?:GMT|UTC)?[+-]\d\d?:?\d\d|Z| ?UTC)$"


def _strftime(directive: str, change_case: Callable[[str], str] = str) -> Formatter:
    """Return a formatter that applies a `strftime` directive, and then `change_case`."""
    return lambda time: change_case(time.strftime(directive))


def _unpadded(directive: str) -> Formatter:
    """Return a formatter that applies a `strftime` directive and drops the leading zeros."""
    return lambda time: str(int(time.strftime(directive)))


def _second_fraction(digits: int) -> Formatter:
    """Return a formatter that writes the first digits of the fraction of a second."""
    return lambda time: time.strftime("%f")[:digits]


# Each group lists the ways to write one part of a time, from the year down to the finest part.
_FORMATTER_GROUPS: list[list[Formatter]] = [
    [
        _strftime("%Y"),
        _strftime("%G"),
        _strftime("%y"),
        _strftime("%Y%m"),
        _strftime("%Y%m%d"),
        _strftime("%Y%m%d%H"),
        _strftime("%Y%m%d%H%M"),
        _strftime("%Y%m%d%H%M%S"),
    ],
    [
        _strftime("%m"),
        _unpadded("%m"),
        _strftime("%b"),
        _strftime("%b", str.upper),
        _strftime("%b", str.lower),
        _strftime("%B"),
        _strftime("%B", str.upper),
        _strftime("%B", str.lower),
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
        _strftime("%H"),
        _unpadded("%H"),
        _strftime("%I"),
        _unpadded("%I"),
        _strftime("%H%M"),
        _unpadded("%H%M"),
        _strftime("%H%M%S"),
    ],
    [_strftime("%M"), _unpadded("%M")],
    [_strftime("%S"), _unpadded("%S")],
    [_second_fraction(digits) for digits in (6, 3, 2, 1)],
    [_strftime("%p"), _strftime("%p", str.lower), _strftime("%a"), _strftime("%A")],
]


def _split_offset(cell: object) -> tuple[str, str]:
    """Return a cell's text without its UTC offset, and the text of that offset, if it has one."""
    text = str(int(cell)) if isinstance(cell, float) else str(cell).strip()
    if zone_offset(text) is None:
        return text, ""
    match = re.search(_OFFSET_SUFFIX, text)
    if match is None:
        return text, ""
    return text[: match.start()], match[1]


def offsets(columns: list[pd.Series]) -> Array:
    """Return each row's UTC offset in minutes, as the last of the time columns gives it."""
    return np.array([zone_offset(cell) or 0.0 for cell in columns[-1]])


def _learn_format(
    cells: pd.Series, times: pd.DatetimeIndex, unused_groups: list[list[Formatter]]
) -> list[Formatter] | None:
    """Return the formatters that write `times` as `cells`, or None if there are none.

    Each part of a time is written only once, so a group that is used leaves `unused_groups`.
    """
    tokenized = [re.findall(r"\d+|[^\W\d]+|\W+", _split_offset(cell)[0]) for cell in cells]
    # Only the longest cells are examples, since midnight may be written without its time.
    token_count = max(map(len, tokenized))
    examples = [
        (time, tokens)
        for time, tokens in zip(times, tokenized, strict=True)
        if len(tokens) == token_count
    ]
    formatters = []
    for position in range(token_count):
        matches = (
            (group, formatter)
            for group in unused_groups
            for formatter in group
            if all(formatter(time) == tokens[position] for time, tokens in examples)
        )
        distinct_tokens = {tokens[position] for _, tokens in examples}
        if (match := next(matches, None)) is not None:
            group, formatter = match
            unused_groups.remove(group)
            formatters.append(formatter)
        elif len(distinct_tokens) == 1:
            literal = distinct_tokens.pop()
            formatters.append(_strftime(literal.replace("%", "%%")))
        else:
            return None
    return formatters


def respelled(
    columns: list[pd.Series], times: pd.Series, new_times: Array, template_rows: Array
) -> list[list[str]] | None:
    """Return, for each time column, the cells that spell `new_times` in the table's format.

    `times` are the parsed times of `columns`. Each new time takes the UTC offset of its row in
    `template_rows`. The result is None if no format explains the existing cells.
    """

    def to_local(utc_times: Array, rows: Array) -> pd.DatetimeIndex:
        minutes = offsets([columns[-1].iloc[rows]])
        return pd.DatetimeIndex(utc_times) + pd.to_timedelta(minutes, unit="min")

    example_rows = np.unique(np.linspace(0, len(times) - 1, _MAX_EXAMPLE_ROWS).astype(int))
    example_times = to_local(times.to_numpy()[example_rows], example_rows)
    new_local_times = to_local(new_times, template_rows)
    unused_groups = list(_FORMATTER_GROUPS)
    new_columns = []
    for column in columns:
        formatters = _learn_format(column.iloc[example_rows], example_times, unused_groups)
        if formatters is None:
            return None
        suffixes = [_split_offset(cell)[1] for cell in column.iloc[template_rows]]
        new_cells = [
            "".join(formatter(time) for formatter in formatters) + suffix
            for time, suffix in zip(new_local_times, suffixes, strict=True)
        ]
        new_columns.append(new_cells)
    return new_columns


def _infer_dayfirst(column: pd.Series, times: pd.Series) -> bool | None:
    """Return whether the cells were parsed with the day first, or None if no sample shows it."""
    for row in range(0, len(column), len(column) // _MAX_EXAMPLE_ROWS + 1):
        match = re.match(r"(\d\d?)([./-]) ?(\d\d?)\2", str(column.iloc[row]))
        if match is None:
            continue
        month = times.iloc[row].month
        first_is_month = int(match[1]) == month
        second_is_month = int(match[3]) == month
        if first_is_month != second_is_month:
            return second_is_month
    return None


def _zone_name(zone: object) -> str | None:
    """Return a name for a time zone that pandas can read back, or None if it has no such name."""
    if zone is None:
        return None
    # dateutil's zones print as the path of their file.
    name = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(zone)).replace("tzutc()", "UTC")
    try:
        return None if pd.Timestamp(0, tz=name).tz is None else name
    except (KeyError, ValueError):
        return None


def time_style(columns: list[pd.Series], times: pd.Series) -> dict[str, Any]:
    """Return how the table writes its times, as plain data that can be saved with a model.

    For dates, this gives the order of day and month, whether they are compact numbers, and the
    zone. The zone is either a name, or a list of the times at which the UTC offset changes.
    """
    if times.dtype.kind != "M":
        is_elapsed = columns[0].dtype.kind == "m" or is_time_of_day(columns[0].iloc[0])
        return {"elapsed": True} if is_elapsed else {}
    style: dict[str, Any] = {
        "dayfirst": _infer_dayfirst(columns[0], times),
        "compact": is_number(columns[0].iloc[0]),
    }
    dtype = getattr(columns[0].dtype, "pyarrow_dtype", columns[0].dtype)
    if (zone := _zone_name(getattr(dtype, "tz", None))) is not None:
        return style | {"zone": zone}
    if zone_offset(columns[-1].iloc[0]) is not None:
        order = np.argsort(times.to_numpy(), kind="stable")
        probes = np.unique(np.linspace(0, len(order) - 1, _MAX_OFFSET_ROWS).astype(int))
        before = np.flatnonzero(np.diff(offsets([columns[-1].iloc[order[probes]]])))
        # All rows are read between two probes that differ, to find the row of the change.
        between = [np.arange(probes[k], probes[k + 1]) for k in before]
        rows = order[np.unique(np.concatenate([probes, *between]))]
        minutes = offsets([columns[-1].iloc[rows]])
        changes = np.flatnonzero(np.diff(minutes, prepend=np.nan) != 0)
        style["offsets"] = [
            [times.iloc[rows[change]].isoformat(), float(minutes[change])] for change in changes
        ]
    return style


def _offsets_at(style: dict[str, Any], times: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    """Return the table's UTC offset at each time. Before the table starts, its first one holds."""
    start_texts, minutes = zip(*style["offsets"], strict=True)
    starts = pd.to_datetime(start_texts, format="ISO8601").to_numpy()
    latest_change = np.searchsorted(starts, times.to_numpy(), "right") - 1
    return pd.to_timedelta(np.array(minutes)[np.maximum(latest_change, 0)], unit="min")


def read_times(cells: list[str], reading: dict[str, Any]) -> pd.DatetimeIndex:
    """Return times in UTC, from text in the table's format or in ISO 8601.

    `reading` is the table's `Table.reading`. A time without an offset is in the table's zone.
    """
    options = reading.get("options", {})
    dayfirst = options.get("dayfirst")
    if dayfirst is None:
        dayfirst = reading.get("dayfirst")
    times = []
    for cell in cells:
        if options.get("unix_time") and not is_date(cell):
            times.append(from_counts(pd.Series([cell], name="time"), options["unix_time"])[0])
            continue
        is_iso = re.match(r"\d{4}-\d\d-\d\d", cell)
        date_format = None if is_iso else options.get("date_format")
        # The parser needs a month after a bare year, and minutes after a bare hour.
        text = cell + "-01" if re.fullmatch(r"\d{4}", cell) else re.sub(r"(T\d\d)$", r"\1:00", cell)
        try:
            parsed = parse_dates(pd.Series([text]), DateOptions(dayfirst, date_format))
            time = pd.DatetimeIndex(parsed)
        except ValueError as error:
            # The message starts with a row and a column, which mean nothing here.
            raise ValueError(str(error).partition(": ")[2]) from None
        if zone_offset(cell) is None and "zone" in reading:
            local = time.tz_localize(reading["zone"], ambiguous=[True], nonexistent="shift_forward")
            time = local.tz_convert(None)
        elif zone_offset(cell) is None and "offsets" in reading:
            # The offsets are listed by UTC, so a first estimate of UTC is needed to look one up.
            estimate = time - _offsets_at(reading, time)
            time = time - _offsets_at(reading, estimate)
        times.append(time[0])
    return pd.DatetimeIndex(times)


def shown_in_zone(times: pd.Series, reading: dict[str, Any]) -> pd.Series:
    """Return UTC times converted to the table's zone.

    If the table gave only offsets, the result is text, and the last offset holds after its end.
    """
    if "zone" in reading:
        return times.dt.tz_localize("UTC").dt.tz_convert(reading["zone"])
    if "offsets" not in reading:
        return times
    utc_offsets = _offsets_at(reading, pd.DatetimeIndex(times))
    texts = [
        str(time.tz_convert(datetime.timezone(offset)))
        for time, offset in zip(times.dt.tz_localize("UTC"), utc_offsets, strict=True)
    ]
    return pd.Series(texts, times.index)
