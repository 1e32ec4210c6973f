"""This module reads the many forms in which users give points to predict at."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, cast

import mogptk
import numpy as np
import pandas as pd
import torch

from ..._base.errors import warn
from ..._base.types import Array, Inputs
from ..columns.nested import nested_cells
from ..options import Options, trimmed
from ..parsing import values
from ..parsing.dates import clock_seconds
from ..parsing.spelling import read_times
from ..reading import frame_times
from .clock import Clock, channel_label
from .foreign_points import with_pandas_labels
from .inputs import channel_index

# These array types carry no labels.
_PLAIN_ARRAY_TYPES = (list, tuple, range, np.ndarray, torch.Tensor)
# These are all the array types that can hold points.
_ARRAY_TYPES = (
    *_PLAIN_ARRAY_TYPES,
    pd.Series,
    pd.Index,
    pd.DataFrame,
    pd.api.extensions.ExtensionArray,
)
# A float holds every integer up to this one exactly.
_MAX_EXACT_INTEGER = 2**53


class Points(NamedTuple):
    """These are the points at which one channel is predicted."""

    numbers: Array  # The shape is (n, D), and the unit is the channel's.
    given: list[pd.Series]  # Each input dimension has a series, in the type that the user gave.


def input_names(D: int) -> list[str]:
    """Return the column names that tables of results give to D input dimensions."""
    return ["time"] if D == 1 else [f"x{d}" for d in range(D)]


def _frame_columns(frame: pd.DataFrame, channel: mogptk.Data) -> list[Any]:
    """Return a frame's column for each input dimension, matched by name or else by position."""
    D = channel.get_input_dims()
    reading = getattr(channel, "reading", {})
    options = reading.get("options", {})
    columns = {trimmed(name): column for name, column in frame.items()}
    levels = {trimmed(name or "index"): level for name, level in frame.index.to_frame().items()}

    # Dates that the training table split over columns, or wrote as numbers, are parsed likewise.
    time_names = options.get("x", [])
    is_split = len(time_names) > D
    needs_parsing = is_split or reading.get("compact") or options.get("unix_time")
    if needs_parsing and time_names and set(time_names) <= columns.keys():
        date_options = {name: options[name] for name in ("dayfirst", "date_format", "unix_time")}
        if is_split or columns[time_names[0]].dtype.kind != "M":
            return frame_times(frame, Options(x=time_names, **date_options))

    if len(columns) == D:
        # The columns suffice, so an unnamed index is not taken for an input.
        levels.pop("index", None)
    available = levels | columns
    labels = [trimmed(label) for label in channel.X_labels]
    for names in (labels, input_names(D)):
        if len(set(names)) == D and set(names) <= available.keys():
            return [available[name] for name in names]
    if D == 1 and len(columns) != 1 and frame.index.dtype.kind in "mM":
        return [frame.index]

    if frame.shape[1] != D or len(columns) != D:
        raise ValueError(
            f"it has {frame.shape[1]} columns, and lacks the model's input dimensions {labels}"
        )
    unmatched = (column for name, column in columns.items() if name not in labels)
    if D > 1 and reading:
        warn(f"X lacks some of the columns {labels}, so its others were taken in their order")
    if len(set(labels)) < D:
        return list(columns.values())
    return [columns[label] if label in columns else next(unmatched) for label in labels]


def _is_mixed(cells: Iterable[object]) -> bool:
    """Return whether some of the cells are numbers and some are not."""
    return len({isinstance(cell, Real) for cell in cells}) > 1


def _lists_dimensions(X: Sequence[Any], D: int) -> bool:
    """Return whether X has an array for each dimension, as in MOGPTK, and not a row per point."""
    if len(X) != D or not all(isinstance(x, _ARRAY_TYPES) for x in X):
        return False
    if D == 1 or any(len(x) != D or not isinstance(x, _PLAIN_ARRAY_TYPES) for x in X):
        return True
    # X is D by D, so only the types can tell its orientation.
    if any(_is_mixed(x) for x in X):
        return False  # A date beside a number can only be one point.
    if _is_mixed(x[0] for x in X):
        return True
    if all(isinstance(x, list | tuple) for x in X):
        return False
    warn(
        f"X lists {D} arrays of {D} values, which were read as one array for each input "
        "dimension. For one row per point, pass a single array or a DataFrame"
    )
    return True


def _with_labels(X: Any) -> Any:
    """Return X with pandas objects for the containers of other libraries, also within a list."""
    if isinstance(X, list | tuple):
        return [with_pandas_labels(part) for part in X]
    return with_pandas_labels(X)


