"""Known columns that a channel carries beside its own values.

Those that were named are listed in its reading's options. The others are markers: flags and
categories that the table had, which a fit uses only if they explain something.
"""

import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias

import mogptk
import numpy as np
import pandas as pd

from ..._base.types import Array
from ..options import listed, trimmed
from .clock import Clock, channel_labels
from .points import read_points

Covariates: TypeAlias = Hashable | Iterable[Hashable] | pd.DataFrame


def covariates_of(channel: mogptk.Data) -> dict[str, pd.Series]:
    """Floats or text by time, which is a number or a date in UTC. There are no gaps among them."""
    return getattr(channel, "covariates", {})


def named_covariates(channel: mogptk.Data) -> list[str]:
    return getattr(channel, "reading", {}).get("options", {}).get("covariates") or []


def by_time(times: Array, values: pd.Series | Array) -> pd.Series:
    series = pd.Series(np.asarray(values), times).dropna().infer_objects()
    if series.dtype.kind not in "biuf":
        return series.astype(str).astype(object)
    if np.isinf(series := series.astype(float)).any():
        raise ValueError(f"the covariate {getattr(values, 'name', '')!r} has infinite values")
    return series


def channel_series(dataset: mogptk.DataSet, j: int) -> pd.Series:
    """A channel's training points in the form of a covariate."""
    clock, (x, y) = Clock(dataset), dataset[j].get_train_data()
    return by_time(clock.dates(clock.to_common(j, x)[:, 0]), y)


def with_columns(
    channel: mogptk.Data, columns: Mapping[str, pd.Series], named: Iterable[str] = ()
) -> mogptk.Data:
    """A shallow copy. Where it has values at the same times, the new ones count."""
    new, old = copy.copy(channel), covariates_of(channel)
    new.covariates = dict(old)
    for name, column in columns.items():
        if not len(column):
            continue
        if len(own := old.get(name, [])) and own.dtype != column.dtype:
            raise ValueError(f"the covariate {name!r} must hold numbers throughout, or text")
        new.covariates[name] = pd.concat([own, column]) if len(own) else column
    if names := list(dict.fromkeys([*named_covariates(channel), *named])):
        reading = getattr(channel, "reading", {})
        new.reading = reading | {"options": reading.get("options", {}) | {"covariates": names}}
    return new


def from_frame(
    dataset: mogptk.DataSet, frame: pd.DataFrame, names: list[str]
) -> tuple[mogptk.DataSet, pd.DataFrame | pd.Index]:
    """With these columns of a frame, and its times, which are in its index or in a column."""
    clock, columns = Clock(dataset), {trimmed(name): own for name, own in frame.items()}
    rest = frame[[label for label in frame if trimmed(label) not in names]]
    dated = frame.index.dtype.kind in "mM" or isinstance(frame.index, pd.PeriodIndex)
    by_index = not rest.shape[1] or (dated and dataset[0].X_labels[0] not in columns)
    x = read_points(dataset, clock, points := frame.index if by_index else rest)[0].numbers
    times = clock.dates(clock.to_common(0, x)[:, 0])
    new = {name: by_time(times, columns[name]) for name in names}
    return mogptk.DataSet([with_columns(channel, new) for channel in dataset]), points


def with_covariates(dataset: mogptk.DataSet, covariates: Covariates) -> mogptk.DataSet:
    """With these named: channels, which then stop being so, markers, or a frame's columns."""
    if dataset[0].get_input_dims() != 1:
        raise ValueError("covariates need data with one input dimension")
    labels = channel_labels(dataset)
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame()
    if isinstance(covariates, pd.DataFrame):
        times = {"time", *map(trimmed, dataset[0].X_labels)}
        names = [name for name in map(trimmed, covariates) if name not in times]
        if both := set(names) & set(labels):
            raise ValueError(f"covariates: {both.pop()!r} is a channel too; name it in a list")
        dataset = from_frame(dataset, covariates, names)[0]
    else:
        names = [trimmed(name) for name in listed(covariates)]
    known = [*labels, *covariates_of(dataset[0])]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"covariates: the data have no {unknown[0]!r}, but only {known}. "
            "read_table(covariates=) keeps any column"
        )
    if set(labels) <= set(names):
        raise ValueError("covariates: that leaves no channel to model")
    moved = {name: channel_series(dataset, labels.index(name)) for name in names if name in labels}
    kept = (own for own, label in zip(dataset, labels, strict=True) if label not in names)
    return mogptk.DataSet([with_columns(channel, moved, names) for channel in kept])
