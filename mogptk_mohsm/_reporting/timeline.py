"""When each channel has readings, and which readings it lacks at its own rate and calendar.

The backtest's `Design` puts all channels on one grid. That would make gaps of a shop's nights, of
uneven steps and of rejected readings, which no reader calls gaps.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._checking.known import KnownReadings
from .._tables.dataset.sampling import Sampling, follows_local_time
from .._tables.dataset.zones import zone_of

# Among uneven steps, a gap is so many median steps long. One in a thousand random steps is.
_UNEVEN_GAP_STEPS = 10
# Times may jitter by this share of the table's step.
_JITTER = 0.25


class Gap(NamedTuple):
    """A run of missing readings. Its times are on the common clock, or NaN at the table's ends."""

    channel: int
    previous: float  # the time of the last reading before it
    following: float  # the time of the first reading after it
    missing: int  # the number of readings, which is an estimate among uneven steps
    length: float


class Timeline:
    """The times of a model's training points, with its outliers but without misdated readings."""

    def __init__(self, known: KnownReadings) -> None:
        self.context, self.step = known.context, known.design.step
        readings = self.context.observations
        is_dated = ~np.isin(readings.time, known.stray_times)
        self.times = [
            np.unique(readings.time[is_dated & (readings.channel == j)])
            for j in range(self.context.channel_count)
        ]
        self.all_times = np.unique(readings.time[is_dated])
        # These include the rows in which all channels are empty, up to the last reading.
        asked = known.asked_times
        self.rows = np.union1d(self.all_times, asked[asked < self.all_times[-1]])
        self.samplings = [self._sampling(times) for times in self.times]

    def _sampling(self, times: Array) -> Sampling | None:
        """Return the calendar that these times keep, or None if they are too few to tell."""
        dates, zone = self.context.clock.dates(times), zone_of(self.context.dataset)
        if len(times) < 3 or not (dates[1:] > dates[:-1]).all():
            return None
        if zone and dates.dtype.kind == "M" and follows_local_time(dates, zone.to_local(dates)):
            dates = zone.to_local(dates)
        return Sampling.infer(dates)

    def _elapsed(self, times: Array) -> Array:
        """Return the times on a clock that daylight saving does not move."""
        return self.context.clock.to_utc(times + self.context.clock.origin)

    def _shares_the_rows(self, j: int) -> bool:
        """Return whether a channel is read at the table's rows, and not at times of its own."""
        others = self.times[:j] + self.times[j + 1 :]
        if not others:
            return 2 * len(self.times[j]) > len(self.rows)
        return bool(np.isin(self.times[j], np.concatenate(others)).mean() > 0.5)

    def _inner_gaps(self, j: int) -> tuple[list[Gap], float]:
        """Return the gaps between a channel's readings, and the channel's step."""
        times, sampling = self.times[j], self.samplings[j]
        intervals = np.diff(self._elapsed(times))
        empty_rows = np.diff(np.searchsorted(self.rows, times)) - 1
        if sampling is None or sampling.step is None:
            step = self.step if sampling is None else float(np.median(intervals))
            skipped = missing = np.maximum(np.round(intervals / step) - 1, 0)
            if sampling is not None:
                missing = skipped * (intervals > _UNEVEN_GAP_STEPS * step)
                if self._shares_the_rows(j):
                    missing = skipped = np.where(empty_rows, empty_rows, missing)
        else:
            skipped = missing = sampling.skipped_steps()
            step = float(np.median(intervals / (skipped + 1)))
            if sampling.has_closed_hours():
                # Closed hours are no gaps, unless the table has rows for them.
                absent = np.diff(np.searchsorted(sampling.absent_times(), sampling.times))
                missing = np.maximum(absent, np.minimum(skipped, empty_rows))
        lengths = intervals * missing / (skipped + 1)
        gaps = [
            Gap(j, times[k], times[k + 1], int(missing[k]), lengths[k])
            for k in np.flatnonzero(missing)
        ]
        return gaps, step

    def _gaps_of(self, j: int) -> list[Gap]:
        """Return a channel's gaps in order of time, with a late start and an early end."""
        times, rows, sampling = self.times[j], self.rows, self.samplings[j]
        if not len(times):
            return [Gap(j, np.nan, np.nan, len(rows), np.ptp(rows) + self.step)]
        gaps, step = self._inner_gaps(j)
        fewest = _UNEVEN_GAP_STEPS if sampling is not None and sampling.step is None else 1

        def at_an_end(previous: float, following: float, lacking: Array, edge: float) -> list[Gap]:
            length = np.ptp(self._elapsed(np.append(lacking, edge)))
            missing = min(int((length + _JITTER * self.step) / step), len(lacking))
            return [Gap(j, previous, following, missing, length)] if missing >= fewest else []

        late_start = at_an_end(np.nan, times[0], rows[rows < times[0]], times[0])
        early_end = at_an_end(times[-1], np.nan, rows[rows > times[-1]], times[-1])
        return late_start + gaps + early_end

    @cached_property
    def gaps(self) -> list[Gap]:
        return [gap for j in range(len(self.times)) for gap in self._gaps_of(j)]

    def rate_in_words(self, j: int) -> str:
        """Return how channel j is sampled, such as "every hour", or nothing if that is unknown."""
        sampling = self.samplings[j]
        if sampling is None:
            return ""
        words = sampling.describe()
        if sampling.times.dtype.kind != "M" and sampling.step:
            return f"at steps of {sampling.step:.6g}"
        has_breaks = sampling.has_closed_hours() and words.startswith("every")
        return f"{words}, with regular breaks" if has_breaks else words
