"""Quantities whose readings jump where the quantity does not: angles, and meters that are reset.

The solver sees a path without the jumps. Times are on the common clock.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import mogptk
import numpy as np
from scipy.ndimage import uniform_filter1d

from .._base.types import Array
from .._tables.dataset.clock import Clock

_FAR = 10.0  # usual rises: a meter that falls by more has been reset or replaced


@dataclass(frozen=True)
class Angle:
    turn: float  # 360, or 2π
    low: float  # where the readings begin: zero, or half a turn below
    x: Array
    path: Array

    @classmethod
    def of(cls, turn: float, x: Array, y: Array, near: float = 0.0) -> "Angle":
        """From rising times. The path's mean lies within half a turn of `near`."""
        # A running mean is followed, so that one wild reading cannot add a turn.
        usual = np.angle(uniform_filter1d(np.exp(2j * np.pi * y / turn), 3, mode="nearest"))
        path = np.unwrap(usual) * turn / (2 * np.pi)
        path -= turn * np.round((path.mean() - near) / turn)
        return cls(turn, -turn / 2 if y.min() < 0 else 0.0, x, path)

    def through(self, x: Array, y: Array) -> "Angle":
        new = Angle.of(self.turn, x, y, float(self.path.mean()))
        return replace(new, low=min(new.low, self.low))

    def unwrap(self, y: Array, x: Array) -> Array:
        return y - self.turn * np.round((y - np.interp(x, self.x, self.path)) / self.turn)

    def wrap(self, values: Array) -> Array:
        return (values - self.low) % self.turn % self.turn + self.low  # −1e-20 rounds to a turn

    def level(self, x: Array) -> Array:
        return np.zeros(len(x))

    def fenced(self, values: Array, x: Array) -> Array:
        return values


def without_glitches(y: Array) -> Array:
    """Which of a meter's readings do not leave it for a moment, while those beside them agree."""
    before, own, after = y[:-2], y[1:-1], y[2:]
    return ~np.pad((before <= after) & (own < before), 1) & ~np.pad(
        (before <= after) & (own > after) & (own - before > _FAR * np.abs(np.diff(y)).mean()), 1
    )


def resets(y: Array) -> Array:
    """For each step between readings, whether the meter started again."""
    rises = np.diff(y)
    usual = rises[rises > 0].mean() if (rises > 0).any() else 0.0
    return (rises < 0) & ((y[1:] < 0.5 * y[:-1]) | (rises < -_FAR * usual))


@dataclass(frozen=True)
class Meter:
    x: Array
    path: Array  # the readings as if there had been no reset. It never falls
    offsets: Array  # of the path over the readings: zero, and then after each reset
    switches: Array  # the path's value at each reset

    @classmethod
    def of(cls, x: Array, y: Array) -> "Meter":
        """From rising times."""
        if len(y) > 2:
            x, y = x[kept := without_glitches(y)], y[kept]
        reset, took = resets(y), np.diff(x)
        rate = max(np.diff(y)[~reset].sum(), 0.0) / (took[~reset].sum() or 1.0)
        before, after, expected = y[:-1][reset], y[1:][reset], rate * took[reset]
        # What was used across a reset is known if the dial ran over, and is a guess otherwise.
        over = 10.0 ** np.ceil(np.log10(before.clip(1e-300))) - before + after
        from_zero = (after >= 0) & (after <= _FAR * expected)
        used = np.where(from_zero, np.maximum(after, expected), expected)
        used = np.where(from_zero & (before > 10 * over) & (over <= 3 * expected), over, used)
        offsets = np.append(0.0, np.cumsum(before + used - after))
        path = np.maximum.accumulate(y + offsets[np.append(0, reset.cumsum())])
        return cls(x, path, offsets, np.where(from_zero, offsets[1:], path[1:][reset] - used / 2))

    def through(self, x: Array, y: Array) -> "Meter":
        return Meter.of(x, y)

    def unwrap(self, y: Array, x: Array) -> Array:
        lacking = np.interp(x, self.x, self.path) - y
        return (
            y + self.offsets[np.searchsorted((self.offsets[1:] + self.offsets[:-1]) / 2, lacking)]
        )

    def wrap(self, values: Array) -> Array:
        return values - self.offsets[np.searchsorted(self.switches, values)]

    def level(self, x: Array) -> Array:
        """The mean rate of use, which a forecast carries on."""
        rate = np.ptp(self.path) / (np.ptp(self.x) or 1.0)
        return self.path.mean() + rate * (x - self.x.mean())

    def fenced(self, values: Array, x: Array) -> Array:
        """Between the readings on either side, and never falling."""
        fences = np.concatenate([[0.0 if self.path[0] >= 0 else -np.inf], self.path, [np.inf]])
        lower = fences[np.searchsorted(self.x, x, "right")]
        upper = fences[np.searchsorted(self.x, x) + 1]
        order, found = np.argsort(x, kind="stable"), np.empty(len(x))
        own = np.minimum(np.maximum(values, lower), upper)[order]
        found[order] = (np.maximum.accumulate(own) + np.minimum.accumulate(own[::-1])[::-1]) / 2
        return found


Path: TypeAlias = Angle | Meter


@dataclass(frozen=True)
class PathTransform(mogptk.TransformBase):
    """From channel j's readings to its path less the level, and back."""

    path: Path
    clock: Clock
    j: int
    fenced: bool = True
    wrapped: bool = True

    def _at(self, x: Array) -> Array:
        return self.clock.to_common(self.j, np.reshape(x, (-1, 1)))[:, 0]

    def unwrap(self, y: Array, x: Array) -> Array:
        return self.path.unwrap(y, self._at(x))

    def forward(self, y: Array, x: Array) -> Array:
        return (self.unwrap(y, x) if self.wrapped else y) - self.path.level(self._at(x))

    def backward(self, y: Array, x: Array) -> Array:
        values = y + self.path.level(at := self._at(x))
        values = self.path.fenced(values, at) if self.fenced else values
        return self.path.wrap(values) if self.wrapped else values
