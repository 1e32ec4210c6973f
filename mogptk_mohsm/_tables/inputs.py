"""Checking a data set, and reading the many forms in which users give points to predict at."""

from collections.abc import Iterable, Mapping
from typing import cast

import mogptk
import numpy as np
import pandas as pd
import torch

from .._types import Array, Channels, Inputs
from .clock import Clock, channel_label

_ARRAYS = (list, tuple, range, np.ndarray, pd.Series, pd.Index, pd.DataFrame, torch.Tensor)


def as_dataset(data: Channels) -> mogptk.DataSet:
    """The data set, after checking all that MOGPTK lets slip."""
    if isinstance(data, pd.DataFrame | str):
        raise TypeError("dataset must be a mogptk.DataSet: mogptk_mohsm.read_table() makes one")
    dataset = data if isinstance(data, mogptk.DataSet) else mogptk.DataSet(data)
    if not len(dataset):
        raise ValueError("dataset must have at least one channel")
    for j, channel in enumerate(dataset):
        name = f"channel {channel_label(dataset, j)!r}"
        if (dims := channel.get_input_dims()) != dataset[0].get_input_dims():
            raise ValueError(
                f"input dimensions must match: {name} has {dims}, "
                f"and channel {channel_label(dataset, 0)!r} has {dataset[0].get_input_dims()}"
            )
        x, y = channel.get_train_data()
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise ValueError(f"{name} has infinite or NaN training values; remove or hide them")
        with np.errstate(all="ignore"):
            if not np.isfinite(channel.get_train_data(transformed=True)[1]).all():
                raise ValueError(
                    f"the transforms of {name} give infinite or NaN values; "
                    "a constant channel cannot be normalised, and needs no transform"
                )
        if channel.Y_err is not None and not (channel.Y_err[channel.mask] >= 0).all():
            raise ValueError(f"Y_err of {name} must not be negative or NaN")
    return dataset


def require_training_points(dataset: mogptk.DataSet) -> None:
    for j, channel in enumerate(dataset):
        if not channel.mask.any():
            raise ValueError(f"channel {channel_label(dataset, j)!r} has no training points")


def error_variance(
    dataset: mogptk.DataSet, transformers: list[mogptk.Transformer], hidden: bool = False
) -> Array:
    """Each training or hidden point's error bar as a variance after the transforms, or zero."""
    parts = []
    for channel, transformer in zip(dataset, transformers, strict=True):
        x, y = channel.X[own := channel.mask != hidden], channel.Y[own]
        bar = np.zeros_like(y) if channel.Y_err is None else np.nan_to_num(channel.Y_err[own])
        with np.errstate(all="ignore"):
            low, middle, high = (transformer.forward(y + s * bar, x) for s in (-1, 0, 1))
        # A logarithm may have no value at the bar's lower end.
        parts.append(np.where(np.isfinite(low), (high - low) / 2, high - middle) ** 2)
    return np.concatenate(parts)


def channel_index(dataset: mogptk.DataSet, key: object) -> int:
    names = dataset.get_names()
    if key is not None and key in names:
        return int(names.index(key))
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise ValueError(f"there is no channel {key!r}; the channels are {names}")


def _columns(X: object, D: int) -> list[object]:
    if isinstance(X, pd.DataFrame):
        return [X.iloc[:, d] for d in range(X.shape[1])]
    if isinstance(X, pd.Series | pd.Index):
        return [X]
    if isinstance(X, list | tuple) and len(X) == D and all(isinstance(x, _ARRAYS) for x in X):
        return list(X)  # MOGPTK's form: one array per dimension
    array = np.atleast_1d(
        X.detach().cpu().numpy() if isinstance(X, torch.Tensor) else np.asarray(X)
    )
    if array.ndim > 2:
        raise ValueError(f"its shape is {array.shape}, not (points, input dimensions)")
    return [array.ravel()] * D if not array.size else list(array.reshape(len(array), -1).T)


def read_inputs(dataset: mogptk.DataSet, clock: Clock, X: Inputs | None) -> list[Array]:
    """For each channel, its points as (n, D) in its own unit. A dict leaves the others empty."""
    M, D = len(dataset), len(clock.common)
    given: list[object]
    if X is None:
        given = dataset.get_prediction_data()
    elif isinstance(X, Mapping):
        given = [[]] * M
        for key, points in X.items():
            given[channel_index(dataset, key)] = points
    elif getattr(X, "ndim", 0) == 3 or (
        isinstance(X, list | tuple) and any(isinstance(x, _ARRAYS) for x in X)
    ):
        if len(given := list(cast(Iterable[object], X))) != M:
            raise ValueError(f"X lists points for {len(given)} channels, and the model has {M}")
    else:
        given = [X] * M
    inputs = []
    for j, points in enumerate(given):
        try:
            if len(columns := _columns(points, D)) != D:
                raise ValueError(f"it has {len(columns)} input dimensions, and the model has {D}")
            inputs.append(np.column_stack([clock.read(j, d, c) for d, c in enumerate(columns)]))
            if not np.isfinite(inputs[-1]).all():
                raise ValueError("it holds infinite or missing values")
        except (ValueError, TypeError) as error:
            cause = str(error).split(". You might")[0]
            raise ValueError(f"X for channel {channel_label(dataset, j)!r}: {cause}") from None
    return inputs
