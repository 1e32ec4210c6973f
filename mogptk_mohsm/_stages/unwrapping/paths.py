"""The continuous path behind an angle's or a meter's readings. Times are on the common clock."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import mogptk
import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._base.types import Array
from ..._pipeline.wording import counted
from ..._tables.dataset.clock import Clock

TURNS = {"degrees": 360.0, "radians": 2 * np.pi}
# A meter that moves by more than so many usual rises at once has been reset, or is misread.
_MAX_USUAL_RISES = 10.0
_MAX_GLITCH_READINGS = 4


@dataclass(frozen=True)
class Angle:
    turn: float  # 360, or 2π
    low: float  # where the readings begin: zero, or half a turn below
    x: Array  # the rising times of the readings
    path: Array  # the angle at those times, counted on beyond a full turn

    @classmethod
    def of(cls, turn: float, x: Array, y: Array, near: float = 0.0) -> "Angle":
        """Return the path through readings at rising times, within half a turn of `near`."""
        # A running mean is followed, so that one wild reading cannot add a turn.
        direction = uniform_filter1d(np.exp(2j * np.pi * y / turn), 3, mode="nearest")
        path = np.unwrap(np.angle(direction)) * turn / (2 * np.pi)
        path -= turn * np.round((path.mean() - near) / turn)
        return cls(turn, -turn / 2 if y.min() < 0 else 0.0, x, path)

    @property
    def description(self) -> str:
        return f"an angle in {'degrees' if self.turn == 360 else 'radians'}"

    def through(self, x: Array, y: Array) -> "Angle":
        """Return the path through other readings, on the same turn as this one."""
        new = Angle.of(self.turn, x, y, float(self.path.mean()))
        return replace(new, low=min(new.low, self.low))

    def unwrap(self, y: Array, x: Array) -> Array:
        return y - self.turn * np.round((y - np.interp(x, self.x, self.path)) / self.turn)

    def wrap(self, values: Array) -> Array:
        # The remainder is taken twice, since that of a tiny negative number rounds to a full turn.
        return (values - self.low) % self.turn % self.turn + self.low

    def level(self, x: Array) -> Array:
        return np.zeros(len(x))

    def fenced(self, values: Array, x: Array) -> Array:
        return values


def glitches(y: Array) -> Array:
    """Return which of a meter's readings leave its course for a moment, or at either end."""
    is_glitch, rises = np.zeros(len(y), bool), np.diff(y)
    if len(y) < 3 or not (rises > 0).any():
        return is_glitch
    largest_rise = _MAX_USUAL_RISES * np.quantile(rises[rises > 0], 0.9)
    for length in range(1, min(_MAX_GLITCH_READINGS, len(y) - 2) + 1):
        windows = np.lib.stride_tricks.sliding_window_view(y, length + 2)
        before, inside, after = windows[:, :1], windows[:, 1:-1], windows[:, -1:]
        is_off = (inside < before) | ((inside > after) & (inside - before > largest_rise))
        # The readings on both sides must agree with each other, and be no glitches themselves.
        for first in np.flatnonzero(is_off.all(1) & (before <= after)[:, 0]) + 1:
            if not is_glitch[[first - 1, first + length]].any():
                is_glitch[first : first + length] = True
    # At an end there is only one side, so a jump by more than the meter's whole use decides.
    kept = np.flatnonzero(~is_glitch)
    jumps = np.diff(y[kept])
    whole_use = jumps[(jumps > 0) & (jumps <= largest_rise)].sum()
    for place in np.flatnonzero(np.abs(jumps) > max(whole_use, largest_rise)):
        head, tail = kept[: place + 1], kept[place + 1 :]
        # Readings that rise again after a fall show a reset.
        was_reset = jumps[place] < 0 and len(tail) > 1 and (jumps[place + 1 :] > 0).all()
        if len(head) <= _MAX_GLITCH_READINGS < len(tail):
            is_glitch[head] = True
        elif len(tail) <= _MAX_GLITCH_READINGS < len(head) and not was_reset:
            is_glitch[tail] = True
    return is_glitch


def resets(y: Array) -> Array:
    """Return whether the meter started again, for each step between its readings."""
    rises = np.diff(y)
    usual_rise = rises[rises > 0].mean() if (rises > 0).any() else 0.0
    return (rises < 0) & ((y[1:] < 0.5 * y[:-1]) | (rises < -_MAX_USUAL_RISES * usual_rise))


