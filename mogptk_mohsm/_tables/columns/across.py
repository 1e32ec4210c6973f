"""Tables in which time runs across: a row for each series, or a row for each year."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..parsing import values
from ..parsing.dates import month_number

# Statistical offices put a letter after a value that is provisional or estimated.
_FOOTNOTE = re.compile(r"^([-+\d.,]+|:) +[a-z]{1,3}$")


class Unfolded(NamedTuple):
    """A long table with a row for each cell, and that cell's row and column."""

    columns: dict[str, pd.Series]
    time: list[str]
    key: list[str]
    rows: Array
    places: Array


def _as_time(label: object) -> object | None:
    if isinstance(label, pd.Period):
        return label.to_timestamp()
    if found := re.fullmatch(r"(1[6-9]\d\d|2[01]\d\d)(?:\.0| \[\w+\])?", str(label).strip()):
        return found[1]
    return label if values.is_date(label.strip() if isinstance(label, str) else label) else None


def _time_places(labels: Sequence[object]) -> list[int]:
    times = {
        place: time for place, label in enumerate(labels) if (time := _as_time(label)) is not None
    }
    named = sum(str(label).strip() != "" for label in labels)
    years = [int(str(time)) for time in times.values() if str(time).isdigit()]
    in_order = years in (sorted(years), sorted(years, reverse=True))
    enough = len(set(times.values())) == len(times) >= max(3, named / 3)
    return list(times) if enough and in_order and not (np.abs(np.diff(years)) > 10).any() else []


def is_row_of_times(row: Sequence[object], below: Sequence[object]) -> bool:
    """`below` are the first cells of the next rows, which must name series."""
    places = _time_places(row)
    if not places or places[0] == 0 or any(map(values.looks_like_value, row[: places[0]])):
        return False
    return not any(values.is_date(cell) or values.is_time_of_day(cell) for cell in below) and (
        not all(map(values.is_number, below)) or np.ptp(np.diff(places)) == 0 and str(row[0]) != ""
    )


def _melted(
    cells: pd.DataFrame,
    places: list[int],
    own: dict[str, Sequence[object]],
    each: dict[str, Sequence[object]],
    value: str,
) -> tuple[dict[str, pd.Series], Array, Array]:
    rows, across = np.divmod(np.arange(len(cells) * len(places)), len(places))
    found = [
        _FOOTNOTE.sub(r"\1", c.strip()) if isinstance(c, str) else c
        for c in cells.iloc[:, places].to_numpy(object).ravel()
    ]
    long = {name: np.array(list(labels), object)[across] for name, labels in own.items()}
    long |= {name: np.array(list(labels), object)[rows] for name, labels in each.items()}
    index = cells.index[rows]
    columns = {
        name: pd.Series(column, index, object, name)
        for name, column in (long | {value: found}).items()
    }
    return columns, rows, np.array(places)[across]


def _labels(cells: pd.DataFrame, others: list[int], from_file: bool) -> list[str]:
    """A name for each row: from one column if it tells them apart, or else from all that vary."""
    columns = [cells.iloc[:, place].fillna("").astype(str).str.strip().tolist() for place in others]
    if not from_file and not isinstance(cells.index, pd.RangeIndex):
        columns.insert(0, list(map(str, cells.index)))
    if not columns:
        return [f"row {label}" for label in cells.index]
    varying = [own for own in columns if len(set(own)) > 1] or columns[:1]
    distinct = [own for own in varying if len(set(own)) == len(own)]
    labels = [" ".join(parts) for parts in zip(*(distinct[:1] or varying), strict=True)]
    # A packed label, such as "PC,AA", loses the parts that all rows share.
    parts = [label.split(",") for label in labels]
    if len(set(map(len, parts))) == 1 and len(set(labels)) > 1:
        kept = [own for own in zip(*parts, strict=True) if len(set(own)) > 1]
        return [",".join(own) for own in zip(*kept, strict=True)]
    return labels


def unfolded(cells: pd.DataFrame, from_file: bool) -> Unfolded | None:
    labels = list(cells.columns)
    months = [place for place, label in enumerate(labels) if month_number(label) > 0][:12]
    if [month_number(labels[place]) for place in months] == list(range(1, 13)):
        before = [cells.iloc[:, place] for place in range(months[0])] + [
            cells.index.to_series()
        ] * (not from_file)
        for column in before:
            years = values.whole_numbers(values.without_missing(column, []))
            if years is not None and np.nanmin(years) >= 1000 and np.nanmax(years) < 2300:
                rest = [p for p in range(months[0]) if not values.holds_numbers(cells.iloc[:, p])]
                each: dict[str, Sequence[object]] = {"year": years.tolist()}
                each |= {"key": _labels(cells, rest, True)} if rest else {}
                long = _melted(cells, months, {"month": range(1, 13)}, each, "value")
                return Unfolded(long[0], ["year", "month"], ["key"] * bool(rest), *long[1:])
    if not (places := _time_places(labels)):
        return None
    others = list(range(places[0]))
    firsts = [cells.iloc[:, place] for place in others] + [cells.index.to_series()] * (
        not from_file
    )
    if any(
        values.mostly(column, values.is_date)
        for column in firsts[:1] + firsts[-1:] * (not from_file)
    ):
        return None  # time runs down as well, and the columns are vintages or maturities
    times = {"time": [_as_time(labels[place]) for place in places]}
    long = _melted(cells, places, dict(times), {"key": _labels(cells, others, from_file)}, "value")
    return Unfolded(long[0], ["time"], ["key"], *long[1:])
