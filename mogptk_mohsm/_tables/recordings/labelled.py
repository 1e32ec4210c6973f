"""Lay out xarray's `DataArray` or `Dataset` as a frame, with a column for each series."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.errors import warn
from ..._base.types import Array
from ..files.unpacking import MAX_COLUMNS
from ..options import Options, listed
from .recording import is_instance


class Flattened(NamedTuple):
    """This holds the series of xarray data as a frame, and says where they came from."""

    frame: pd.DataFrame  # Its index is the time.
    data: Any  # These are the user's data, with the time as a dimension.
    widths: dict[Hashable, int]  # Each variable has so many columns, in this order.
    options: dict[str, Any]  # These options read the frame.


def is_xarray(data: object) -> bool:
    """Return whether the data are an array or a data set of xarray."""
    return is_instance(data, "xarray", "DataArray", "Dataset")


def _is_time(name: Hashable, variable: Any) -> bool:
    """Return whether a variable is a time, by its type, its name or its CF attributes."""
    is_declared = variable.attrs.get("axis") == "T" or variable.attrs.get("standard_name") == "time"
    has_calendar = hasattr(next(iter(variable.to_numpy()), None), "calendar")  # As in cftime.
    return variable.dtype.kind in "mM" or str(name).lower() == "time" or is_declared or has_calendar


def has_time(data: Any) -> bool:
    """Return whether a dimension or a coordinate of xarray data is recognisably a time."""
    names = [name for name in (*data.dims, *data.coords) if data[name].ndim == 1]
    return any(_is_time(name, data[name]) for name in names)


def _time_name(data: Any, x: Any) -> Hashable:
    """Return the dimension that is the time, or a variable that gives the time along one."""
    dimensions = list(data.dims)
    others = [
        name
        for name, variable in getattr(data, "variables", data.coords).items()
        if variable.ndim == 1 and name not in dimensions
    ]
    if x is not None:
        given = listed(x)
        if len(given) != 1 or given[0] not in (*dimensions, *others):
            raise ValueError(f"x must be one of the dimensions {dimensions}, not {x!r}")
        return given[0]
    # A dimension that has no coordinate may have its times in another variable.
    unlabelled = [name for name in others if data[name].dims[0] not in data.coords]
    for names in (dimensions, unlabelled):
        times = [name for name in names if _is_time(name, data[name])]
        if len(times) == 1:
            return times[0]
    if not dimensions:
        raise ValueError("the data have no dimension, and so no time")
    if len(dimensions) > 1:
        raise ValueError(f"pass x= to say which of the dimensions {dimensions} is the time")
    return dimensions[0]


def _valid_range(variable: Any) -> tuple[float, float]:
    """Return the range outside which the CF conventions count a variable's values as missing."""
    attrs = variable.attrs
    ends = [attrs.get("valid_min"), attrs.get("valid_max")]
    if np.size(attrs.get("valid_range")) == 2:
        ends = list(attrs["valid_range"])
    scale = variable.encoding.get("scale_factor", 1)
    offset = variable.encoding.get("add_offset", 0)
    limits = []
    for end, direction in zip(map(np.asarray, ends), (-1, 1), strict=True):
        if end.dtype.kind not in "iuf" or end.size != 1:
            limits.append(direction * np.inf)
        elif end.dtype.kind != "f" and (scale, offset) != (1, 0):
            # Whole limits of packed values are packed too. Half a step allows for rounding.
            limits.append((end.item() + direction / 2) * scale + offset)
        else:
            limits.append(end.item())
    low, high = limits
    return (low, high) if low < high else (-np.inf, np.inf)


def _without_fill_values(name: Hashable, variable: Any, values: Array) -> Array:
    """Return the values with NaN for those that the variable's attributes declare missing."""
    is_missing = np.zeros(values.shape, bool)
    # xarray leaves these two attributes only on a variable that it was told not to decode.
    for attribute in ("_FillValue", "missing_value"):
        is_missing |= np.isin(values, variable.attrs.get(attribute, []))
    low, high = _valid_range(variable)
    is_invalid = ((values < low) | (values > high)) & ~is_missing
    if is_invalid.any():
        warn(
            f"read {is_invalid.sum():,} values of {name!r} as gaps, since they lie outside its "
            "valid range; na_values=False keeps them"
        )
    is_missing |= is_invalid
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _labels(name: Hashable, variable: Any, time: Hashable, with_name: bool) -> list[str]:
    """Return a label for each series of a variable, from its coordinates other than the time."""
    coordinates = [variable.get_index(other) for other in variable.dims if other != time]
    keys = pd.MultiIndex.from_product([[name or "value"], *coordinates])
    first_part = 0 if with_name or not coordinates else 1
    return [" ".join(map(_as_text, key[first_part:])) for key in keys]


def _as_text(label: object) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _series_variables(data: Any, time: Hashable) -> dict[Hashable, Any]:
    """Return the variables that hold numbers along the time, except the bounds of its cells."""
    variables = dict(data.data_vars) if hasattr(data, "data_vars") else {data.name: data}
    variables = {
        name: variable
        for name, variable in variables.items()
        if time in variable.dims
        and variable.dtype.kind in "iuf"
        and (name is None or name != data[time].attrs.get("bounds"))
    }
    if not variables:
        raise ValueError(f"no variable holds numbers along {time!r}")
    if not data.sizes[time]:
        raise ValueError(f"the data have no values along {time!r}")
    count = sum(variable.size for variable in variables.values()) // data.sizes[time]
    if count > MAX_COLUMNS:
        raise ValueError(
            f"the data hold {count:,} series along {time!r}, and the limit is {MAX_COLUMNS:,}; "
            "select some with xarray's sel(), and pass those"
        )
    return variables


def flatten(data: Any, options: Options) -> Flattened:
    """Return xarray data with a column for each variable at each of its other coordinates."""
    time = _time_name(data, options.x)
    if time not in data.dims:
        data = data.swap_dims({data[time].dims[0]: time})
    variables = _series_variables(data, time)
    index = data.get_index(time)
    if hasattr(index[0], "calendar"):
        # pandas cannot hold the dates of cftime's calendars, but it can hold their differences.
        index = pd.Index([date - index[0] for date in index])
    blocks = []
    channels = []
    flags = []
    for name, variable in variables.items():
        values = variable.transpose(time, ...).to_numpy().reshape(len(index), -1)
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if options.na_values is not False:
            values = _without_fill_values(name or "value", variable, values)
        labels = _labels(name, variable, time, with_name=hasattr(data, "data_vars"))
        blocks.append(pd.DataFrame(values, index.rename(time), labels))
        if "flag_meanings" in variable.attrs and len(variables) > 1:
            flags.append(name)
        else:
            channels.extend(blocks[-1].dropna(axis=1, how="all").columns)
    if flags and options.channels is None:
        warn(f"left out {flags} as flags, and did not apply them; pass channels= to choose")
    if not channels and options.channels is None:
        raise ValueError(f"no variable has any measurements along {time!r}")

    error_bars = options.error_bars if isinstance(options.error_bars, dict) else {}
    channels = [name for name in channels if name not in error_bars.values()]
    implied = {"channels": channels, "key": False, "error_bars": False}
    if options.sampling_rate is None:
        implied["x"] = time
    else:
        implied["na_values"] = False  # A sampled signal has no gap codes to guess.
    widths = {name: block.shape[1] for name, block in zip(variables, blocks, strict=True)}
    return Flattened(pd.concat(blocks, axis=1), data, widths, implied)
