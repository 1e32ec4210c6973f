"""The range of values that each channel's predictions keep to."""

from collections.abc import Mapping
from typing import TypeAlias

import mogptk
import numpy as np
from mogptk import gpr
from scipy.spatial import KDTree

from .._base.types import Array
from .._base.units import spacing
from .._inference import predictive
from .._prediction.shaping import Bounds
from .._tables.dataset.clock import Clock, channel_label
from .._tables.dataset.inputs import channel_index

Limits: TypeAlias = tuple[float | None, float | None]
StatedBounds: TypeAlias = Mapping[str, Limits] | Mapping[int, Limits]

_FEWEST_POINTS = 20  # that show a channel to be never negative
_FEWEST_VALUES, _PILE = 10, 5  # how many times as often as its neighbours a limit is read
_DEEP, _MOST_PROBES = 4.0, 200  # a gap's points count from this many steps in
_CERTAIN, _FEWEST_BELOW = 3.0, 3  # standard deviations below zero, at this many points


def stated_bounds(dataset: mogptk.DataSet, stated: StatedBounds | bool) -> dict[int, Bounds]:
    if isinstance(stated, bool):
        return {}
    if not isinstance(stated, Mapping):
        raise ValueError(
            f"bounds must be True, False or a dict of (lower, upper) by channel, not {stated!r}"
        )
    found = {}
    for key, limits in stated.items():
        j = channel_index(dataset, key)
        try:
            lower, upper = (
                end if v is None else float(v)
                for v, end in zip(limits, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            lower = upper = np.nan
        if not lower < upper:
            raise ValueError(
                f"the bounds of channel {channel_label(dataset, j)!r} must be a lower and a higher "
                f"number, with None for no bound, not {limits!r}"
            )
        found[j] = Bounds(lower, upper, stated=True)
    return found


def seems_never_negative(y: Array, transformed: bool) -> bool:
    """Whether these values stay above zero, yet come near enough for a band to cross it."""
    return len(y) >= _FEWEST_POINTS and y.min() >= 0 and (transformed or y.min() < 2.0 * y.std())


def limit_sat_on(y: Array) -> float | None:
    """The highest value, if the readings pile up on it. They are in order of time."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) < _FEWEST_VALUES or counts[-1] < max(_PILE * counts[-4:-1].max(), 0.01 * len(y)):
        return None
    # One visit may be a plateau, unless it is at the end of a familiar scale.
    visits = np.sum(np.diff(y == values[-1], prepend=False) & (y == values[-1]))
    return float(values[-1]) if visits > 1 or abs(values[-1]) in (0, 1, 100) else None


def _extremes_in_gaps(channel: Array, x: Array, y: Array, j: int) -> Array:
    """The inputs in channel j's gaps at which another channel leaves its range outside them."""
    boxed = (x - x.min(0)) / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    own = channel == j
    steps = boxed / spacing(channel[own], boxed[own])
    beside = KDTree(steps[own]).query(steps)[0] <= _DEEP
    lowest, highest = np.full(channel.max() + 1, np.inf), np.full(channel.max() + 1, -np.inf)
    np.minimum.at(lowest, channel[beside], y[beside])
    np.maximum.at(highest, channel[beside], y[beside])
    return np.unique(x[(y < lowest[channel]) | (y > highest[channel])], axis=0)


def goes_negative_unseen(
    solver: gpr.Model, j: int, transformer: mogptk.Transformer, clock: Clock
) -> bool:
    """Whether the other channels leave no doubt that channel j is below zero in one of its gaps.

    A thermometer that is down all winter has seen no frost.
    """
    if not predictive.is_gaussian(solver):
        return False
    X, y = (values.cpu().double().numpy() for values in (solver.X, solver.y))
    unseen = _extremes_in_gaps(X[:, 0].astype(int), X[:, 1:], y[:, 0], j)
    if len(probes := unseen[:: len(unseen) // _MOST_PROBES + 1]) < _FEWEST_BELOW:
        return False
    rows = solver.X.new_tensor(np.column_stack([np.full(len(probes), j), probes]))
    band = predictive.predict(solver, rows, (-_CERTAIN, _CERTAIN))[2:].cpu().double().numpy()
    highest = np.maximum(*(transformer.backward(end, clock.to_own(j, probes)) for end in band))
    return bool(np.sum(highest < 0) >= _FEWEST_BELOW)
