"""Where the training points lie, and where the table has gaps."""

from functools import cached_property

import numpy as np

from .._base.sampling import (
    densest_grid_step,
    distances_to_sides,
    rows_of,
    sampling_step,
    spacing,
)
from .._base.types import Array


class Design:
    """The channels (N,) and inputs (N, D) of the training points, without their values."""

    def __init__(self, channel: Array, x: Array, channel_count: int) -> None:
        self.channel = channel.astype(np.int64)
        self.x = x
        self.channel_count = channel_count

    def __len__(self) -> int:
        return len(self.channel)

    @property
    def is_time_series(self) -> bool:
        return bool(self.x.shape[1] == 1)

    @property
    def time(self) -> Array:
        return self.x[:, 0]

    @property
    def extent(self) -> float:
        return float(np.ptp(self.time))

    @cached_property
    def by_channel(self) -> list[Array]:
        """Return the indices of each channel's points."""
        return [np.flatnonzero(self.channel == j) for j in range(self.channel_count)]

    @cached_property
    def step(self) -> float:
        """Return the time between two rows of the table."""
        on_grid = densest_grid_step(self.channel, self.time)
        return on_grid or float(spacing(self.channel, self.x[:, :1])[0])

    @cached_property
    def row(self) -> Array:
        return rows_of(self.time, self.step)

    @cached_property
    def _missing(self) -> Array:
        """Return the cells (rows, M) in which a channel lacks a reading at its usual rate."""
        rows = np.arange(self.row.max() + 1)
        missing = np.zeros((len(rows), self.channel_count), bool)
        for j, points in enumerate(self.by_channel):
            observed = np.unique(self.row[points])
            if len(observed):
                interval = sampling_step(observed) if len(observed) > 1 else len(rows)
                missing[:, j] = np.minimum(*distances_to_sides(observed, rows)) > 0.5 * interval
        return missing

    @cached_property
    def _in_tail(self) -> Array:
        return np.logical_and.accumulate(self._missing[::-1])[::-1]

    @cached_property
    def gaps(self) -> Array:
        """Return the missing cells (rows, M) that lie before their channel's last reading."""
        return np.asarray(self._missing & ~self._in_tail)

    @cached_property
    def tail_lengths(self) -> Array:
        """Return the number of rows by which each channel ends before the table does."""
        return np.asarray(self._in_tail.sum(0) * ~self._in_tail[0])

    @property
    def has_gaps(self) -> Array:
        return np.asarray(self.gaps.any(0))
