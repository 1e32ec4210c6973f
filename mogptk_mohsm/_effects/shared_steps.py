"""Steps in related channels. What is taken off them must leave their ties as they were."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .smoothing import usual_step
from .steps import FEWEST_POINTS, HELD, own_steps, step_sizes

_ALIKE = 0.5  # the correlation from which a channel is expected to step with another


class _Channel(NamedTuple):
    x: Array
    z: Array
    steps: Array  # rows of the last time before, the first after, and the size

    def watched(self, steps: Array) -> Array:
        """Whether it has points close to each of these on both sides."""
        x = np.pad(self.x, 1, constant_values=(-np.inf, np.inf))
        before, after = np.searchsorted(x, steps[:, 0], "right"), np.searchsorted(x, steps[:, 1])
        return np.asarray(x[after] - x[before - 1] < HELD * usual_step(self.x))

    def matches(self, steps: Array) -> Array:
        """(these steps, its own): whether they may be at the same time."""
        return np.asarray((self.steps[:, 0] < steps[:, 1:2]) & (steps[:, :1] < self.steps[:, 1]))


def _neighbours(channels: dict[int, _Channel], j: int) -> dict[int, float]:
    """The slope of channel j on each channel that is related to it, the closest first."""
    found, own = [], channels[j]
    for i, other in channels.items():
        if i != j and (len(own.steps) or len(other.steps)):
            (a, both), (_, b) = np.cov(np.interp(own.x, other.x, other.z), own.z) + 1e-300
            found.append((abs(both) / np.sqrt(a) / np.sqrt(b), i, both / a))
    return {i: slope for tie, i, slope in sorted(found, reverse=True) if tie > _ALIKE}


def _sizes_in(own: _Channel, other: _Channel, slope: float) -> Array:
    """How far `own` jumps at the other's steps: as their tie says, and by what that leaves.

    Measured apart, the two sizes would err apart, and the kernel would see a jump in one alone.
    """
    sizes = slope * other.steps[:, 2]
    both = other.watched(np.column_stack([own.x, own.x]))
    x, left = own.x[both], (own.z - slope * np.interp(own.x, other.x, other.z))[both]
    places = np.searchsorted(x, np.append(other.steps[:, 1], own.steps[:, 1]))
    if len(inner := np.unique(places[(places > 0) & (places < len(x))])):
        jumps, theirs = np.zeros(len(x) + 1), places[: len(sizes)]
        jumps[inner] = step_sizes(left, inner.tolist())
        sizes = sizes + jumps[theirs] / np.bincount(theirs)[theirs]
    return np.asarray(sizes)


def _agreed(channels: dict[int, _Channel], j: int, neighbours: dict[int, float]) -> Array:
    """False for its steps that are ordinary movement in most of the channels that jump there."""
    own = channels[j]
    votes = np.ones(len(own.steps))
    for other in (channels[i] for i in neighbours if len(own.steps)):
        slope = np.polyfit(np.interp(other.x, own.x, own.z), other.z, 1)[0]
        expected = slope * own.steps[:, 2]
        jumps = _sizes_in(other, own, slope) * expected > 0.5 * expected**2
        votes += np.where(other.matches(own.steps).any(1), 1, -1 * jumps) * other.watched(own.steps)
    return votes >= 0


def _following(own: _Channel, leaders: list[tuple[_Channel, float, bool]]) -> _Channel:
    """With the steps of its neighbours, as far as its own points allow them. Each comes with its
    slope, and with whether its sizes are final: those set the sizes of steps that both have."""
    settled = np.zeros((0, 3))
    for other, slope, final in leaders:
        seen, sizes = other.watched(other.steps), _sizes_in(own, other, slope)
        same, sharp = own.matches(other.steps), own.watched(own.steps)
        # A neighbour that was watching knows when, and how often.
        replaced = same & seen[:, None] & (final | ~sharp)
        new = ~own._replace(steps=settled).matches(other.steps).any(1)
        new &= replaced.any(1) | ~same.any(1)
        limit = 2.0 * slope * other.steps[:, 2]
        allowed = np.where(same.any(1), sizes, np.median([0.0 * limit, sizes, limit], axis=0))
        steps = np.column_stack([other.steps[:, :2], allowed])
        ours = (replaced & sharp).nonzero()
        steps[ours[0], :2] = own.steps[ours[1], :2]
        settled = np.vstack([settled, steps[new & (allowed != 0)]])
        own = own._replace(steps=own.steps[~replaced[new].any(0)])
    steps = np.vstack([own.steps, settled])
    return own._replace(steps=steps[np.argsort(steps[:, 0])])


def find_steps(series: list[tuple[Array, Array]], period: float) -> list[Array]:
    """For each channel's rising times and values, rows of the last time before a step, the first
    after it, and its size."""
    channels = {
        j: _Channel(x, *own_steps(x, y, period))
        for j, (x, y) in enumerate(series)
        if len(x) >= FEWEST_POINTS
    }
    neighbours = {j: _neighbours(channels, j) for j in channels}
    for j, agreed in [(j, _agreed(channels, j, neighbours[j])) for j in channels]:
        if not agreed.all():  # the rest must now stand out from those too
            steps = own_steps(*series[j], period, among=channels[j].steps[agreed, 1])[1]
            channels[j] = channels[j]._replace(steps=steps)
    found: dict[int, _Channel] = {}
    for j in sorted(channels, key=lambda j: -channels[j].watched(channels[j].steps).sum()):
        leaders = [
            (found.get(i, channels[i]), slope, i in found)
            for i, slope in neighbours[j].items()
            if len(channels[i].steps)
        ]
        found[j] = _following(channels[j], leaders)
    return [found[j].steps if j in found else np.zeros((0, 3)) for j in range(len(series))]
