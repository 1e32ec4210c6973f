"""How much wider the bands should have been, in the stretches that were cut."""

import numpy as np
import pandas as pd

from .._base.types import Array

_SPACING = 4.0  # between the knots, as a factor in the distance
# What an estimate starts from, counted in gaps: the model's own band for all channels together,
# and then their common factor for each one.
_TRUST_IN_MODEL, _TRUST_IN_OTHERS = 8.0, 12.0
_WILD = 4.0  # standard deviations of the calibrated band, beyond which an error counts no more


def _shrunk(squares: Array, weights: Array, gap: Array, prior: Array, trust: float) -> Array:
    """For each knot, the mean square under `weights` (points, knots), drawn towards `prior`."""
    by_gap = np.array([np.bincount(gap, own) for own in weights.T]).T
    total = by_gap.sum(0) + 1e-300
    count = total**2 / (np.square(by_gap).sum(0) + 1e-300)  # Kish's effective number of gaps
    factor = prior
    for _ in range(4):
        mean = (np.minimum(squares[:, None], _WILD**2 * factor) * weights).sum(0) / total
        factor = (count * mean + trust * prior) / (count + trust)
    return factor


def widening(cells: pd.DataFrame, channels: int, step: float) -> Array:
    """From the columns channel, gap, weight, distance, beyond, error and variance."""
    columns = ("channel", "gap", "weight", "distance", "beyond")
    channel, gap, weight, distance, beyond = (cells[name].to_numpy() for name in columns)
    squares = (cells["error"] ** 2 / cells["variance"]).to_numpy()
    count = int(np.log(max(distance.max() / step, 1.0)) / np.log(_SPACING) + 1.5)
    knots = np.append(0.0, step * _SPACING ** np.arange(count + 1))
    place = np.interp(np.log1p(distance / step), np.log1p(knots[1:-1] / step), np.arange(count))
    weights = np.maximum(1.0 - np.abs(place[:, None] - np.arange(count)), 0.0) * weight[:, None]
    curves = np.ones((channels, 2, count + 2))
    for side in np.unique(beyond).tolist():
        rows = np.flatnonzero(beyond == side)
        common = _shrunk(squares[rows], weights[rows], gap[rows], np.ones(count), _TRUST_IN_MODEL)
        curves[:, int(side), 1:-1] = common
        for j in np.unique(channel[rows]):
            own = rows[channel[rows] == j]
            curves[j, int(side), 1:-1] = _shrunk(
                squares[own], weights[own], gap[own], common, _TRUST_IN_OTHERS
            )
        # Further out than any cut, the last factor holds.
        reached = int(np.round(place[rows].max())) + 1
        curves[:, int(side), reached + 1 :] = curves[:, int(side), reached, None]
    # The kernel has learned from the points that were cut, so small errors there prove nothing.
    return np.vstack([knots, np.log(curves.clip(1.0)).reshape(-1, count + 2)])
