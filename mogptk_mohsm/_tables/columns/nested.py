"""The reader gets text in place of lists and dicts, which pandas cannot hash, and of bytes."""

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_hashable

from ..._base.types import Array

# This is the role of a column of lists, dicts or the like.
NESTED = "nested values"
# pandas' `infer_dtype` starts with one of these unless all the cells are of one plain type.
_UNCERTAIN_TYPES = ("mixed", "unknown")


def _cell_type(column: pd.Series) -> str:
    """Return pandas' word for the type of the cells, whatever kind of array holds them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return str(infer_dtype(column.cat.categories))
    return str(infer_dtype(list(column) if isinstance(column.dtype, pd.ArrowDtype) else column))


def nested_cells(column: pd.Series) -> Array:
    """Return a mask of the cells that hold a list, a dict, an array or the like."""
    if column.dtype.kind != "O" or not _cell_type(column).startswith(_UNCERTAIN_TYPES):
        return np.zeros(len(column), bool)
    return np.array([not is_hashable(cell) for cell in column], bool)


def _placeholder(cell: object) -> object:
    """Return text for a nested cell and for bytes, and any other cell as it is."""
    if isinstance(cell, bytes):
        return str(cell)  # pandas would decode them as UTF-8, which they need not be.
    return cell if is_hashable(cell) else f"<{type(cell).__name__}>"


def with_placeholders(cells: pd.DataFrame) -> tuple[pd.DataFrame, list[int]]:
    """Return the cells with text such as "<list>" for each nested one, and the nested columns.

    A column counts as nested if most of its cells are. Elsewhere the text is a stray word.
    """
    result = cells.copy(deep=False)
    nested_positions = []
    for position, dtype in enumerate(cells.dtypes):
        if dtype.kind not in "OSV":
            continue
        column = cells.iloc[:, position]
        if not _cell_type(column).startswith(("bytes", *_UNCERTAIN_TYPES)):
            continue
        result.isetitem(position, pd.Series(map(_placeholder, column), cells.index, object))
        if 2 * nested_cells(column).sum() >= max(column.count(), 1):
            nested_positions.append(position)
    return result, nested_positions
