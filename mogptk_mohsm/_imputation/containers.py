"""This module converts the user's container, such as an array, to a pandas frame and back."""

import sys
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.frames import as_pandas, foreign, like_foreign
from .._base.types import Array
from .._tables.parsing.names import ROW_NUMBER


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
    if data.ndim not in (1, 2) or data.dtype.kind not in "iuf":
        raise ValueError(
            "an array must hold numbers as (times,) or (times, channels), not "
            f"{data.dtype} as {data.shape}"
        )

    def restore(frame: pd.DataFrame, keep_types: bool) -> Array:
        values = np.array(frame).reshape(-1, *data.shape[1:])
        if not (isinstance(data, np.ma.MaskedArray) and keep_types):
            return values
        return np.ma.array(values, mask=np.isnan(values), fill_value=data.fill_value)

    floats = data if data.dtype.kind == "f" else data.astype(float)
    frame = pd.DataFrame(np.ma.filled(floats, np.nan))
    options = _all_channels_options(frame, ROW_NUMBER) | {"channels": list(frame)}
    return Container(frame, options, restore)


def _time_dimension(data: Any, given: Hashable) -> Hashable:
    """Return the dimension of xarray data that is the time, which the user may have `given`."""
    dimensions = list(data.dims)
    if given is not None:
        if given not in data.dims:
            raise ValueError(f"x must be one of the dimensions {dimensions}, not {given!r}")
        return given
    dated = [name for name in dimensions if data[name].dtype.kind in "mM" or name == "time"]
    if len(dated) != 1 and len(dimensions) > 1:
        raise ValueError(f"pass x= to say which of the dimensions {dimensions} is the time")
    return dated[0] if dated else dimensions[0]


def _from_xarray(data: Any, given: Hashable) -> Container:
    """Return a DataArray or a Dataset as a container.

    Each variable gives a channel for every combination of its coordinates other than the time.
    """
    time = _time_dimension(data, given)
    is_data_array = not hasattr(data, "data_vars")
    variables = {data.name: data} if is_data_array else dict(data.data_vars)
    variables = {
        name: variable
        for name, variable in variables.items()
        if time in variable.dims and variable.dtype.kind in "iuf"
    }
    if not variables:
        raise ValueError(f"no variable holds numbers along {time!r}")
    index = data.get_index(time)
    if index.dtype == object:
        # pandas cannot hold the dates of cftime's calendars, but it can hold their differences.
        index = pd.Index([date - index[0] for date in index], name=index.name)
    blocks = []
    for name, variable in variables.items():
        coordinates = [variable.get_index(other) for other in variable.dims if other != time]
        keys = pd.MultiIndex.from_product([[name or "value"], *coordinates])
        # The coordinates alone tell the channels of a single variable apart.
        first_part = 1 if is_data_array and coordinates else 0
        labels = [" ".join(map(str, key[first_part:])) for key in keys]
        values = variable.transpose(time, ...).to_numpy().reshape(len(index), -1)
        blocks.append(pd.DataFrame(values, index.rename(time), labels))

    def restore(frame: pd.DataFrame, keep_types: bool) -> Any:
        result = data if len(frame) == len(index) else data.reindex({time: frame.index})
        start = 0
        for name, block in zip(variables, blocks, strict=True):
            stop = start + block.shape[1]
            variable = result if is_data_array else result[name]
            time_first = variable.transpose(time, ...)
            values = frame.iloc[:, start:stop].to_numpy().reshape(time_first.shape)
            restored = time_first.copy(data=values).transpose(*variable.dims)
            result = restored if is_data_array else result.assign({name: restored})
            start = stop
        return result

    frame = pd.concat(blocks, axis=1)
    return Container(frame, _all_channels_options(frame, time), restore)


def as_container(data: Any, x: Any = None) -> Container:
    """Return data of any supported type as a container. `x` is the user's choice of the time."""
    if isinstance(data, pd.DataFrame):
        return Container(data, {}, lambda frame, _: frame)
    if isinstance(data, pd.Series):
        return _from_series(data)
    if isinstance(data, np.ndarray):
        return _from_array(data)
    # xarray is optional, and whoever passes its objects has imported it already.
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset):
        return _from_xarray(data, x)
    wrapped = foreign(data)
    if wrapped is None:
        raise TypeError(
            "impute takes a DataFrame, a Series or an array, of pandas, polars, Arrow, xarray or "
            f"NumPy, not {type(data).__module__.partition('.')[0]}'s {type(data).__name__}"
        )
    frame = as_pandas(data)
    is_frame = hasattr(wrapped, "columns")
    options = {} if is_frame else _all_channels_options(frame, ROW_NUMBER)
    return Container(frame, options, partial(like_foreign, data))
