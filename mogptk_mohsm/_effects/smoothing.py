"""Exponential smoothing and interpolation of columns at rising, uneven times."""

import math

import numpy as np

from .._base.types import Array
from .._native.features import compiled


@compiled
def decayed_sums(x: Array, columns: Array, decay: float) -> Array:
    """At each time, the sum of the rows so far, each faded by exp(−its age / decay)."""
    sums = columns.copy()
    for n in range(1, len(x)):
        kept = math.exp((x[n - 1] - x[n]) / decay)
        for column in range(columns.shape[1]):
            sums[n, column] += kept * sums[n - 1, column]
    return sums


def high_pass(x: Array, columns: Array, scale: float) -> Array:
    """The columns less their running means, which reach about `scale` either way."""
    both = np.column_stack([columns, np.ones(len(x))])
    later = decayed_sums(-x[::-1], both[::-1].copy(), scale)[::-1]
    sums = decayed_sums(x, both, scale) + later - both
    return np.asarray(columns - sums[:, :-1] / sums[:, -1:])


def usual_step(x: Array) -> float:
    gaps = np.diff(np.unique(x))
    return float(max(np.median(gaps), 0.02 * gaps.mean())) if len(gaps) else 1.0


def correlation_length(x: Array, values: Array) -> float:
    """That of the first-order autoregression which has these values' correlation at one step."""
    values = values - values.mean()
    alike = values[1:] @ values[:-1] / (values @ values + 1e-300)
    return float(-usual_step(x) / np.log(np.clip(alike, 1e-6, 1.0 - 1e-6)))


def sides(x: Array, at: Array) -> tuple[Array, Array, Array, Array]:
    """The places among x before and after each time, and how far off they are, up to infinity."""
    after, fences = np.searchsorted(x, at), np.concatenate([[-np.inf], x, [np.inf]])
    places = np.maximum(after - 1, 0), np.minimum(after, len(x) - 1)
    return *places, at - fences[after], fences[after + 1] - at


def bridged(x: Array, columns: Array, at: Array, length: float) -> Array:
    """The mean at these times of an autoregression around zero that passes through the columns."""
    before, after, *distances = sides(x, at)
    left, right = (np.exp(-own / length)[:, None] for own in distances)
    pulled = left * (1 - right**2) * columns[before] + right * (1 - left**2) * columns[after]
    return np.asarray(pulled / np.maximum(1 - (left * right) ** 2, 1e-300))


def interpolated(x: Array, columns: Array, at: Array) -> Array:
    """Straight lines through the columns, which are level beyond their ends."""
    share, before = np.modf(np.interp(at, x, np.arange(len(x)))[:, None])
    before = before[:, 0].astype(int)
    after = np.minimum(before + 1, len(x) - 1)
    return np.asarray(columns[before] + share * (columns[after] - columns[before]))
