"""These functions validate a data set, and look up its channels and error bars."""

from collections.abc import Sequence

import mogptk
import numpy as np
import pandas as pd

from ..._base.dataset import DataSet
from ..._base.frames import foreign
from ..._base.types import Array, Channels
from .clock import channel_label


def as_dataset(data: Channels) -> mogptk.DataSet:
    """Return the data as a `mogptk.DataSet`, after the checks that MOGPTK itself omits."""
    library = type(data).__module__.partition(".")[0]
    is_table = isinstance(data, pd.DataFrame | str) or foreign(data) is not None
    if is_table or library in ("mne", "obspy", "xarray"):
        raise TypeError("dataset must be a mogptk.DataSet: mogptk_mohsm.read_table() makes one")
    if isinstance(data, Sequence) and any(isinstance(each, mogptk.DataSet) for each in data):
        raise TypeError(
            "this takes one recording, not several. Pick one, or give "
            "mogptk_mohsm.RepeatedTrials(recordings) to MOHSM, HSM or HSM_LMC"
        )
    dataset = data if isinstance(data, mogptk.DataSet) else DataSet(data)
    if not len(dataset):
        raise ValueError("dataset must have at least one channel")
    for j, channel in enumerate(dataset):
        name = f"channel {channel_label(dataset, j)!r}"
        dims = channel.get_input_dims()
        if dims != dataset[0].get_input_dims():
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
    """Raise a ValueError if any channel has no training points."""
    for j, channel in enumerate(dataset):
        if not channel.mask.any():
            raise ValueError(f"channel {channel_label(dataset, j)!r} has no training points")


def error_variance(
    dataset: mogptk.DataSet, transformers: list[mogptk.Transformer], hidden: bool = False
) -> Array:
    """Return the variance that each training point's error bar implies after the transforms.

    It is zero for a point without an error bar. With `hidden`, the held-out points are used.
    """
    variances = []
    for channel, transformer in zip(dataset, transformers, strict=True):
        selected = channel.mask != hidden
        x = channel.X[selected]
        y = channel.Y[selected]
        bar = np.zeros_like(y) if channel.Y_err is None else np.nan_to_num(channel.Y_err[selected])
        with np.errstate(all="ignore"):
            low, middle, high = (transformer.forward(y + sign * bar, x) for sign in (-1, 0, 1))
        # A logarithm may be undefined at the bar's lower end, and then the upper half is used.
        sd = np.where(np.isfinite(low), (high - low) / 2, high - middle)
        variances.append(sd**2)
    return np.concatenate(variances)


def channel_index(dataset: mogptk.DataSet, key: object) -> int:
    """Return the position of the channel whose name or number is `key`."""
    names = dataset.get_names()
    if key is not None and key in names:
        return int(names.index(key))
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise ValueError(f"there is no channel {key!r}; the channels are {names}")
