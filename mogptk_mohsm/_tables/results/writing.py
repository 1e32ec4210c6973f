"""Putting values back into a table's cells, and writing those as text."""

import csv
import io
import re

import numpy as np
import pandas as pd

from ..._base.frames import rounded
from ..._base.types import Array
from ..parsing.values import is_number, sample, unsigned
from ..table import Table

# For each channel, a value for each of its points.
ByChannel = dict[str, Array]


def _by_column(
    table: Table, numbers: ByChannel, changed: ByChannel
) -> dict[int, tuple[Array, Array, Array]]:
    """For each column that holds a channel: its rows, their numbers, and which of them are new."""
    parts = [(*table.cells_of(name), numbers[name], changed[name]) for name in table.channels]
    rows, columns, values, new = map(np.concatenate, zip(*parts, strict=True))
    groups = pd.Series(columns).groupby(columns).indices
    return {int(place): (rows[own], values[own], new[own]) for place, own in groups.items()}


def into_frame(
    table: Table, numbers: ByChannel, changed: ByChannel, as_floats: bool = False
) -> pd.DataFrame:
    """A column of numbers keeps its type, unless it is to be all new `as_floats`."""
    frame = table.sheet.cells.copy()
    for place, (rows, values, new) in _by_column(table, numbers, changed).items():
        old = frame.iloc[:, place]
        if as_floats or old.dtype.kind not in "iufb":
            column = (
                np.full(len(old), np.nan)
                if as_floats
                else np.array(pd.to_numeric(old, errors="coerce"), float)
            )
            column[rows] = values
            frame.isetitem(place, column)
        elif new.any():
            # pandas' nullable integers hold gaps, so whoever uses them wants whole numbers back.
            whole = old.dtype.kind in "iu" and not isinstance(old.dtype, np.dtype)
            filled = (
                old.array.copy()
                if whole or old.dtype.kind == "f"
                else old.astype(float).array.copy()
            )
            filled[rows[new]] = pd.array(
                rounded(values[new], old.dtype.numpy_dtype) if whole else values[new], filled.dtype
            )
            frame.isetitem(place, filled)
    return frame


def into_mask(table: Table, changed: ByChannel) -> pd.DataFrame:
    cells = table.sheet.cells
    mask = np.zeros(cells.shape, bool)
    for name, own in changed.items():
        mask[table.cells_of(name)] = own
    return pd.DataFrame(mask, cells.index, cells.columns)


def _signed(text: str, example: str) -> str:
    """With the example's currency or percent sign, on the same side."""
    if not (sign := unsigned(example)[1]):
        return text
    if example.endswith(sign):
        return text + example[len(example.removesuffix(sign).rstrip()) :]
    return "-" * text.startswith("-") + sign + text.lstrip("-")


def into_text(table: Table, numbers: ByChannel, changed: ByChannel, decimal: str) -> pd.DataFrame:
    """Every cell keeps its text, but the changed ones and those with another decimal mark."""
    frame = table.sheet.as_written().astype(object)
    respell = decimal != table.decimal or decimal == "."
    for place, (rows, values, new) in _by_column(table, numbers, changed).items():
        cells = frame.iloc[:, place].to_numpy(copy=True)
        example = next(
            (str(c).strip() for c in sample(frame.iloc[:, place]) if is_number(str(c).strip())), ""
        )
        if respell:
            marks = re.compile(r"[,.'’]|\d\s\d" if decimal != table.decimal else r"[,'’]|\d\s\d")
            new = new | [isinstance(c, str) and bool(marks.search(c)) for c in cells[rows]]
        cells[rows[new]] = [
            _signed(repr(value).removesuffix(".0").replace(".", decimal), example)
            if value == value
            else ""
            for value in values[new].tolist()
        ]
        frame.isetitem(place, cells)
    return (
        frame
        if table.across is not None or table.sheet.source is None
        else frame.iloc[np.sort(table.rows)]
    )


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula, marked as text."""
    # After a sign, words alone can call nothing and name no cell of another sheet or program.
    risky = isinstance(cell, str) and re.match(r"\s*(?:[=@]|[+-](?![\w\s.,/%°+-]*$))", cell)
    return f"'{cell}" if risky and not is_number(str(cell).strip()) else cell


def as_csv(frame: pd.DataFrame, **options: object) -> str:
    return str(
        frame.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n", **options)
    )


def as_file(table: Table, numbers: ByChannel, changed: ByChannel, own_format: bool) -> bytes:
    """UTF-8 with commas and decimal points, or as the table's own file is, titles included."""
    sheet = table.sheet
    if not own_format or sheet.source is None:
        return as_csv(into_text(table, numbers, changed, ".")).encode()
    source, frame = sheet.source, into_text(table, numbers, changed, table.decimal)
    above = source.text[: source.start]
    if any(
        _inert(cell) != cell
        for row in csv.reader(io.StringIO(above), delimiter=source.separator)
        for cell in row
        if cell.strip("-=+ ")
    ):
        rows = csv.reader(io.StringIO(above), delimiter=source.separator)
        csv.writer(out := io.StringIO(), delimiter=source.separator, lineterminator="\n").writerows(
            [map(_inert, row) for row in rows]
        )
        above = out.getvalue()
    body = as_csv(
        frame, sep=source.separator, header=False, na_rep="NaN" * (source.separator == " ")
    )
    return (above + body).replace("\n", sheet.newline).encode(sheet.encoding)
