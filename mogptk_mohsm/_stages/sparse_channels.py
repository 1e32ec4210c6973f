"""A channel with one or two readings, which say nothing of how far it moves.

The GP scales each channel by the spread of its readings, and would give such a channel a band of
almost no width. The only scale at hand is the size of the readings, so that becomes the sd.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base.errors import warn
from .._base.types import Array
from .._pipeline.context import Context, FitContext
from .._pipeline.observations import Observations
from .._pipeline.predictive import Correction, Query
from .._pipeline.stage import Stage
from .._pipeline.wording import counted, short

_MAX_READINGS = 2


@dataclass(frozen=True, eq=False)
class SparseChannels(Stage):
    key = "sparse channels"
    topic = "Data"
    corrects_gaussian = True

    channels: Array
    sds: Array  # for each of those channels

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        counts = np.bincount(data.channel, minlength=context.channel_count)
        channels = np.flatnonzero(counts <= _MAX_READINGS)
        sds = []
        for j in channels:
            y = data.y[data.channel == j]
            sds.append(max(np.abs(y).max(), np.ptp(y)) or 1.0)
            warn(
                f"{context.labels[j]!r} has only {counted(counts[j], 'reading')}, so nothing is "
                "known of how far it moves. Its band is a guess from the size of its values"
            )
        return cls(channels, np.array(sds)) if len(channels) else None

    def corrections(self, query: Query, context: Context) -> dict[int, Correction]:
        return {
            int(j): Correction(fault_variance=sd**2)
            for j, sd in zip(self.channels, self.sds, strict=True)
        }

    def prediction_signature(self) -> list[float]:
        return [*self.channels, *self.sds]

    def describe(self, context: Context) -> list[str]:
        return [
            f"{short(context.labels[j])} has too few readings for a band" for j in self.channels
        ]
