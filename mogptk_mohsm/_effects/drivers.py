"""Known series that act on a channel, and the features through which they do."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import mogptk
import numpy as np
import pandas as pd

from .._base.types import Array
from .._tables.dataset.clock import Clock, channel_labels
from .._tables.dataset.covariates import covariates_of
from .smoothing import (
    bridged,
    correlation_length,
    decayed_sums,
    interpolated,
    sides,
    usual_step,
)

FEW_VALUES = 8  # up to which each value of a driver has an effect of its own
_MISSED = 1.6  # steps between two readings, from which one is missing. February is within it
_FADED = 5.0  # time constants, after which under a hundredth is left
_MOST_UNKNOWN = 1000  # times that stand for those without a reading; beyond it they are spread out


class Feature(NamedTuple):
    """A function of a driver's values, less its mean, which then acts through a filter in time."""

    driver: str
    category: str | None = None  # it is one for this text, and zero for any other
    knot: float | None = None  # it is the value's excess over this
    mean: float = 0.0
    delay: float = 0.0
    decay: float = 0.0  # the time constant with which it fades. Zero acts at once
    span: float = 0.0  # it is averaged over so long after each time or, if negative, before
    limit: float = np.inf  # of its size, so that a wild reading has no wild effect

    def of(self, values: Array) -> Array:
        if self.category is not None:
            return np.asarray((values == self.category) - self.mean)
        own = values if self.knot is None else np.maximum(values - self.knot, 0.0)
        return np.clip(own - self.mean, -self.limit, self.limit)

    def filtered(self, times: Array, columns: Array, at: Array) -> Array:
        """What these columns, known at the times, add up to at others."""
        if not (self.decay or self.span):
            return interpolated(times, columns, at - self.delay)
        if self.span:
            # The period holds its own time stamp, and not the neighbouring one.
            edges = np.sort([at, at + self.span], axis=0) - 1e-6 * self.span
            first, last = np.searchsorted(times, edges)
            sums = np.concatenate([0.0 * columns[:1], columns.cumsum(0)])
            return np.asarray((sums[last] - sums[first]) / np.maximum(last - first, 1)[:, None])
        # A reading stands for the time since the one before.
        since = np.diff(times, prepend=2 * times[0] - times[min(1, len(times) - 1)])
        gained = -np.expm1(-since / self.decay)[:, None] * columns
        return interpolated(times, decayed_sums(times, gained, self.decay), at - self.delay)


@dataclass(frozen=True)
class Driver:
    """Numbers or text at distinct, rising times on the common clock."""

    name: str
    x: Array
    values: Array

    @cached_property
    def step(self) -> float:
        return usual_step(self.x)

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        """The values, and how often each occurs."""
        return np.unique(self.values, return_counts=True)

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind != "f"

    @property
    def is_marker(self) -> bool:
        """Whether its values are categories: text, or a few whole numbers."""
        values = self.distinct[0]
        return self.is_text or (len(values) <= FEW_VALUES and not (values % 1).any())

    def features(self, curved: bool = False) -> list[Feature]:
        """Those that act at once: one for each category, or a line, which may have knots."""
        values, counts = self.distinct
        if self.is_text:
            own = [Feature(self.name, str(v)) for v in np.delete(values, counts.argmax())]
        else:
            quartiles = np.unique(np.quantile(self.values, [0.25, 0.5, 0.75] * curved))
            knots = [k for k in (values if self.is_marker else quartiles) if values[0] < k]
            own = [Feature(self.name, knot=float(k)) for k in knots if k < values[-1]]
            own = [Feature(self.name), *own] * (len(values) > 1)
        return [f._replace(mean=float(f.of(self.values).mean())) for f in own]

    def lacks(self, at: Array) -> Array:
        """Which of these times lie beyond the readings, or where one is missing."""
        before, after = sides(self.x, at)[2:]
        near = np.minimum(before, after) <= 0.5 * self.step
        return np.asarray(~near & (before + after > _MISSED * self.step))

    def unknown_times(self, at: Array) -> Array:
        """The times without a reading, at the driver's own step, as far as these reach."""
        reach = np.array([at.min(initial=self.x[0]), at.max(initial=self.x[-1])])
        beyond = np.ceil(np.abs(reach - self.x[[0, -1]]) / self.step - 1e-6) + 1
        fences = np.hstack([self.x[0] - beyond[0] * self.step, self.x, self.x[-1]])
        fences[-1] += beyond[1] * self.step
        gaps = np.diff(fences)
        missing = np.where(gaps > _MISSED * self.step, np.round(gaps / self.step) - 1, 0)
        counts = np.ceil(missing * min(_MOST_UNKNOWN / max(missing.sum(), 1), 1)).astype(int)
        gap = np.repeat(np.arange(len(gaps)), counts)
        number = np.arange(len(gap)) - (counts.cumsum() - counts)[gap] + 1
        return np.asarray(fences[gap] + gaps[gap] * number / (counts[gap] + 1))

    def guessed(self, feature: Feature, unknown: Array) -> Array:
        """Where there is no reading, the feature fades to its mean, or a marker's mode."""
        values, counts = self.distinct
        rest = feature.of(values[[counts.argmax()]]) if self.is_marker else 0.0
        own = feature.of(self.values) - rest
        return rest + bridged(self.x, own[:, None], unknown, correlation_length(self.x, own))

    def acting(self, feature: Feature, at: Array) -> Array:
        """The feature's values at these times."""
        times, own = self.x, feature.of(self.values)[:, None]
        # What it was before the first reading still acts, and is guessed like any other gap.
        if len(unknown := self.unknown_times(np.append(at, self.x[0] - _FADED * feature.decay))):
            order = np.argsort(times := np.append(times, unknown))
            times, own = times[order], np.concatenate([own, self.guessed(feature, unknown)])[order]
        return feature.filtered(times, own, at)[:, 0]


def design(drivers: dict[str, Driver], features: list[Feature], at: Array) -> Array:
    """(times, features)."""
    columns = [drivers[feature.driver].acting(feature, at) for feature in features]
    return np.array(columns).reshape(len(features), len(at)).T


def driver_of(dataset: mogptk.DataSet, clock: Clock, j: int, name: str) -> Driver:
    """Channel j's covariate of this name, with the training points of a channel that has it."""
    parts = []
    if (column := covariates_of(dataset[j]).get(name)) is not None:
        x = clock.to_common(j, clock.read(j, 0, column.index.to_numpy())[:, None])
        parts.append(pd.Series(column.to_numpy(), x[:, 0]))
    if name in (labels := channel_labels(dataset)):
        x, y = dataset[i := labels.index(name)].get_train_data()
        parts.append(pd.Series(y, clock.to_common(i, x)[:, 0]))
    if not (parts := [part for part in parts if len(part)]):
        raise ValueError(f"{name!r} drives {labels[j]!r}, and the data have no values of it")
    series = pd.concat(parts).groupby(level=0).last()
    values = series.to_numpy(float if series.dtype.kind in "biuf" else str)
    return Driver(name, series.index.to_numpy(float), values)
