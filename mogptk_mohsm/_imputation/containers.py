"""What users keep their series in, as a pandas frame and back."""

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
    frame: pd.DataFrame
    options: dict[str, Any]  # for reading it
    # Takes a frame, and whether its columns are to keep their types.
    restore: Callable[[pd.DataFrame, bool], Any]


def _all_channels(frame: pd.DataFrame, time: Hashable) -> dict[str, Any]:
    channels = [name for name, column in frame.items() if column.notna().any()]
    return {"x": time, "channels": channels, "key": False, "error_bars": False}


def _of_series(data: pd.Series) -> Container:
    # The name may say what kind of quantity it is.
    name = data.name if isinstance(data.name, str) and data.name.strip() else "value"
    name = "value" if name in (*data.index.names, "index") else name
    numbered = data.index.nlevels == 1 and data.index.dtype.kind in "iu"
    options = {"x": data.index.name or "index", "channels": name} if numbered else {}
    return Container(data.to_frame(name), options, lambda new, _: new.iloc[:, 0].rename(data.name))


def _of_array(data: Array) -> Container:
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
    return Container(frame, _all_channels(frame, ROW_NUMBER) | {"channels": list(frame)}, restore)


def _time_dimension(data: Any, given: Hashable) -> Hashable:
    if given is not None and given not in data.dims:
        raise ValueError(f"x must be one of the dimensions {list(data.dims)}, not {given!r}")
    dated = [name for name in data.dims if data[name].dtype.kind in "mM" or name == "time"]
    if given is None and len(dated) != 1 and len(data.dims) > 1:
        raise ValueError(f"pass x= to say which of the dimensions {list(data.dims)} is the time")
    return given if given is not None else (dated or list(data.dims))[0]


def _of_xarray(data: Any, given: Hashable) -> Container:
    """Each variable gives a channel for every place along its other dimensions."""
    time, single = _time_dimension(data, given), not hasattr(data, "data_vars")
    arrays = {data.name: data} if single else dict(data.data_vars)
    arrays = {n: own for n, own in arrays.items() if time in own.dims and own.dtype.kind in "iuf"}
    if not arrays:
        raise ValueError(f"no variable holds numbers along {time!r}")
    index, columns = data.get_index(time), []
    if index.dtype == object:  # cftime's calendars, which only differences can be taken in
        index = pd.Index([own - index[0] for own in index], name=index.name)
    for name, own in arrays.items():
        places = [own.get_index(other) for other in own.dims if other != time]
        labels = pd.MultiIndex.from_product([[name or "value"], *places])
        labels = [" ".join(map(str, own[single and len(own) > 1 :])) for own in labels]
        values = own.transpose(time, ...).to_numpy().reshape(len(index), -1)
        columns.append(pd.DataFrame(values, index.rename(time), labels))

    def restore(frame: pd.DataFrame, keep_types: bool) -> Any:
        whole, first = data if len(frame) == len(index) else data.reindex({time: frame.index}), 0
        for name, part in zip(arrays, columns, strict=True):
            own = whole if single else whole[name]
            turned, first = own.transpose(time, ...), first + part.shape[1]
            values = frame.iloc[:, first - part.shape[1] : first].to_numpy().reshape(turned.shape)
            new = turned.copy(data=values).transpose(*own.dims)
            whole = new if single else whole.assign({name: new})
        return whole

    frame = pd.concat(columns, axis=1)
    return Container(frame, _all_channels(frame, time), restore)


def container(data: Any, x: Any = None) -> Container:
    """`x` is the user's choice of the time."""
    if isinstance(data, pd.DataFrame):
        return Container(data, {}, lambda frame, _: frame)
    if isinstance(data, pd.Series):
        return _of_series(data)
    if isinstance(data, np.ndarray):
        return _of_array(data)
    if (xarray := sys.modules.get("xarray")) and isinstance(
        data, xarray.DataArray | xarray.Dataset
    ):
        return _of_xarray(data, x)
    if (own := foreign(data)) is None:
        raise TypeError(
            "impute takes a DataFrame, a Series or an array, of pandas, polars, Arrow, xarray or "
            f"NumPy, not {type(data).__module__.partition('.')[0]}'s {type(data).__name__}"
        )
    frame = as_pandas(data)
    options = {} if hasattr(own, "columns") else _all_channels(frame, ROW_NUMBER)
    return Container(frame, options, partial(like_foreign, data))