def _used_across_resets(before: Array, after: Array, expected: Array) -> tuple[Array, Array]:
    """Return what was used across each reset, and whether the meter started again from zero.

    The use is known if the dial ran over. Otherwise it is the `expected` use, or what the meter
    has counted since.
    """
    if_run_over = 10.0 ** np.ceil(np.log10(before.clip(1e-300))) - before + after
    from_zero = (after >= 0) & (after <= _MAX_USUAL_RISES * expected)
    ran_over = from_zero & (before > 10 * if_run_over) & (if_run_over <= 3 * expected)
    used = np.select([ran_over, from_zero], [if_run_over, np.maximum(after, expected)], expected)
    return used, from_zero


@dataclass(frozen=True)
class Meter:
    x: Array  # the rising times of the readings
    path: Array  # the readings as if there had been no reset, which never fall
    offsets: Array  # of the path over the readings: zero, and then after each reset
    switches: Array  # the path's value at each reset

    @classmethod
    def of(cls, x: Array, y: Array) -> "Meter":
        """Return the path through readings at rising times, leaving out their glitches."""
        is_sound = ~glitches(y)
        x, y = x[is_sound], y[is_sound]
        is_reset, elapsed = resets(y), np.diff(x)
        rate = max(np.diff(y)[~is_reset].sum(), 0.0) / (elapsed[~is_reset].sum() or 1.0)
        before, after = y[:-1][is_reset], y[1:][is_reset]
        used, from_zero = _used_across_resets(before, after, rate * elapsed[is_reset])
        offsets = np.append(0.0, np.cumsum(before + used - after))
        path = np.maximum.accumulate(y + offsets[np.append(0, is_reset.cumsum())])
        switches = np.where(from_zero, offsets[1:], path[1:][is_reset] - used / 2)
        return cls(x, path, offsets, switches)

    @property
    def description(self) -> str:
        count = len(self.switches)
        return f"a meter with {counted(count, 'reset')}" if count else "a meter"

    def through(self, x: Array, y: Array) -> "Meter":
        return Meter.of(x, y)

    def unwrap(self, y: Array, x: Array) -> Array:
        """Return the readings, each with the offset that brings it closest to the path."""
        shortfall = np.interp(x, self.x, self.path) - y
        midpoints = (self.offsets[1:] + self.offsets[:-1]) / 2
        return y + self.offsets[np.searchsorted(midpoints, shortfall)]

    def wrap(self, values: Array) -> Array:
        return values - self.offsets[np.searchsorted(self.switches, values)]

    def level(self, x: Array) -> Array:
        """Return the line of the mean rate of use, which a forecast carries on."""
        rate = np.ptp(self.path) / (np.ptp(self.x) or 1.0)
        return self.path.mean() + rate * (x - self.x.mean())

    def fenced(self, values: Array, x: Array) -> Array:
        """Return the values held between the readings on either side, and never falling."""
        fences = np.concatenate([[0.0 if self.path[0] >= 0 else -np.inf], self.path, [np.inf]])
        lower = fences[np.searchsorted(self.x, x, "right")]
        upper = fences[np.searchsorted(self.x, x) + 1]
        order = np.argsort(x, kind="stable")
        held = np.minimum(np.maximum(values, lower), upper)[order]
        rising = np.empty(len(x))
        rising[order] = (np.maximum.accumulate(held) + np.minimum.accumulate(held[::-1])[::-1]) / 2
        return rising


Path: TypeAlias = Angle | Meter


@dataclass(frozen=True)
class PathTransform(mogptk.TransformBase):
    """The map from channel j's readings to its path less the level, and back."""

    path: Path
    clock: Clock
    j: int
    fenced: bool
    wrapped: bool = True  # whether the outer side has readings, as opposed to the path's values

    def _times(self, x: Array) -> Array:
        return self.clock.to_common(self.j, np.reshape(x, (-1, 1)))[:, 0]

    def forward(self, y: Array, x: Array) -> Array:
        times = self._times(x)
        return (self.path.unwrap(y, times) if self.wrapped else y) - self.path.level(times)

    def backward(self, y: Array, x: Array) -> Array:
        times = self._times(x)
        values = y + self.path.level(times)
        if self.fenced:
            values = self.path.fenced(values, times)
        return self.path.wrap(values) if self.wrapped else values
