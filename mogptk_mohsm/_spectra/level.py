"""How the power changes within a bank's windows.

The windows' length suits the changes in the spectrum's shape, and its size may change faster. The
mean square of the filters' innovations shows that, smoothed as cross-validation chooses.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._base.types import Array
from .._native.bank import Bank
from .._native.filters import fill_gaps
from .._windows.regression import lagged
from .._windows.table import Table

# These standard deviations of the smoothing are tried, in rows, up to the windows' distance.
_WIDTHS = 16.0 * 2.0 ** np.arange(6)
# The bank's own level has the weight of so many readings.
_PRIOR_READINGS = 2.0
# Innovations are cut to this mean square, so that one spike cannot decide.
_MAX_MEAN_SQUARE = 30.0


class Level(NamedTuple):
    ratio: Array  # of the power at each time, over the bank's
    log_variance: Array  # the variance of its logarithm


def level_within_windows(bank: Bank, table: Table, times: Array) -> Level:
    """Return the level at these times. It is one unless smoothing predicts rows better."""
    row_times = table.origin + table.step * np.arange(len(table.values))
    squares, counts = _innovations(bank, table, bank.placement.positions(row_times))
    best, best_loss = Level(np.ones(len(times)), np.zeros(len(times))), counts @ squares
    for width in _WIDTHS[bank.placement.hop >= _WIDTHS].tolist():
        total, readings = (
            np.sqrt(2 * np.pi) * width * gaussian_filter1d(each, width, mode="constant")
            for each in (counts * squares, counts)
        )
        held_out = _shrunk_mean(total - counts * squares, readings - counts)
        loss = counts @ (squares / held_out + np.log(held_out))
        if loss < best_loss:
            ratio = np.interp(times, row_times, _shrunk_mean(total, readings), left=1.0, right=1.0)
            log_variance = np.interp(times, row_times, 2.0 / (readings + _PRIOR_READINGS))
            best, best_loss = Level(ratio, log_variance), loss
    return best


def _shrunk_mean(total: Array, readings: Array) -> Array:
    """Return the mean, with its logarithm shrunk towards zero where the readings are few."""
    total, readings = total.clip(1e-9), readings.clip(1e-9)
    return np.asarray((total / readings) ** (readings / (readings + _PRIOR_READINGS)))


def _innovations(bank: Bank, table: Table, positions: Array) -> tuple[Array, Array]:
    """Return each row's mean squared innovation over what the bank expects, and its readings."""
    filters, order = bank.filters * table.scales, bank.filters.shape[1] - 1
    nearest = bank.spectrum_number(np.round(positions / bank.placement.hop).astype(np.int64))
    taps = filters.swapaxes(2, 3).reshape(len(filters), -1, bank.channel_count)
    squares, counts = np.zeros(len(positions)), np.sum(~np.isnan(table.values), axis=1) * 1.0
    start = 0
    for part in table.parts():
        numbers = nearest[start : start + len(part)]
        mean, deviation = fill_gaps(part, filters, numbers, np.ones(len(part)))
        rows = lagged(mean + deviation, order)
        for number in np.unique(numbers).tolist():
            nearby = np.flatnonzero(numbers == number)
            squares[start + nearby] = np.square(rows[nearby] @ taps[number]).mean(1)
        counts[start : start + order] = 0.0  # These rows lack their past.
        start += len(part)
    # A row is whitened by the nearest window, while the bank mixes all that are open.
    variances = np.exp(-2 * np.linalg.slogdet(filters[:, 0])[1] / bank.channel_count)
    expected = np.zeros(len(positions))
    for window, open_rows, height in bank.open_windows(positions):
        expected[open_rows] += height**2 * variances[bank.spectrum_number(window)]
    return np.minimum(squares * variances[nearest] / expected, _MAX_MEAN_SQUARE), counts
