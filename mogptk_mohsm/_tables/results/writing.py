"""This module puts values back into a table's cells, and writes the cells as text."""

import math
import re

import numpy as np
import pandas as pd

from ..._base.frames import rounded
from ..._base.types import Array
from ..parsing.values import is_number, sample, unsigned
from ..table import Table
from .digits import rounded_like
from .formulas import escape_formula, escape_header

# Such a dict maps the name of each channel to an array with a value for each of its points.
ByChannel = dict[str, Array]

# This matches a thousands separator or a decimal mark of either kind.
_ANY_MARK_PATTERN = re.compile(r"[,.'’]|\d\s\d")
# This matches a thousands separator in a number with a decimal point.
_THOUSANDS_MARK_PATTERN = re.compile(r"[,'’]|\d\s\d")


def _by_column(
    table: Table, numbers: ByChannel, changed: ByChannel
) -> dict[int, tuple[Array, Array, Array]]:
    """Return the rows, the numbers and the mask of changes for each column that holds channels."""
    parts = [(*table.cells_of(name), numbers[name], changed[name]) for name in table.channels]
    rows, columns, values, is_changed = map(np.concatenate, zip(*parts, strict=True))
    indices_by_column = pd.Series(columns).groupby(columns).indices
    return {
        int(position): (rows[indices], values[indices], is_changed[indices])
        for position, indices in indices_by_column.items()
    }


def into_frame(
    table: Table, numbers: ByChannel, changed: ByChannel, as_floats: bool = False
) -> pd.DataFrame:
    """Return a copy of the table's cells with the changed numbers written into it.

    A column of floats or of nullable integers keeps its type. With `as_floats`, each channel's
    column is replaced whole by floats that hold only `numbers`.
    """
    frame = table.sheet.cells.copy()
    for position, (rows, values, is_changed) in _by_column(table, numbers, changed).items():
        original = frame.iloc[:, position]
        if as_floats or original.dtype.kind not in "iufb":
            if as_floats:
                column = np.full(len(original), np.nan)
            else:
                column = np.array(pd.to_numeric(original.astype(object), errors="coerce"), float)
            column[rows] = values
            frame.isetitem(position, column)
        elif is_changed.any():
            # pandas' nullable integers hold gaps, so whoever uses them wants whole numbers back.
            dtype = original.dtype
            is_nullable_integer = dtype.kind in "iu" and not isinstance(dtype, np.dtype)
            if is_nullable_integer or dtype.kind == "f":
                filled = original.array.copy()
            else:
                filled = original.astype(float).array.copy()
            fills = values[is_changed]
            if is_nullable_integer:
                fills = rounded(fills, dtype.numpy_dtype)
            filled[rows[is_changed]] = pd.array(fills, filled.dtype)
            frame.isetitem(position, filled)
    return frame


def into_mask(table: Table, changed: ByChannel) -> pd.DataFrame:
    """Return a frame in the shape of the table's cells that is true in the changed ones."""
    cells = table.sheet.cells
    mask = np.zeros(cells.shape, bool)
    for name, is_changed in changed.items():
        mask[table.cells_of(name)] = is_changed
    return pd.DataFrame(mask, cells.index, cells.columns)


def _format_number(value: float, decimal: str, example: str) -> str:
    """Return a number as text, with any currency or percent symbol where the example has it."""
    if math.isnan(value):
        return ""
    text = repr(value).removesuffix(".0").replace(".", decimal)
    _, symbol = unsigned(example)
    if not symbol:
        return text
    if example.endswith(symbol):
        # The suffix includes any space that the example has before its symbol.
        number_length = len(example.removesuffix(symbol).rstrip())
        return text + example[number_length:]
    minus = "-" if text.startswith("-") else ""
    return minus + symbol + text.lstrip("-")


def into_text(table: Table, numbers: ByChannel, changed: ByChannel, decimal: str) -> pd.DataFrame:
    """Return the table's cells as they were written, with the changed numbers formatted as text.

    An unchanged number is rewritten only if it has a mark that does not suit `decimal`.
    """
    frame = table.sheet.as_written().astype(object)
    if decimal != table.decimal:
        unwanted_marks = _ANY_MARK_PATTERN
    elif decimal == ".":
        unwanted_marks = _THOUSANDS_MARK_PATTERN
    else:
        unwanted_marks = None
    for position, (rows, values, rewrite) in _by_column(table, numbers, changed).items():
        column = frame.iloc[:, position]
        cells = column.to_numpy(copy=True)
        sampled_texts = (str(cell).strip() for cell in sample(column))
        example = next(filter(is_number, sampled_texts), "")
        if unwanted_marks is not None:
            rewrite = rewrite | [
                isinstance(cell, str) and bool(unwanted_marks.search(cell)) for cell in cells[rows]
            ]
        cells[rows[rewrite]] = [
            _format_number(value, decimal, example) for value in values[rewrite].tolist()
        ]
        frame.isetitem(position, cells)
    if table.across is not None or table.sheet.source is None:
        return frame
    return frame.iloc[np.sort(table.rows)]


def as_csv(frame: pd.DataFrame, **options: object) -> str:
    """Return the frame as CSV text, without its index and with formulas escaped."""
    escaped = frame.map(escape_formula).rename(columns=escape_formula)
    return str(escaped.to_csv(index=False, lineterminator="\n", **options))


def _with_rounded_changes(
    table: Table, numbers: ByChannel, changed: ByChannel, are_spreads: bool
) -> ByChannel:
    """Return the numbers, of which the changed ones have about the digits of their channel."""
    result = {}
    for name, channel in table.channels.items():
        estimates = numbers[name][changed[name]]
        spreads = estimates if are_spreads else None
        result[name] = numbers[name].astype(float)
        result[name][changed[name]] = rounded_like(channel.values, estimates, spreads)
    return result


def as_file(
    table: Table,
    numbers: ByChannel,
    changed: ByChannel,
    keep_format: bool,
    are_spreads: bool = False,
) -> bytes:
    """Return the content of a CSV file that holds the table with the changed numbers.

    It is UTF-8 with commas and decimal points. With `keep_format` it has the separator, the
    decimal mark, the encoding and the titles of the file that the table came from. `are_spreads`
    says that the numbers are standard deviations, which must not be rounded to zero.
    """
    numbers = _with_rounded_changes(table, numbers, changed, are_spreads)
    sheet = table.sheet
    source = sheet.source
    if not keep_format or source is None:
        return as_csv(into_text(table, numbers, changed, ".")).encode()
    frame = into_text(table, numbers, changed, table.decimal)
    header = escape_header(source.text[: source.start], source.separator)
    # An empty cell would vanish between spaces.
    gap_text = "NaN" if source.separator == " " else ""
    body = as_csv(frame, sep=source.separator, header=False, na_rep=gap_text)
    return (header + body).replace("\n", sheet.newline).encode(sheet.encoding)
