"""This module converts the user's container, such as an array, to a pandas frame and back."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.frames import as_pandas, foreign
from .._base.types import Array
from .._tables.options import Options
from .._tables.parsing.names import ROW_NUMBER
from .._tables.recordings.arrays import require_samples_by_channels
from .._tables.recordings.labelled import flatten, is_xarray
from .foreign_frames import like_foreign
from .results import Result

# These attributes of a NetCDF variable describe the range of its values.
_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max", "actual_range")
# These entries of its encoding say how its values are packed into integers.
_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


class Container(NamedTuple):
    """A container holds the user's data as a frame, with the means to convert a result back."""

    frame: pd.DataFrame
    options: dict[str, Any]  # The type of the data implies these options for reading the frame.
    restore: Callable[[Result], Any]  # This returns a result in the user's type.


def _all_channels_options(frame: pd.DataFrame, time: Hashable) -> dict[str, Any]:
    """Return the options that read every column with any value in it as a channel."""
    channels = [name for name, column in frame.items() if column.notna().any()]
    return {"x": time, "channels": channels, "key": False, "error_bars": False}


def _from_frame(data: pd.DataFrame) -> Container:
    """Return a pandas frame as a container. Its sparse columns are dense until they are filled."""
    sparse_types = {
        position: dtype
        for position, dtype in enumerate(data.dtypes)
        if isinstance(dtype, pd.SparseDtype) and dtype.kind == "f"
    }
    dense = data.copy(deep=False)
    for position in sparse_types:
        dense.isetitem(position, data.iloc[:, position].sparse.to_dense())

    def restore(result: Result) -> pd.DataFrame:
        for position, dtype in sparse_types.items() if result.keeps_types else ():
            result.frame.isetitem(position, result.frame.iloc[:, position].astype(dtype))
        return result.frame

    return Container(dense, {}, restore)


def _column_name(series: pd.Series) -> str:
    """Return a name under which the reader finds the series, and takes it for no time."""
    # The name is kept where possible, since it may say what kind of quantity the series is.
    name = series.name
    if not isinstance(name, str) or not name.strip() or name.startswith("Unnamed: "):
        return "value"
    return "value" if name in (*series.index.names, "index", ROW_NUMBER) else name


def _from_series(data: pd.Series) -> Container:
    """Return a pandas series as a container with one column."""
    name = _column_name(data)
    has_integer_index = data.index.nlevels == 1 and data.index.dtype.kind in "iu"
    options = {"x": data.index.name or "index", "channels": name} if has_integer_index else {}

    frame, _, restore_frame = _from_frame(data.to_frame(name))

    def restore(result: Result) -> pd.Series:
        return restore_frame(result).iloc[:, 0].rename(data.name)

    return Container(frame, options, restore)


def _from_array(data: Array) -> Container:
    """Return a NumPy array, which may be masked, as a container whose time is the row number."""
    require_samples_by_channels(data)

    def restore(result: Result) -> Array:
        values = np.array(result.frame).reshape(-1, *data.shape[1:])
        if not (isinstance(data, np.ma.MaskedArray) and result.keeps_types):
            return values
        return np.ma.array(values, mask=np.isnan(values), fill_value=data.fill_value)

    floats = data if data.dtype.kind == "f" else data.astype(float)
    frame = pd.DataFrame(np.ma.filled(floats, np.nan))
    options = _all_channels_options(frame, ROW_NUMBER) | {"channels": list(frame)}
    return Container(frame, options, restore)


def _overflows_packing(values: Array, encoding: dict[str, Any]) -> bool:
    """Return whether xarray would write some value as a wrong integer, or as the mark of a gap."""
    dtype = np.dtype(encoding.get("dtype", float))
    if dtype.kind not in "iu":
        return False
    packed = np.round((values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1))
    limits = np.iinfo(dtype)
    is_outside = (packed < limits.min) | (packed > limits.max)
    marks = [np.ravel(encoding.get(key, [])) for key in ("_FillValue", "missing_value")]
    return bool(is_outside.any() or np.isin(packed, np.concatenate(marks)).any())


def _from_xarray(data: Any, options: Options) -> Container:
    """Return a DataArray or a Dataset as a container."""
    flattened = flatten(data, options)
    time = flattened.frame.index.name
    is_data_array = not hasattr(data, "data_vars")

    def restore(filled: Result) -> Any:
        frame = filled.frame
        result = flattened.data.copy()
        if len(frame) > len(flattened.frame):
            first = result.get_index(time)[0]
            times = frame.index
            if hasattr(first, "calendar"):  # The frame holds cftime's dates as differences.
                times = [first + elapsed for elapsed in times.to_pytimedelta()]
            result = result.reindex({time: times})
        start = 0
        for name, width in flattened.widths.items():
            variable = result if is_data_array else result[name]
            time_first = variable.transpose(time, ...)
            values = frame.iloc[:, start : start + width].to_numpy().reshape(time_first.shape)
            restored = time_first.copy(data=values).transpose(*variable.dims)
            if not filled.keeps_types:
                # The packing and the valid range of the values suit no other quantity.
                restored.encoding = {}
                restored.attrs = {
                    key: value for key, value in variable.attrs.items() if key not in _RANGE_ATTRS
                }
            elif _overflows_packing(values, variable.encoding):
                # A packing often spans just the observed values, and a fill may lie beyond them.
                restored.encoding = {
                    key: value for key, value in variable.encoding.items() if key not in _PACKING
                }
            result = restored if is_data_array else result.assign({name: restored})
            start += width
        if time in data.dims:
            return result
        result = result.swap_dims({time: data[time].dims[0]})
        return result if time in data.coords else result.reset_coords(time)

    return Container(flattened.frame, flattened.options, restore)


def as_container(data: Any, options: Options | None = None) -> Container:
    """Return data of any supported type as a container. The options are the user's."""
    if isinstance(data, pd.DataFrame):
        return _from_frame(data)
    if isinstance(data, pd.Series):
        return _from_series(data)
    if isinstance(data, np.ndarray):
        return _from_array(data)
    if is_xarray(data):
        return _from_xarray(data, options or Options())
    wrapped = foreign(data)
    if wrapped is None:
        raise TypeError(
            "impute takes a DataFrame, a Series or an array, of pandas, polars, Arrow, xarray or "
            "NumPy, MNE's Raw or Epochs, or ObsPy's Stream or Trace, not "
            f"{type(data).__module__.partition('.')[0]}'s {type(data).__name__}"
        )
    frame = as_pandas(data, exact=True)
    implied_options = {}
    if not hasattr(wrapped, "columns"):
        frame.columns = [_column_name(frame.iloc[:, 0])]
        implied_options = _all_channels_options(frame, ROW_NUMBER)
    return Container(frame, implied_options, partial(like_foreign, data))
