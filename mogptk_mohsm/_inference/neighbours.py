"""Cutting a long recording into blocks in time, and picking what each is conditioned on."""

from functools import lru_cache

import numpy as np

from .._base.terms import Terms
from .._base.types import Array
from .._native.blocks import Block

BLOCK, NEIGHBOURS = 128, 160
FEWEST_PER_CHANNEL = 12
# How many times further than its count a channel's set of neighbours reaches.
_REACH = 32
_SHORT_LAG = 6  # steps, which the nearest neighbours cover


def long_delays(delay: Array, step: float) -> Array | None:
    """The channels' delays (M,), if they are so long that neighbours must be chosen by them."""
    return delay if np.ptp(delay) > _SHORT_LAG * step else None


def alignment(terms: Terms[Array], time: Array) -> Array | None:
    """Each channel's delay, if these are long, in the component that moves it most in a step.

    A trend or a steady wave may be larger, but a channel's own neighbours predict those.
    """
    M = terms.delay.shape[1]
    step = np.ptp(time) * M / len(time) if len(time) > 1 else np.inf
    with np.errstate(invalid="ignore"):
        movement = terms.amplitude**2 * np.fmin(np.sqrt(terms.variance[..., 0]) * step, 1.0)
    delay = terms.delay[movement.argmax(0), np.arange(M), 0]
    return long_delays(delay, step)


@lru_cache(maxsize=4096)
def _ladder(count: int, available: int) -> Array:
    """`count` offsets below `available`: the nearest all, then ever sparser for slow components."""
    if available <= count:
        return np.arange(available)
    near = count // 2
    far = np.geomspace(1, available - count + 1, count - near).astype(int) - 1
    return np.arange(count) + np.concatenate([np.zeros(near, int), far])


class Timeline:
    """Points in order of time. Positions count along that order."""

    def __init__(self, channel: Array, time: Array) -> None:
        self.order = np.argsort(time, kind="stable")
        self.time = time[self.order]
        self._positions = [np.flatnonzero(channel[self.order] == j) for j in np.unique(channel)]

    def __len__(self) -> int:
        return len(self.order)

    def beside(self, position: int, count: int, after: bool = False) -> Array:
        """About `count` points before a position, or from it on, shared equally by the channels."""
        each = max(count // max(len(self._positions), 1), FEWEST_PER_CHANNEL)
        picks = [np.zeros(0, int)]
        for positions in self._positions:
            cut = np.searchsorted(positions, position)
            side = positions[cut:] if after else positions[:cut][::-1]
            picks.append(side[_ladder(each, min(len(side), _REACH * each))])
        return self.order[np.concatenate(picks)]

    def around(self, start: int, stop: int, count: int) -> Array:
        """The points from `start` to `stop`, and about `count` on either side."""
        sides = self.beside(start, count), self.beside(stop, count, after=True)
        return np.concatenate([sides[0], self.order[start:stop], sides[1]])


def time_blocks(
    channel: Array,
    x: Array,
    size: int = BLOCK,
    neighbours: int = NEIGHBOURS,
    most: int | None = None,
    delay: Array | None = None,
) -> list[Block]:
    """Consecutive blocks, each given earlier neighbours. `most` keeps an even sample of them.

    With each channel's `delay` θ, a lagged copy is in the block of its source.
    """
    timeline = Timeline(channel, x[:, 0] if delay is None else x[:, 0] + delay[channel])
    starts = np.arange(0, len(timeline), size)
    if most is not None and len(starts) * size > most:
        starts = starts[np.linspace(1, len(starts) - 1, most // size or 1).round().astype(int)]
    return [
        Block.of(
            channel, x, timeline.order[start : start + size], timeline.beside(start, neighbours)
        )
        for start in starts.tolist()
    ]
