"""All that is taken off one channel, as saved numbers and as a transform."""

from dataclasses import dataclass, field
from typing import NamedTuple

import mogptk
import numpy as np

from .._base.types import Array
from .._tables.dataset.clock import Clock
from .drivers import Driver, Feature, design, driver_of
from .regression import FOLDS
from .smoothing import sides


class Response(NamedTuple):
    """How a channel answers a lasting rise of one in a driver, or one of its categories."""

    driver: str
    kind: str
    gain: float
    delay: float
    time_constant: float


@dataclass(frozen=True)
class Effect:
    """In the channel's values after its Box–Cox transform, and on the common clock."""

    features: list[Feature] = field(default_factory=list)
    # (F, 1 + FOLDS): as fitted, and then without each fold.
    weights: Array = field(default_factory=lambda: np.zeros((0, 1 + FOLDS)))
    # Rows of the last time before a step, the first after it, and its size.
    steps: Array = field(default_factory=lambda: np.zeros((0, 3)))
    offset: float = 0.0  # of the level before the first step
    # Rows of a period, a harmonic, and the weights of its cosine and sine. The weights above come
    # from departures from the seasons, so these make up for the drivers' own.
    waves: Array = field(default_factory=lambda: np.zeros((0, 4)))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(feature.driver for feature in self.features))

    def drivers(self, dataset: mogptk.DataSet, clock: Clock, j: int) -> dict[str, Driver]:
        return {name: driver_of(dataset, clock, j, name) for name in self.names}

    def driven(self, drivers: dict[str, Driver], at: Array) -> Array:
        """The effect of these drivers, which are some or all of its own."""
        own = [n for n, feature in enumerate(self.features) if feature.driver in drivers]
        return design(drivers, [self.features[n] for n in own], at) @ self.weights[own, 0]

    def seasons(self, at: Array) -> dict[float, Array]:
        found: dict[float, Array] = {}
        for period, harmonic, cosine, sine in self.waves.tolist():
            angle = 2 * np.pi * (harmonic / period) * at
            found[period] = found.get(period, 0.0) + cosine * np.cos(angle) + sine * np.sin(angle)
        return found

    def total(self, drivers: dict[str, Driver], at: Array) -> Array:
        return self.driven(drivers, at) + self.stepped(at) + sum(self.seasons(at).values())

    def stepped(self, at: Array) -> Array:
        """A step may be anywhere between its two times, so its mean is a ramp."""
        level = np.full(len(at), self.offset)
        for begin, end, size in self.steps:
            level += size * np.clip((at - begin) / max(end - begin, 1e-300), 0.0, 1.0)
        return level

    def step_variance(self, seen: Array, at: Array) -> Array:
        """From not knowing when in a gap a step was, and from further ones that nobody saw."""
        variance = np.zeros(len(at))
        for begin, end, size in self.steps:
            share = np.clip((at - begin) / max(end - begin, 1e-300), 0.0, 1.0)
            variance += size**2 * share * (1.0 - share)
        if len(self.steps) < 2 or len(seen) < 2:  # a single step has no rate
            return variance
        rate, (before, after) = (len(self.steps) - 1) / np.ptp(seen), sides(seen, at)[2:]
        # Between equal levels it takes two steps, there and back.
        chance = np.expm1(-rate * before) * np.expm1(-rate * after)
        return np.asarray(variance + chance * 2.0 * np.append(0.0, self.steps[:, 2].cumsum()).var())

    def responses(self, drivers: dict[str, Driver]) -> list[Response]:
        """A curve counts with its mean slope, and several time constants as the one that passes
        10% and 63% of the gain when they do."""
        found = []
        for name, category in dict.fromkeys(feature[:2] for feature in self.features):
            rows = [n for n, feature in enumerate(self.features) if feature[:2] == (name, category)]
            own, driver = [self.features[n] for n in rows], drivers[name]
            slopes = [1.0 if f.knot is None else np.mean(driver.values > f.knot) for f in own]
            weights = self.weights[rows, 0] * slopes
            delay, decay, span = np.array([(f.delay, f.decay, abs(f.span)) for f in own]).T
            after = np.append(0.0, np.geomspace(1e-3, 5.0, 2000) * (delay + decay).max())
            age = np.maximum(after[:, None] - delay, 0.0) / np.maximum(decay, 1e-100)
            risen = np.where(decay > 0, -np.expm1(-age), after[:, None] >= delay) @ weights
            early, late = (
                after[np.argmax(risen * weights.sum() >= (1 - np.exp(-n)) * weights.sum() ** 2)]
                for n in (0.1, 1.0)
            )
            lasting = min((late - early) / 0.9, late)
            kind = "marker" if driver.is_marker else "response"
            if np.abs(weights) @ (span > 0) > 0.5 * np.abs(weights).sum():
                kind, late, lasting = "period mean", 0.0, 0.0
            label = name if category is None else f"{name} = {category}"
            found.append(Response(label, kind, weights.sum(), late - lasting, lasting))
        return found


class EffectTransform(mogptk.TransformBase):
    """Takes channel j's effect off, and puts it back."""

    def __init__(self, effect: Effect, dataset: mogptk.DataSet, clock: Clock, j: int) -> None:
        self.effect, self.clock, self.j = effect, clock, j
        self.drivers = effect.drivers(dataset, clock, j)
        self._last = np.zeros(0), np.zeros(0)  # each draw, and each end of a band, asks again

    def _at(self, x: Array) -> Array:
        at = self.clock.to_common(self.j, np.reshape(x, (-1, 1)))[:, 0]
        if not np.array_equal(at, self._last[0]):
            self._last = at, self.effect.total(self.drivers, at)
        return self._last[1]

    def forward(self, y: Array, x: Array) -> Array:
        return y - self._at(x)

    def backward(self, y: Array, x: Array) -> Array:
        return y + self._at(x)
