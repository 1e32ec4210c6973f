"""The factor by which a calibration scales the variance, by the distance to a channel's data.

A calibration is an array with a row of distances, and then two rows of log factors for each
channel: the first for points between its data, and the second for those beyond them.
"""

import numpy as np

from .._base.sampling import distances_to_sides
from .._base.terms import interpolate_knots
from .._base.types import Array


def distances_to_data(known: Array, rows: Array) -> tuple[Array, Array]:
    """Return how far each row is from its channel's nearest known row, and if it is beyond all.

    Rows hold a channel and a time.
    """
    distance, beyond = np.full(len(rows), np.inf), np.ones(len(rows), bool)
    for j in np.intersect1d(rows[:, 0], known[:, 0]):
        in_channel = rows[:, 0] == j
        sides = distances_to_sides(np.sort(known[known[:, 0] == j, 1]), rows[in_channel, 1])
        distance[in_channel], beyond[in_channel] = np.minimum(*sides), np.isinf(np.maximum(*sides))
    return distance, beyond


def variance_factors(calibration: Array, channel: Array, distance: Array, beyond: Array) -> Array:
    """Return the factors, whose logarithms run straight in the logarithm of the distance."""
    step = calibration[0, 1]
    knots, positions = np.log1p(calibration[0] / step), np.log1p(distance / step)
    return np.exp(
        interpolate_knots(calibration[1:], knots, 2 * channel.astype(int) + beyond, positions)
    )
