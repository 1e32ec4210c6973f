"""The part of a model that predictions, tables and plots read."""

import copy
from collections.abc import Mapping
from typing import Protocol, TypeVar

import mogptk
import numpy as np
import pandas as pd
from torch import Tensor

from .._base.types import Array, Inputs
from .._effects.effect import Effect
from .._tables.dataset.clock import Clock
from .._tables.dataset.covariates import covariates_of, from_frame
from .._tables.options import trimmed


class ModelView(Protocol):
    dataset: mogptk.DataSet  # the caller's own, in its own units
    gpr: mogptk.gpr.Model  # sees the transformed training points, on the common clock
    _clock: Clock


M = TypeVar("M", bound=ModelView)


def kernel_rows(clock: Clock, inputs: list[Array]) -> Array:
    """Each channel's points as rows of the channel's number and then x on the common clock."""
    return np.concatenate([np.insert(clock.to_common(j, x), 0, j, 1) for j, x in enumerate(inputs)])


def solver_rows(model: ModelView, inputs: list[Array]) -> Tensor:
    if not any(len(x) for x in inputs):
        raise ValueError("X holds no points")
    return model.gpr._check_input(kernel_rows(model._clock, inputs))


def effects_of(model: ModelView) -> Mapping[int, Effect]:
    """By channel number, for any MOGPTK model."""
    return getattr(getattr(model, "_adaptation", None), "effects", {})


def without_points(dataset: mogptk.DataSet, places: Array) -> mogptk.DataSet:
    """With these of all the training points hidden. The data set itself is left as it is."""
    if not len(places):
        return dataset
    channels, first = [copy.copy(channel) for channel in dataset], 0
    for channel in channels:
        known, channel.mask = np.flatnonzero(channel.mask), channel.mask.copy()
        channel.mask[known] = ~np.isin(first + np.arange(len(known)), places)
        first += len(known)
    return mogptk.DataSet(channels)


def driving_data(model: ModelView) -> mogptk.DataSet:
    """What drivers are read from. A stuck sensor drives nothing, whereas a spike may."""
    outliers = getattr(getattr(model, "_adaptation", None), "outliers", None)
    if outliers is None or outliers.stuck is None:
        return model.dataset
    return without_points(model.dataset, outliers.places[outliers.stuck])


def has_learned(model: ModelView) -> bool:
    """A conditioned model has no losses of its own."""
    return bool(len(getattr(model, "losses", ())) or getattr(model, "_last_fit", None))


def knowing(model: M, X: Inputs | None) -> tuple[M, Inputs | None]:
    """A view of the model with the values of its drivers that a frame holds, and its points."""
    if not isinstance(X, pd.DataFrame):
        return model, X
    drivers = {name for effect in effects_of(model).values() for name in effect.names}
    drivers |= covariates_of(model.dataset[0]).keys()
    if not (names := [name for name in map(trimmed, X.columns) if name in drivers]):
        return model, X
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    view.dataset, points = from_frame(model.dataset, X, names)
    return view, points
