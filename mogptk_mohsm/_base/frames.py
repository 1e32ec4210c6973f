"""Frames of polars, Arrow and the other libraries that narwhals knows, as pandas' and back."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd


def foreign(data: object) -> Any:
    """As narwhals' frame or series. None for pandas' own, and for what is neither."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return None
    found = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        raise TypeError("the frame is lazy: collect() it first")
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def _column(series: Any) -> pd.Series:
    """Through NumPy, since polars' own way to pandas needs pyarrow."""
    kind = series.dtype
    if kind == nw.Datetime and kind.time_zone:
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.Series(utc.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    if kind == nw.Decimal:
        series = series.cast(nw.Float64)
    plain = kind.is_numeric() or kind in (nw.Datetime, nw.Date, nw.Duration)
    return pd.Series(series.to_numpy()) if plain else pd.Series(series.to_list(), dtype=object)


def as_pandas(data: Any) -> Any:
    """A foreign frame or series as a pandas frame, and anything else as it is."""
    if (frame := foreign(data)) is None:
        return data
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    return pd.DataFrame({name: _column(frame[name]) for name in frame.columns})


def rounded(values: Any, kind: Any) -> Any:
    """As floats that this type of integer can hold."""
    ends = np.iinfo(kind)
    return np.round(values).clip(float(ends.min), np.nextafter(ends.max + 0.5, 0.0) // 1)


def _series(name: str, column: pd.Series, kind: Any, backend: Any) -> Any:
    if kind.is_integer() and column.dtype.kind == "f":
        # polars' and Arrow's integers hold gaps, so whoever uses them wants whole numbers back.
        column = rounded(column, str(kind).lower()).astype(str(kind))
    elif kind == nw.Date:
        column = pd.to_datetime(column).dt.date
    through: dict[Any, Any] = {
        nw.Decimal: nw.Float64,
        nw.Categorical: nw.String,
        nw.Enum: nw.String,
    }
    cells = column.astype(object).where(column.notna(), None).tolist()
    if kind == nw.String:
        cells = [cell if cell is None else str(cell) for cell in cells]
    first = through.get(type(kind), kind)
    series = nw.new_series(name, cells, first, backend=backend)
    return series if first == kind else series.cast(kind)


def like_foreign(data: Any, frame: pd.DataFrame, keep_types: bool) -> Any:
    """`frame` in the library of `data`. A column that has not changed is the very same."""
    old, before = foreign(data), as_pandas(data)
    whole, columns = old.to_frame() if isinstance(old, nw.Series) else old, {}
    for name, kind in whole.schema.items():
        if frame[name].equals(before[name]) and (keep_types or not kind.is_numeric()):
            columns[name] = whole[name]
            continue
        if not keep_types and frame[name].dtype.kind in "fb":
            kind = nw.Boolean() if frame[name].dtype.kind == "b" else nw.Float64()
        columns[name] = _series(name, frame[name], kind, whole.implementation)
    if isinstance(old, nw.Series):
        return columns[old.name].to_native()
    new = nw.from_dict(columns, backend=whole.implementation).to_native()
    # Arrow tells apart types that narwhals does not, and its schema holds metadata.
    return new.cast(data.schema) if keep_types and whole.implementation.is_pyarrow() else new
