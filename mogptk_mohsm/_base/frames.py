"""This module converts frames of polars, Arrow and other libraries to pandas and back."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd


def foreign(data: object) -> Any:
    """Return the data as a narwhals frame or series, or None if it is from pandas or is neither."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return None
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError("the frame is lazy: collect() it first")
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _column(series: Any) -> pd.Series:
    """Return a narwhals series as a pandas one, through NumPy because polars would need pyarrow."""
    kind = series.dtype
    if kind == nw.Datetime and kind.time_zone:
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.Series(utc.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    if kind == nw.Decimal:
        series = series.cast(nw.Float64)
    plain = kind.is_numeric() or kind in (nw.Datetime, nw.Date, nw.Duration)
    return pd.Series(series.to_numpy()) if plain else pd.Series(series.to_list(), dtype=object)


def as_pandas(data: Any) -> Any:
    """Return another library's frame or series as a pandas frame, and anything else as it is."""
    frame = foreign(data)
    if frame is None:
        return data
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    return pd.DataFrame({name: _column(frame[name]) for name in frame.columns})


def rounded(values: Any, kind: Any) -> Any:
    """Return the values rounded and clipped to floats that the integer type `kind` can hold."""
    limits = np.iinfo(kind)
    return np.round(values).clip(float(limits.min), np.nextafter(limits.max + 0.5, 0.0) // 1)


def _series(name: str, column: pd.Series, kind: Any, backend: Any) -> Any:
    """Return a pandas column as a narwhals series of the type `kind`."""
    if kind.is_integer() and column.dtype.kind == "f":
        # polars' and Arrow's integers hold gaps, so whoever uses them wants whole numbers back.
        column = rounded(column, str(kind).lower()).astype(str(kind))
    elif kind == nw.Date:
        column = pd.to_datetime(column).dt.date
    intermediate_types: dict[Any, Any] = {
        nw.Decimal: nw.Float64,
        nw.Categorical: nw.String,
        nw.Enum: nw.String,
    }
    cells = column.astype(object).where(column.notna(), None).tolist()
    if kind == nw.String:
        cells = [cell if cell is None else str(cell) for cell in cells]
    initial_type = intermediate_types.get(type(kind), kind)
    series = nw.new_series(name, cells, initial_type, backend=backend)
    return series if initial_type == kind else series.cast(kind)


def like_foreign(data: Any, frame: pd.DataFrame, keep_types: bool) -> Any:
    """Return `frame` in the library of `data`. An unchanged column is reused as it is."""
    original = foreign(data)
    before = as_pandas(data)
    original_frame = original.to_frame() if isinstance(original, nw.Series) else original
    columns = {}
    for name, kind in original_frame.schema.items():
        if frame[name].equals(before[name]) and (keep_types or not kind.is_numeric()):
            columns[name] = original_frame[name]
            continue
        if not keep_types and frame[name].dtype.kind in "fb":
            kind = nw.Boolean() if frame[name].dtype.kind == "b" else nw.Float64()
        columns[name] = _series(name, frame[name], kind, original_frame.implementation)
    if isinstance(original, nw.Series):
        return columns[original.name].to_native()
    new = nw.from_dict(columns, backend=original_frame.implementation).to_native()
    # Arrow tells apart types that narwhals does not, and its schema holds metadata.
    return (
        new.cast(data.schema) if keep_types and original_frame.implementation.is_pyarrow() else new
    )
