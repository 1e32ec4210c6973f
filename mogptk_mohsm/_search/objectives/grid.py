"""One input dimension as a table with a row per time step, which the FFT needs."""

from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft, rfftfreq
from scipy.ndimage import uniform_filter1d

from ..._base.types import Array
from ..problem import Problem

# Empty rows after the data, which join its end to its beginning. More cost time at every refill.
_PADDING = 96
# Rows without any value are cut to this many in a row: they cost time and say nothing.
_LONGEST_HOLE = 200
# These bound the table's memory.
MOST_ROWS, _MOST_CELLS_PER_POINT = 2**16, 8


class Grid(NamedTuple):
    """The table closes into a circle through some empty rows after the data."""

    table: Array  # (T, M), NaN in the gaps
    step: float
    x: Array  # (rows,) of the rows before the empty ones
    known_variance: Array  # (M,) typical of each channel's error bars
    jitter: float  # the points' mean squared distance from their rows, in steps
    whole: bool  # whether it holds all rows at the data's own step
    periods: tuple[float, ...] = ()  # of the seasons, in steps. The circle holds whole cycles

    @classmethod
    def of(cls, problem: Problem, periods: tuple[float, ...] = ()) -> "Grid":
        x, known, step = problem.x[:, 0], problem.known_variance, problem.step
        while (row := rows_of(x, step, periods)).max() * problem.M > _MOST_CELLS_PER_POINT * len(x):
            step, periods = 2.0 * step, ()
        count = min(row.max() + 1, MOST_ROWS)
        T = _around(count, periods)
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
        return cls(table, step, at_rows, typical, jitter, whole, periods)

    def piece(self, first: int, last: int) -> "Grid":
        """These rows on a circle of their own, without the seasons."""
        table = np.full((_around(last - first), self.table.shape[1]), np.nan)
        table[: last - first] = self.table[first:last]
        return self._replace(table=table, x=self.x[first:last], periods=())

    def cycles(self, frequency: float) -> int:
        """How often a season of this ν goes round on the circle."""
        return round(frequency * self.step * len(self.table) / (2 * np.pi))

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

    def patterns(self) -> Array:
        """(seasons, T, M): each season's mean cycle, of what the shorter ones leave."""
        rest, found = self.table, np.zeros((len(self.periods), *self.table.shape))
        for pattern, period in zip(found, self.periods, strict=True):
            phase = phases(len(rest), len(rest) / round(len(rest) / period))
            level = uniform_filter1d(bridged(rest), round(period), axis=0, mode="reflect")
            pattern[:] = mean_cycle(rest - level, phase)[phase]
            rest = rest - pattern
        return found

    def interpolated(self, seasons: bool = True) -> Array:
        """The Fourier transform (frequency, M, 1) with straight lines across the gaps, around the
        seasons' mean cycles."""
        pattern = self.patterns().sum(0)
        filled = bridged(self.table - pattern) + seasons * pattern
        return rfft(filled, axis=0, norm="ortho")[:, :, None]


def bridged(table: Array) -> Array:
    """With straight lines across the gaps, also from its end to its beginning."""
    rows, filled = np.arange(len(table)), np.zeros_like(table)
    for own, column in zip(filled.T, table.T, strict=True):
        if (seen := ~np.isnan(column)).any():
            own[:] = np.interp(rows, rows[seen], column[seen], period=len(rows))
    return filled


def phases(rows: int, period: float) -> Array:
    """Each row's place in its cycle, among a whole number of places."""
    return np.round(np.arange(rows) / period * int(period + 1e-6)).astype(int) % int(period + 1e-6)


def mean_cycle(table: Array, phase: Array) -> Array:
    """(places, M): the mean at each phase, around zero."""
    counts = np.array([np.bincount(phase, ~np.isnan(own)) for own in table.T]).T
    sums = np.array([np.bincount(phase, np.nan_to_num(own)) for own in table.T]).T
    cycle = bridged(sums / np.where(counts > 0, counts, np.nan))
    return np.asarray(cycle - cycle.mean(0))


def _in_cycles(rows: Array | float, periods: tuple[float, ...], whole: np.ufunc) -> Array:
    """About so many rows, in whole cycles of the longest season and then of the next."""
    rows = whole(rows / periods[-1]) * periods[-1]
    for period in periods[-2:-1]:
        rows = np.round(rows / period) * period
    return np.round(rows).astype(int)


def _around(rows: int, periods: tuple[float, ...] = ()) -> int:
    """The length of the circle that holds so many rows."""
    padded = rows + int(np.clip(rows // 4, _PADDING // 3, _PADDING))
    if periods:
        return max(int(_in_cycles(padded, periods, np.ceil)), rows + 1)
    return int(next_fast_len(padded, real=True))


def _positions(x: Array, step: float) -> Array:
    """In steps, with whole numbers amid the points, so that jitter tips none into a new row."""
    position = (x - x.min()) / step
    return position - np.angle(np.exp(2j * np.pi * position).sum()) / (2 * np.pi)


def rows_of(x: Array, step: float, periods: tuple[float, ...] = ()) -> Array:
    """The row of each of these times. What is cut from a long hole is whole cycles."""
    times, place = np.unique(x, return_inverse=True)
    steps = np.diff(np.round(_positions(times, step)))
    spare = np.maximum(steps - _LONGEST_HOLE, 0.0)
    steps -= _in_cycles(spare, periods, np.floor) if periods else spare
    return np.append(0, np.cumsum(np.maximum(steps, 0))).astype(int)[place]
