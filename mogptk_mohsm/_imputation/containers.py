"""This module converts the user's container, such as an array, to a pandas frame and back."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.frames import as_pandas, foreign, like_foreign
from .._base.types import Array
from .._tables.options import Options
from .._tables.parsing.names import ROW_NUMBER
from .._tables.recordings.arrays import require_samples_by_channels
from .._tables.recordings.labelled import flatten, is_xarray

# These attributes of a NetCDF variable describe the range of its values.
_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max", "actual_range")


class Container(NamedTuple):
    """A container holds the user's data as a frame, with the means to convert a result back."""

    frame: pd.DataFrame
    options: dict[str, Any]  # The type of the data implies these options for reading the frame.
    # This takes a frame and whether its columns must keep their types, and returns the user's type.
    restore: Callable[[pd.DataFrame, bool], Any]


def _all_channels_options(frame: pd.DataFrame, time: Hashable) -> dict[str, Any]:
    """Return the options that read every column with any value in it as a channel."""
    channels = [name for name, column in frame.items() if column.notna().any()]
    return {"x": time, "channels": channels, "key": False, "error_bars": False}


def _from_series(data: pd.Series) -> Container:
    """Return a pandas series as a container with one column."""
    # The name is kept where possible, since it may say what kind of quantity the series is.
    if isinstance(data.name, str) and data.name.strip():
        name = "value" if data.name in (*data.index.names, "index") else data.name
    else:
        name = "value"
    has_integer_index = data.index.nlevels == 1 and data.index.dtype.kind in "iu"
    options = {"x": data.index.name or "index", "channels": name} if has_integer_index else {}

    def restore(frame: pd.DataFrame, keep_types: bool) -> pd.Series:
        return frame.iloc[:, 0].rename(data.name)

    return Container(data.to_frame(name), options, restore)


def _from_array(data: Array) -> Container:
    """Return a NumPy array, which may be masked, as a container whose time is the row number."""
    require_samples_by_channels(data)

    def restore(frame: pd.DataFrame, keep_types: bool) -> Array:
        values = np.array(frame).reshape(-1, *data.shape[1:])
        if not (isinstance(data, np.ma.MaskedArray) and keep_types):
            return values
        return np.ma.array(values, mask=np.isnan(values), fill_value=data.fill_value)

    floats = data if data.dtype.kind == "f" else data.astype(float)
    frame = pd.DataFrame(np.ma.filled(floats, np.nan))
    options = _all_channels_options(frame, ROW_NUMBER) | {"channels": list(frame)}
    return Container(frame, options, restore)


def _from_xarray(data: Any, options: Options) -> Container:
    """Return a DataArray or a Dataset as a container."""
    flattened = flatten(data, options)
    time = flattened.frame.index.name
    is_data_array = not hasattr(data, "data_vars")

    def restore(frame: pd.DataFrame, keep_types: bool) -> Any:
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
            if not keep_types:
                # The packing and the valid range of the values suit no other quantity.
                restored.encoding = {}
                restored.attrs = {
                    key: value for key, value in variable.attrs.items() if key not in _RANGE_ATTRS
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
        return Container(data, {}, lambda frame, _: frame)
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
    frame = as_pandas(data)
    is_frame = hasattr(wrapped, "columns")
    implied_options = {} if is_frame else _all_channels_options(frame, ROW_NUMBER)
    return Container(frame, implied_options, partial(like_foreign, data))
