"""Known series that act on a channel, and the features through which they do."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import mogptk
import numpy as np
import pandas as pd

from ..._base.sampling import distances_to_sides, sampling_step
from ..._base.types import Array
from ..._tables.dataset.clock import Clock, channel_labels
from ..._tables.dataset.covariates import covariates_of
from ..._tables.parsing.spelling import _offsets_at
from .calendar_days import RULES, Dates
from .smoothing import bridged, correlation_length, decayed_sums, interpolated

# Up to so many whole values make a marker, in which each value has an effect of its own.
MAX_CATEGORIES = 8
# From so many steps between two readings, one is missing. A short February stays within it.
_MIN_GAP_STEPS = 1.6
# After so many time constants, less than a hundredth of a response is left.
_FADING_TIME_CONSTANTS = 5.0
# At most so many times stand for those without a reading. Beyond that they are spread out.
_MAX_UNKNOWN_TIMES = 1000
# A day of the calendar whose name ends like this has an effect for each of up to so many slots.
BY_TIME_OF_DAY = ", by time of day"
_MAX_SLOTS = 96


def lacks_reading(known_times: Array, step: float, times: Array) -> Array:
    """Return which times lie beyond the rising `known_times`, or where a reading is missing."""
    before, after = distances_to_sides(known_times, times)
    is_at_reading = np.minimum(before, after) <= 0.5 * step
    return np.asarray(~is_at_reading & (before + after > _MIN_GAP_STEPS * step))


def is_calendar_day(name: str) -> bool:
    return name.removesuffix(BY_TIME_OF_DAY) in RULES


class Feature(NamedTuple):
    """A function of a driver's values, less its mean, which then acts through a filter in time."""

    driver: str
    category: str | None = None  # if given, the function is one for this text and zero otherwise
    knot: float | None = None  # if given, the function is the value's excess over this
    mean: float = 0.0
    delay: float = 0.0
    decay: float = 0.0  # the time constant with which it fades, where zero acts at once
    span: float = 0.0  # it is averaged over so long after each time or, if negative, before
    limit: float = np.inf  # of its size, so that a wild reading has no wild effect

    @property
    def is_calendar(self) -> bool:
        """Return whether it marks a `CalendarDay`, where `delay` and `span` give a time of day."""
        return is_calendar_day(self.driver)

    def of(self, values: Array) -> Array:
        """Return the function of these values of the driver."""
        if self.category is not None:
            return np.asarray((values == self.category) - self.mean)
        bent = values if self.knot is None else np.maximum(values - self.knot, 0.0)
        return np.clip(bent - self.mean, -self.limit, self.limit)

    def filtered(self, known_times: Array, columns: Array, times: Array) -> Array:
        """Return the filter's output at these times, for input columns at the known times."""
        if self.span:
            # A period holds its own time stamp, and not the neighbouring one.
            edges = np.sort([times, times + self.span], axis=0) - 1e-6 * self.span
            first, last = np.searchsorted(known_times, edges)
            sums = np.concatenate([np.zeros_like(columns[:1]), columns.cumsum(0)])
            return np.asarray((sums[last] - sums[first]) / np.maximum(last - first, 1)[:, None])
        if self.decay:
            # A reading stands for the time since the one before.
            before_first = 2 * known_times[0] - known_times[min(1, len(known_times) - 1)]
            intervals = np.diff(known_times, prepend=before_first)
            inflow = -np.expm1(-intervals / self.decay)[:, None] * columns
            columns = decayed_sums(known_times, inflow, self.decay)
        return interpolated(known_times, columns, times - self.delay)


@dataclass(frozen=True)
class Driver:
    """Numbers or text at distinct, rising times on the common clock."""

    name: str
    times: Array
    values: Array

    @cached_property
    def step(self) -> float:
        return sampling_step(self.times)

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        """Return the distinct values, and how often each occurs."""
        return np.unique(self.values, return_counts=True)

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind != "f"

    @property
    def is_marker(self) -> bool:
        """Return whether its values are categories: text, or a few whole numbers."""
        values = self.distinct[0]
        return self.is_text or (len(values) <= MAX_CATEGORIES and not (values % 1).any())

    def features(self, curved: bool = False) -> list[Feature]:
        """Return the features that act at once: one per category, or a line with optional knots."""
        values, counts = self.distinct
        if self.is_text:
            features = [
                Feature(self.name, str(text)) for text in np.delete(values, counts.argmax())
            ]
        elif len(values) > 1:
            quartiles = np.unique(np.quantile(self.values, [0.25, 0.5, 0.75] if curved else []))
            knots = [
                k for k in (values if self.is_marker else quartiles) if values[0] < k < values[-1]
            ]
            features = [Feature(self.name), *(Feature(self.name, knot=float(k)) for k in knots)]
        else:
            features = []
        return [f._replace(mean=float(f.of(self.values).mean())) for f in features]

    def lacks(self, times: Array) -> Array:
        return lacks_reading(self.times, self.step, times)

    def unknown_times(self, reaching: Array) -> Array:
        """Return the times without a reading, at the driver's step, as far as these times reach."""
        first, last = self.times[[0, -1]]
        overhang = np.array(
            [first - reaching.min(initial=first), reaching.max(initial=last) - last]
        )
        before, after = (np.ceil(overhang / self.step - 1e-6) + 1) * self.step
        edges = np.hstack([first - before, self.times, last + after])
        intervals = np.diff(edges)
        is_gap = intervals > _MIN_GAP_STEPS * self.step
        missing = np.where(is_gap, np.round(intervals / self.step) - 1, 0)
        counts = np.ceil(missing * min(_MAX_UNKNOWN_TIMES / max(missing.sum(), 1), 1)).astype(int)
        gap = np.repeat(np.arange(len(intervals)), counts)
        rank_in_gap = np.arange(len(gap)) - (counts.cumsum() - counts)[gap] + 1
        return np.asarray(edges[gap] + intervals[gap] * rank_in_gap / (counts[gap] + 1))

    def guessed(self, feature: Feature, times: Array) -> Array:
        """Return a feature (n, 1) between readings, fading to its mean or a marker's mode."""
        values, counts = self.distinct
        resting = feature.of(values[[counts.argmax()]]) if self.is_marker else 0.0
        known = feature.of(self.values) - resting
        lengthscale = correlation_length(self.times, known)
        return resting + bridged(self.times, known[:, None], times, lengthscale)

    def acting(self, feature: Feature, times: Array) -> Array:
        """Return the filtered feature at these times."""
        known_times, inputs = self.times, feature.of(self.values)[:, None]
        # What it was before the first reading still acts, and is guessed like any other gap.
        earliest = self.times[0] - _FADING_TIME_CONSTANTS * feature.decay
        unknown = self.unknown_times(np.append(times, earliest))
        if len(unknown):
            known_times = np.append(known_times, unknown)
            inputs = np.concatenate([inputs, self.guessed(feature, unknown)])
            order = np.argsort(known_times)
            known_times, inputs = known_times[order], inputs[order]
        return feature.filtered(known_times, inputs, times)[:, 0]


