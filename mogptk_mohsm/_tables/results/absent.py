"""An outage may leave no rows at all. This module finds those times, and adds rows for them."""

from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ..._base.errors import warn
from ..._base.types import Array, Duration
from ..columns.nested import nested_cells
from ..dataset.months import MonthlyDays
from ..dataset.sampling import Sampling, follows_local_time
from ..dataset.zones import Zone
from ..parsing import values
from ..parsing.counted_dates import to_counts
from ..parsing.spelling import offsets, respelled, shown_in_zone
from ..table import Channel, Table

# A table may gain this many rows for each row that it has. More than that suggests a wrong date.
_MAX_ADDED_PER_ROW = 20
# A table may gain this many rows on top of those, so that a short one can have a long outage.
_EXTRA_ROW_ALLOWANCE = 1000
# A step in days is converted to months with this mean length.
_DAYS_PER_MONTH = 30.4


class AbsentRows(NamedTuple):
    """These are the times for which a table has no row."""

    times: Array
    previous_points: Array  # Each time comes after this point of the same series.


def _time_cells(table: Table) -> list[pd.Series]:
    """Return each column or index level that makes up the time, as written, at every point."""
    cells = table.sheet.as_written()
    columns = []
    for position in table.time_columns.values():
        if position >= 0:
            columns.append(cells.iloc[table.rows, position])
        else:
            level = cells.index.get_level_values(-1 - position)
            columns.append(level.to_series().iloc[table.rows])
    return columns


def sampling_times(table: Table) -> Array:
    """Return the table's times in local time if the sampling follows that, and else unchanged."""
    time = table.inputs[0]
    if "zone" in table.reading:
        local = shown_in_zone(time, table.reading).dt.tz_localize(None).to_numpy()
    elif "offsets" in table.reading:
        local = (time + pd.to_timedelta(offsets(_time_cells(table)), unit="min")).to_numpy()
    else:
        return time.to_numpy()
    utc, first_indices = np.unique(time, return_index=True)
    return local if follows_local_time(utc, local[first_indices]) else time.to_numpy()


def count_absent(table: Table) -> int:
    """Return how many rows `freq="auto"` would add, or an upper bound if they are too many."""
    if len(table.inputs) > 1 or table.across is not None or table.reading.get("sampled"):
        return 0
    times = sampling_times(table)
    samplings = [Sampling.infer(np.unique(times[points])) for points in table.groups]
    return sum(sampling.most_absent() for sampling in samplings)


def _max_added_rows(table: Table) -> int:
    return _MAX_ADDED_PER_ROW * len(table.rows) + _EXTRA_ROW_ALLOWANCE


def _check_added_rows(count: float, table: Table) -> None:
    """Raise a ValueError if `count` is implausibly many rows to add to this table."""
    if count > _max_added_rows(table):
        raise ValueError(
            f"freq would add about {count:,.0f} rows to {len(table.rows):,}. "
            "Look for a wrong date, or give a longer step as freq="
        )


def _date_grid(times: Array, offset: pd.DateOffset, step: np.timedelta64, count: int) -> Array:
    """Return dates at the frequency `offset` from the first time to the last.

    pandas anchors weeks on Sundays and months on their first or last day, whereas this grid is
    anchored on the first time. `step` is the offset's mean length, and `count` bounds the size.
    """
    first = pd.Timestamp(times[0])
    days = step / np.timedelta64(1, "D")
    if offset.is_on_offset(first) or days < 6:
        return pd.date_range(first, times[-1], freq=offset).to_numpy()
    if isinstance(offset, pd.offsets.Week):
        return pd.date_range(first, times[-1], freq=f"{7 * offset.n}D").to_numpy()
    if days < 26:
        raise ValueError(f"freq={offset.freqstr!r} does not pass through the first time, {first}")
    monthly = Sampling(times, "month", times, None, MonthlyDays.like(times.astype("M8[D]")))
    months = round(days / _DAYS_PER_MONTH) * np.arange(count)
    grid = monthly.shift(times[:1].repeat(count), months)
    return grid[grid <= times[-1]]


def _absent_at_frequency(times: Array, freq: Duration, table: Table) -> Array:
    """Return the times of a stated frequency that have no row within half a step."""
    has_dates = times.dtype.kind == "M"
    try:
        if has_dates:
            offset = to_offset(freq)
            first = pd.Timestamp(times[0])
            # Months vary in length, so the step is averaged over twelve offsets.
            step = (first + 12 * offset - first).to_timedelta64() / 12
        elif isinstance(freq, Real) or values.is_number(freq):
            step = float(freq)  # type: ignore[arg-type]
        else:
            step = pd.Timedelta(to_offset(freq)).total_seconds()  # Times of day are in seconds.
        zero = step * 0  # This has the step's type, which is a float or a timedelta64.
        if not step > zero:
            raise ValueError("it must be positive")
    except (ValueError, TypeError) as error:
        expected = "a frequency such as '15min' or 'MS'" if has_dates else "a number"
        raise ValueError(f"freq must be 'auto' or {expected}, not {freq!r} ({error})") from None
    count = (times[-1] - times[0]) / step
    _check_added_rows(count, table)
    if has_dates:
        grid = _date_grid(times, offset, step, int(count) + 2)
    else:
        grid = times[0] + step * np.arange(int(count) + 1)
    right = np.minimum(np.searchsorted(times, grid), len(times) - 1)
    left = np.maximum(right - 1, 0)
    distance = np.minimum(abs(times[right] - grid), abs(grid - times[left]))
    return grid[distance >= step / 2]


