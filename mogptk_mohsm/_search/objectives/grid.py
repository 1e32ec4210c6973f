"""This module bins data with one input dimension onto a regular grid, which the FFT needs."""

from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft, rfftfreq
from scipy.ndimage import uniform_filter1d

from ..._base.sampling import grid_positions, in_whole_cycles, rows_of
from ..._base.types import Array
from ..problem import Problem

# About this many empty rows at most join the data's end to its beginning. More slow the imputation.
_MAX_PADDING_ROWS = 96
# Later rows are dropped, which bounds the table's memory.
MAX_ROWS = 2**16
# The step is doubled until the table is no sparser than this, which also bounds its memory.
_MAX_CELLS_PER_POINT = 8


class Grid(NamedTuple):
    """A grid holds the data as a table, with a row per time step and a column per channel.

    The FFT treats the table as a circle, so some empty rows follow the data as padding.
    """

    table: Array  # (T, M), NaN in the gaps
    step: float
    x: Array  # (rows,) of the rows before the empty ones
    known_variance: Array  # (M,) the median variance of each channel's error bars
    jitter: float  # the points' mean squared distance from their rows, in steps
    whole: bool  # whether it holds all rows at the data's sampling step
    periods: tuple[float, ...] = ()  # of the seasons, in steps; the circle holds whole cycles

    @classmethod
    def of(cls, problem: Problem, periods: tuple[float, ...] = ()) -> "Grid":
        """Return the grid of a problem's data. Points that share a cell are averaged."""
        x = problem.x[:, 0]
        known = problem.known_variance
        step = problem.step
        row = rows_of(x, step, periods)
        while row.max() * problem.M > _MAX_CELLS_PER_POINT * len(x):
            step = 2.0 * step
            periods = ()
            row = rows_of(x, step, periods)
        count = min(row.max() + 1, MAX_ROWS)
        T = _padded_length(count, periods)
        table = np.full((T, problem.M), np.nan)
        median_known = np.zeros(problem.M)
        for channel, points in enumerate(problem.by_channel):
            median_known[channel] = np.median(known[points])
            # A point that is far less certain than the others is as good as a gap.
            precise = known[points] <= 10.0 * median_known[channel] + 0.3
            kept = points[(row[points] < count) & precise]
            per_row = np.bincount(row[kept], minlength=T)
            occupied = np.flatnonzero(per_row)
            if len(occupied):
                sums = np.bincount(row[kept], problem.y[kept])
                table[occupied, channel] = sums[occupied] / per_row[occupied]
        position = grid_positions(x, step)
        jitter = float(np.mean((position - np.round(position)) ** 2))
        row_times = np.interp(np.arange(count), np.sort(row), np.sort(x))
        whole = step == problem.clock_step and row.max() < count
        return cls(table, step, row_times, median_known, jitter, whole, periods)

    def piece(self, first: int, last: int) -> "Grid":
        """Return the rows from `first` up to `last` as a padded grid without seasons."""
        table = np.full((_padded_length(last - first), self.table.shape[1]), np.nan)
        table[: last - first] = self.table[first:last]
        return self._replace(table=table, x=self.x[first:last], periods=())

    def cycles(self, frequency: float) -> int:
        """Return how many whole cycles a season of frequency ν completes around the circle."""
        return round(frequency * self.step * len(self.table) / (2 * np.pi))

    @property
    def omega(self) -> Array:
        """Return the Fourier frequencies, in radians per step."""
        return 2 * np.pi * rfftfreq(len(self.table))

    @property
    def resolution(self) -> float:
        """Return the width of the narrowest spectral line it resolves, in radians per step."""
        return 2.0 / len(self.table)

    @property
    def longest_outage(self) -> float:
        """Return the longest gap of any channel, as a share of the rows that hold some value."""
        seen = ~np.isnan(self.table)
        # An observed row at either end makes leading and trailing gaps count too.
        padded = np.pad(seen[seen.any(1)], ((1, 1), (0, 0)), constant_values=True)
        longest = max(np.diff(np.flatnonzero(column)).max() - 1 for column in padded.T)
        return float(longest / len(padded))

    def patterns(self) -> Array:
        """Return each season's mean cycle, after removing the shorter ones, as (seasons, T, M)."""
        residual = self.table
        patterns = np.zeros((len(self.periods), *self.table.shape))
        for pattern, period in zip(patterns, self.periods, strict=True):
            phase = phases(len(residual), len(residual) / round(len(residual) / period))
            level = uniform_filter1d(bridged(residual), round(period), axis=0, mode="reflect")
            pattern[:] = mean_cycle(residual - level, phase)[phase]
            residual = residual - pattern
        return patterns

    def interpolated(self, seasons: bool = True) -> Array:
        """Return the Fourier transform (frequency, M, 1) of the table with its gaps filled.

        The deviations from the seasons' mean cycles are interpolated linearly. The mean cycles are
        then added back, unless `seasons` is false.
        """
        pattern = self.patterns().sum(0)
        filled = bridged(self.table - pattern) + seasons * pattern
        return rfft(filled, axis=0, norm="ortho")[:, :, None]


def bridged(table: Array) -> Array:
    """Return the table with its gaps interpolated linearly, also from its end to its beginning."""
    rows = np.arange(len(table))
    filled = np.zeros_like(table)
    for filled_column, column in zip(filled.T, table.T, strict=True):
        seen = ~np.isnan(column)
        if seen.any():
            filled_column[:] = np.interp(rows, rows[seen], column[seen], period=len(rows))
    return filled


def phases(rows: int, period: float) -> Array:
    """Return each row's phase bin, where a cycle has as many bins as it has whole steps."""
    bins = int(period + 1e-6)
    return np.round(np.arange(rows) / period * bins).astype(int) % bins


def mean_cycle(table: Array, phase: Array) -> Array:
    """Return each channel's mean in each phase bin, centred on zero, as (bins, M)."""
    counts = np.array([np.bincount(phase, ~np.isnan(column)) for column in table.T]).T
    sums = np.array([np.bincount(phase, np.nan_to_num(column)) for column in table.T]).T
    cycle = bridged(sums / np.where(counts > 0, counts, np.nan))
    return np.asarray(cycle - cycle.mean(0))


def _padded_length(rows: int, periods: tuple[float, ...] = ()) -> int:
    """Return the length of the padded table that holds this many rows of data."""
    padded = rows + int(np.clip(rows // 4, _MAX_PADDING_ROWS // 3, _MAX_PADDING_ROWS))
    if periods:
        return max(int(in_whole_cycles(padded, periods, np.ceil)), rows + 1)
    return int(next_fast_len(padded, real=True))
