"""Melt a table in which time runs across the columns into a long table.

Such a table has either a row for each series and a column for each time, or a row for each year
and a column for each month.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..parsing import values
from ..parsing.dates import month_number

# Statistical offices put a letter after a value that is provisional or estimated.
_VALUE_WITH_FOOTNOTE = re.compile(r"^([-+\d.,]+|:) +[a-z]{1,3}$")
# Labels that are further apart than this many years are not taken for a time axis.
_MAX_YEAR_STEP = 10


class MeltedTable(NamedTuple):
    """This long table has a row for each value of the original table.

    `time_names` and `key_names` name its time and key columns. `source_rows` and `source_columns`
    give the position of each value in the original table.
    """

    columns: dict[str, pd.Series]
    time_names: list[str]
    key_names: list[str]
    source_rows: Array
    source_columns: Array


def _label_as_time(label: object) -> object | None:
    """Return the year or the date that a column's label stands for, or None if there is none."""
    if isinstance(label, pd.Period):
        return label.to_timestamp()
    year = re.fullmatch(r"(1[6-9]\d\d|2[01]\d\d)(?:\.0| \[\w+\])?", str(label).strip())
    if year is not None:
        return year[1]
    trimmed_label = label.strip() if isinstance(label, str) else label
    return label if values.is_date(trimmed_label) else None


def _time_positions(labels: Sequence[object]) -> list[int]:
    """Return the positions of the labels that are times, or none unless they form a time axis."""
    times = {}
    for position, label in enumerate(labels):
        if (time := _label_as_time(label)) is not None:
            times[position] = time
    label_count = sum(str(label).strip() != "" for label in labels)
    years = [int(str(time)) for time in times.values() if str(time).isdigit()]
    are_distinct = len(set(times.values())) == len(times)
    are_enough = len(times) >= max(3, label_count / 3)
    are_sorted = years in (sorted(years), sorted(years, reverse=True))
    are_close = not (np.abs(np.diff(years)) > _MAX_YEAR_STEP).any()
    return list(times) if are_distinct and are_enough and are_sorted and are_close else []


def is_row_of_times(row: Sequence[object], first_cells_below: Sequence[object]) -> bool:
    """Return whether a row is a header of times, above rows that each start with a series' name."""
    positions = _time_positions(row)
    if not positions or positions[0] == 0 or any(map(values.looks_like_value, row[: positions[0]])):
        return False
    if any(values.is_date(cell) or values.is_time_of_day(cell) for cell in first_cells_below):
        return False
    if not all(map(values.is_number, first_cells_below)):
        return True
    # Numbers may name the series too, if their column has a name and the times are evenly placed.
    return bool(np.ptp(np.diff(positions)) == 0) and str(row[0]) != ""


def _melt(
    cells: pd.DataFrame,
    positions: list[int],
    column_labels: Mapping[str, Sequence[object]],
    row_labels: Mapping[str, Sequence[object]],
    time_names: list[str],
) -> MeltedTable:
    """Return a long table of the cells in the columns at `positions`, taken row by row.

    Each entry of `column_labels` and `row_labels` becomes a column beside the column "value".
    """
    rows, columns = np.divmod(np.arange(len(cells) * len(positions)), len(positions))
    data: dict[str, Array | list[object]] = {}
    for name, labels in column_labels.items():
        data[name] = np.array(list(labels), object)[columns]
    for name, labels in row_labels.items():
        data[name] = np.array(list(labels), object)[rows]
    data["value"] = [
        _VALUE_WITH_FOOTNOTE.sub(r"\1", cell.strip()) if isinstance(cell, str) else cell
        for cell in cells.iloc[:, positions].to_numpy(object).ravel()
    ]
    index = cells.index[rows]
    return MeltedTable(
        columns={name: pd.Series(column, index, object, name) for name, column in data.items()},
        time_names=time_names,
        key_names=["key"] if "key" in row_labels else [],
        source_rows=rows,
        source_columns=np.array(positions)[columns],
    )


def _series_names(cells: pd.DataFrame, positions: list[int], use_index: bool) -> list[str]:
    """Return a name for each row, from the columns at `positions` and optionally the index.

    One column is used if it tells all the rows apart. Otherwise all those that vary are joined.
    """
    columns = [
        cells.iloc[:, position].fillna("").astype(str).str.strip().tolist()
        for position in positions
    ]
    if use_index and not isinstance(cells.index, pd.RangeIndex):
        columns.insert(0, list(map(str, cells.index)))
    if not columns:
        return [f"row {label}" for label in cells.index]
    varying = [column for column in columns if len(set(column)) > 1]
    unique = [column for column in varying if len(set(column)) == len(column)]
    name_columns = unique[:1] or varying or columns[:1]
    names = [" ".join(parts) for parts in zip(*name_columns, strict=True)]
    # A name of several fields, such as "PC,AA", loses the fields that all rows share.
    split_names = [name.split(",") for name in names]
    if len(set(map(len, split_names))) == 1 and len(set(names)) > 1:
        varying_fields = [field for field in zip(*split_names, strict=True) if len(set(field)) > 1]
        return [",".join(parts) for parts in zip(*varying_fields, strict=True)]
    return names


def _melt_months(cells: pd.DataFrame, from_file: bool) -> MeltedTable | None:
    """Return the long form of a table of years by months, or None for any other table."""
    labels = list(cells.columns)
    months = [position for position, label in enumerate(labels) if month_number(label) > 0][:12]
    if [month_number(labels[position]) for position in months] != list(range(1, 13)):
        return None
    leading_columns = [cells.iloc[:, position] for position in range(months[0])]
    if not from_file:
        leading_columns.append(cells.index.to_series())
    for column in leading_columns:
        years = values.whole_numbers(values.mask_missing(column, []))
        if years is not None and np.nanmin(years) >= 1000 and np.nanmax(years) < 2300:
            text_positions = [
                position
                for position in range(months[0])
                if not values.holds_numbers(cells.iloc[:, position])
            ]
            row_labels: dict[str, Sequence[object]] = {"year": years.tolist()}
            if text_positions:
                row_labels["key"] = _series_names(cells, text_positions, use_index=False)
            return _melt(cells, months, {"month": range(1, 13)}, row_labels, ["year", "month"])
    return None


def _melt_times(cells: pd.DataFrame, from_file: bool) -> MeltedTable | None:
    """Return the long form of a table of series by times, or None for any other table."""
    labels = list(cells.columns)
    positions = _time_positions(labels)
    if not positions:
        return None
    name_positions = list(range(positions[0]))
    row_headers = [cells.iloc[:, 0]] if name_positions else []
    if not from_file:
        row_headers.append(cells.index.to_series())
    if any(values.mostly(column, values.is_date) for column in row_headers):
        return None  # Time runs down as well, so the columns are vintages or maturities.
    times = [_label_as_time(labels[position]) for position in positions]
    names = _series_names(cells, name_positions, use_index=not from_file)
    return _melt(cells, positions, {"time": times}, {"key": names}, ["time"])


def melt(cells: pd.DataFrame, from_file: bool) -> MeltedTable | None:
    """Return the table in long form if time runs across its columns, and else None."""
    if (melted := _melt_months(cells, from_file)) is not None:
        return melted
    return _melt_times(cells, from_file)
