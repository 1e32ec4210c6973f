"""Covariates are known columns that a channel carries beside its values.

The covariates that the user named are listed in `channel.reading["options"]`. The others are
markers: flags and categories from the table, which a fit uses only if they explain something.
"""

import copy
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from typing import TypeAlias

import mogptk
import numpy as np
import pandas as pd

from ..._base.dataset import DataSet
from ..._base.frames import foreign
from ..._base.types import Array
from ..columns.nested import nested_cells
from ..options import listed, trimmed
from .clock import Clock, channel_labels
from .foreign_points import with_pandas_labels
from .points import read_points

Covariates: TypeAlias = Hashable | Iterable[Hashable] | pd.DataFrame


def covariates_of(channel: mogptk.Data) -> dict[str, pd.Series]:
    """Return a channel's covariates by name.

    Each is a series of floats or text without gaps, indexed by numbers or by dates in UTC.
    """
    return getattr(channel, "covariates", {})


def named_covariates(channel: mogptk.Data) -> list[str]:
    """Return the names of the covariates that the user asked for, without the markers."""
    return getattr(channel, "reading", {}).get("options", {}).get("covariates") or []


def by_time(times: Array, values: pd.Series | Array) -> pd.Series:
    """Return the values as a covariate: floats or text, indexed by time and without gaps."""
    series = pd.Series(np.asarray(values), times).dropna().infer_objects()
    name = getattr(values, "name", "")
    if nested_cells(series).any():
        raise ValueError(f"the covariate {name!r} holds lists or records, and not single values")
    has_decimals = len(series) > 0 and all(isinstance(cell, Decimal) for cell in series)
    if series.dtype.kind not in "biuf" and not has_decimals:
        return series.astype(str).astype(object)
    series = series.astype(float)
    if np.isinf(series).any():
        raise ValueError(f"the covariate {name!r} has infinite values")
    return series


def channel_as_covariate(dataset: mogptk.DataSet, j: int) -> pd.Series:
    """Return the training points of channel j in the form of a covariate."""
    clock = Clock(dataset)
    x, y = dataset[j].get_train_data()
    return by_time(clock.dates(clock.to_common(j, x)[:, 0]), y)


def with_columns(
    channel: mogptk.Data, columns: Mapping[str, pd.Series], named: Iterable[str] = ()
) -> mogptk.Data:
    """Return a shallow copy of the channel, with `columns` appended to its covariates.

    Where a covariate already has a value at the same time, the new value takes precedence.
    The names in `named` are recorded as covariates that the user asked for.
    """
    existing = covariates_of(channel)
    extended = copy.copy(channel)
    extended.covariates = dict(existing)
    for name, column in columns.items():
        if not len(column):
            continue
        earlier = existing.get(name, [])
        if len(earlier) and earlier.dtype != column.dtype:
            raise ValueError(f"the covariate {name!r} must hold numbers throughout, or text")
        extended.covariates[name] = pd.concat([earlier, column]) if len(earlier) else column
    names = list(dict.fromkeys([*named_covariates(channel), *named]))
    if names:
        reading = getattr(channel, "reading", {})
        options = reading.get("options", {}) | {"covariates": names}
        extended.reading = reading | {"options": options}
    return extended


def from_frame(
    dataset: mogptk.DataSet, frame: pd.DataFrame, names: list[str]
) -> tuple[mogptk.DataSet, pd.DataFrame | pd.Index]:
    """Return the data set with the frame's columns `names` as covariates, and the frame's times.

    The times are taken from the frame's index or from its remaining columns.
    """
    clock = Clock(dataset)
    columns = {trimmed(name): column for name, column in frame.items()}
    remaining = frame[[label for label in frame if trimmed(label) not in names]]
    index_has_dates = frame.index.dtype.kind in "mM" or isinstance(frame.index, pd.PeriodIndex)
    if not remaining.shape[1] or (index_has_dates and dataset[0].X_labels[0] not in columns):
        points = frame.index
    else:
        points = remaining
    x = read_points(dataset, clock, points)[0].numbers
    times = clock.dates(clock.to_common(0, x)[:, 0])
    covariates = {name: by_time(times, columns[name]) for name in names}
    return mogptk.DataSet([with_columns(channel, covariates) for channel in dataset]), points


def with_covariates(dataset: mogptk.DataSet, covariates: Covariates) -> mogptk.DataSet:
    """Return the data set with these covariates recorded as ones that the user asked for.

    `covariates` is a frame of new columns, or the names of markers and channels. A channel that
    is named becomes a covariate of the others, and is no longer modelled.
    """
    if dataset[0].get_input_dims() != 1:
        raise ValueError("covariates need data with one input dimension")
    labels = channel_labels(dataset)
    if hasattr(foreign(covariates), "dtype"):
        raise TypeError("covariates: this series has no times; pass a frame with a time column")
    covariates = with_pandas_labels(covariates)
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame()
    if isinstance(covariates, pd.DataFrame):
        time_names = {"time", *map(trimmed, dataset[0].X_labels)}
        names = [name for name in map(trimmed, covariates) if name not in time_names]
        clashes = set(names) & set(labels)
        if clashes:
            raise ValueError(f"covariates: {clashes.pop()!r} is a channel too; name it in a list")
        dataset, _ = from_frame(dataset, covariates, names)
    else:
        names = [trimmed(name) for name in listed(covariates)]
    available = [*labels, *covariates_of(dataset[0])]
    unknown = [name for name in names if name not in available]
    if unknown:
        raise ValueError(
            f"covariates: the data have no {unknown[0]!r}, but only {available}. "
            "read_table(covariates=) keeps any column"
        )
    if set(labels) <= set(names):
        raise ValueError("covariates: that leaves no channel to model")
    former_channels = {
        name: channel_as_covariate(dataset, labels.index(name)) for name in names if name in labels
    }
    modelled = [
        channel for channel, label in zip(dataset, labels, strict=True) if label not in names
    ]
    return DataSet([with_columns(channel, former_channels, names) for channel in modelled])
