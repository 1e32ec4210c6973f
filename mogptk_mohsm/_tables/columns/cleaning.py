"""Name and clean a sheet's columns, and find the rows at its edges that hold no data."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..options import trimmed
from ..parsing import values
from ..parsing.names import ROW_NUMBER

Columns: TypeAlias = dict[str, pd.Series]

# At most this many rows at the end of a table are taken for totals.
_MAX_TOTAL_ROWS = 6
# A row of totals has a label that starts with one of these words.
_TOTAL_WORDS = "totals?|totaal|totale|sum|summe|gesamt|mean|average|avg|min|max"
_TOTAL_LABEL = rf"(?i)(grand |overall )?({_TOTAL_WORDS})\b.{{0,20}}"


def clean_columns(cells: pd.DataFrame, na_values: list[Hashable]) -> tuple[Columns, dict[str, int]]:
    """Return the columns with NaN in their gaps, and their positions, both by unique name.

    A column that has neither a name nor any value is left out.
    """
    columns = {}
    positions = {}
    name_counts = Counter(map(trimmed, cells.columns))
    for position, label in enumerate(cells.columns):
        name = trimmed(label)
        column = values.mask_missing(cells.iloc[:, position], na_values)
        if not name or re.fullmatch(r"Unnamed: \d+", name):
            if column.isna().all():
                continue
            # pandas writes its index as a nameless first column, which is not a channel.
            counts_up = position == 0 and (values.as_floats(column).dropna().diff()[1:] == 1).all()
            is_index = counts_up and values.holds_numbers(column)
            name = ROW_NUMBER if is_index else f"column {position + 1}"
        elif name_counts[name] > 1:
            name = f"{name} (column {position + 1})"
        has_period_dtype = isinstance(column.dtype, pd.PeriodDtype)
        if has_period_dtype or values.mostly(column, lambda cell: isinstance(cell, pd.Period)):
            column = column.map(lambda period: period.to_timestamp(), na_action="ignore")
        columns[name] = column.rename(name)
        positions[name] = position
    return columns, positions


def had_repeated_name(name: str) -> bool:
    """Return whether a name has the suffix that `clean_columns` adds to a repeated name."""
    return bool(re.fullmatch(r".* \(column \d+\)", name))


def rows_with_values(columns: list[pd.Series]) -> Array:
    """Return a mask of the rows in which at least one of the columns has a value."""
    return np.any([column.notna() for column in columns], axis=0)


def total_rows(columns: Columns, row_count: int) -> Array:
    """Return a mask of the last rows, if they are labelled as totals, means or the like."""
    is_total = np.zeros(row_count, bool)
    for column in columns.values():
        if column.dtype.kind != "O":
            continue
        last_cells = column[-_MAX_TOTAL_ROWS - 1 :].astype(str)
        has_label = last_cells.str.fullmatch(_TOTAL_LABEL, na=False).to_numpy(bool)
        count = np.logical_and.accumulate(has_label[::-1]).sum()
        # A label that also occurs higher up is the name of a series.
        if 0 < count < len(has_label) and column.isin(column[-count:].tolist()).sum() == count:
            is_total[-count:] = True
    return is_total


def untimed_edge_rows(time_columns: list[pd.Series]) -> Array:
    """Return a mask of the rows before the first row with a time, and after the last such row."""
    has_time = rows_with_values(time_columns)
    is_before = np.cumsum(has_time) == 0
    is_after = np.cumsum(has_time[::-1])[::-1] == 0
    return is_before | is_after
