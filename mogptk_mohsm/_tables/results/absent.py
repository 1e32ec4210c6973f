"""Outages that left no rows: finding the times that a table lacks, and adding rows for them."""

from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ..._base.errors import warn
from ..._base.types import Array, Duration
from ..dataset.rhythm import Rhythm, keeps_local_time
from ..parsing import values
from ..parsing.spelling import offsets, respelled, shown_in_zone
from ..table import Table

_MOST_TIMES_THE_ROWS = 20


class Absent(NamedTuple):
    times: Array
    after: Array  # the point before each, in the same series


def _time_cells(table: Table) -> list[pd.Series]:
    cells = table.sheet.as_written()
    return [
        cells.iloc[table.rows, place]
        if place >= 0
        else cells.index.get_level_values(-1 - place).to_series().iloc[table.rows]
        for place in table.time_columns.values()
    ]


def wall_times(table: Table) -> Array:
    """The times, by the local clock if their steps follow that one."""
    time, style = table.inputs[0], table.reading
    if "zone" in style:
        local = shown_in_zone(time, style).dt.tz_localize(None).to_numpy()
    elif "offsets" in style:
        local = (time + pd.to_timedelta(offsets(_time_cells(table)), unit="min")).to_numpy()
    else:
        return time.to_numpy()
    utc, firsts = np.unique(time, return_index=True)
    return local if keeps_local_time(utc, local[firsts]) else time.to_numpy()


def count_absent(table: Table) -> int:
    """How many rows `freq="auto"` would add."""
    if len(table.inputs) > 1 or table.across is not None:
        return 0
    time = wall_times(table)
    rhythms = [Rhythm.of(np.unique(time[own])) for own in table.groups]
    most = sum(int(own.missing().sum()) for own in rhythms)
    return most if most > _most_added(table) else sum(len(own.absent()) for own in rhythms)


def _most_added(table: Table) -> int:
    return _MOST_TIMES_THE_ROWS * len(table.rows) + 1000


def _require_few(count: float, table: Table) -> None:
    if count > _most_added(table):
        raise ValueError(
            f"freq would add about {count:,.0f} rows to {len(table.rows):,}. Look "
            "for a wrong date, "
            "or give a longer step as freq="
        )


def _anchored(times: Array, offset: pd.DateOffset, step: np.timedelta64, count: int) -> Array:
    """pandas' weeks end on Sundays and its months at one end, and the data's may not."""
    first, days = pd.Timestamp(times[0]), step / np.timedelta64(1, "D")
    if offset.is_on_offset(first) or days < 6:
        return pd.date_range(first, times[-1], freq=offset).to_numpy()
    if isinstance(offset, pd.offsets.Week):
        return pd.date_range(first, times[-1], freq=f"{7 * offset.n}D").to_numpy()
    if days < 26:
        raise ValueError(f"freq={offset.freqstr!r} does not pass through the first time, {first}")
    grid = Rhythm(times, "month", times, None).later(
        times[:1].repeat(count), round(days / 30.4) * np.arange(count)
    )
    return grid[grid <= times[-1]]


def _on_grid(times: Array, freq: Duration, table: Table) -> Array:
    """The times of a stated frequency that have no row within half a step."""
    try:
        if times.dtype.kind == "M":
            offset = to_offset(freq)
            step = (
                pd.Timestamp(times[0]) + 12 * offset - pd.Timestamp(times[0])
            ).to_timedelta64() / 12
        elif isinstance(freq, Real) or values.is_number(freq):
            step = float(freq)  # type: ignore[arg-type]
        else:
            step = pd.Timedelta(to_offset(freq)).total_seconds()  # clock times are in seconds
        if not step > step * 0:
            raise ValueError("it must be positive")
    except (ValueError, TypeError) as error:
        kind = "a frequency such as '15min' or 'MS'" if times.dtype.kind == "M" else "a number"
        raise ValueError(f"freq must be 'auto' or {kind}, not {freq!r} ({error})") from None
    _require_few(count := (times[-1] - times[0]) / step, table)
    if times.dtype.kind == "M":
        grid = _anchored(times, offset, step, int(count) + 2)
    else:
        grid = times[0] + step * np.arange(int(count) + 1)
    right = np.minimum(np.searchsorted(times, grid), len(times) - 1)
    distance = np.minimum(abs(times[right] - grid), abs(grid - times[np.maximum(right - 1, 0)]))
    return grid[distance >= step / 2]