def local_times(dataset: mogptk.DataSet, clock: Clock, times: Array) -> pd.DatetimeIndex:
    """Return times on the common clock as the data's own clock shows them."""
    utc = pd.DatetimeIndex(clock.dates(times)).round("s")
    reading = getattr(dataset[0], "reading", {})
    if "zone" in reading:
        return utc.tz_localize("UTC").tz_convert(reading["zone"]).tz_localize(None)
    return utc + _offsets_at(reading, utc) if "offsets" in reading else utc


def slots_per_day(clock: Clock, times: Array) -> int:
    """Return how many times of day are told apart in readings at these times."""
    return int(np.clip(round(clock.calendar()[0] / sampling_step(times)), 1, _MAX_SLOTS))


@dataclass(frozen=True)
class CalendarDay(Driver):
    """A marker for the days of one of the `RULES`. It acts at once, and is known at all times.

    Its `times` are those of the channel's readings, and it has no `values`.
    """

    dataset: mogptk.DataSet
    clock: Clock
    # The last times that were asked for, which are marked, and their times of day.
    _last: list[Array] = field(default_factory=list)

    @property
    def is_marker(self) -> bool:
        return True

    def features(self, curved: bool = False) -> list[Feature]:
        if not self.name.endswith(BY_TIME_OF_DAY):
            return [Feature(self.name)]
        count = slots_per_day(self.clock, self.times)
        span = self.clock.calendar()[0] / count
        return [Feature(self.name, delay=slot * span, span=span) for slot in range(count)]

    def lacks(self, times: Array) -> Array:
        return np.zeros(len(times), bool)

    def acting(self, feature: Feature, times: Array) -> Array:
        if not (self._last and np.array_equal(times, self._last[0])):
            local = local_times(self.dataset, self.clock, times)
            is_marked = RULES[self.name.removesuffix(BY_TIME_OF_DAY)](Dates.of(local))
            share_of_day = np.asarray((local - local.normalize()) / pd.Timedelta("1D"))
            self._last[:] = times, is_marked, share_of_day * self.clock.calendar()[0]
        _, is_marked, time_of_day = self._last
        if feature.span:
            is_marked = is_marked & (
                np.floor((time_of_day - feature.delay) / feature.span + 1e-6) == 0
            )
        return is_marked.astype(float)


def design_matrix(drivers: dict[str, Driver], features: list[Feature], times: Array) -> Array:
    """Return the filtered features as columns (times, features)."""
    columns = [drivers[feature.driver].acting(feature, times) for feature in features]
    return np.array(columns).reshape(len(features), len(times)).T


def driver_of(dataset: mogptk.DataSet, clock: Clock, j: int, name: str) -> Driver:
    """Return channel j's covariate of this name, joined with the readings of a channel so named.

    The name may also be that of a day of the calendar.
    """
    if is_calendar_day(name):
        times = clock.to_common(j, dataset[j].get_train_data()[0])[:, 0]
        return CalendarDay(name, np.unique(times), np.zeros(0), dataset, clock)
    sources, labels = [], channel_labels(dataset)
    column = covariates_of(dataset[j]).get(name)
    if column is not None:
        times = clock.to_common(j, clock.read(j, 0, column.index.to_numpy())[:, None])
        sources.append(pd.Series(column.to_numpy(), times[:, 0]))
    if name in labels:
        x, y = dataset[labels.index(name)].get_train_data()
        sources.append(pd.Series(y, clock.to_common(labels.index(name), x)[:, 0]))
    sources = [source for source in sources if len(source)]
    if not sources:
        raise ValueError(f"{name!r} drives {labels[j]!r}, and the data have no values of it")
    series = pd.concat(sources)
    if not (series.index.is_unique and series.index.is_monotonic_increasing):
        series = series.groupby(level=0).last()
    values = series.to_numpy(float if series.dtype.kind in "biuf" else str)
    return Driver(name, series.index.to_numpy(float), values)