def _absent_at_inferred_step(times: Array, table: Table) -> Array:
    """Return the times that are absent at the step that the times themselves follow."""
    sampling = Sampling.infer(times)
    if sampling.step is None and len(times) > 2:
        raise ValueError("the times have no regular step, so give one as freq=, such as '15min'")
    _check_added_rows(sampling.most_absent(), table)
    return sampling.absent_times()


def find_absent(table: Table, freq: Duration) -> AbsentRows:
    """Return the rows that each series lacks at the frequency `freq`, which may be "auto"."""
    if len(table.inputs) > 1 or table.across is not None:
        raise ValueError("freq= needs a table with one time, which runs down its rows")
    local, utc = sampling_times(table), table.inputs[0].to_numpy()
    is_on_named_clock = "zone" in table.reading and (local != utc).any()
    zone = Zone.of(table.reading) if is_on_named_clock else None
    absent_by_series = []
    previous_by_series = []
    for points in table.groups:
        times, first_indices = np.unique(local[points], return_index=True)
        if isinstance(freq, str) and freq == "auto":
            absent = _absent_at_inferred_step(times, table)
        else:
            absent = _absent_at_frequency(times, freq, table)
        if zone is not None:
            # A time that the clock skips in spring falls onto a later one, which may have a row.
            times = utc[points[first_indices]]
            absent = np.setdiff1d(zone.to_utc(absent), times)
        previous = points[first_indices[np.searchsorted(times, absent) - 1]]
        if zone is None:
            # Without a zone's rules, an absent time takes the UTC offset of the point before it.
            absent = absent + (utc[previous] - local[previous])
        absent_by_series.append(absent)
        previous_by_series.append(previous)
    return AbsentRows(np.concatenate(absent_by_series), np.concatenate(previous_by_series))


def _new_time_cells(table: Table, absent: AbsentRows) -> list[pd.Series]:
    """Return the absent times as cells for each time column, in that column's type and format."""
    columns = _time_cells(table)
    new_times = pd.Series(absent.times)
    if not columns:
        return []
    first = columns[0]
    is_one_date_column = first.dtype.kind == "M" and len(columns) == 1
    if is_one_date_column and isinstance(first.dtype, pd.ArrowDtype):
        return [shown_in_zone(new_times, table.reading)]
    if isinstance(first.dtype, pd.PeriodDtype):
        return [new_times.dt.to_period(first.dtype.freq)]
    if is_one_date_column:
        if first.dt.tz is None:
            return [new_times]
        return [new_times.dt.tz_localize("UTC").dt.tz_convert(first.dt.tz)]
    if first.dtype.kind == "m":
        return [pd.to_timedelta(new_times, unit="s")]
    if (unit := table.reading["options"]["unix_time"]) is not None and len(columns) == 1:
        new_times = to_counts(new_times, unit)
    if new_times.dtype.kind == "f" and values.holds_numbers(first):
        if isinstance(first.iloc[0], str):
            return [new_times.map(lambda x: f"{x:.15g}".replace(".", table.decimal))]
        needs_floats = (new_times % 1).any() or first.dtype.kind == "f"
        return [new_times if needs_floats else new_times.astype("int64")]
    times = table.inputs[0]
    if new_times.dtype.kind == "f":
        # These are times of day in seconds, and only dates can be formatted.
        times = pd.to_datetime(times, unit="s")
        new_times = pd.to_datetime(new_times, unit="s")
    written = respelled(columns, times, new_times.to_numpy(), absent.previous_points)
    if written is None:
        raise ValueError(
            "the times of the absent rows cannot be written as "
            f"{list(table.time_columns)} has them. "
            "Make one column of dates of it, or leave freq= out"
        )
    return [_typed_like(column, text) for column, text in zip(columns, written, strict=True)]


def _typed_like(column: pd.Series, text: list[str]) -> pd.Series:
    """Return the text as cells of the column's type: text, numbers, times of day or dates."""
    example = column.iloc[0]
    cells = pd.Series(text, dtype=object)
    if isinstance(example, str):
        return cells
    if values.is_number(example):
        return pd.to_numeric(cells)
    stamps = pd.to_datetime(cells, format="mixed")
    if values.is_time_of_day(example):
        return stamps.dt.time
    return stamps if hasattr(example, "hour") else stamps.dt.date


