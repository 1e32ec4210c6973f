"""This module picks the points of a long record on which two channels' lag is estimated.

Those must overlap once the lag is taken out, so the whole record is first scanned for it with a
whitened cross-correlation (Knapp and Carter 1976, "The generalized correlation method for
estimation of time delay").
"""

import math

import numpy as np
from scipy import fft, signal
from scipy.ndimage import uniform_filter1d

from .._base.types import Array
from .._search.objectives.grid import bridged
from .._search.problem import Problem
from .._search.proposers.lagged_copies import Lag

# A longer record is cut down to about this many points.
MAX_POINTS = 3000
# Each channel needs this many points.
MIN_POINTS = 4
# Among a million lags, chance gives this z-score to one pair of channels in five hundred.
_MIN_Z_SCORE = 6.0
# A season gives a peak in every cycle. Of those with this share of the top, the nearest counts.
_TIED_SHARE = 0.85
# A lag is checked in this many consecutive parts of the record.
_PARTS = 16
# The scan has at most this many cells of time, which bounds its memory.
_MAX_CELLS = 2**21
# The spectrum that whitens a channel is the mean over this many neighbouring Fourier bins.
_SMOOTHING_BINS = 33
# A frequency that seems to hold only noise keeps this weight, since white signals look the same.
_MIN_SIGNAL_SHARE = 0.05


def _whitened(cell: Array, values: Array, cell_count: int) -> Array:
    """Return a channel on the grid, whitened where it rises above its noise, and zero in gaps."""
    counts = np.bincount(cell, minlength=cell_count)
    means = np.bincount(cell, values, cell_count) / np.where(counts > 0, counts, np.nan)
    transform = fft.dct(bridged(means[:, None])[:, 0] - values.mean())
    power = np.abs(uniform_filter1d(transform**2, _SMOOTHING_BINS)) + 1e-12 * np.var(transform)
    noise_floor = 2.0 * np.quantile(power, 0.1)
    signal_share = np.maximum(1.0 - noise_floor / power, _MIN_SIGNAL_SHARE)
    return np.asarray(fft.idct(transform * np.sqrt(signal_share / power)) * (counts > 0))


def _whitened_pair(problem: Problem, i: int, j: int) -> tuple[Array, Array, float]:
    """Return two channels, whitened on a common grid, and the step of that grid."""
    x = problem.x[:, 0]
    step = max(problem.step, np.ptp(x) / _MAX_CELLS)
    cell = np.round((x - x.min()) / step).astype(int)
    first, second = (
        _whitened(cell[rows], problem.y[rows], cell.max() + 1)
        for rows in (problem.by_channel[i], problem.by_channel[j])
    )
    return first, second, step


def holds_throughout(problem: Problem, i: int, j: int, lag: float) -> bool:
    """Return whether the channels are correlated at this lag in all parts of the record alike.

    Unrelated signals whose spectra change together have strong correlations of either sign.
    """
    first, second, step = _whitened_pair(problem, i, j)
    shift = round(lag / step)
    cells = np.arange(max(-shift, 0), len(first) - max(shift, 0))
    cells = cells[first[cells] * second[cells + shift] != 0.0]
    if len(cells) < MIN_POINTS * _PARTS:
        return False
    parts = np.array_split(cells, _PARTS)
    correlations = [np.corrcoef(first[part], second[part + shift])[0, 1] for part in parts]
    standard_error = np.std(correlations, ddof=1) / np.sqrt(_PARTS)
    return bool(abs(np.mean(correlations)) > _MIN_Z_SCORE * standard_error)


def scanned_lag(problem: Problem, i: int, j: int, low: float, high: float) -> Lag | None:
    """Return channel j's lag behind channel i in this range, or None if no lag stands out."""
    for rows in (problem.by_channel[i], problem.by_channel[j]):
        if len(rows) < MIN_POINTS or not np.ptp(problem.y[rows]):
            return None
    first, second, step = _whitened_pair(problem, i, j)
    # Each sum is measured against the spread of its terms, which allows for gaps and for bursts.
    variance = np.abs(signal.correlate(second**2, first**2, method="fft"))
    variance += 1e-3 * variance.max()
    # Neighbouring terms are correlated too, which Bartlett's formula allows for.
    first_power, second_power = np.abs(fft.fft([first, second])) ** 2
    variance *= np.mean(first_power * second_power) / (first_power.mean() * second_power.mean())
    lags = step * signal.correlation_lags(len(second), len(first))
    scores = signal.correlate(second, first, method="fft") / np.sqrt(variance)
    scores *= (low <= lags) & (lags <= high)
    height = max(_MIN_Z_SCORE, _TIED_SHARE * np.abs(scores).max())
    peaks = signal.find_peaks(np.abs(scores), height)[0]
    if not len(peaks):
        return None
    shortest = peaks[np.abs(lags[peaks]).argmin()]
    return Lag(float(lags[shortest]), float(scores[shortest]))


def overlapping_rows(problem: Problem, i: int, j: int, lag: float) -> Array:
    """Return the two channels' rows, or in a long record a part where they overlap at `lag`."""
    aligned = problem.x[:, 0] - lag * (problem.channel == j)
    sparse, dense = sorted((np.flatnonzero(problem.channel == c) for c in (i, j)), key=len)
    if len(sparse) + len(dense) > MAX_POINTS:
        sparse = sparse[np.argsort(aligned[sparse], kind="stable")]
        dense = dense[np.argsort(aligned[dense], kind="stable")]
        excess = len(sparse) - MAX_POINTS // 2
        if excess > 0:
            first = np.searchsorted(aligned[sparse], np.median(aligned[dense])) - MAX_POINTS // 4
            sparse = sparse[np.clip(first, 0, excess) :][: MAX_POINTS // 2]
        overlaps = (aligned[sparse[0]] <= aligned[dense]) & (aligned[dense] <= aligned[sparse[-1]])
        if overlaps.sum() >= len(sparse) // 2 + MIN_POINTS:
            dense = dense[overlaps]
        stride = math.ceil(len(dense) / (MAX_POINTS - len(sparse) + 100))
        dense = dense[::stride]
    return np.concatenate([sparse, dense])
