"""All that is subtracted from one channel, as saved numbers and as a transform."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import mogptk
import numpy as np

from ..._base.types import Array
from ..._pipeline.stage import State
from ..._tables.dataset.clock import Clock
from .drivers import Driver, Feature, design_matrix
from .regression import FOLDS
from .steps import FIRST_AFTER, LAST_BEFORE, SIZE


class Response(NamedTuple):
    """How a channel answers a lasting rise of one in a driver, or one of its categories."""

    driver: str
    kind: str
    gain: float
    delay: float
    time_constant: float


def share_taken(step: Array, times: Array) -> Array:
    """Return the chance that a step has happened by each time, if uniform in its interval."""
    last_before, first_after = step[LAST_BEFORE], step[FIRST_AFTER]
    return np.clip((times - last_before) / max(first_after - last_before, 1e-300), 0.0, 1.0)


@dataclass(frozen=True)
class Effect:
    """One channel's parametric mean, in its warped values and on the common clock."""

    features: list[Feature] = field(default_factory=list)
    # The features' weights (F, 1 + FOLDS), fitted on all readings and then without each fold.
    weights: Array = field(default_factory=lambda: np.zeros((0, 1 + FOLDS)))
    # The columns of the steps are named in `steps.py`.
    steps: Array = field(default_factory=lambda: np.zeros((0, 3)))
    offset: float = 0.0  # the level before the first step
    # Rows of a period, a harmonic, and the weights of its cosine and sine. The features' weights
    # come from departures from the seasons, so these waves make up for the drivers' seasons.
    waves: Array = field(default_factory=lambda: np.zeros((0, 4)))
    # These are the neighbours' steps that this channel's readings cannot measure.
    doubtful_steps: Array = field(default_factory=lambda: np.zeros((0, 5)))
    # The lowest and highest value of each numeric driver while the weights were learned.
    driver_ranges: dict[str, list[float]] = field(default_factory=dict)
    # Rows of a calendar feature's index, and the variance of its lift from one time to the next.
    lift_variances: Array = field(default_factory=lambda: np.zeros((0, 2)))

    def to_state(self) -> State:
        return vars(self) | {"features": [list(feature) for feature in self.features]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return replace(cls(**state), features=[Feature(*fields) for fields in state["features"]])

    @property
    def names(self) -> list[str]:
        """Return the names of its drivers."""
        return list(dict.fromkeys(feature.driver for feature in self.features))

    def has_steps_of(self, other: "Effect") -> bool:
        same_count = len(self.steps) == len(other.steps)
        return same_count and np.allclose(self.steps, other.steps, rtol=1e-11, atol=0.0)

    def total(self, drivers: dict[str, Driver], times: Array) -> Array:
        return self.driven(drivers, times) + self.level(times) + sum(self.seasons(times).values())

    def driven(self, drivers: dict[str, Driver], times: Array) -> Array:
        """Return the response to these drivers, which are some or all of its drivers."""
        rows = [row for row, feature in enumerate(self.features) if feature.driver in drivers]
        features = [self.features[row] for row in rows]
        return design_matrix(drivers, features, times) @ self.weights[rows, 0]

    def lift_variance(self, drivers: dict[str, Driver], times: Array) -> Array:
        """Return the variance that the days of the calendar have beyond that of other days."""
        features = [self.features[int(row)] for row in self.lift_variances[:, 0]]
        return design_matrix(drivers, features, times) @ self.lift_variances[:, 1]

    def level(self, times: Array) -> Array:
        """Return the offset plus the steps so far. Within a step's interval that is a ramp."""
        level = np.full(len(times), self.offset)
        for step in self.steps:
            level += step[SIZE] * share_taken(step, times)
        return level

    def seasons(self, times: Array) -> dict[float, Array]:
        """Return the sum of the waves of each period."""
        sums: dict[float, Array] = {}
        for period, harmonic, cosine, sine in self.waves.tolist():
            angle = 2 * np.pi * (harmonic / period) * times
            sums[period] = sums.get(period, 0.0) + cosine * np.cos(angle) + sine * np.sin(angle)
        return sums

    def responses(self, drivers: dict[str, Driver]) -> list[Response]:
        """Return a summary of the features of each driver, or of each of its categories."""
        keys = [(feature.driver, feature.category) for feature in self.features]
        responses = []
        for name, category in dict.fromkeys(keys):
            rows = [row for row, key in enumerate(keys) if key == (name, category)]
            label = name if category is None else f"{name} = {category}"
            features = [self.features[row] for row in rows]
            responses.append(_summarised(label, drivers[name], features, self.weights[rows, 0]))
        return responses


def _summarised(label: str, driver: Driver, features: list[Feature], weights: Array) -> Response:
    """Return the first-order-plus-dead-time model that summarises these features.

    Its step response reaches 10% and 63% of the gain at the same times as theirs. A nonlinear
    feature counts with its mean slope. A day of the calendar is summarised by its strongest slot.
    """
    if features[0].is_calendar:
        strongest = np.abs(weights).argmax()
        return Response(label, "marker", weights[strongest], features[strongest].delay, 0.0)
    slopes = [1.0 if f.knot is None else np.mean(driver.values > f.knot) for f in features]
    gains = weights * slopes
    gain = gains.sum()
    delay, decay, span = np.array([(f.delay, f.decay, abs(f.span)) for f in features]).T
    if np.abs(gains) @ (span > 0) > 0.5 * np.abs(gains).sum():
        return Response(label, "period mean", gain, 0.0, 0.0)
    elapsed = np.append(0.0, np.geomspace(1e-3, 5.0, 2000) * (delay + decay).max())
    age = np.maximum(elapsed[:, None] - delay, 0.0) / np.maximum(decay, 1e-100)
    step_response = np.where(decay > 0, -np.expm1(-age), elapsed[:, None] >= delay) @ gains
    early, late = (
        elapsed[np.argmax(step_response * gain >= (1 - np.exp(-time_constants)) * gain**2)]
        for time_constants in (0.1, 1.0)
    )
    time_constant = min((late - early) / 0.9, late)
    kind = "marker" if driver.is_marker else "response"
    return Response(label, kind, gain, late - time_constant, time_constant)


class EffectTransform(mogptk.TransformBase):
    """The map that subtracts channel j's effect, and adds it back."""

    def __init__(self, effect: Effect, drivers: dict[str, Driver], clock: Clock, j: int) -> None:
        self.effect, self.drivers, self.clock, self.j = effect, drivers, clock, j
        # Each draw, and each end of a band, asks for the same times again.
        self._times, self._values = np.zeros(0), np.zeros(0)

    def _effect_at(self, x: Array) -> Array:
        times = self.clock.to_common(self.j, np.reshape(x, (-1, 1)))[:, 0]
        if not np.array_equal(times, self._times):
            self._times, self._values = times, self.effect.total(self.drivers, times)
        return self._values

    def forward(self, y: Array, x: Array) -> Array:
        return y - self._effect_at(x)

    def backward(self, y: Array, x: Array) -> Array:
        return y + self._effect_at(x)
