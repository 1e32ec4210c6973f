"""Lasting changes of a channel's level or scale, which came after the fit.

The kernel and the other stages were fitted to the old scale. So later readings are taken back to
it, and predictions are taken forward. `faulty_spells/screening.py` decides on the changes.
"""

from dataclasses import dataclass, replace
from typing import Self

import mogptk
import numpy as np

from .._base.types import Array
from .._pipeline.context import Context, FitContext
from .._pipeline.observations import Observations
from .._pipeline.predictive import Marginals
from .._pipeline.stage import Stage
from .._pipeline.wording import moments, short
from .._tables.dataset.clock import Clock

# A time may be off by this share after its way through a channel's own unit.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class _ToOldScale(mogptk.TransformBase):
    """The map that undoes channel j's changes, in the data's units."""

    changes: Array  # rows of the first time, the gain and the offset, in the order of their finding
    clock: Clock
    j: int

    def gain_and_offset(self, x: Array) -> tuple[Array, Array]:
        times = self.clock.to_common(self.j, np.reshape(x, (-1, 1)))[:, 0]
        gain, offset = np.ones(len(times)), np.zeros(len(times))
        for first, further_gain, further_offset in self.changes:
            later = times >= first - _ROUNDING * abs(first)
            gain[later] *= further_gain
            offset[later] = offset[later] * further_gain + further_offset
        return gain, offset

    def forward(self, y: Array, x: Array) -> Array:
        gain, offset = self.gain_and_offset(x)
        return (y - offset) / gain

    def backward(self, y: Array, x: Array) -> Array:
        gain, offset = self.gain_and_offset(x)
        return y * gain + offset


def change_in_words(gain: float, offset: float) -> str:
    return f"by {offset:+.3g}" if offset else f"by a factor of {gain:.3g}"


@dataclass(frozen=True, eq=False)
class LevelChanges(Stage):
    key = "level changes"
    topic = "Effects"

    # Rows of a channel, the time from which it reads otherwise, the gain and the offset.
    changes: Array

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        return context.previous.get(cls)

    def update(self, data: Observations, context: Context) -> Self | None:
        """Return the stage without the changes after the data's end, which they cannot know of."""
        return self.only(self.changes[:, 1] <= data.time.max())

    def only(self, kept: Array) -> Self | None:
        return type(self)(self.changes[kept]) if kept.any() else None

    def transform(self, data: Observations, context: Context) -> Observations:
        y, known_variance = data.y.copy(), data.known_variance.copy()
        for j in np.intersect1d(self.changes[:, 0].astype(int), data.channel).tolist():
            rows, (change,) = data.channel == j, self.channel_transforms(j, context)
            inputs = context.clock.to_channel(j, data.X[rows, 1:])
            # MOGPTK has already applied the user's transforms, which are for the old scale.
            users = context.dataset[j].Y_transformer
            bar = np.sqrt(known_variance[rows])
            y[rows], upper_end = (
                users.forward(change.forward(users.backward(values, inputs), inputs), inputs)
                for values in (data.y[rows], data.y[rows] + bar)
            )
            known_variance[rows] = (upper_end - y[rows]) ** 2
        return data._replace(y=y, known_variance=known_variance)

    def channel_transforms(self, j: int, context: Context) -> list[mogptk.TransformBase]:
        changes = self.changes[self.changes[:, 0] == j, 1:]
        return [_ToOldScale(changes, context.clock, j)] if len(changes) else []

    def signature(self) -> list[list[float]]:
        """Return each channel, the code −3 for a change of level, and its gains and offsets."""
        channel, _, gain, offset = self.changes.T
        return [
            [j, -3, gain[channel == j].prod(), offset[channel == j].sum(), 0]
            for j in np.unique(channel).tolist()
        ]

    def inverse_channel(
        self, j: int, marginals: Marginals, transforms: list[mogptk.TransformBase]
    ) -> Marginals:
        mean = transforms[0].backward(marginals.mean, marginals.inputs)
        return replace(marginals.through(*transforms), mean=mean)

    def describe(self, context: Context) -> list[str]:
        times = moments(context, context.clock.dates(self.changes[:, 1]))
        return [
            f"{short(context.labels[int(j)])} changes {change_in_words(gain, offset)} at {when}"
            for (j, _, gain, offset), when in zip(self.changes, times, strict=True)
        ]
