"""This module describes in a few lines how a table was read."""

import numpy as np
import pandas as pd

from ..dataset.sampling import Sampling
from ..parsing.spelling import shown_in_zone
from ..table import Channel, Table
from .absent import count_absent, sampling_times

# The description lists this many channels, and only counts the rest.
_MAX_LISTED_CHANNELS = 20


def _format_range(table: Table, time: pd.Series) -> str:
    """Return the first and the last value of an input as text, with dates in the table's zone."""
    ends = pd.Series([time.min(), time.max()])
    if time.dtype.kind != "M":
        return "{:.15g} to {:.15g}".format(*ends)
    return "{} to {}".format(*shown_in_zone(ends, table.reading).astype(str))


def _looks_like_unix_time(time: pd.Series) -> bool:
    """Return whether the numbers could count seconds or a finer unit from 1970 to a recent date."""
    if time.dtype.kind != "f":
        return False
    # The exponent is 0 for seconds, 1 for milliseconds, and so on.
    exponent = (np.log10(max(time.min(), 1e8)) // 3 - 3).clip(0)
    seconds = time.min() / 1000**exponent
    return bool(3e8 < seconds < 4e9)  # These are the years 1979 and 2096.


def _time_line(table: Table) -> str:
    """Return the line that gives the source, the range and the step of the inputs."""
    ranges = " and ".join(_format_range(table, time) for time in table.inputs)
    if len(table.inputs) > 1:
        return f"Inputs:   {', '.join(table.time_columns)}: {ranges}"
    if table.across is not None:
        source = "the header"
    else:
        source = " + ".join(table.time_columns) or "the row number"
    longest_series = max(table.groups, key=len)
    sampling = Sampling.infer(np.unique(sampling_times(table)[longest_series]))
    line = f"Time:     {source}, {ranges}, {sampling.describe()}"
    if table.reading.get("sampled") and table.reading["elapsed"]:
        line += " seconds"
    elif _looks_like_unix_time(table.inputs[0]):
        line += ". These are plain numbers; --unix-time reads them as dates"
    return line


def _rows_line(table: Table) -> str:
    """Return the line that counts the rows, and names the key columns and the header's row."""
    line = f"Rows:     {len(np.unique(table.rows)):,}"
    absent = count_absent(table)
    if absent:
        line += f", and {absent:,} are absent (--freq auto adds them)"
    if table.key_columns and table.across is None:
        line += f"; {' + '.join(table.key_columns)} names the series"
    source = table.sheet.source
    if source and source.header.row is not None:
        line += f"; the names are in row {source.header.row}"
        if source.header.skipped:
            line += f", and not in {', '.join(map(str, source.header.skipped))}"
    return line


def _describe_channel(channel: Channel) -> str:
    """Return a channel's numbers of values and of gaps, and its range, as text."""
    y = channel.values
    gaps = int(np.isnan(y).sum())
    noun = "gap" if gaps == 1 else "gaps"
    text = f"{len(y) - gaps:,} values, {gaps:,} {noun}, {np.nanmin(y):.6g} to {np.nanmax(y):.6g}"
    if channel.error_bars is not None:
        text += ", with error bars"
    return text


def describe(table: Table) -> str:
    """Return the text that `mohsm inspect` prints about a table."""
    rows_line = _rows_line(table)
    lines = [_time_line(table), rows_line, f"Channels: {len(table.channels)}"]
    names = list(table.channels)[:_MAX_LISTED_CHANNELS]
    width = max(map(len, names))
    for name in names:
        lines.append(f"  {name:{width}}  {_describe_channel(table.channels[name])}")
    if len(table.channels) > _MAX_LISTED_CHANNELS:
        lines.append(f"  and {len(table.channels) - _MAX_LISTED_CHANNELS} more")
    covariates = table.reading["options"].get("covariates")
    if covariates:
        lines.append(f"Known:    {', '.join(covariates)}")
    if table.left_out:
        left_out = ", ".join(f"{name} ({role})" for name, role in table.left_out.items())
        lines.append(f"Left out: {left_out}")
    return "\n".join(lines)
