"""Reading the many forms in which users give points to predict at."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, cast

import mogptk
import numpy as np
import pandas as pd
import torch

from ..._base.errors import warn
from ..._base.types import Array, Inputs
from ..options import Options, trimmed
from ..parsing import values
from ..parsing.dates import clock_seconds
from ..parsing.spelling import read_times
from ..reading import frame_times
from .clock import Clock, channel_label
from .inputs import channel_index

_FLAT = (list, tuple, range, np.ndarray, torch.Tensor)
_ARRAYS = (*_FLAT, pd.Series, pd.Index, pd.DataFrame, pd.api.extensions.ExtensionArray)


class Points(NamedTuple):
    """One channel's points."""

    numbers: Array  # (n, D), in the channel's own unit
    given: list[pd.Series]  # by dimension, in the form that they came in


def input_names(D: int) -> list[str]:
    """What tables of results call the input dimensions."""
    return ["time"] if D == 1 else [f"x{d}" for d in range(D)]


def _frame_columns(frame: pd.DataFrame, channel: mogptk.Data) -> list[Any]:
    """By name where the names tell, and else by position."""
    D, reading = channel.get_input_dims(), getattr(channel, "reading", {})
    columns = {trimmed(name): column for name, column in frame.items()}
    levels = {trimmed(n or "index"): level for n, level in frame.index.to_frame().items()}
    options = reading.get("options", {})
    parts = options.get("x", [])
    spelled = len(parts) > D or reading.get("compact") or options.get("unix_time")
    if spelled and parts and set(parts) <= columns.keys():
        how = {name: options[name] for name in ("dayfirst", "date_format", "unix_time")}
        if len(parts) > D or columns[parts[0]].dtype.kind != "M":
            return frame_times(frame, Options(x=parts, **how))
    if len(columns) == D:  # an unnamed index is then no input
        levels.pop("index", None)
    known, labels = levels | columns, [trimmed(label) for label in channel.X_labels]
    for names in (labels, input_names(D)):
        if len(set(names)) == D and set(names) <= known.keys():
            return [known[name] for name in names]
    if D == 1 and len(columns) != 1 and frame.index.dtype.kind in "mM":
        return [frame.index]
    if frame.shape[1] != D or len(columns) != D:
        raise ValueError(
            f"it has {frame.shape[1]} columns, and lacks the model's input dimensions {labels}"
        )
    rest = (column for name, column in columns.items() if name not in labels)
    if D > 1 and reading:
        warn(f"X lacks some of the columns {labels}, so its others were taken in their order")
    if len(set(labels)) < D:
        return list(columns.values())
    return [columns[label] if label in columns else next(rest) for label in labels]


def _kinds(cells: Iterable[object]) -> set[bool]:
    return {isinstance(cell, Real) for cell in cells}


def _lists_dimensions(X: Sequence[Any], D: int) -> bool:
    """Whether X is MOGPTK's form, an array for each dimension, and not a row for each point."""
    if len(X) != D or not all(isinstance(x, _ARRAYS) for x in X):
        return False
    if D == 1 or any(len(x) != D or not isinstance(x, _FLAT) for x in X):
        return True
    if any(len(_kinds(x)) > 1 for x in X):
        return False  # a date beside a number is one point
    if len(_kinds(x[0] for x in X)) > 1:
        return True
    if all(isinstance(x, list | tuple) for x in X):
        return False
    warn(
        f"X lists {D} arrays of {D} values, which were read as one array for each input "
        "dimension. For one row per point, pass a single array or a DataFrame"
    )
    return True


def _columns(X: Any, channel: mogptk.Data) -> list[Any]:
    D = channel.get_input_dims()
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
        array = np.array(X, dtype=object)  # numbers beside text stay numbers
    if array.ndim > 2:
        raise ValueError(f"its shape is {array.shape}, not (points, input dimensions)")
    return [array.ravel()] * D if not array.size else list(array.reshape(len(array), -1).T)


def _as_series(column: Any) -> pd.Series:
    if isinstance(column, torch.Tensor):
        column = column.numpy(force=True)
    if isinstance(column, np.ndarray | list | tuple) and np.ndim(column) > 1:
        column = np.squeeze(column, axis=1)
    series = pd.Series(column).reset_index(drop=True)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(series.dtype.categories.dtype)
    return series.infer_objects()


def _read(clock: Clock, j: int, d: int, column: pd.Series, reading: dict[str, Any]) -> Array:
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
        if clock.own[j][d] is None or not reading or not all(isinstance(c, str) for c in column):
            raise
    # As the model's own table spelled them. Like any time without a zone, they count as UTC.
    style = {name: own for name, own in reading.items() if name not in ("zone", "offsets")}
    return clock.read(j, d, read_times(list(column), style))


def _by_channel(dataset: mogptk.DataSet, X: Inputs | None) -> list[object]:
    M, D = len(dataset), dataset[0].get_input_dims()
    if X is None:
        return list(dataset.get_prediction_data())
    if isinstance(X, Mapping):
        given: list[object] = [[]] * M
        for key, points in X.items():
            given[channel_index(dataset, key)] = points
        return given
    nested = isinstance(X, list | tuple) and any(isinstance(x, _ARRAYS) for x in X)
    if not nested and getattr(X, "ndim", 0) != 3:
        return [X] * M
    given = list(cast(Iterable[object], X))
    if D > 1 and all(isinstance(x, _FLAT) and len(x) == D and not np.ndim(x[0]) for x in given):
        return [X] * M  # a list of points
    if len(given) != M:
        raise ValueError(f"X lists points for {len(given)} channels, and the model has {M}")
    return given


def read_points(dataset: mogptk.DataSet, clock: Clock, X: Inputs | None) -> list[Points]:
    """Each channel's points. A dict leaves the others empty."""
    found, D = [], len(clock.common)
    for j, points in enumerate(_by_channel(dataset, X)):
        reading = getattr(dataset[j], "reading", {})
        try:
            if len(given := list(map(_as_series, _columns(points, dataset[j])))) != D:
                raise ValueError(f"it has {len(given)} input dimensions, and the model has {D}")
            numbers = np.column_stack([_read(clock, j, d, c, reading) for d, c in enumerate(given)])
            if not np.isfinite(numbers).all():
                raise ValueError("it holds infinite or missing values")
        except (ValueError, TypeError) as error:
            cause = str(error).split(". You might")[0]
            raise ValueError(f"X for channel {channel_label(dataset, j)!r}: {cause}") from None
        found.append(Points(numbers, given))
    return found


def read_inputs(dataset: mogptk.DataSet, clock: Clock, X: Inputs | None) -> list[Array]:
    """For each channel, its points as (n, D) in its own unit."""
    return [points.numbers for points in read_points(dataset, clock, X)]


def as_given(points: list[Points], d: int, dated: bool) -> pd.Series | None:
    """All channels' times in dimension d, unless they came as text, numbers or in mixed forms."""
    own = [channel.given[d] for channel in points if len(channel.numbers)]
    if all(column.dtype.kind == "M" for column in own):
        if zone := next((c.dt.tz for c in own if c.dt.tz is not None), None):
            own = [pd.to_datetime(column, utc=True).dt.tz_convert(zone) for column in own]
        return pd.concat(own, ignore_index=True)
    times = pd.concat(own, ignore_index=True) if len({c.dtype for c in own}) == 1 else None
    if times is None or times.dtype.kind == "m" or isinstance(times.dtype, pd.PeriodDtype):
        return times
    # Floats would round counts of nanoseconds.
    return times if not dated and times.dtype.kind in "iu" and times.abs().max() > 2**53 else None
