"""This module makes the frames that imputation returns, and records which cells are new."""

from decimal import Context, Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.types import Array
from .._tables.parsing import values
from .._tables.results.writing import ByChannel, into_frame, into_mask
from .._tables.table import Table

# Arrow's widest decimal type has this many digits.
_MAX_DECIMAL_DIGITS = 76


class Result(NamedTuple):
    """A result is a frame with the columns of the user's data, and perhaps with further rows."""

    frame: pd.DataFrame
    is_added: Array  # This marks the rows that the data lacked. The others keep their order.
    is_written: Array  # This marks the cells that hold a result, in the shape of the frame.
    # Fills keep the type of their column. Any other quantity replaces whole columns.
    keeps_types: bool


def as_decimal(number: Any, precision: int, scale: int) -> Decimal:
    """Return the nearest number that a decimal type with these counts of digits can hold."""
    largest = Decimal((0, (9,) * precision, -scale))
    within_range = max(largest.copy_negate(), min(Decimal(str(number)), largest))
    return within_range.quantize(largest, context=Context(prec=precision))


def _decimal_digits(column: pd.Series) -> tuple[int, int] | None:
    """Return the precision and the scale of a column of decimals, or None for any other column."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if arrow_type is not None and hasattr(arrow_type, "scale"):
        return arrow_type.precision, arrow_type.scale
    if not values.mostly(column, lambda cell: isinstance(cell, Decimal)):
        return None
    exponents = [cell.as_tuple().exponent for cell in column if isinstance(cell, Decimal)]
    # An infinite decimal has a letter for its exponent.
    scale = -min((exponent for exponent in exponents if isinstance(exponent, int)), default=0)
    return _MAX_DECIMAL_DIGITS + abs(scale), scale


def _nearest_categories(column: pd.Series, fills: Array) -> list[object]:
    """Return for each fill the category of the column that is closest to it as a number."""
    categories = pd.Series(column.cat.categories)
    numbers = values.as_floats(categories).to_numpy()
    return [categories.iloc[np.nanargmin(np.abs(numbers - fill))] for fill in fills]


def _fills_as_cells(column: pd.Series, fills: Array) -> list[Any] | None:
    """Return the fills as truth values, categories or decimals if the column has such, or None."""
    if values.mostly(column, lambda cell: isinstance(cell, bool | np.bool_)):
        return [bool(fill >= 0.5) for fill in fills]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _nearest_categories(column, fills)
    digits = _decimal_digits(column)
    return None if digits is None else [as_decimal(fill, *digits) for fill in fills]


def _channel_positions(table: Table) -> list[int]:
    """Return the positions of the columns that hold channels."""
    columns = [np.unique(table.cells_of(name)[1]) for name in table.channels]
    return [int(position) for position in np.unique(np.concatenate(columns))]


def filled_result(table: Table, numbers: ByChannel, mask: ByChannel, is_added: Array) -> Result:
    """Return the table's cells with the numbers in those of the mask."""
    frame = into_frame(table, numbers, mask)
    is_written = into_mask(table, mask).to_numpy()
    for position in _channel_positions(table):
        column = table.sheet.cells.iloc[:, position]
        if column.dtype.kind in "iuf":
            continue
        rows = np.flatnonzero(is_written[:, position])
        cells = _fills_as_cells(column, frame.iloc[rows, position].to_numpy(float))
        if cells is not None:
            filled = column.copy()
            if cells:
                filled.iloc[rows] = cells
            frame.isetitem(position, filled)
    return Result(frame, is_added, is_written, keeps_types=True)


def sd_result(table: Table, sd: ByChannel, mask: ByChannel, is_added: Array) -> Result:
    """Return the table's cells with standard deviations in the columns of its channels."""
    frame = into_frame(table, sd, mask, as_floats=True)
    is_written = np.zeros(frame.shape, bool)
    is_written[:, _channel_positions(table)] = True
    return Result(frame, is_added, is_written, keeps_types=False)


def mask_result(table: Table, mask: ByChannel, is_added: Array) -> Result:
    """Return a frame that is true in the cells that were filled."""
    frame = into_mask(table, mask)
    return Result(frame, is_added, np.ones(frame.shape, bool), keeps_types=False)
