"""Cutting a long recording into blocks in time, and picking what each is conditioned on."""

from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from .._base.sampling import spacing
from .._base.terms import Terms
from .._base.types import Array
from .._native.blocks import Block

BLOCK, NEIGHBOURS = 128, 160
# A block is conditioned on so many cycles of each season.
CYCLES = 2
MIN_NEIGHBOURS_PER_CHANNEL = 12
# A channel's neighbours are spread over so many times their number of points.
_REACH = 32
# A point of the same phase is looked for up to so many cycles away.
_MAX_CYCLES_AWAY = 24
# The nearest neighbours cover delays of up to so many steps.
_MAX_SHORT_DELAY = 6


def long_delays(delay: Array, step: float) -> Array | None:
    """Return the channels' delays (M,), if they are so long that they decide the neighbours."""
    return delay if np.ptp(delay) > _MAX_SHORT_DELAY * step else None


def alignment(terms: Terms[Array], time: Array) -> Array | None:
    """Return each channel's delay, if these are long, in the component that moves it fastest.

    A trend or a steady wave may be larger, but a channel's nearest points predict those.
    """
    M = terms.delay.shape[1]
    step = np.ptp(time) * M / len(time) if len(time) > 1 else np.inf
    with np.errstate(invalid="ignore"):
        movement = terms.amplitude**2 * np.fmin(np.sqrt(terms.variance[..., 0]) * step, 1.0)
    delay = terms.delay[movement.argmax(0), np.arange(M), 0]
    return long_delays(delay, step)


@lru_cache(maxsize=4096)
def _ladder(count: int, available: int) -> Array:
    """Return `count` offsets below `available`, first dense and then sparse for slow components."""
    if available <= count:
        return np.arange(available)
    near = count // 2
    far = np.geomspace(1, available - count + 1, count - near).astype(int) - 1
    return np.arange(count) + np.concatenate([np.zeros(near, int), far])


class Timeline:
    """A timeline holds points in order of time. Positions count along that order."""

    def __init__(self, channel: Array, time: Array, periods: Array | tuple[()] = ()) -> None:
        self.order, self.periods = np.argsort(time, kind="stable"), periods
        self.time, self.channel = time[self.order], channel[self.order]
        self._positions = [np.flatnonzero(self.channel == j) for j in np.unique(channel)]

    @cached_property
    def _times(self) -> list[Array]:
        return [self.time[positions] for positions in self._positions]

    @cached_property
    def step(self) -> float:
        return float(spacing(self.channel, self.time[:, None])[0])

    def __len__(self) -> int:
        return len(self.order)

    def is_beside_readings(self, channel: Array, time: Array) -> bool:
        """Return whether each of these targets is within a step of a point of its channel."""
        distance = np.full(len(time), np.inf)
        for positions, times in zip(self._positions, self._times, strict=True):
            rows = channel == self.channel[positions[0]]
            following = times.searchsorted(time[rows])
            sides = times.take([following - 1, following], mode="clip")
            distance[rows] = np.abs(sides - time[rows]).min(0)
        return bool((distance < 1.5 * self.step).all())

    def beside(self, position: int, count: int, after: bool = False) -> Array:
        """Return about `count` points before a position or from it on, equally of each channel."""
        each = max(count // max(len(self._positions), 1), MIN_NEIGHBOURS_PER_CHANNEL)
        picks = [np.zeros(0, int)]
        for positions in self._positions:
            cut = np.searchsorted(positions, position)
            side = positions[cut:] if after else positions[:cut][::-1]
            picks.append(side[_ladder(each, min(len(side), _REACH * each))])
        return self.order[np.concatenate(picks)]

    def around(self, start: int, stop: int, count: int) -> Array:
        """Return the points from `start` to `stop`, and about `count` on either side."""
        sides = self.beside(start, count), self.beside(stop, count, after=True)
        return np.concatenate([sides[0], self.order[start:stop], sides[1]])

    def with_cycles(
        self, near: Array, channel: Array, time: Array, cycles: int, before: float = np.inf
    ) -> Array:
        """Return the points `near`, and those at the targets' phase of each season.

        The latter are of the target's channel, from the nearest `cycles` that have one, and at
        times up to `before`.
        """
        if not len(self.periods):
            return near
        found, reach = [near], np.arange(1, _MAX_CYCLES_AWAY + 1)
        shifts = np.append(0, np.column_stack([-reach, reach]))
        for (positions, times), period in product(
            zip(self._positions, self._times, strict=True), self.periods
        ):
            targets = time[channel == self.channel[positions[0]]]
            # A target beyond the data starts from its nearest cycle among them.
            beyond = np.trunc((targets - np.clip(targets, times[0], times[-1])) / period)
            wanted = targets[:, None] + period * (shifts - beyond[:, None])
            place = np.minimum(np.searchsorted(times, wanted - self.step / 2), len(times) - 1)
            usable = (np.abs(times[place] - wanted) <= self.step / 2) & (times[place] < before)
            usable &= shifts != beyond[:, None]
            found.append(self.order[positions[place[usable & (usable.cumsum(1) <= cycles)]]])
        return np.unique(np.concatenate(found))


def time_blocks(
    channel: Array,
    x: Array,
    size: int = BLOCK,
    neighbours: int = NEIGHBOURS,
    most: int | None = None,
    delay: Array | None = None,
    periods: Array | tuple[()] = (),
) -> list[Block]:
    """Return consecutive blocks, each given earlier neighbours. `most` keeps an even sample.

    With each channel's `delay` θ, a lagged copy is in the block of its source. With the seasons'
    `periods`, the neighbours include the same phase of earlier cycles.
    """
    time = x[:, 0] if delay is None else x[:, 0] + delay[channel]
    timeline = Timeline(channel, time, periods)
    starts = np.arange(0, len(timeline), size)
    if most is not None and len(starts) * size > most:
        starts = starts[np.linspace(1, len(starts) - 1, most // size or 1).round().astype(int)]
    blocks = []
    for start in starts.tolist():
        rows, near = timeline.order[start : start + size], timeline.beside(start, neighbours)
        near = timeline.with_cycles(near, channel[rows], time[rows], CYCLES, timeline.time[start])
        blocks.append(Block.of(channel, x, rows, near))
    return blocks


def tiles_of_space(x: Array, rows: Array, size: int) -> list[Array]:
    """Return the rows in parts of at most `size`, by halving along the widest dimension."""
    if len(rows) <= size:
        return [rows]
    widest = np.ptp(x[rows], axis=0).argmax()
    order = rows[np.argsort(x[rows, widest], kind="stable")]
    return [part for half in np.array_split(order, 2) for part in tiles_of_space(x, half, size)]


def block_seconds(points: Array | int, components: int) -> float:
    """Return the nominal time of the loss and gradient of blocks of these sizes."""
    return 1e-3 + float(np.sum(np.square(points) * (2.5e-9 * components + 5e-11 * points)))
