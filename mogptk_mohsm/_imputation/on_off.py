"""A column of zeros and ones, or of truth values, says whether something is on, and has gaps too.

The reader takes such a column for a flag, which may explain a lift in the channels. So the channels
are filled first, with the flag as a marker, and a second fit takes the flag for a channel.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._base.types import Array
from .._tables.parsing import names, values
from .._tables.table import Channel, Table
from .fills import Fills

# Like the usual names of quality flags, these words say that a column judges other readings.
_VERDICTS = "ok good bad error fault missing filled imputed"


def _zeros_and_ones(column: pd.Series) -> Array | None:
    """Return the column as floats if each cell is 0, 1, a truth value or a gap, and else None."""
    cells = values.mask_missing(column, [])
    numbers = values.as_floats(cells)
    is_binary = numbers.count() == cells.count() and numbers.dropna().isin([0, 1]).all()
    return numbers.to_numpy() if is_binary else None


def _states_by_column(table: Table) -> dict[str, Array]:
    """Return the values at the table's points of each on/off column that has gaps."""
    states = {}
    for name, position in table.left_out_columns.items():
        # A quality flag for a reading that was never taken would be made up.
        judges_readings = names.is_flag_name(name) or names.ends_in(name, _VERDICTS)
        if table.left_out[name] != "a flag" or judges_readings:
            continue
        y = _zeros_and_ones(table.sheet.cells.iloc[table.rows, position])
        if y is not None and np.isnan(y).any():
            states[name] = y
    return states


def with_on_off_channels(table: Table) -> Table:
    """Return the table with a channel, in each of its series, for each on/off column with gaps."""
    channels = dict(table.channels)
    states = _states_by_column(table)
    for name, y in states.items():
        for number, points in enumerate(table.groups, start=1):
            title = name if len(table.groups) == 1 else f"{name} (series {number})"
            if not np.isnan(y[points]).all():
                channels[title] = Channel(points, table.left_out_columns[name], y[points])
    return replace(
        table,
        channels=channels,
        left_out={name: role for name, role in table.left_out.items() if name not in states},
        covariates={name: y for name, y in table.covariates.items() if name not in states},
    )


def add_states(fills: Fills, second_fills: Fills) -> None:
    """Add to `fills` the channels that only the second fit has, each rounded to off or on."""
    for name in second_fills.mask:
        if name not in fills.mask:
            fills.values[name] = second_fills.values[name].clip(0, 1).round()
            fills.draws[name] = second_fills.draws[name].clip(0, 1).round()
            fills.sd[name] = second_fills.sd[name]
            fills.mask[name] = second_fills.mask[name]
