"""Tables as data sets."""

import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import mogptk
import numpy as np
import pandas as pd

from .._types import Array
from . import time_column, values
from .cells import read_cells

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
# Column names, or marks of a gap.
OneOrMore: TypeAlias = Hashable | Iterable[Hashable]

# A nameless first column that counts up, as pandas writes it, is no channel.
_COUNTER = "row number"
_KEY_NAME = re.compile(
    r"(?i)(channel|variable|series|name|sensor|station|symbol|ticker|signal|id)([ _]?(id|name))?"
)


class Channel(NamedTuple):
    column: int  # its place in the cells
    rows: Array  # likewise
    values: Array  # NaN in the gaps


@dataclass
class Table:
    cells: pd.DataFrame
    inputs: list[pd.Series]  # a series per dimension, for the rows that are not empty
    rows: Array  # those rows' places in the cells
    channels: dict[str, Channel]

    def points(self, rows: Array) -> list[Array]:
        return [column.to_numpy()[np.searchsorted(self.rows, rows)] for column in self.inputs]

    def observed(self, name: str) -> Array:
        """The places of a channel's values that are no gaps, in the order of the data set."""
        _, rows, y = self.channels[name]
        order = np.lexsort((y, *self.points(rows)[::-1]))
        return order[~np.isnan(y[order])]

    def dataset(self) -> mogptk.DataSet:
        # Built from all rows, so that every channel counts its dates in the same unit.
        labels = [str(column.name) for column in self.inputs]
        whole = mogptk.Data(self.points(self.rows), np.zeros(len(self.rows)), x_labels=labels)
        whole.X_pred, dataset = np.unique(whole.X, axis=0), mogptk.DataSet()
        for name, (_, rows, y) in self.channels.items():
            order, channel = self.observed(name), whole.copy()
            channel.X, channel.Y = whole.X[np.searchsorted(self.rows, rows[order])], y[order]
            channel.mask = np.ones(len(order), bool)
            channel.name = channel.Y_label = name
            dataset.append(channel)
        return dataset


def _listed(value: Any) -> list[Hashable]:
    return (
        []
        if value is None
        else list(value)
        if isinstance(value, list | tuple | set | pd.Index | np.ndarray)
        else [value]
    )


def _columns(
    cells: pd.DataFrame, na_values: list[Hashable]
) -> tuple[dict[str, pd.Series], dict[str, int]]:
    """The columns by their trimmed names, and their places. Nameless empty ones are left out."""
    columns, places = {}, {}
    for place, label in enumerate(cells.columns):
        name, column = (
            " ".join(str(label).split()),
            values.without_missing(cells.iloc[:, place], na_values),
        )
        if not name or re.fullmatch(r"Unnamed: \d+", name):
            counts = np.array_equal(
                values.readings(column)["."].dropna().diff()[1:], np.ones(len(column) - 1)
            )
            if column.isna().all():
                continue
            name = _COUNTER if counts and place == 0 else f"column {place + 1}"
        if name in columns:
            raise ValueError(f"two columns are named {name!r}; give them different names")
        if isinstance(column.dtype, pd.PeriodDtype) or values.mostly(
            column, lambda cell: isinstance(cell, pd.Period)
        ):
            column = column.map(lambda period: period.to_timestamp(), na_action="ignore")
        columns[name], places[name] = column.rename(name), place
    return columns, places


def _named(wanted: Sequence[Hashable], known: Collection[str], argument: str) -> list[str]:
    names = [" ".join(str(name).split()) for name in wanted]
    for name in names:
        if name not in known:
            raise ValueError(
                f"{argument}: there is no {name!r} to read; the choices are {list(known)}"
            )
    return names


def _key_column(others: dict[str, pd.Series], times: pd.DataFrame) -> str | None:
    """In a long table, the column that says which channel a row belongs to."""
    repeats = times.duplicated().sum()
    for name in sorted(others, key=lambda name: not _KEY_NAME.fullmatch(name)):
        column = others[name]
        is_text, is_named = (
            not values.mostly(column, values.looks_like_value),
            _KEY_NAME.fullmatch(name),
        )
        if (
            len(others) > 1
            and (is_text or is_named)
            and 0 < column.nunique() <= max(len(column) / 2, 2)
        ):
            explains = (
                repeats > 0
                and times.assign(_key=column.to_numpy()).duplicated().sum() <= repeats / 2
            )
            if explains or (is_text and is_named and len(others) == 2):
                if column.isna().any():
                    values.refuse(column, column.isna(), "does not name a channel")
                return name
    return None


