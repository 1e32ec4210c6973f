"""One input dimension as a table with a row per time step, which the FFT needs."""

from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft, rfftfreq

from ..._base.types import Array
from ..problem import Problem

# Empty rows after the data, which join its end to its beginning. More cost time at every refill.
_PADDING = 96
# Rows without any value are cut to this many in a row: they cost time and say nothing.
_LONGEST_HOLE = 200
# These bound the table's memory.
_MOST_ROWS, _MOST_CELLS_PER_POINT = 2**16, 8


class Grid(NamedTuple):
    """The table closes into a circle through some empty rows after the data."""

    table: Array  # (T, M), NaN in the gaps
    step: float
    x: Array  # (rows,) of the rows before the empty ones
    known_variance: Array  # (M,) typical of each channel's error bars
    jitter: float  # the points' mean squared distance from their rows, in steps
    whole: bool  # whether it holds all rows at the data's own step

    @classmethod
    def of(cls, problem: Problem) -> "Grid":
        x, known, step = problem.x[:, 0], problem.known_variance, problem.step
        while (row := rows_of(x, step)).max() * problem.M > _MOST_CELLS_PER_POINT * len(x):
            step *= 2.0
        count = min(row.max() + 1, _MOST_ROWS)
        T = next_fast_len(count + int(np.clip(count // 4, _PADDING // 3, _PADDING)), real=True)
        table, typical = np.full((T, problem.M), np.nan), np.zeros(problem.M)
        for j, own in enumerate(problem.by_channel):
            typical[j] = np.median(known[own])
            # A point that is far less certain than the others is as good as a gap.
            own = own[(row[own] < count) & (known[own] <= 10.0 * typical[j] + 0.3)]
            seen = np.bincount(row[own], minlength=T)
            if len(at := np.flatnonzero(seen)):
                table[at, j] = np.bincount(row[own], problem.y[own])[at] / seen[at]
        jitter = float(np.mean((_positions(x, step) - np.round(_positions(x, step))) ** 2))
        at_rows = np.interp(np.arange(count), np.sort(row), np.sort(x))
        whole = step == problem.clock_step and row.max() < count
        return cls(table, step, at_rows, typical, jitter, whole)

    @property
    def omega(self) -> Array:
        """The Fourier frequencies, in radians per step."""
        return 2 * np.pi * rfftfreq(len(self.table))

    @property
    def resolution(self) -> float:
        """The width of the narrowest line that it can show, in radians per step."""
        return 2.0 / len(self.table)

    @property
    def longest_outage(self) -> float:
        """Of any channel, as a share of the rows in which some channel has a value."""
        seen = ~np.isnan(self.table)
        fenced = np.pad(seen[seen.any(1)], ((1, 1), (0, 0)), constant_values=True).T
        return float(max(np.diff(np.flatnonzero(own)).max() - 1 for own in fenced) / len(fenced.T))

    def interpolated(self) -> Array:
        """The Fourier transform (frequency, M, 1) with straight lines across the gaps."""
        rows, filled = np.arange(len(self.table)), np.zeros_like(self.table)
        for own, column in zip(filled.T, self.table.T, strict=True):
            if (seen := ~np.isnan(column)).any():
                own[:] = np.interp(rows, rows[seen], column[seen], period=len(rows))
        return rfft(filled, axis=0, norm="ortho")[:, :, None]


def _positions(x: Array, step: float) -> Array:
    """In steps, with whole numbers amid the points, so that jitter tips none into a new row."""
    position = (x - x.min()) / step
    return position - np.angle(np.exp(2j * np.pi * position).sum()) / (2 * np.pi)


def rows_of(x: Array, step: float) -> Array:
    """The row of each of these times."""
    times, place = np.unique(x, return_inverse=True)
    steps = np.minimum(np.diff(np.round(_positions(times, step))), _LONGEST_HOLE)
    return np.append(0, np.cumsum(steps)).astype(int)[place]
