"""Exponential smoothing and interpolation of columns at rising, uneven times."""

import math

import numpy as np

from ..._base.sampling import distances_to_sides, sampling_step
from ..._base.types import Array
from ..._native.features import compiled


@compiled
def decayed_sums(times: Array, columns: Array, decay: float) -> Array:
    """Return at each time the sum of the rows so far, each faded by exp(−its age / decay)."""
    sums = columns.copy()
    for row in range(1, len(times)):
        remaining = math.exp((times[row - 1] - times[row]) / decay)
        for column in range(columns.shape[1]):
            sums[row, column] += remaining * sums[row - 1, column]
    return sums


def high_pass(times: Array, columns: Array, scale: float) -> Array:
    """Return the columns less their running means, which reach about `scale` either way."""
    with_weights = np.column_stack([columns, np.ones(len(times))])
    earlier = decayed_sums(times, with_weights, scale)
    later = decayed_sums(-times[::-1], with_weights[::-1].copy(), scale)[::-1]
    sums = earlier + later - with_weights
    return np.asarray(columns - sums[:, :-1] / sums[:, -1:])


def correlation_length(times: Array, values: Array) -> float:
    """Return the lengthscale of the AR(1) process with these values' correlation at one step."""
    values = values - values.mean()
    correlation = values[1:] @ values[:-1] / (values @ values + 1e-300)
    return float(-sampling_step(times) / np.log(np.clip(correlation, 1e-6, 1.0 - 1e-6)))


def bridged(known_times: Array, columns: Array, times: Array, lengthscale: float) -> Array:
    """Return the mean at these times of a zero-mean AR(1) process through the known columns."""
    following = np.searchsorted(known_times, times)
    before = columns[np.maximum(following - 1, 0)]
    after = columns[np.minimum(following, len(known_times) - 1)]
    left, right = np.exp(-np.array(distances_to_sides(known_times, times)) / lengthscale)[..., None]
    weighted = left * (1 - right**2) * before + right * (1 - left**2) * after
    return np.asarray(weighted / np.maximum(1 - (left * right) ** 2, 1e-300))


def interpolated(known_times: Array, columns: Array, times: Array) -> Array:
    """Return straight lines through the known columns, which are level beyond their ends."""
    position = np.interp(times, known_times, np.arange(len(known_times)))
    before = position.astype(int)
    after = np.minimum(before + 1, len(known_times) - 1)
    share = (position - before)[:, None]
    return np.asarray(columns[before] + share * (columns[after] - columns[before]))
