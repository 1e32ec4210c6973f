"""An `Imputer` records the layout of its training table, so that it reads later tables alike."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import warn
from .._tables.columns import keys, nested, time_column
from .._tables.columns.gap_codes import without_codes
from .._tables.options import OneOrMore, Options, listed, trimmed
from .._tables.parsing import values
from .._tables.parsing.names import ROW_NUMBER
from .._tables.reading import frame_times, parse_table
from .._tables.table import Channel, Table

# A layout is a plain dict, because it is pickled with the imputer. It has these entries:
# - "time" and "keys" list the names of the time columns and of the key columns.
# - "places" lists the positions of the channels among the columns.
# - "ranges" maps each position to its lowest and highest value. The first read adds it.
# - "dayfirst" says whether dates start with the day. The first read adds it too.
Layout = dict[str, Any]


def _named_columns(frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the levels of a frame's index and then its columns, by name."""
    level_names = [name or "index" for name in frame.index.names]
    levels = frame.index.to_frame(index=False).set_axis(level_names, axis=1)
    columns = nested.with_placeholders(frame)[0].reset_index(drop=True)
    return {trimmed(name): column for name, column in (*levels.items(), *columns.items())}


def _has_time_dtype(column: pd.Series) -> bool:
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def find_time_columns(frame: pd.DataFrame, x: OneOrMore) -> list[str]:
    """Return the names of the time columns: `x` if it is given, and else the best candidate."""
    if x is not None:
        names = x if isinstance(x, list) else [x]
        return [trimmed(name) for name in names]
    columns = _named_columns(frame)
    levels = [trimmed(name or "index") for name in frame.index.names]
    # The candidates are collected in order of preference.
    candidates = [name for name in levels if _has_time_dtype(columns[name])]
    if not candidates:
        candidates = [
            trimmed(name) for name, column in frame.items() if values.mostly(column, values.is_date)
        ]
    candidates += [name for name in levels if time_column.has_dates(columns[name])]
    candidates += [name for name in reversed(levels) if values.holds_numbers(columns[name])]
    return [candidates[0] if candidates else ROW_NUMBER]


def infer_layout(
    frame: pd.DataFrame, x: OneOrMore, key: OneOrMore, covariates: OneOrMore
) -> Layout:
    """Return the layout of a training table: its time, its keys and its channels' columns."""
    time_names = find_time_columns(frame, x)
    covariate_names = [trimmed(name) for name in listed(covariates)]
    key_candidates = {
        name: column
        for name, column in _named_columns(frame).items()
        if name not in (*time_names, *covariate_names, "index")
    }
    key_names = [trimmed(name) for name in listed(key)]
    missing = [name for name in key_names if name not in key_candidates]
    if missing:
        raise ValueError(f"key: there is no {missing[0]!r}; the choices are {list(key_candidates)}")
    if key is None and time_names != [ROW_NUMBER]:
        time_codes = keys.time_codes(frame_times(frame, Options(x=time_names)))
        times_repeat = time_codes.max() + 1 < len(time_codes)
        if times_repeat:
            key_names = keys.find_keys(key_candidates, time_codes, True)
    positions = [
        position
        for position, (name, column) in enumerate(frame.items())
        if trimmed(name) not in (*time_names, *key_names, *covariate_names)
        and (column.dtype.kind != "b" or column.hasnans)
        and (column.dtype.kind in "iuf" or values.holds_numbers(column))
    ]
    if not positions:
        raise ValueError("X has no column of numbers")
    return {"time": time_names, "keys": key_names, "places": positions}


def warn_of_open_truth_values(frame: pd.DataFrame, layout: Layout, covariates: OneOrMore) -> None:
    """Warn of gaps in truth values that were complete in the fit, and so are no channel."""
    covariate_names = [trimmed(name) for name in listed(covariates)]
    names = [
        name
        for position, (name, column) in enumerate(frame.items())
        if position not in layout["places"]
        and trimmed(name) not in covariate_names
        and column.hasnans
        and values.mostly(column, lambda cell: isinstance(cell, bool | np.bool_))
    ]
    if names:
        warn(f"the gaps in {names} stay open; convert truth values to numbers before fit")


def _read_columns(
    frame: pd.DataFrame, layout: Layout, options: Options
) -> tuple[Table, dict[int, Channel]]:
    """Return the parsed table, and a channel for each of the layout's columns, by position."""
    nonempty = {
        trimmed(frame.columns[position]): position
        for position in layout["places"]
        if frame.iloc[:, position].notna().any()
    }
    if not nonempty:
        raise ValueError("X has no values to fill its gaps from")
    table = parse_table(frame, replace(options, channels=list(nonempty), na_values=False))
    blank_rows = np.setdiff1d(np.arange(len(frame)), table.rows)
    if len(blank_rows):
        raise ValueError(f"row {frame.index[blank_rows[0]]} has neither a time nor values; drop it")

    # The training range is appended, so that a gap code such as -999 is judged against that range
    # and not against this batch alone.
    ranges = layout.get("ranges", {})
    with_ranges = {
        name: np.append(channel.values, ranges.get(nonempty[name], []))
        for name, channel in table.channels.items()
    }
    points = np.arange(len(table.rows))
    channels = {
        position: Channel(points, position, np.full(len(points), np.nan))
        for position in layout["places"]
    }
    for name, y in without_codes(with_ranges).items():
        position = nonempty[name]
        channels[position] = Channel(points, position, y[: len(points)])
    return table, channels


def read(
    frame: pd.DataFrame, layout: Layout, labels: list[Hashable], covariates: OneOrMore
) -> Table:
    """Return the frame as a table with a channel for each column and series, even an empty one.

    The channels are named after `labels`. The first call adds "ranges" and "dayfirst" to `layout`.
    """
    options = Options(
        x=layout["time"],
        covariates=covariates,
        key=False,
        error_bars=False,
        dayfirst=layout.get("dayfirst"),
    )
    table, columns = _read_columns(frame, layout, options)
    if "ranges" not in layout:
        layout["ranges"] = {}
        for position, column in columns.items():
            observed = column.values[~np.isnan(column.values)]
            if len(observed):
                layout["ranges"][position] = [observed.min(), observed.max()]
        layout["dayfirst"] = table.reading.get("dayfirst")
    named_columns = _named_columns(frame)
    key_columns = [named_columns[name].rename(name) for name in layout["keys"]]
    rows_by_series = keys.groups(key_columns, len(frame))
    table.channels = {}
    for position, column in columns.items():
        for series, rows in rows_by_series.items():
            name = f"{series} {trimmed(labels[position])}".strip()
            table.channels[name] = Channel(rows, position, column.values[rows])
    return table
