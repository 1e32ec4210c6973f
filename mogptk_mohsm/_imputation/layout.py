"""How the table that an `Imputer` was fitted on is laid out, so that later ones are read alike."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._tables.columns import keys, time_column
from .._tables.columns.gap_codes import without_codes
from .._tables.options import OneOrMore, Options, listed, trimmed
from .._tables.parsing import values
from .._tables.parsing.names import ROW_NUMBER
from .._tables.reading import frame_times, parse_table
from .._tables.table import Channel, Table

# Plain data, since it is pickled: "time" and "keys" by name, and the channels' "places" among the
# columns. Once a table has been read: "dayfirst", and each place's lowest and highest in "ranges".
Layout = dict[str, Any]


def _named_columns(frame: pd.DataFrame) -> dict[str, pd.Series]:
    """With the levels of the index first."""
    levels = frame.index.to_frame(index=False).set_axis(
        [n or "index" for n in frame.index.names], axis=1
    )
    both = (*levels.items(), *frame.reset_index(drop=True).items())
    return {trimmed(name): column for name, column in both}


def _is_time(column: pd.Series) -> bool:
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def time_of(frame: pd.DataFrame, x: OneOrMore) -> list[str]:
    if x is not None:
        return [trimmed(name) for name in (x if isinstance(x, list) else [x])]
    columns = _named_columns(frame)
    levels = [trimmed(name or "index") for name in frame.index.names]
    found = [name for name in levels if _is_time(columns[name])]
    found = found or [trimmed(n) for n, c in frame.items() if values.mostly(c, values.is_date)]
    found += [name for name in levels if time_column.has_dates(columns[name])]
    found += [name for name in levels[::-1] if values.holds_numbers(columns[name])]
    return found[:1] or [ROW_NUMBER]


def layout_of(frame: pd.DataFrame, x: OneOrMore, key: OneOrMore, covariates: OneOrMore) -> Layout:
    time, known = time_of(frame, x), [trimmed(name) for name in listed(covariates)]
    others = {n: c for n, c in _named_columns(frame).items() if n not in (*time, *known, "index")}
    named = [trimmed(name) for name in listed(key)]
    if missing := [name for name in named if name not in others]:
        raise ValueError(f"key: there is no {missing[0]!r}; the choices are {list(others)}")
    if key is None and time != [ROW_NUMBER]:
        codes = keys.time_codes(frame_times(frame, Options(x=time)))
        named = keys.find_keys(others, codes, True) if codes.max() + 1 < len(codes) else []
    places = [
        place
        for place, (name, column) in enumerate(frame.items())
        if trimmed(name) not in (*time, *named, *known)
        and column.dtype.kind != "b"
        and (column.dtype.kind in "iuf" or values.holds_numbers(column))
    ]
    if not places:
        raise ValueError("X has no column of numbers")
    return {"time": time, "keys": named, "places": places}


def _channels(
    frame: pd.DataFrame, layout: Layout, options: Options
) -> tuple[Table, dict[int, Channel]]:
    """By place. A gap code is one by the range that was fitted, and not by a batch's own."""
    seen = {
        trimmed(frame.columns[p]): p for p in layout["places"] if frame.iloc[:, p].notna().any()
    }
    if not seen:
        raise ValueError("X has no values to fill its gaps from")
    table = parse_table(frame, replace(options, channels=list(seen), na_values=False))
    if len(blank := np.setdiff1d(np.arange(len(frame)), table.rows)):
        raise ValueError(f"row {frame.index[blank[0]]} has neither a time nor values; drop it")
    ranges, points = layout.get("ranges", {}), np.arange(len(table.rows))
    clean = without_codes(
        {n: np.append(own.values, ranges.get(seen[n], [])) for n, own in table.channels.items()}
    )
    found = {p: Channel(points, p, np.full(len(points), np.nan)) for p in layout["places"]}
    return table, found | {
        seen[n]: Channel(points, seen[n], y[: len(points)]) for n, y in clean.items()
    }


def read(
    frame: pd.DataFrame, layout: Layout, labels: list[Hashable], covariates: OneOrMore
) -> Table:
    """With a channel for each column and series, named after `labels`, even if it is empty."""
    options = Options(
        x=layout["time"],
        covariates=covariates,
        key=False,
        error_bars=False,
        dayfirst=layout.get("dayfirst"),
    )
    table, columns = _channels(frame, layout, options)
    if "ranges" not in layout:
        seen = {p: own.values[~np.isnan(own.values)] for p, own in columns.items()}
        layout["ranges"] = {p: [y.min(), y.max()] for p, y in seen.items() if len(y)}
        layout["dayfirst"] = table.reading.get("dayfirst")
    named = _named_columns(frame)
    groups = keys.groups([named[name].rename(name) for name in layout["keys"]], len(frame))
    table.channels = {
        f"{series} {trimmed(labels[place])}".strip(): Channel(rows, place, own.values[rows])
        for place, own in columns.items()
        for series, rows in groups.items()
    }
    return table