def _extend_column(column: pd.Series, source_rows: Array, is_new: Array, repeat: bool) -> pd.Series:
    """Return the column with the new rows, which are empty or `repeat` their source rows."""
    extended = column.iloc[source_rows].reset_index(drop=True)
    if repeat:
        return extended
    if column.dtype.kind in "iub" and isinstance(column.dtype, np.dtype):
        extended = extended.convert_dtypes()  # Only the nullable types can hold empty cells.
    return extended.mask(is_new)


def _extend_cells(table: Table, absent: AbsentRows) -> tuple[pd.DataFrame, Array]:
    """Return the cells with the absent rows inserted, and the row of each old and new point."""
    cells = table.sheet.as_written()
    times = table.inputs[0].to_numpy()

    # A new row is sorted in beside the row of its previous point: below it, unless time runs up.
    is_descending = np.mean(times[1:] < times[:-1]) > 0.5
    direction = -1 if is_descending else 1
    source_rows = np.concatenate([np.arange(len(cells)), table.rows[absent.previous_points]])
    ranks = np.concatenate([np.zeros(len(cells)), np.arange(1, len(absent.times) + 1) * direction])
    order = np.lexsort((ranks, source_rows))
    source_rows = source_rows[order]
    is_new = order >= len(cells)

    # The index levels come first and in reverse, to match their negative positions in the table.
    levels = cells.index.nlevels
    index_columns = cells.index.to_frame(index=False).iloc[:, ::-1]
    frame = pd.concat([index_columns, cells.reset_index(drop=True)], axis=1)
    new_times = dict(zip(table.time_columns.values(), _new_time_cells(table, absent), strict=True))
    channel_columns = {channel.column for channel in table.channels.values()}
    columns = []
    for position in range(-levels, cells.shape[1]):
        column = frame.iloc[:, position + levels]
        is_channel = position in channel_columns
        if position in new_times:
            added = new_times[position]
            if column.dtype.kind in "OmM":
                added = added.astype(column.dtype)
            columns.append(pd.concat([column, added]).iloc[order].reset_index(drop=True))
        elif is_channel and column.dtype.kind in "iu" and isinstance(column.dtype, np.dtype):
            columns.append(_extend_column(column.astype(float), source_rows, is_new, repeat=False))
        else:
            # The index, and a column that says which series a row belongs to, are carried over.
            is_constant = not nested_cells(column).any() and all(
                column.iloc[table.rows[points]].nunique(dropna=False) == 1
                for points in table.groups
            )
            is_flag = table.left_out.get(str(column.name)) == "a flag"
            repeat = position < 0 or (is_constant and not is_channel and not is_flag)
            columns.append(_extend_column(column, source_rows, is_new, repeat))

    extended = pd.concat(columns[levels:], axis=1).set_axis(cells.columns, axis=1)
    uses_index = any(position < 0 for position in (*new_times, *table.key_columns.values()))
    if uses_index:
        index = pd.MultiIndex.from_arrays(columns[:levels][::-1], names=cells.index.names)
        extended.index = index if levels > 1 else index.get_level_values(0)
    destinations = np.argsort(order)
    return extended, np.concatenate([destinations[table.rows], destinations[len(cells) :]])


def _extend_channel(channel: Channel, points: Array) -> Channel:
    """Return the channel with gaps at these new points."""
    padding = (0, len(points))
    return channel._replace(
        points=np.append(channel.points, points),
        values=np.pad(channel.values, padding, constant_values=np.nan),
        error_bars=None if channel.error_bars is None else np.pad(channel.error_bars, padding),
    )


def insert_rows(table: Table, absent: AbsentRows) -> Table:
    """Return the table with a row of gaps for each absent time, beside its neighbour in time."""
    if not len(absent.times):
        return table
    cells, rows = _extend_cells(table, absent)
    time = table.inputs[0]
    new_points = len(time) + np.arange(len(absent.times))

    def added_to(points: Array) -> Array:
        """Return the new points that belong to the same series as these points."""
        return new_points[np.isin(absent.previous_points, points)]

    return replace(
        table,
        sheet=replace(table.sheet, cells=cells, converted=False),
        inputs=[pd.Series(np.concatenate([time.to_numpy(), absent.times]), name=time.name)],
        rows=rows,
        channels={
            name: _extend_channel(channel, added_to(channel.points))
            for name, channel in table.channels.items()
        },
        groups=[np.append(points, added_to(points)) for points in table.groups],
    )


def add_absent_rows(table: Table, freq: Duration | None) -> Table:
    """Return the table with the rows that are absent at the frequency `freq`.

    If `freq` is None the table is returned unchanged, with a warning if any rows are absent.
    """
    if table.reading.get("sampled"):
        if freq not in (None, "auto"):
            raise ValueError("a recording keeps its sampling rate; leave freq= out")
        return table
    if freq is not None:
        return insert_rows(table, find_absent(table, freq))
    count = count_absent(table)
    if count:
        warn(
            f"{count:,} rows are absent from the table's regular times, and are not filled; pass "
            "freq='auto' to add them"
        )
    return table
