"""Readings whose time is far from all others, as after a logger's clock is reset to 1970.

The search scales its lengthscales and frequencies by the range of the times, so one such reading
would make it slow and poor. The reading says nothing about the others, and is rejected.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base.types import Array
from .._pipeline.context import Context, FitContext
from .._pipeline.observations import Observations
from .._pipeline.stage import Stage
from .._pipeline.wording import counted, counted_by_channel, listed, logger, moments

_MIN_DISTINCT_TIMES = 10
# At most this share of the distinct times can be strays, at either end.
_MAX_STRAY_SHARE = 0.05
# A stray time is separated from the others by so many times their range.
_MIN_SEPARATION = 10.0


def stray_times(times: Array) -> Array:
    """Return the few times at either end that a vast gap separates from all the others."""
    times = np.unique(times)
    if len(times) < _MIN_DISTINCT_TIMES:
        return times[:0]
    end_count = max(int(_MAX_STRAY_SHARE * len(times)), 1)
    first, last = end_count, len(times) - 1 - end_count
    # The body grows outwards from the middle times, until it meets a vast gap.
    while last + 1 < len(times):
        if times[last + 1] - times[last] > _MIN_SEPARATION * (times[last] - times[first]):
            break
        last += 1
    while first > 0:
        if times[first] - times[first - 1] > _MIN_SEPARATION * (times[last] - times[first]):
            break
        first -= 1
    return np.concatenate([times[:first], times[last + 1 :]])


@dataclass(frozen=True, eq=False)
class StrayTimes(Stage):
    key = "stray times"
    topic = "Outliers"

    times: Array  # on the common clock
    places: Array  # of the readings at those times

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        if not (context.switches.robust and data.is_time_series):
            return None
        return cls._rejecting(stray_times(data.time), data)

    def update(self, data: Observations, context: Context) -> Self:
        # A new reading long after the others is news, unless it is one that was a stray before.
        strays = stray_times(data.time)
        is_stray = (strays < np.median(data.time)) | np.isin(strays, self.times)
        return self._rejecting(strays[is_stray], data)

    @classmethod
    def _rejecting(cls, times: Array, data: Observations) -> Self:
        is_stray = np.isin(data.time, times)
        # A channel that has no other readings keeps these.
        is_stray &= np.isin(data.channel, data.channel[~is_stray])
        return cls(np.unique(data.time[is_stray]), data.places[is_stray])

    def review(self, context: Context) -> Self:
        if len(self.places):
            dates = listed(moments(context, context.clock.dates(self.times)))
            logger.warning(
                f"The model leaves out {counted(len(self.places), 'reading')} at {dates}, far "
                "from all other times. Check the clock or the dates."
            )
        return self

    @property
    def rejected(self) -> Array:
        return self.places

    def reasons(self, context: Context) -> list[str]:
        return ["stray time"] * len(self.places)

    def describe(self, context: Context) -> list[str]:
        return counted_by_channel(context, self.places, "misdated reading")
