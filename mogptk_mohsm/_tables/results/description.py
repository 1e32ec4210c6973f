"""What was understood of a table, in a few lines."""

import numpy as np
import pandas as pd

from ..parsing.spelling import shown_in_zone
from ..table import Table
from .absent import Rhythm, count_absent, wall_times

_MOST_LISTED = 20


def _shown(table: Table, time: pd.Series) -> str:
    ends = pd.Series([time.min(), time.max()])
    if time.dtype.kind != "M":
        return "{:.15g} to {:.15g}".format(*ends)
    return "{} to {}".format(*shown_in_zone(ends, table.reading).astype(str))


def _time(table: Table) -> str:
    names = (
        "the header"
        if table.across is not None
        else " + ".join(table.time_columns) or "the row number"
    )
    ranges = " and ".join(_shown(table, time) for time in table.inputs)
    if len(table.inputs) > 1:
        return f"Inputs:   {', '.join(table.time_columns)}: {ranges}"
    longest, time = max(table.groups, key=len), table.inputs[0]
    rhythm = Rhythm.of(np.unique(wall_times(table)[longest]))
    line = f"Time:     {names}, {ranges}, {rhythm.described()}"
    if (
        time.dtype.kind == "f"
        and 3e8 < time.min() / 1000 ** (np.log10(max(time.min(), 1e8)) // 3 - 3).clip(0) < 4e9
    ):
        line += ". These are plain numbers; --unix-time reads them as dates"
    return line


def describe(table: Table) -> str:
    rows = f"Rows:     {len(np.unique(table.rows)):,}"
    if absent := count_absent(table):
        rows += f", and {absent:,} are absent (--freq auto adds them)"
    if table.key_columns and table.across is None:
        rows += f"; {' + '.join(table.key_columns)} names the series"
    if (source := table.sheet.source) and source.header.row is not None:
        skipped = ", ".join(map(str, source.header.skipped))
        rows += f"; the names are in row {source.header.row}" + f", and not in {skipped}" * bool(
            skipped
        )
    lines = [_time(table), rows, f"Channels: {len(table.channels)}"]
    width = max(map(len, list(table.channels)[:_MOST_LISTED]))
    for name, (_, _, y, bars) in list(table.channels.items())[:_MOST_LISTED]:
        gaps = int(np.isnan(y).sum())
        extent = f"{np.nanmin(y):.6g} to {np.nanmax(y):.6g}" + ", with error bars" * (
            bars is not None
        )
        lines.append(
            f"  {name:{width}}  {len(y) - gaps:,} values, {gaps:,} gap{'s' * (gaps != 1)}, {extent}"
        )
    if len(table.channels) > _MOST_LISTED:
        lines.append(f"  and {len(table.channels) - _MOST_LISTED} more")
    if named := table.reading["options"].get("covariates"):
        lines.append(f"Known:    {', '.join(named)}")
    if table.left_out:
        lines.append(
            "Left out: " + ", ".join(f"{name} ({role})" for name, role in table.left_out.items())
        )
    return "\n".join(lines)