def _index_levels(frame: pd.DataFrame, columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    levels = frame.index.to_frame().set_axis(
        [name or "index" for name in frame.index.names], axis=1
    )
    return {name: level for name, level in _columns(levels, [])[0].items() if name not in columns}


def _numeric(columns: dict[str, pd.Series]) -> list[str]:
    names = [name for name, column in columns.items() if values.mostly(column, values.is_number)]
    if left_out := [name for name in columns if name not in names]:
        warnings.warn(
            f"left out the columns {left_out}, which are empty or not numbers", stacklevel=4
        )
    return names


def _groups(key: pd.Series) -> dict[str, Array]:
    """The rows of each channel of a long table."""
    labels = key.astype(str).to_numpy()
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        plain = unicodedata.normalize("NFKC", label).casefold().strip(". ")
        if (first := spellings.setdefault(plain, label)) != label:
            warnings.warn(f"read {first!r} and {label!r} as different channels", stacklevel=4)
    return {str(label): labels == label for label in dict.fromkeys(labels)}


def _with_gaps(numbers: pd.Series, cells: pd.Series, na_values: list[Hashable]) -> Array:
    """The numbers with NaN for those listed as gaps, however the file spells them."""
    marks = values.readings(pd.Series(list(map(str, na_values)), dtype=object))["."].to_numpy()
    y = np.where(np.isin(numbers, marks), np.nan, numbers)
    if np.isinf(y).any():
        values.refuse(cells, np.isinf(y), "is infinite. Correct it, or list it in na_values=")
    return y


def _observed(found: dict[str, Channel], wanted: list[Hashable]) -> dict[str, Channel]:
    if wanted:
        found = {name: found[name] for name in _named(wanted, found, "channels")}
    if empty := [name for name, channel in found.items() if np.isnan(channel.values).all()]:
        if wanted:
            raise ValueError(f"channel {empty[0]!r} has no values")
        warnings.warn(f"left out the channels {empty}, which have no values", stacklevel=4)
    return {name: channel for name, channel in found.items() if name not in empty}


def parse_table(
    source: Source,
    x: OneOrMore = None,
    channels: OneOrMore = None,
    na_values: OneOrMore = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise TypeError(f"source must be a path or a DataFrame, not {type(source).__name__}")
    na_values, wanted = _listed(na_values), _listed(channels)
    if isinstance(source, pd.DataFrame):
        cells, separator = source, None
    else:
        cells, separator = read_cells(source, encoding, sheet)
    if cells.empty:
        raise ValueError("the table has no rows of data")
    columns, places = _columns(cells, na_values)
    levels = _index_levels(source, columns) if isinstance(source, pd.DataFrame) else {}
    columns = levels | columns
    inputs = _named(_listed(x), columns, "x") or time_column.find(
        columns, next(iter(levels), None), separator is not None
    )
    # A row with nothing in it says nothing. With a time and no values, it is a gap.
    rows = np.flatnonzero(np.any([columns[name].notna() for name in (*inputs, *places)], axis=0))
    columns = {name: column.iloc[rows] for name, column in columns.items()}
    # Named levels of an index may hold the channel's name, but never its values.
    others = {n: c for n, c in columns.items() if n not in inputs and (n in places or n != "index")}
    key = _key_column(others, pd.DataFrame({name: columns[name].to_numpy() for name in inputs}))
    others = {n: c for n, c in others.items() if n in places and n not in (key, _COUNTER)}

    measured = _named(wanted, others, "channels") if wanted and key is None else _numeric(others)
    numeric = measured + [name for name in inputs if time_column.is_numeric(columns[name])]
    read = dict(
        zip(
            numeric,
            values.numbers([columns[name] for name in numeric], decimal, separator),
            strict=True,
        )
    )
    found = {}
    groups = {"": np.ones(len(rows), bool)} if key is None else _groups(columns[key])
    for name in measured:
        y = _with_gaps(read[name], columns[name], na_values)
        for label, own in groups.items():
            title = label if label and len(measured) == 1 else f"{label} {name}".strip()
            found[title] = Channel(places[name], rows[own], y[own])
    if not (found := _observed(found, wanted)):
        raise ValueError(f"the table has no column of numbers beside the time in {inputs}")
    return Table(
        cells, time_column.read([columns[name] for name in inputs], dayfirst, read), rows, found
    )


def read_table(
    source: Source,
    *,
    x: OneOrMore = None,
    channels: OneOrMore = None,
    na_values: OneOrMore = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> mogptk.DataSet:
    """A file or DataFrame as a data set, with a channel per column of numbers.

    A long table of time, channel and value works too. Empty cells are gaps, and the table's times
    become the default points to predict at. The options settle what cannot be known: `x` names the
    time column, a date and a time column, or several inputs; `channels` picks and orders channels;
    `na_values` lists more marks of a gap. Raises ValueError, naming the row and column, for
    anything ambiguous or unreadable, and warns of any column that it leaves out.
    """
    return parse_table(source, x, channels, na_values, dayfirst, decimal, encoding, sheet).dataset()
