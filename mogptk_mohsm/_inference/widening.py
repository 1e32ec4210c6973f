"""The factor by which a calibration scales the variance, by the distance to a channel's data.

It is held as a row of distances, and then two rows of log factors for each channel: the first for
points between its data, and the second for those beyond them.
"""

import numpy as np

from .._base.terms import along_knots
from .._base.types import Array


def distances(known: Array, rows: Array) -> tuple[Array, Array]:
    """For rows of a channel and a time: how far the channel's nearest known row is, and whether
    all of those lie to one side."""
    distance, beyond = np.full(len(rows), np.inf), np.ones(len(rows), bool)
    for j in np.intersect1d(rows[:, 0], known[:, 0]):
        fences = np.concatenate([[-np.inf], np.sort(known[known[:, 0] == j, 1]), [np.inf]])
        after = np.searchsorted(fences, at := rows[own := rows[:, 0] == j, 1])
        sides = at - fences[after - 1], fences[after] - at
        distance[own], beyond[own] = np.minimum(*sides), np.isinf(np.maximum(*sides))
    return distance, beyond


def factors_at(widening: Array, channel: Array, distance: Array, beyond: Array) -> Array:
    """Between the knots, the curves are straight in the logarithm of the distance."""
    knots, at = (np.log1p(own / widening[0, 1]) for own in (widening[0], distance))
    return np.exp(along_knots(widening[1:], knots, 2 * channel.astype(int) + beyond, at))


def factors(widening: Array, known: Array, rows: Array) -> Array:
    return factors_at(widening, rows[:, 0], *distances(known, rows))
