"""The training points as a table on an even grid, and the table's overlapping segments."""

from typing import NamedTuple, Self

import numpy as np

from .._base.sampling import densest_grid_step
from .._base.types import Array

# A time may miss its row by this share of a step.
MAX_JITTER = 0.05
# In an emptier table, an autoregression would mostly learn from its own fills.
MIN_FILLED_SHARE = 0.3
# A segment has about so many rows of its own, which bounds the memory that it needs.
_SEGMENT_ROWS = 8192
# It has a margin of so many hops on either side, beyond which a row has next to no weight.
_MARGIN_HOPS = 3


class Table(NamedTuple):
    """The channels' readings, each channel over its standard deviation, with NaN in the gaps."""

    values: Array  # (rows, M), with a last axis of trials if there are several
    scales: Array  # (M,)
    row: Array  # of each training point
    origin: float  # the time of the first row
    step: float
    tolerance: float  # how far the times lie from their rows, in steps

    @classmethod
    def of(cls, channel: Array, time: Array, y: Array, channel_count: int) -> Self | None:
        """Return the table, or None unless the points fill much of one grid, one to a cell."""
        rough_step = densest_grid_step(channel, time)
        if rough_step is None:
            return None
        times, time_of_point = np.unique(time, return_inverse=True)
        rows = np.append(0.0, np.round(np.diff(times) / rough_step).cumsum())
        if len(y) < MIN_FILLED_SHARE * channel_count * (rows[-1] + 1):
            return None
        step, start = np.polyfit(rows, times - times[0], 1)
        jitter = np.abs((times - times[0] - start) / step - rows).max()
        row = rows.astype(np.int64)[time_of_point]
        values = np.full((row.max() + 1, channel_count), np.nan)
        values[row, channel] = y
        if jitter > MAX_JITTER or np.count_nonzero(~np.isnan(values)) < len(y):
            return None
        counts = np.bincount(channel, minlength=channel_count)
        scales = np.sqrt(np.bincount(channel, y**2, channel_count) / counts.clip(1))
        if not scales.all():
            return None
        return cls(values / scales, scales, row, times[0] + start, step, 2 * jitter + 1e-6)

    def without(self, channel: Array, hidden: Array) -> Self:
        """Return the table with gaps at the hidden ones of the training points."""
        values = self.values.copy()
        values[self.row[hidden], channel[hidden]] = np.nan
        return self._replace(values=values)

    def parts(self) -> list[Array]:
        """Return the table in equal parts that are no longer than a segment."""
        return np.array_split(self.values, -(-len(self.values) // _SEGMENT_ROWS))

    def segments(self, hop: int, window_count: int) -> list[tuple[Array, slice]]:
        """Return overlapping parts that start on a window, and which of their windows to keep."""
        part_count = max(min(len(self.parts()), len(self.values) // (4 * _MARGIN_HOPS * hop)), 1)
        segments = []
        for windows in np.array_split(np.arange(window_count), part_count):
            first = max(int(windows[0]) - _MARGIN_HOPS, 0)
            rows = slice(first * hop, (windows[-1] + _MARGIN_HOPS) * hop + 1)
            segments.append((self.values[rows], slice(windows[0] - first, windows[-1] - first + 1)))
        return segments
