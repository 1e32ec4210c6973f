"""This module converts frames and series of polars, Arrow and other libraries to pandas."""

import sys
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd


def is_arrow(data: object, class_name: str) -> bool:
    """Return whether the data are of this class of pyarrow, without importing that library."""
    pyarrow = sys.modules.get("pyarrow")
    return pyarrow is not None and isinstance(data, getattr(pyarrow, class_name))


def foreign(data: Any) -> Any:
    """Return the data as a narwhals frame or series, or None if it is from pandas or is neither."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return None
    # narwhals knows only the chunked forms of Arrow's data.
    if is_arrow(data, "Array"):
        data = sys.modules["pyarrow"].chunked_array([data])
    elif is_arrow(data, "RecordBatch"):
        data = sys.modules["pyarrow"].Table.from_batches([data])
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError("the frame is lazy: collect() it first")
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _column(series: Any, exact: bool) -> pd.Series:
    """Return a narwhals series as a pandas one, through NumPy because polars would need pyarrow."""
    kind = series.dtype
    if kind == nw.Datetime and kind.time_zone:
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.Series(utc.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    if kind in (nw.Decimal, nw.Int128, nw.UInt128):
        if exact:
            return pd.Series(series.to_list(), dtype=object)
        series = series.cast(nw.Float64)
    if kind.is_numeric() or kind in (nw.Datetime, nw.Date, nw.Duration):
        return pd.Series(series.to_numpy())
    cells = pd.Series(series.to_list(), dtype=object)
    return cells.astype("category") if exact and kind in (nw.Categorical, nw.Enum) else cells


def as_pandas(data: Any, exact: bool = False) -> Any:
    """Return another library's frame or series as a pandas frame, and anything else as it is.

    With `exact`, decimals and categories stay what they are, which is slower.
    """
    frame = foreign(data)
    if frame is None:
        return data
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    return pd.DataFrame({name: _column(frame[name], exact) for name in frame.columns})


def rounded(values: Any, kind: Any) -> Any:
    """Return the values rounded and clipped to floats that the integer type `kind` can hold."""
    limits = np.iinfo(kind)
    return np.round(values).clip(float(limits.min), np.nextafter(limits.max + 0.5, 0.0) // 1)
