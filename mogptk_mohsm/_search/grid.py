"""One input dimension as a table with a row per time step, which the FFT needs."""

from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft, rfftfreq

from .._types import Array

# Empty rows after the data, which join its end to its beginning: a share of the rows, within limits
_PADDING, _LEAST_PADDING, _MOST_PADDING = 0.25, 32, 96
# Rows without any value are cut to this many in a row: they cost time and say nothing.
_LONGEST_HOLE = 200
_ALIKE, _GAPS_SEEN = 0.75, 2000  # the former as with a jitter of 8% of a step
MOST_ROWS, _MOST_CELLS_PER_POINT = 2**16, 8


def own_step(x: Array) -> float | None:
    """The step of one channel's clock, despite missing rows and jitter. None if it has none."""
    if len(gaps := np.diff(np.unique(x))) < 3:
        return None
    short = np.quantile(gaps, 0.15)
    step = np.median(gaps[(gaps > 0.5 * short) & (gaps < 1.6 * short)])
    counts = np.round(gaps / step)
    if np.mean((counts > 0) & (np.abs(gaps / step - counts) < 0.25)) < 0.8:
        return None
    near = (counts > 0) & (counts <= max(4, np.median(counts)))
    return float(gaps[near].sum() / counts[near].sum())


def hidden_step(x: Array, usual: float) -> float:
    """The longest step of a grid that holds these times, such as whole days. Tiny if none does."""
    gaps = np.diff(np.unique(x))[:_GAPS_SEEN]
    if len(gaps) < 8:
        return usual
    # A grid's step divides the usual gap, and the shortest ones too.
    steps = np.sort(np.outer([usual, np.quantile(gaps, 0.1)], 1 / np.arange(1, 61)).ravel())[::-1]
    for step in steps[steps <= usual]:
        counts = np.round(gaps / step)
        if (apart := counts > 0).any() and np.cos(2 * np.pi * gaps[apart] / step).mean() > _ALIKE:
            return float(step)
    return 1e-9 * usual


class Grid(NamedTuple):
    """The table closes into a circle through some empty rows after the data."""

    table: Array  # (T, M), NaN in the gaps
    step: float
    x: Array  # (rows,) of the rows before the empty ones
    known_variance: Array  # (M,) typical of each channel's error bars
    jitter: float  # the points' mean squared distance from their rows, in steps

    @classmethod
    def of(cls, channel: Array, x: Array, y: Array, known: Array, step: float) -> "Grid":
        M = channel.max() + 1
        times, place = np.unique(x, return_inverse=True)
        while (rows := _rows(times, step))[-1] * M > _MOST_CELLS_PER_POINT * len(x):
            step *= 2.0
        row, count = rows[place], min(rows[-1] + 1, MOST_ROWS)
        T = next_fast_len(
            count + int(np.clip(_PADDING * count, _LEAST_PADDING, _MOST_PADDING)), real=True
        )
        table, typical = np.full((T, M), np.nan), np.zeros(M)
        for j in range(M):
            typical[j] = np.median(known[channel == j])
            # A point that is far less certain than the others is as good as a gap.
            own = (channel == j) & (row < count) & (known <= 10.0 * typical[j] + 0.3)
            seen = np.bincount(row[own], minlength=T)
            if len(at := np.flatnonzero(seen)):
                table[at, j] = np.bincount(row[own], y[own])[at] / seen[at]
        jitter = float(np.mean((_positions(x, step) - np.round(_positions(x, step))) ** 2))
        return cls(table, step, np.interp(np.arange(count), rows, times), typical, jitter)

    @property
    def omega(self) -> Array:
        """The Fourier frequencies, in radians per step."""
        return 2 * np.pi * rfftfreq(len(self.table))

    def rough_transform(self) -> Array:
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


def _rows(times: Array, step: float) -> Array:
    """The row of each of these rising times."""
    steps = np.minimum(np.diff(np.round(_positions(times, step))), _LONGEST_HOLE)
    return np.append(0, np.cumsum(steps)).astype(int)
