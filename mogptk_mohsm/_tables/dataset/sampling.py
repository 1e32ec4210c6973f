"""This module infers the sampling step of a series, in its native unit, months or working days."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.types import Array

# An interval may miss a whole number of steps by this share of a step.
_STEP_TOLERANCE = 0.15
# Times are regular if at least this share of their intervals are whole numbers of steps.
_MIN_REGULAR_SHARE = 0.9
# Daily samples are more than this far apart, allowing for daylight saving and some jitter.
_MIN_DAY_LENGTH = np.timedelta64(22, "h")
# An empty slot of the day or week counts as closed if chance would empty one less often than this.
_SIGNIFICANCE_LEVEL = 0.05
# Steps are described in the first of these units that divides them, or else in seconds.
_SECONDS_PER_UNIT = {"day": 86400, "hour": 3600, "minute": 60}


def _regular_step(counts: Array) -> float | None:
    """Return the step of which nearly all intervals are whole multiples, or None if none is."""
    intervals = np.diff(counts)
    if len(intervals) < 2:
        return None
    # The lower quantile finds the step where so many rows are absent that the median is too long.
    for quantile in (0.5, 0.1):
        step = float(np.quantile(intervals, quantile, method="lower"))
        multiples = np.round(intervals / step)
        is_whole = (np.abs(intervals / step - multiples) < _STEP_TOLERANCE) & (multiples > 0)
        if np.mean(is_whole) >= _MIN_REGULAR_SHARE:
            return step
    return None


def _count_times_of_day(times: Array) -> int:
    """Return how many different times of day occur, to the nearest ten minutes."""
    return len(np.unique(pd.DatetimeIndex(times).round("10min").time))


def follows_local_time(utc: Array, local: Array) -> bool:
    """Return whether distinct, increasing times follow the local clock when its offset changes.

    They do if they fall on fewer times of day by the local clock than in UTC. For samples that are
    at least a day apart, a tie also goes to the local clock.
    """
    local_count = _count_times_of_day(local)
    utc_count = _count_times_of_day(utc)
    if not (np.diff(local) > np.timedelta64(0)).all():
        return False
    if (np.diff(utc) > _MIN_DAY_LENGTH).all():
        return local_count <= utc_count
    return local_count < utc_count


def _in_opening_hours(times: Array, step: Array | np.timedelta64, candidates: Array) -> Array:
    """Return a mask of the candidates that fall within the hours in which `times` were sampled.

    A time of day, a weekday or a time of the week is closed if it never has a sample, unless it
    may have lost all its samples by chance.
    """
    day = np.timedelta64(1, "D")
    phase = (times[0] - times[0].astype("M8[D]")) % step
    start = times[0].astype("M8[W]") + phase
    steps_per_day = round(float(day / step))
    is_open = np.ones(len(candidates), bool)
    if step > day or abs(steps_per_day * step - day) > _STEP_TOLERANCE * step:
        return is_open
    sample_steps = np.round((times - start) / step).astype(np.int64)
    candidate_steps = np.round((candidates - start) / step).astype(np.int64)
    # Each cycle is given by the steps in one of its slots, and by its number of slots.
    times_of_day = (1, steps_per_day)
    weekdays = (steps_per_day, 7)
    times_of_week = (1, 7 * steps_per_day)
    for slot_width, slots in (times_of_day, weekdays, times_of_week):
        visits = np.bincount(np.unique(sample_steps // slot_width) % slots, minlength=slots)
        used_slots = np.count_nonzero(visits)
        cycles = (np.ptp(sample_steps) // slot_width + 1) / slots
        # The floor of half a lost sample keeps a complete record from giving a rate of zero.
        loss_rate = max(1.0 - visits[visits > 0].mean() / cycles, 0.5 / cycles / used_slots)
        if cycles >= 2 and used_slots * loss_rate ** int(cycles) < _SIGNIFICANCE_LEVEL:
            is_open &= visits[candidate_steps // slot_width % slots] > 0
    return is_open


class Sampling(NamedTuple):
    """A sampling describes how a series of distinct, increasing times is spaced."""

    times: Array
    unit: str  # This is "month", "working day", or "native" for the unit of the times themselves.
    counts: Array  # These are the times, counted in that unit.
    step: float | None  # The step is in that unit too, and is None if the times are irregular.

    @classmethod
    def infer(cls, times: Array) -> "Sampling":
        """Return the sampling that these distinct, increasing times follow."""
        unit = "native"
        counts = (times - times[0]).astype(float)
        if times.dtype.kind == "M" and len(times) > 2 and np.diff(times).min() > _MIN_DAY_LENGTH:
            days = times.astype("M8[D]")
            day_of_month = pd.DatetimeIndex(times).day
            keeps_day_of_month = np.ptp(day_of_month) <= 1 or day_of_month.min() > 25
            if np.diff(days).min() > np.timedelta64(26, "D") and keeps_day_of_month:
                unit = "month"
                counts = times.astype("M8[M]").astype(float)
            elif (
                np.is_busday(days).all()
                and np.ptp(days) > np.timedelta64(9, "D")
                and np.median(np.diff(days).astype(int)) == 1
            ):
                unit = "working day"
                counts = np.busday_count(days[0], days).astype(float)
        return cls(times, unit, counts, _regular_step(counts))

    def skipped_steps(self) -> Array:
        """Return how many steps each interval skips, including those in closed hours."""
        steps = np.diff(self.counts) / (self.step or np.inf)
        return np.maximum(np.round(steps) - 1, 0).astype(np.int64)

    def _native_step(self) -> Array:
        """Return the step as a timedelta64, for dates that are counted in their native unit."""
        return np.array(self.step).astype(np.diff(self.times).dtype)[()]

    def _without_closed_hours(self, times: Array) -> Array:
        """Return those of the times that fall within the hours in which the series is sampled."""
        if self.times.dtype.kind != "M" or self.unit == "month" or not self.step or not len(times):
            return times
        step_in_days = np.timedelta64(round(self.step), "D")
        step = self._native_step() if self.unit == "native" else step_in_days
        return times[_in_opening_hours(self.times, step, times)]

    def absent_times(self) -> Array:
        """Return the times of the regular grid that have no sample, except in closed hours."""
        skipped = self.skipped_steps()
        interval = np.repeat(np.arange(len(skipped)), skipped)
        skipped_earlier = np.cumsum(skipped) - skipped
        steps_into_interval = np.arange(len(interval)) - skipped_earlier[interval] + 1
        times = self.shift(self.times[interval], steps_into_interval * (self.step or 0.0))
        return self._without_closed_hours(times)

    def next_times(self, count: int) -> Array:
        """Return the `count` times after the last. Irregular ones continue at their median step."""
        if self.step:
            step = self.step
        elif len(self.times) > 1:
            step = float(np.median(np.diff(self.counts)))
        else:
            step = 1.0
        open_times = self.times[:0]
        steps = count
        # Closed hours remove some candidates, so the range grows until enough are left.
        while len(open_times) < count:
            candidates = self.shift(self.times[-1:].repeat(steps), step * np.arange(1, steps + 1))
            open_times = self._without_closed_hours(candidates)
            steps *= 4
        return open_times[:count]

    def shift(self, start: Array, amounts: Array) -> Array:
        """Return each start time moved forward by its amount, which is in this sampling's unit."""
        if self.unit == "month":
            at_month_ends = pd.DatetimeIndex(self.times).is_month_end.all()
            shifted = []
            for time, months in zip(start, map(int, amounts), strict=True):
                if at_month_ends:
                    offset = pd.offsets.MonthEnd(months)
                else:
                    offset = pd.DateOffset(months=months)
                shifted.append(pd.Timestamp(time) + offset)
            return np.array(shifted, self.times.dtype)
        if self.unit == "working day":
            days = start.astype("M8[D]")
            return start + (np.busday_offset(days, amounts.astype(int)) - days)
        return start + amounts.astype(np.diff(self.times).dtype)

    def describe(self) -> str:
        """Return the step in words, such as "every 15 minutes"."""
        if self.step is None:
            return "at uneven steps"
        if self.unit != "native":
            return f"every {self.step:g} {self.unit}s" if self.step > 1 else f"every {self.unit}"
        if self.times.dtype.kind != "M":
            return f"every {self.step:.6g}"
        seconds = pd.Timedelta(self._native_step()).total_seconds()
        dividing = [(name, size) for name, size in _SECONDS_PER_UNIT.items() if seconds % size == 0]
        name, size = dividing[0] if dividing else ("second", 1)
        return f"every {name}" if seconds == size else f"every {seconds / size:g} {name}s"