def _input_columns(X: Any, channel: mogptk.Data) -> list[Any]:
    """Return one channel's points as a column for each input dimension."""
    D = channel.get_input_dims()
    X = _with_labels(X)
    if isinstance(X, pd.DataFrame):
        return _frame_columns(X, channel)
    if isinstance(X, pd.MultiIndex):
        return _frame_columns(X.to_frame(index=False), channel)
    if isinstance(X, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return [X]
    if isinstance(X, list | tuple) and _lists_dimensions(X, D):
        return list(X)
    array = np.atleast_1d(X.numpy(force=True) if isinstance(X, torch.Tensor) else np.asarray(X))
    if array.dtype.kind == "U" and isinstance(X, list | tuple):
        array = np.array(X, dtype=object)  # Otherwise NumPy turns numbers beside text into text.
    if array.ndim > 2:
        raise ValueError(f"its shape is {array.shape}, not (points, input dimensions)")
    if not array.size:
        return [array.ravel()] * D
    return list(array.reshape(len(array), -1).T)


def _as_series(column: Any) -> pd.Series:
    """Return a column of any array type as a series with a default index and no categories."""
    if isinstance(column, torch.Tensor):
        column = column.numpy(force=True)
    if isinstance(column, np.ndarray | list | tuple) and np.ndim(column) > 1:
        column = np.squeeze(column, axis=1)
    series = pd.Series(column).reset_index(drop=True)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(series.dtype.categories.dtype)
    if nested_cells(series).any():
        raise ValueError("its cells hold lists or records, and not single numbers or times")
    if series.dtype.kind == "O" and values.mostly(series, lambda cell: isinstance(cell, Decimal)):
        return values.as_floats(series)
    return series.infer_objects()


def _read_column(clock: Clock, j: int, d: int, column: pd.Series, reading: dict[str, Any]) -> Array:
    """Return the column for input dimension d as floats in the unit of channel j."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    elif reading.get("elapsed") and column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy()
    elif reading.get("elapsed") and values.mostly(column, values.is_time_of_day):
        return clock_seconds(column).to_numpy()
    try:
        return clock.read(j, d, column)
    except ValueError:
        has_dates = clock.channel_units[j][d] is not None
        if not (has_dates and reading and all(isinstance(cell, str) for cell in column)):
            raise
    # The text is not ISO 8601, so it is parsed in the date format of the training table. Like any
    # time without a zone, it counts as UTC.
    style = {name: value for name, value in reading.items() if name not in ("zone", "offsets")}
    return clock.read(j, d, read_times(list(column), style))


def _split_by_channel(dataset: mogptk.DataSet, X: Inputs | None) -> list[object]:
    """Return the part of X that applies to each channel, still in the form that the user gave."""
    M = len(dataset)
    D = dataset[0].get_input_dims()
    if X is None:
        return list(dataset.get_prediction_data())
    if isinstance(X, Mapping):
        given: list[object] = [[]] * M
        for key, points in X.items():
            given[channel_index(dataset, key)] = points
        return given
    X = _with_labels(X)
    is_nested = isinstance(X, list | tuple) and any(isinstance(x, _ARRAY_TYPES) for x in X)
    if not is_nested and getattr(X, "ndim", 0) != 3:
        return [X] * M
    given = list(cast(Iterable[object], X))
    is_list_of_points = D > 1 and all(
        isinstance(x, _PLAIN_ARRAY_TYPES) and len(x) == D and not np.ndim(x[0]) for x in given
    )
    if is_list_of_points:
        return [X] * M
    if len(given) != M:
        raise ValueError(f"X lists points for {len(given)} channels, and the model has {M}")
    return given


def read_points(dataset: mogptk.DataSet, clock: Clock, X: Inputs | None) -> list[Points]:
    """Return each channel's points. If X is a dict, the channels that it omits get no points."""
    D = len(clock.common)
    channel_points = []
    for j, points in enumerate(_split_by_channel(dataset, X)):
        reading = getattr(dataset[j], "reading", {})
        try:
            given = [_as_series(column) for column in _input_columns(points, dataset[j])]
            if len(given) != D:
                raise ValueError(f"it has {len(given)} input dimensions, and the model has {D}")
            numbers = np.column_stack(
                [_read_column(clock, j, d, column, reading) for d, column in enumerate(given)]
            )
            if not np.isfinite(numbers).all():
                raise ValueError("it holds infinite or missing values")
        except (ValueError, TypeError) as error:
            # pandas goes on to suggest arguments that the user cannot pass here.
            cause = str(error).split(". You might")[0]
            raise ValueError(f"X for channel {channel_label(dataset, j)!r}: {cause}") from None
        channel_points.append(Points(numbers, given))
    return channel_points


def read_inputs(dataset: mogptk.DataSet, clock: Clock, X: Inputs | None) -> list[Array]:
    """Return each channel's points as an (n, D) array in that channel's unit."""
    return [points.numbers for points in read_points(dataset, clock, X)]


def as_given(points: list[Points], d: int, dated: bool) -> pd.Series | None:
    """Return the times of all channels in dimension d, in the type that the user gave them in.

    The result is None if they came as text, as ordinary numbers or in mixed types. `dated` says
    whether the model has dates in this dimension.
    """
    columns = [channel.given[d] for channel in points if len(channel.numbers)]
    if all(column.dtype.kind == "M" for column in columns):
        zone = next((column.dt.tz for column in columns if column.dt.tz is not None), None)
        if zone:
            columns = [pd.to_datetime(column, utc=True).dt.tz_convert(zone) for column in columns]
        return pd.concat(columns, ignore_index=True)
    if len({column.dtype for column in columns}) != 1:
        return None
    times = pd.concat(columns, ignore_index=True)
    if times.dtype.kind == "m" or isinstance(times.dtype, pd.PeriodDtype):
        return times
    # Very large integers, such as counts of nanoseconds, are kept because floats would round them.
    if not dated and times.dtype.kind in "iu" and times.abs().max() > _MAX_EXACT_INTEGER:
        return times
    return None