def find_absent(table: Table, freq: Duration) -> Absent:
    if len(table.inputs) > 1 or table.across is not None:
        raise ValueError("freq= needs a table with one time, which runs down its rows")
    wall, found = wall_times(table), []
    for own in table.groups:
        times, firsts = np.unique(wall[own], return_index=True)
        if not (isinstance(freq, str) and freq == "auto"):
            new = _on_grid(times, freq, table)
        elif (rhythm := Rhythm.of(times)).step is None and len(times) > 2:
            raise ValueError(
                "the times have no regular step, so give one as freq=, such as '15min'"
            )
        else:
            _require_few(rhythm.missing().sum(), table)
            new = rhythm.absent()
        found.append((new, own[firsts[np.searchsorted(times, new) - 1]]))
    new, after = map(np.concatenate, zip(*found, strict=True))
    utc = table.inputs[0].to_numpy()
    if "zone" in table.reading and (wall != utc).any():
        zoned = pd.DatetimeIndex(new).tz_localize(
            table.reading["zone"], np.ones(len(new), bool), "shift_forward"
        )
        return Absent(zoned.tz_convert(None).to_numpy(), after)
    return Absent(new + (utc - wall)[after], after)


def _new_time_cells(table: Table, absent: Absent) -> list[pd.Series]:
    """For each of the time's columns, cells of its own type and spelling."""
    columns, new = _time_cells(table), pd.Series(absent.times)
    if not columns:
        return []
    first = columns[0]
    if isinstance(first.dtype, pd.ArrowDtype) and first.dtype.kind == "M" and len(columns) == 1:
        return [shown_in_zone(new, table.reading)]
    if isinstance(first.dtype, pd.PeriodDtype):
        return [new.dt.to_period(first.dtype.freq)]
    if first.dtype.kind == "M" and len(columns) == 1:
        return [
            new if first.dt.tz is None else new.dt.tz_localize("UTC").dt.tz_convert(first.dt.tz)
        ]
    if first.dtype.kind == "m":
        return [pd.to_timedelta(new, unit="s")]
    if (unit := table.reading["options"]["unix_time"]) is not None:
        new = (new - pd.Timestamp(0)) / pd.Timedelta(1, unit)
    if new.dtype.kind == "f" and values.holds_numbers(first):
        if isinstance(first.iloc[0], str):
            return [new.map(lambda x: f"{x:.15g}".replace(".", table.decimal))]
        return [new if (new % 1).any() or first.dtype.kind == "f" else new.astype("int64")]
    times = table.inputs[0]
    if new.dtype.kind == "f":  # times of day
        times, new = (pd.to_datetime(own, unit="s") for own in (times, new))
    written = respelled(columns, times, new.to_numpy(), absent.after)
    if written is None:
        raise ValueError(
            "the times of the absent rows cannot be written as "
            f"{list(table.time_columns)} has them. "
            "Make one column of dates of it, or leave freq= out"
        )
    return [_typed_like(column, own) for column, own in zip(columns, written, strict=True)]


def _typed_like(column: pd.Series, text: list[str]) -> pd.Series:
    example, cells = column.iloc[0], pd.Series(text, dtype=object)
    if isinstance(example, str):
        return cells
    if values.is_number(example):
        return pd.to_numeric(cells)
    stamps = pd.to_datetime(cells, format="mixed")
    if values.is_time_of_day(example):
        return stamps.dt.time
    return stamps if hasattr(example, "hour") else stamps.dt.date


