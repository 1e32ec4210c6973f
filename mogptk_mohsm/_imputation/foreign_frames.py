"""This module returns a result as a frame or a series of polars, Arrow or another library.

Only new cells come from pandas. All others are taken from the user's own columns, since a trip
through pandas would round large integers, and would lose types and the difference of NaN and null.
"""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from .._base.frames import foreign, is_arrow, rounded
from .._base.types import Array
from .results import Result, as_decimal


def _python_cells(column: pd.Series, like: Any) -> list[Any]:
    """Return a pandas column as Python objects that suit the type of the narwhals series `like`."""
    kind = like.dtype
    if kind in (nw.Int128, nw.UInt128):
        return [None if pd.isna(cell) else round(cell) for cell in column]
    if kind.is_integer() and column.dtype.kind == "f":
        # polars' and Arrow's integers hold gaps, so whoever uses them wants whole numbers back.
        column = rounded(column, str(kind).lower()).astype(str(kind))
    elif kind == nw.Date:
        column = pd.to_datetime(column).dt.date
    cells: list[Any] = column.astype(object).where(column.notna(), None).tolist()
    if kind == nw.String:
        return [cell if cell is None else str(cell) for cell in cells]
    if kind == nw.Decimal:
        native = like.to_native()
        digits = native.type if like.implementation.is_pyarrow() else native.dtype
        return [
            cell if cell is None else as_decimal(cell, digits.precision, digits.scale)
            for cell in cells
        ]
    return cells


def _appended(series: Any, column: pd.Series) -> Any:
    """Return a narwhals series with the cells of a pandas column after its own, in its own type."""
    library = nw.get_native_namespace(series)
    native = series.to_native()
    cells = _python_cells(column, series)
    # The libraries tell apart types that narwhals does not, so their own constructors are used.
    if series.implementation.is_pyarrow():
        joined = library.chunked_array([*native.chunks, library.array(cells, native.type)])
    elif series.implementation.is_polars():
        if series.dtype in (nw.Datetime, nw.Duration) and column.dtype.kind in "mM":
            # Python's own times would lose the nanoseconds.
            has_zone = isinstance(column.dtype, pd.DatetimeTZDtype)
            times = column.dt.tz_convert(None) if has_zone else column
            unit = series.dtype.time_unit
            added = library.Series(times.dt.as_unit(unit).to_numpy()).to_physical()
        else:
            added = library.Series(cells, dtype=native.dtype)
        joined = library.concat([native, added.cast(native.dtype)])
    else:
        joined = library.concat([native, library.Series(cells, dtype=native.dtype)])
    return nw.from_native(joined, series_only=True).alias(series.name)


def _take(series: Any, rows: Array) -> Any:
    """Return these rows of a narwhals series."""
    try:
        return series[rows]
    except NotImplementedError:  # Arrow cannot gather some types, such as its views of strings.
        native = series.to_native()
        cells = native.to_pylist()
        taken = nw.get_native_namespace(series).chunked_array(
            [[cells[row] for row in rows]], native.type
        )
        return nw.from_native(taken, series_only=True)


def _restored_column(original: Any, result: Result, position: int) -> Any:
    """Return the result's column at this position as a narwhals series."""
    column = result.frame.iloc[:, position]
    is_written = result.is_written[:, position]
    if is_written.any() and not result.keeps_types:
        kind = nw.Boolean() if column.dtype.kind == "b" else nw.Float64()
        cells = column.astype(object).where(column.notna(), None).tolist()
        return nw.new_series(original.name, cells, kind, backend=original.implementation)
    is_new = is_written | result.is_added
    if not is_new.any():
        return original
    source_rows = np.cumsum(~result.is_added) - 1
    source_rows[is_new] = len(original) + np.arange(is_new.sum())
    return _take(_appended(original, column[is_new]), source_rows)


def like_foreign(data: Any, result: Result) -> Any:
    """Return the result in the library and the class of `data`."""
    original = foreign(data)
    if isinstance(original, nw.Series):
        series = _restored_column(original, result, 0).to_native()
        return series.combine_chunks() if is_arrow(data, "Array") else series
    columns = {
        name: _restored_column(original[name], result, position).to_native()
        for position, name in enumerate(original.columns)
    }
    frame = nw.from_dict(columns, backend=original.implementation).to_native()
    if original.implementation.is_pyarrow():
        # Arrow's schema also holds metadata, which stay with each column that keeps its meaning.
        schema = data.schema
        if not result.keeps_types:
            schema = schema.remove_metadata()
            for position in np.flatnonzero(result.is_written.any(axis=0)).tolist():
                schema = schema.set(position, frame.field(position))
        frame = frame.cast(schema)
    return frame.combine_chunks().to_batches()[0] if is_arrow(data, "RecordBatch") else frame
