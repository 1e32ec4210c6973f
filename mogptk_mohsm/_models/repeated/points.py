"""Putting a trial's readings on the clock that all trials share."""

from functools import partial

import mogptk
import numpy as np

from ..._base.types import Array
from ..._inference.repeated import SummedTrials, TrialPoints, blocks_under
from ..._pipeline.context import kernel_rows
from ..._tables.dataset.clock import Clock
from ..conditioning import matched_channels
from ..model import Model


def _first_time(clock: Clock, channels: dict[int, mogptk.Data]) -> float:
    """Return the time of a recording's first row, whether or not that row has readings."""
    return float(
        min(
            clock.to_common(j, np.vstack([channel.X, channel.get_prediction_data()])).min()
            for j, channel in channels.items()
        )
    )


def origin_of(model: Model, recording: mogptk.DataSet) -> Array | float:
    """Return the origin of a trial's clock. With dates, it aligns the trials' first rows."""
    clock = model._clock
    if clock.common[0] is None:
        return clock.origin
    first = _first_time(clock, matched_channels(model, recording))
    return clock.origin + (first - _first_time(clock, dict(enumerate(model.dataset))))


def points_of(model: Model, recording: mogptk.DataSet) -> TrialPoints:
    """Return a trial's training points, with the channels in the model's order."""
    channels = matched_channels(model, recording)
    inputs = [np.zeros((0, 1))] * len(model.dataset)
    values, variances = [], []
    for j, channel in sorted(channels.items()):
        inputs[j] = channel.X[channel.mask]
        values.append(channel.Y[channel.mask])
        bars = np.zeros(len(channel.Y)) if channel.Y_err is None else channel.Y_err
        variances.append(bars[channel.mask] ** 2)
    X = kernel_rows(Clock(model.dataset, origin_of(model, recording)), inputs)
    return TrialPoints(X, np.concatenate(values), np.concatenate(variances))


def summed(model: Model, trials: list[TrialPoints]) -> SummedTrials:
    """Return the trials' likelihood under the model's hyperparameters and inference."""
    return SummedTrials(model.gpr, trials, partial(blocks_under, model._inference))