def _with_blanks(column: pd.Series, source: Array, is_new: Array, copied: bool) -> pd.Series:
    """New rows are empty, but for a column that says whose rows they are."""
    longer = column.iloc[source].reset_index(drop=True)
    if copied:
        return longer
    return (longer.convert_dtypes() if column.dtype.kind in "iub" else longer).mask(is_new)


def with_rows(table: Table, absent: Absent) -> Table:
    """The table with a row of gaps for each absent time, beside its neighbour in time."""
    if not (count := len(absent.times)):
        return table
    cells, time = table.sheet.as_written(), table.inputs[0].to_numpy()
    falling = np.mean(time[1:] < time[:-1]) > 0.5
    source = np.concatenate([np.arange(len(cells)), table.rows[absent.after]])
    within = np.concatenate(
        [np.zeros(len(cells)), np.arange(1, count + 1) * (-1 if falling else 1)]
    )
    order = np.lexsort((within, source))
    source, place, is_new = source[order], np.argsort(order), order >= len(cells)
    frame = pd.concat(
        [cells.index.to_frame(index=False).iloc[:, ::-1], cells.reset_index(drop=True)], axis=1
    )
    levels, times = (
        cells.index.nlevels,
        dict(zip(table.time_columns.values(), _new_time_cells(table, absent), strict=True)),
    )
    measured = {channel.column for channel in table.channels.values()}
    columns = []
    for at in range(-levels, cells.shape[1]):
        old = frame.iloc[:, at + levels]
        if at in times:
            both = pd.concat(
                [old, times[at].astype(old.dtype) if old.dtype.kind in "OmM" else times[at]]
            )
            columns.append(both.iloc[order].reset_index(drop=True))
        elif at in measured and old.dtype.kind in "iu" and isinstance(old.dtype, np.dtype):
            columns.append(_with_blanks(old.astype(float), source, is_new, copied=False))
        else:
            steady = all(
                old.iloc[table.rows[own]].nunique(dropna=False) == 1 for own in table.groups
            )
            copied = at < 0 or (
                steady and at not in measured and table.left_out.get(str(old.name)) != "a flag"
            )
            columns.append(_with_blanks(old, source, is_new, copied))
    longer = pd.concat(columns[levels:], axis=1).set_axis(cells.columns, axis=1)
    if any(at < 0 for at in (*times, *table.key_columns.values())):
        index = pd.MultiIndex.from_arrays(columns[:levels][::-1], names=cells.index.names)
        longer.index = index if levels > 1 else index.get_level_values(0)
    new_points = len(time) + np.arange(count)
    channels = {}
    for name, channel in table.channels.items():
        own = new_points[np.isin(absent.after, channel.points)]
        bars = channel.error_bars
        channels[name] = channel._replace(
            points=np.append(channel.points, own),
            values=np.pad(channel.values, (0, len(own)), constant_values=np.nan),
            error_bars=None if bars is None else np.pad(bars, (0, len(own))),
        )
    return replace(
        table,
        sheet=replace(table.sheet, cells=longer, converted=False),
        inputs=[pd.Series(np.concatenate([time, absent.times]), name=table.inputs[0].name)],
        rows=np.concatenate([place[table.rows], place[len(cells) :]]),
        channels=channels,
        groups=[np.append(own, new_points[np.isin(absent.after, own)]) for own in table.groups],
    )


def completed(table: Table, freq: Duration | None) -> Table:
    """With the absent rows at this frequency or, without one, with a warning of them."""
    if freq is not None:
        return with_rows(table, find_absent(table, freq))
    if count := count_absent(table):
        warn(
            f"{count:,} rows are absent from the table's regular times, and are not filled; pass "
            "freq='auto' to add them"
        )
    return table
